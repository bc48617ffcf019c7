//! Keeps the parts in flight to a number at which each is still fast.
//!
//! `Concurrency` finds where more parts gain nothing, but it learns only from answers, and a part takes seconds. So it
//! starts wide open. This starts with as few as any uplink can carry, and adds more as soon as those prove fast.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::{Mutex, watch},
    time::Instant,
};

use crate::{Concurrency, Slot, remote::upload::MIB};

const FEW: usize = 6;
/// More than the buffers of a socket and of the HTTP client hold, so some of it has really left.
pub(super) const BEYOND_BUFFERS: u64 = 5 * MIB + MIB / 4;
/// The parts that are added for one that got that far within `QUICK`. At worst they stay ahead of their deadlines.
const STEP: usize = 5;
const QUICK: Duration = Duration::from_millis(2200);
/// Bytes a second. A part that is slower takes its place away, and one that is twice as fast adds another.
const SLOW: f64 = 500e3;

pub(in crate::remote) struct Pace {
    limit: Arc<Concurrency>,
    /// Serves in the order of asking, so uploads that each ask for one place at a time get equal shares.
    queue: Mutex<()>,
    state: watch::Sender<State>,
}

struct State {
    allowed: usize,
    running: usize,
    /// After trouble only answers count.
    wary: bool,
}

/// Leave to send one part.
pub(super) struct Place {
    pace: Arc<Pace>,
    slot: Slot,
    began: Instant,
}

impl Pace {
    pub fn new(limit: Arc<Concurrency>) -> Arc<Self> {
        let state = watch::Sender::new(State { allowed: FEW, running: 0, wary: false });
        Arc::new(Self { limit, queue: Mutex::default(), state })
    }

    /// Waits only for other parts, each of which has a deadline.
    pub(super) async fn place(self: &Arc<Self>) -> Place {
        let _turn = self.queue.lock().await;
        drop(self.state.subscribe().wait_for(|state| state.running < state.allowed).await);
        let slot = self.limit.acquire().await;
        self.state.send_modify(|state| state.running += 1);
        Place { pace: self.clone(), slot, began: Instant::now() }
    }

    /// The connection has taken `BEYOND_BUFFERS` bytes of a part in this time.
    pub(super) fn under_way(&self, took: Duration) {
        self.state.send_modify(|state| {
            if took <= QUICK && !state.wary {
                state.grow(STEP);
            }
        });
    }

    /// A part timed out, broke off or was turned away.
    pub(super) fn failed(&self) {
        self.state.send_modify(|state| state.shrink(state.allowed.min(state.running) / 2));
    }
}

impl State {
    /// Places that nobody uses have not been tried, so there are never many of them.
    fn grow(&mut self, step: usize) {
        self.allowed = self.allowed.max((self.allowed + step).min(self.running * (step + 1)));
    }

    fn shrink(&mut self, allowed: usize) {
        (self.allowed, self.wary) = (allowed.max(FEW), true);
    }
}

impl Place {
    pub fn answered(mut self, bytes: u64) {
        // A file's last part may be so short that it shows only the latency.
        if bytes < BEYOND_BUFFERS {
            return;
        }
        self.slot.moved(bytes);
        let speed = bytes as f64 / self.began.elapsed().as_secs_f64();
        self.pace.state.send_modify(|state| {
            if speed < SLOW {
                state.shrink(state.allowed.min(state.running) - 1);
            } else if speed >= 2.0 * SLOW {
                state.grow(1);
            }
        });
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.pace.state.send_modify(|state| {
            state.running -= 1;
            // The link may be another's by the next upload.
            if state.running == 0 {
                (state.allowed, state.wary) = (FEW, false);
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use futures::{StreamExt, stream};
    use tokio::time::sleep;

    use super::*;
    use crate::remote::{FIRST_UPLOADS, upload::PART};

    /// Bytes a second for each connection and for all, and the bytes that a connection takes before it sends any.
    struct Link {
        each: f64,
        total: f64,
        buffers: u64,
        pace: Arc<Pace>,
        /// The most parts at once, and the longest that one took.
        worst: Cell<(usize, Duration)>,
    }

    impl Link {
        fn new(each: f64, total: f64, buffers: u64) -> Self {
            Self { each, total, buffers, pace: Pace::new(Concurrency::new(FIRST_UPLOADS)), worst: Cell::default() }
        }

        async fn send(&self, place: Place) {
            let (mut sent, mut is_under_way) = (0, false);
            sleep(Duration::from_millis(100)).await;
            while sent < PART {
                let running = self.pace.state.borrow().running;
                let speed = self.each.min(self.total / running as f64);
                let tick = Duration::from_secs_f64(0.02f64.max(1e5 / speed));
                sleep(tick).await;
                sent += (speed * tick.as_secs_f64()) as u64;
                self.worst.update(|(most, longest)| (most.max(running), longest.max(place.began.elapsed())));
                if sent + self.buffers >= BEYOND_BUFFERS && !std::mem::replace(&mut is_under_way, true) {
                    self.pace.under_way(place.began.elapsed());
                }
            }
            place.answered(PART);
        }

        /// Returns the seconds that it took.
        async fn upload(&self, parts: usize) -> f64 {
            let (began, places) = (Instant::now(), stream::iter(0..parts).then(|_| self.pace.place()));
            places.for_each_concurrent(None, |place| self.send(place)).await;
            began.elapsed().as_secs_f64()
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_gibibyte_is_not_held_back_by_the_slow_start() {
        for buffers in [MIB, 4 * MIB] {
            let seconds = Link::new(3e6, f64::MAX, buffers).upload(129).await;
            assert!(seconds < 6.3, "{seconds} s with buffers of {buffers}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn it_fills_100_gbit() {
        // With a tenth of a second between parts, that takes twice the connections.
        let link = Link::new(90e6, f64::MAX, 4 * MIB);
        let rate = (10_000 * PART) as f64 / link.upload(10_000).await;
        assert!(rate > 12.5e9, "{rate}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_uplink_gets_few_parts_and_none_misses_its_deadline() {
        for (total, most) in [(250e3, FEW), (1.5e6, 36), (12e6, 48)] {
            for buffers in [MIB, 9 * MIB / 2] {
                let link = Link::new(90e6, total, buffers);
                link.upload(if total < 1e6 { 30 } else { 300 }).await;
                let (parts, longest) = link.worst.get();
                assert!(parts <= most && longest.as_secs() < 256, "{total}, {buffers}: {parts}, {longest:?}");
            }
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_short_upload_gets_its_turn_beside_a_long_one() {
        let link = Link::new(3e6, f64::MAX, MIB);
        let short = async {
            sleep(Duration::from_secs(10)).await;
            link.upload(3).await
        };
        let (long, short) = tokio::join!(link.upload(2000), short);
        assert!(long > 16.0 && short < 6.0, "{long} s and {short} s");
    }

    #[tokio::test(start_paused = true)]
    async fn failures_halve_the_parts_and_end_the_quick_growth() {
        let (pace, mut places) = (Pace::new(Concurrency::new(FIRST_UPLOADS)), Vec::new());
        while places.len() < 40 {
            places.push(pace.place().await);
            pace.under_way(Duration::ZERO);
        }
        pace.failed();
        pace.under_way(Duration::ZERO);
        assert_eq!(pace.state.borrow().allowed, 20);
    }
}
