//! How many large transfers to run at once.
//!
//! While more transfers add throughput, each is as fast as the fastest that were seen. Once a link, a disk or the
//! processor is full they only slow each other, so their number times their share of that best speed is how many are
//! of use. The limit is twice that, which doubles it until nothing is gained and then holds it there.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{sync::Semaphore, time::Instant};

const LEAST: usize = 4;
/// Four times what fills 100 Gbit/s at 90 MB/s each.
const MOST: usize = 560;
/// In bytes a second. On a narrow link more transfers would only delay the reads that somebody waits for.
const SLOWEST: f64 = 250e3;
/// The shortest time over which a speed is measured.
const PERIOD: Duration = Duration::from_millis(150);
/// After this the best speed is measured anew, because the server may have become slower.
const BEST_LASTS: Duration = Duration::from_secs(10);
const MEASURING: Duration = Duration::from_secs(1);
/// Refusals that come within this time are answers to one burst.
const BURST: Duration = Duration::from_secs(1);
/// The factor by which the limit may grow each second after the server has asked for fewer requests.
const RECOVERY: f64 = 1.15;

/// Hands out slots in the order of asking, so files that each ask for one at a time get equal shares.
pub struct Concurrency {
    slots: Semaphore,
    background: tokio::sync::Mutex<()>,
    state: Mutex<State>,
}

struct State {
    level: Level,
    active: usize,
    /// Slots beyond the limit, which are not handed out again.
    excess: usize,
}

/// Leave to run one transfer.
pub struct Slot {
    owner: Arc<Concurrency>,
    reported: Instant,
}

impl Concurrency {
    pub(crate) fn new(first: usize) -> Arc<Self> {
        let state = State { level: Level::new(first, Instant::now()), active: 0, excess: 0 };
        Arc::new(Self { slots: Semaphore::new(first), background: <_>::default(), state: state.into() })
    }

    /// Waits only for other transfers, each of which has a deadline.
    pub async fn acquire(self: &Arc<Self>) -> Slot {
        if let Ok(permit) = self.slots.acquire().await {
            permit.forget();
        }
        self.slot()
    }

    /// All who ask this way get one share together.
    pub async fn acquire_in_background(self: &Arc<Self>) -> Slot {
        let _turn = self.background.lock().await;
        self.acquire().await
    }

    pub fn try_acquire(self: &Arc<Self>) -> Option<Slot> {
        self.slots.try_acquire().ok()?.forget();
        Some(self.slot())
    }

    fn slot(self: &Arc<Self>) -> Slot {
        self.state.lock().active += 1;
        Slot { owner: self.clone(), reported: Instant::now() }
    }

    pub fn limit(&self) -> usize {
        self.state.lock().level.limit
    }

    /// The best recent speed of one transfer in bytes a second, once that is known.
    pub fn speed(&self) -> Option<u64> {
        self.state.lock().level.speed.map(|speed| speed as u64)
    }

    /// The server has asked for fewer requests.
    pub(crate) fn throttled(&self) {
        self.adjust(|level, active| level.throttled(active, Instant::now()));
    }

    fn adjust(&self, change: impl FnOnce(&mut Level, usize)) {
        let state = &mut *self.state.lock();
        let before = state.level.limit + state.excess;
        change(&mut state.level, state.active);
        self.slots.add_permits(state.level.limit.saturating_sub(before));
        let excess = before.saturating_sub(state.level.limit);
        state.excess = if excess > 0 { excess - self.slots.forget_permits(excess) } else { 0 };
    }
}

impl Slot {
    /// These bytes have reached the other end since the last report.
    pub fn moved(&mut self, bytes: u64) {
        let now = Instant::now();
        let took = now - std::mem::replace(&mut self.reported, now);
        self.owner.adjust(|level, active| level.observe(bytes, took, active, now));
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let mut state = self.owner.state.lock();
        state.active -= 1;
        match state.excess {
            0 => self.owner.slots.add_permits(1),
            _ => state.excess -= 1,
        }
    }
}

/// The decisions, without clocks or waiting.
struct Level {
    limit: usize,
    speed: Option<f64>,
    /// The highest speed, and when the search for it began.
    best: (f64, Instant),
    /// The limit was halved to measure that, and what began before is still running.
    draining: bool,
    /// It stays so until then, because a single measurement could fall among many waits for a first byte.
    held_until: Instant,
    /// The limit that the last refusal left, and when.
    throttled: Option<(usize, Instant)>,
    sample: Sample,
}

struct Sample {
    since: Instant,
    bytes: u64,
    took: Duration,
    reports: u32,
}

impl Sample {
    fn new(since: Instant) -> Self {
        Self { since, bytes: 0, took: Duration::ZERO, reports: 0 }
    }
}

impl Level {
    fn new(limit: usize, now: Instant) -> Self {
        Self {
            limit,
            speed: None,
            best: (0.0, now),
            draining: false,
            held_until: now,
            throttled: None,
            sample: Sample::new(now),
        }
    }

    fn observe(&mut self, bytes: u64, took: Duration, active: usize, now: Instant) {
        if self.draining {
            (self.draining, self.sample, self.held_until) = (active > self.limit, Sample::new(now), now + MEASURING);
            return;
        }
        let sample = &mut self.sample;
        if sample.reports == 0 {
            sample.since = sample.since.max(now - took);
        }
        (sample.bytes, sample.took, sample.reports) = (sample.bytes + bytes, sample.took + took, sample.reports + 1);
        // A change shows only in what began after it.
        if now - sample.since < PERIOD.max(sample.took / sample.reports) || sample.took.is_zero() || sample.bytes == 0 {
            return;
        }
        let speed = sample.bytes as f64 / sample.took.as_secs_f64();
        // Those that have only just begun have no part in that speed.
        let measured = sample.took.div_duration_f64(now - sample.since).min(active as f64);
        (self.sample, self.best.0) = (Sample::new(now), self.best.0.max(speed));
        self.speed = Some(self.best.0);
        if now < self.held_until {
            return;
        }
        let share = speed / self.best.0;
        let useful = |count: f64| (count * (2.0 * share).min(speed / SLOWEST)) as usize;
        // Slots that nobody used say nothing against the limit.
        let is_crowded = 2 * active > self.limit && useful(active as f64) < active;
        self.limit = if is_crowded { useful(active as f64).min(self.limit) } else { self.limit.max(useful(measured)) };
        if now - self.best.1 > BEST_LASTS {
            self.best = (0.0, now);
            // Half as many lose nothing, and show how fast each can be.
            if share < 0.75 && 2 * active > self.limit {
                (self.limit, self.draining) = (active.min(self.limit) / 2, true);
            }
        }
        let ceiling = |(limit, when): (usize, Instant)| limit as f64 * RECOVERY.powf((now - when).as_secs_f64());
        self.limit = self.limit.min(self.throttled.map_or(f64::MAX, ceiling) as usize).clamp(LEAST, MOST);
    }

    fn throttled(&mut self, active: usize, now: Instant) {
        // Among few transfers, the refusal is not about their number.
        if 2 * active > self.limit && self.throttled.is_none_or(|(_, when)| now - when > BURST) {
            self.limit = (self.limit / 2).max(LEAST);
            self.throttled = Some((self.limit, now));
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;
    use tokio::time::sleep;

    use super::*;

    const MB: f64 = 1e6;

    /// A server with a speed for each connection and one for all, which refuses requests beyond a number.
    #[derive(Clone, Copy)]
    struct Server {
        each: f64,
        total: f64,
        refuses_beyond: usize,
    }

    /// Keeps more requests waiting than any limit. Returns the bytes a second, and the most that ran at once.
    async fn transfer(concurrency: &Arc<Concurrency>, server: Server, seconds: u64) -> (f64, usize) {
        let (end, totals) = (Instant::now() + Duration::from_secs(seconds), &Mutex::new((0.0, 0)));
        let active = || concurrency.state.lock().active;
        let requests = || async move {
            while let mut slot = concurrency.acquire().await
                && Instant::now() < end
            {
                sleep(Duration::from_millis(100)).await;
                if active() > server.refuses_beyond {
                    concurrency.throttled();
                    continue;
                }
                for _ in (0..20).take_while(|_| Instant::now() < end) {
                    let (running, bytes) = (active(), server.each.min(server.total / active() as f64) / 20.0);
                    sleep(Duration::from_millis(50)).await;
                    slot.moved(bytes as u64);
                    let mut totals = totals.lock();
                    *totals = (totals.0 + bytes, running.max(totals.1));
                }
            }
        };
        join_all((0..=MOST).map(|_| requests())).await;
        let (bytes, most) = *totals.lock();
        (bytes / seconds as f64, most)
    }

    #[tokio::test(start_paused = true)]
    async fn it_fills_a_link_of_any_width_with_not_many_more_transfers_than_that_takes() {
        for (each, needed) in [(90.0, 2), (90.0, 14), (90.0, 140), (3.0, 64), (3.0, 200)] {
            let server = Server { each: each * MB, total: each * MB * needed as f64, refuses_beyond: usize::MAX };
            let concurrency = Concurrency::new(16);
            transfer(&concurrency, server, 2).await;
            let (rate, most) = transfer(&concurrency, server, 45).await;
            assert!(rate > 0.85 * server.total && most <= (3 * needed).max(64), "{needed}: {rate} with {most}");
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_narrow_link_gets_few() {
        let (concurrency, server) = (Concurrency::new(16), Server { each: 90.0 * MB, total: MB, refuses_beyond: MOST });
        transfer(&concurrency, server, 3).await;
        let (rate, most) = transfer(&concurrency, server, 30).await;
        assert!(rate > 0.85 * server.total && most <= 2 * LEAST, "{rate} with {most}");
    }

    #[tokio::test(start_paused = true)]
    async fn it_follows_a_server_that_becomes_slower() {
        let (concurrency, fast) =
            (Concurrency::new(16), Server { each: 90.0 * MB, total: 300.0 * MB, refuses_beyond: MOST });
        transfer(&concurrency, fast, 5).await;
        let slow = Server { each: 3.0 * MB, ..fast };
        transfer(&concurrency, slow, 15).await;
        assert!(transfer(&concurrency, slow, 10).await.0 > 0.8 * slow.total);
    }

    #[tokio::test(start_paused = true)]
    async fn it_backs_off_from_a_server_that_throttles_and_recovers_afterwards() {
        let (concurrency, free) =
            (Concurrency::new(16), Server { each: 3.0 * MB, total: 600.0 * MB, refuses_beyond: MOST });
        let throttling = Server { refuses_beyond: 40, ..free };
        transfer(&concurrency, throttling, 10).await;
        let (rate, _) = transfer(&concurrency, throttling, 30).await;
        assert!(rate > 20.0 * free.each && concurrency.limit() < 60, "{rate} with {}", concurrency.limit());
        transfer(&concurrency, free, 25).await;
        assert!(concurrency.limit() >= 200);
    }
}
