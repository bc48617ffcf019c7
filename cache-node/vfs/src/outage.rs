//! Calls that wait for a volume's source to come back.
//!
//! A few at a time try again, so that a thousand waiting readers cost the source and this node no more than two do.
//! When one gets an answer, all of them go.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use larder_data::interrupt::interruptible;
use larder_protocol::{
    Error as WireError,
    observe::{Stage, stage},
    units::Span,
};
use parking_lot::Mutex;
use tokio::{
    sync::{Semaphore, SemaphorePermit, watch},
    time::{Instant, sleep},
};

use crate::{Error, Result};

const TRIES_AT_ONCE: usize = 2;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(2);
/// About how long a call waits for its turn. Those ahead of it may want something that fails by itself.
const LONGEST_QUEUE: Duration = Duration::from_secs(30);
const OVERLAP: Duration = Duration::from_secs(1);
/// A failure this long after the last is another outage, though no call saw the first one end.
const FORGOTTEN: Duration = Duration::from_secs(120);

pub struct Outage {
    volume: String,
    waiting: AtomicUsize,
    turns: Semaphore,
    /// When a call that had waited last got an answer.
    answered: watch::Sender<Instant>,
    /// The first and the latest failure of the outage that the log has been told of.
    reported: Mutex<Option<(Instant, Instant)>>,
}

/// One call's waiting.
pub struct Wait<'a> {
    outage: &'a Outage,
    began: Instant,
    /// When its latest try began.
    tried: Instant,
    /// None until it has had to wait.
    pause: Option<Duration>,
    turn: Option<SemaphorePermit<'a>>,
}

impl Outage {
    pub fn new(volume: String) -> Self {
        let (turns, answered) = (Semaphore::new(TRIES_AT_ONCE), watch::Sender::new(Instant::now()));
        Self { volume, waiting: 0.into(), turns, answered, reported: Mutex::default() }
    }

    /// How many calls have met a failure, and not ended yet.
    pub fn waiting(&self) -> usize {
        self.waiting.load(Relaxed)
    }

    /// Call before the first try.
    pub fn wait(&self) -> Wait<'_> {
        let now = Instant::now();
        Wait { outage: self, began: now, tried: now, pause: None, turn: None }
    }

    fn report(&self, error: &WireError, timeout: Duration) {
        let (mut reported, now) = (self.reported.lock(), Instant::now());
        let known = reported.filter(|(_, latest)| now - *latest < FORGOTTEN);
        if known.is_none() {
            tracing::warn!(volume = self.volume, %error, "waiting for the source; each call waits up to {}", Span(timeout));
        }
        *reported = Some((known.map_or(now, |(first, _)| first), now));
    }
}

impl Wait<'_> {
    /// Returns when it is time for another try. It never fails with [`Error::Outage`].
    pub async fn after(&mut self, error: Error, timeout: Duration) -> Result<()> {
        let (outage, left) = (self.outage, timeout.saturating_sub(self.began.elapsed()));
        self.turn = None;
        let Error::Outage(error) = error else { return Err(error) };
        if timeout.is_zero() {
            return Err(error.lasting().into());
        }
        if self.pause.is_none() {
            outage.waiting.fetch_add(1, Relaxed);
        }
        let pause = *self.pause.insert(self.pause.map_or(FIRST_PAUSE, |last| LONGEST_PAUSE.min(2 * last)));
        let (mut answered, tried) = (outage.answered.subscribe(), self.tried);
        // A try from before the source came back says nothing about it now, nor does one that joined such a download.
        if *answered.borrow() + OVERLAP <= tried {
            outage.report(&error, timeout);
        }
        let turn = async {
            let turn = outage.turns.acquire().await.ok();
            sleep(pause.mul_f32(rand::random_range(0.5..1.0))).await;
            turn
        };
        let next = async {
            if left.is_zero() {
                return Err(gave_up(error, timeout));
            }
            tokio::select! {
                () = sleep(left) => Err(gave_up(error, timeout)),
                () = async { drop(answered.wait_for(|at| *at > tried).await) } => Ok(None),
                () = sleep(LONGEST_QUEUE.mul_f32(rand::random_range(0.5..1.5))) => Ok(None),
                turn = turn => Ok(turn),
            }
        };
        self.turn = stage(Stage::Source, interruptible(next)).await?;
        self.tried = Instant::now();
        Ok(())
    }

    /// The call has what it wanted from the source.
    pub fn succeed(self) {
        if self.pause.is_none() {
            return;
        }
        self.outage.answered.send_replace(Instant::now());
        if let Some((first, _)) = self.outage.reported.lock().take() {
            tracing::info!(volume = self.outage.volume, "the source is back after {:.0?}", first.elapsed());
        }
    }
}

impl Drop for Wait<'_> {
    fn drop(&mut self) {
        if self.pause.is_some() {
            self.outage.waiting.fetch_sub(1, Relaxed);
        }
    }
}

fn gave_up(error: WireError, timeout: Duration) -> Error {
    error.lasting().context(format_args!("gave up after the sourceTimeout of {}", Span(timeout))).into()
}

#[cfg(test)]
mod tests {
    use futures::future::join_all;

    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(300);

    /// A call whose tries take a second each, and fail until `back`.
    async fn call(outage: &Outage, back: Instant, tries: &AtomicUsize) -> Result<()> {
        let mut wait = outage.wait();
        loop {
            tries.fetch_add(1, Relaxed);
            sleep(Duration::from_secs(1)).await;
            if Instant::now() >= back {
                wait.succeed();
                return Ok(());
            }
            wait.after(WireError::io("HTTP 503").temporary().into(), TIMEOUT).await?;
        }
    }

    #[tokio::test(start_paused = true)]
    async fn many_calls_try_seldom_and_all_go_on_when_one_gets_through() {
        let (outage, tries) = (Outage::new("a".into()), AtomicUsize::new(0));
        let back = Instant::now() + Duration::from_secs(12);
        assert!(join_all((0..1000).map(|_| call(&outage, back, &tries))).await.iter().all(Result::is_ok));
        assert!(tries.load(Relaxed) <= 2 * 1000 + 12 * TRIES_AT_ONCE, "{tries:?}");
        assert!(back.elapsed() <= LONGEST_PAUSE + Duration::from_secs(2));
        assert_eq!(outage.waiting(), 0);
    }

    #[tokio::test(start_paused = true)]
    async fn a_call_ends_with_the_timeout_and_names_the_cause() {
        let (outage, began) = (Outage::new("a".into()), Instant::now());
        let error = call(&outage, began + 2 * TIMEOUT, &0.into()).await.unwrap_err();
        assert_eq!(WireError::from(error), WireError::io("gave up after the sourceTimeout of 5m: HTTP 503"));
        assert!((TIMEOUT..=TIMEOUT + Duration::from_secs(1)).contains(&began.elapsed()));
    }

    #[tokio::test(start_paused = true)]
    async fn calls_that_keep_failing_do_not_hold_up_one_that_would_not() {
        let (outage, tries, began) = (Outage::new("a".into()), AtomicUsize::new(0), Instant::now());
        tokio::select! {
            biased;
            _ = join_all((0..1000).map(|_| call(&outage, began + 2 * TIMEOUT, &tries))) => panic!("they ended first"),
            result = call(&outage, began + Duration::from_secs(5), &tries) => result.unwrap(),
        }
        assert!(began.elapsed() < 2 * LONGEST_QUEUE);
    }
}
