//! Races a request that is far slower than the others with a second one.
//!
//! "Slow" follows the source's recent latency, and races are paid for by requests that were on time. So a source that
//! is slow as a whole gets a few extra requests at most, and one that asks for fewer gets none.

use std::{collections::VecDeque, future::pending, time::Duration};

use bytes::Bytes;
use futures::future::BoxFuture;
use larder_protocol::units::Span;
use opendal::{ErrorKind, Result};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::failure::status;
use crate::Error;

const SETTING: &str = "LARDER_HEDGE_AFTER";
const MIN_DELAY: Duration = Duration::from_secs(2);
/// A step is late when it has taken this many times as long as three in four of the last `HISTORY` did.
const FACTOR: u32 = 4;
const HISTORY: usize = 32;
/// In steps that were on time.
const RACE_COST: u32 = 20;
const MAX_CREDIT: u32 = 3 * RACE_COST;
/// After the source has asked for fewer requests.
const QUIET: Duration = Duration::from_secs(10);
const RECHECK: Duration = Duration::from_millis(250);
const BODY_STEP: usize = 1 << 20;

/// What is timed. Each has a latency of its own.
#[derive(Clone, Copy)]
pub(super) enum Step {
    /// Until an answer begins.
    Answer,
    /// `BODY_STEP` bytes of it.
    Body,
    /// A page of a listing.
    Page,
}

pub(super) struct Hedge {
    /// Nothing is late before this. 0: nothing ever is.
    min_delay: Duration,
    state: Mutex<State>,
}

struct State {
    latencies: [Latency; 3],
    credit: u32,
    throttled: Option<Instant>,
}

#[derive(Default)]
struct Latency {
    recent: VecDeque<Duration>,
    late: Duration,
}

impl Hedge {
    pub fn from_env() -> Result<Self, Error> {
        let given = std::env::var(SETTING).ok().map(|text| text.parse::<Span>()).transpose();
        let given = given.map_err(|error| Error::Invalid(format!("{SETTING}: {error}")))?;
        Ok(Self::new(given.map_or(MIN_DELAY, |span| span.0)))
    }

    fn new(min_delay: Duration) -> Self {
        Self {
            min_delay,
            state: Mutex::new(State { latencies: Default::default(), credit: MAX_CREDIT, throttled: None }),
        }
    }

    /// The first answer to `request`, which must change nothing.
    pub async fn race<T, F: Future<Output = Result<T>>>(&self, step: Step, request: impl Fn() -> F) -> Result<T> {
        let began = Instant::now();
        let second = async {
            self.until_late(step, Duration::ZERO).await;
            // Boxed, so that the many requests that are never raced don't carry room for it.
            let result = Box::pin(request()).await;
            if self.has_failed(&result) { pending().await } else { result }
        };
        let result = tokio::select! {
            biased;
            result = request() => result,
            result = second => result,
        };
        if !self.has_failed(&result) {
            self.note(step, began.elapsed());
        }
        result
    }

    /// Whether it brought no answer. Takes note of throttling.
    fn has_failed<T>(&self, result: &Result<T>) -> bool {
        let Some(error) = result.as_ref().err().filter(|error| error.is_temporary()) else { return false };
        if error.kind() == ErrorKind::RateLimited || matches!(status(error), Some(429 | 503)) {
            self.state.lock().throttled = Some(Instant::now());
        }
        true
    }

    /// Returns when a step that has taken `waited` so far may be raced.
    async fn until_late(&self, step: Step, waited: Duration) {
        if self.min_delay.is_zero() {
            return pending().await;
        }
        let began = Instant::now();
        sleep(self.min_delay.saturating_sub(waited)).await;
        while !self.take_race_credit(step, waited + began.elapsed()) {
            sleep(RECHECK).await;
        }
    }

    fn take_race_credit(&self, step: Step, waited: Duration) -> bool {
        let mut state = self.state.lock();
        let quiet = state.throttled.is_some_and(|when| when.elapsed() < QUIET);
        let may_race = waited >= state.latencies[step as usize].late && !quiet && state.credit >= RACE_COST;
        if may_race {
            state.credit -= RACE_COST;
        }
        may_race
    }

    fn note(&self, step: Step, took: Duration) {
        let State { latencies, credit, .. } = &mut *self.state.lock();
        let latency = &mut latencies[step as usize];
        if took < latency.late.max(self.min_delay) {
            *credit = MAX_CREDIT.min(*credit + 1);
        }
        latency.recent.truncate(HISTORY - 1);
        latency.recent.push_front(took);
        let mut sorted = Vec::from(latency.recent.clone());
        sorted.sort_unstable();
        latency.late = FACTOR * sorted[(sorted.len() - 1) * 3 / 4];
    }
}

/// Times the body of one download, and only while its reader is waiting for it.
pub(super) struct BodyRace<A> {
    waited: Duration,
    received: usize,
    /// It outlasts the pieces of a body that still trickles in.
    second: Option<BoxFuture<'static, Result<A>>>,
}

pub(super) enum Winner<A> {
    Piece(Bytes),
    /// To be read instead from now on.
    Answer(A),
}

impl<A> BodyRace<A> {
    pub fn new() -> Self {
        Self { waited: Duration::ZERO, received: 0, second: None }
    }

    /// Waits for `piece`, or for the answer to `reopen` if the body is late.
    pub async fn next(
        &mut self,
        hedge: &Hedge,
        piece: impl Future<Output = Result<Bytes>>,
        reopen: impl Fn() -> BoxFuture<'static, Result<A>>,
    ) -> Result<Winner<A>> {
        let began = Instant::now();
        let second = async {
            loop {
                if self.second.is_none() {
                    hedge.until_late(Step::Body, self.waited + began.elapsed()).await;
                }
                let result = self.second.get_or_insert_with(&reopen).await;
                self.second = None;
                if !hedge.has_failed(&result) {
                    return result;
                }
            }
        };
        let won = tokio::select! {
            biased;
            piece = piece => Winner::Piece(piece?),
            answer = second => Winner::Answer(answer?),
        };
        self.waited += began.elapsed();
        self.received += if let Winner::Piece(bytes) = &won { bytes.len() } else { BODY_STEP };
        if self.received >= BODY_STEP {
            hedge.note(Step::Body, self.waited);
            *self = Self::new();
        }
        Ok(won)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

    use futures::{FutureExt, future::join_all};

    use super::*;

    /// How many requests it takes, if the first is answered after `first` ms and any other after `other`.
    async fn requests(hedge: &Hedge, first: u64, other: u64) -> u32 {
        let sent = AtomicU32::new(0);
        let request =
            || sleep(Duration::from_millis(if sent.fetch_add(1, Relaxed) == 0 { first } else { other })).map(Ok);
        hedge.race(Step::Answer, request).await.unwrap();
        sent.into_inner()
    }

    async fn warm() -> Hedge {
        let hedge = Hedge::new(MIN_DELAY);
        assert_eq!(join_all((0..100).map(|_| requests(&hedge, 30, 30))).await, [1; 100]);
        hedge
    }

    #[tokio::test(start_paused = true)]
    async fn one_stalled_request_in_many_is_raced_each_time() {
        let hedge = warm().await;
        for _ in 0..10 {
            let began = Instant::now();
            assert_eq!(requests(&hedge, 15_000, 30).await, 2);
            assert!(began.elapsed() < MIN_DELAY + RECHECK);
            join_all((0..RACE_COST).map(|_| requests(&hedge, 30, 30))).await;
        }
        assert_eq!(requests(&Hedge::new(Duration::ZERO), 15_000, 30).await, 1);
    }

    #[tokio::test(start_paused = true)]
    async fn a_source_that_turns_slow_as_a_whole_gets_three_more_requests() {
        let (hedge, mut sent) = (warm().await, 0);
        for _ in 0..20 {
            sent += join_all((0..50).map(|_| requests(&hedge, 6000, 6000))).await.iter().sum::<u32>();
        }
        assert_eq!(sent, 20 * 50 + 3);
    }

    #[tokio::test(start_paused = true)]
    async fn a_source_that_throttles_gets_none() {
        let hedge = warm().await;
        let refuse = async || Result::<()>::Err(opendal::Error::new(ErrorKind::RateLimited, "").set_temporary());
        hedge.race(Step::Answer, refuse).await.unwrap_err();
        assert_eq!(requests(&hedge, 8000, 30).await, 1);
    }

    #[tokio::test(start_paused = true)]
    async fn a_body_that_trickles_is_replaced_but_not_one_whose_reader_is_slow() {
        let replaced = async |between_pieces: u64, between_reads: u64| {
            let (hedge, mut body) = (Hedge::new(MIN_DELAY), BodyRace::new());
            for _ in 0..100 {
                let piece = sleep(Duration::from_millis(between_pieces)).map(|()| Ok(Bytes::from("x")));
                let reopen = || sleep(Duration::from_millis(500)).map(Ok).boxed();
                if let Winner::Answer(()) = body.next(&hedge, piece, reopen).await.unwrap() {
                    return true;
                }
                sleep(Duration::from_millis(between_reads)).await;
            }
            false
        };
        assert!(replaced(100, 0).await && !replaced(1, 10_000).await);
    }
}
