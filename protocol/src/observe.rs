//! Observes calls: a span at the level `trace`, a latency histogram, and one line in the log for a slow one.
//!
//! Whoever takes a call runs it in a [`Call`], and whatever it waits for is wrapped in [`stage`]. Neither needs a
//! runtime, takes a lock or allocates. Work in another task counts only where the call's wait for it is wrapped.

mod latency;
pub mod metrics;
pub mod rpc;

use std::{
    cell::RefCell,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::{Duration, Instant},
};

use futures::FutureExt;
use parking_lot::Mutex;
use tracing::Instrument;

use self::latency::Series;

pub const DEFAULT_SLOW_CALL: Duration = Duration::from_secs(10);
/// Between two lines about one kind of call.
const LOG_INTERVAL: Duration = Duration::from_secs(10);

static SLOW_CALL_MS: AtomicU64 = AtomicU64::new(DEFAULT_SLOW_CALL.as_millis() as u64);
/// For each kind: when the last line was logged, and how many slow calls have had none since.
static LOGGED: Mutex<[(Option<Instant>, u64); 4]> = Mutex::new([(None, 0); 4]);

tokio::task_local! {
    static CURRENT: RefCell<Call>;
}

/// Each has a histogram of its own.
#[derive(Debug, Clone, Copy)]
pub enum Kind {
    FileSystem,
    Source,
    RpcClient,
    RpcServer,
}

/// What a call can wait for. While it waits for several, the time counts for the last of them in this order.
#[derive(Debug, Clone, Copy)]
pub enum Stage {
    Master,
    Peer,
    Source,
    Disk,
}

/// It is recorded when it is dropped, so a cancelled one counts too.
pub struct Call {
    kind: Kind,
    series: &'static Series,
    began: Instant,
    logs_if_slow: bool,
    /// By stage: how many waits are under way, and the time that they had taken when one last began or ended.
    waits: [u32; 4],
    spent: [Duration; 4],
    changed: Instant,
}

/// A wait of the current call, which lasts until this is dropped.
pub struct Wait(Option<Stage>);

/// A call that takes this long is logged. 0: none is.
pub fn set_slow_call(threshold: Duration) {
    SLOW_CALL_MS.store(threshold.as_millis() as u64, Relaxed);
}

/// Counts the time from now until `work` ends for that stage of the current call, if there is one.
pub fn stage<F: Future>(stage: Stage, work: F) -> impl Future<Output = F::Output> {
    // An `async` block would hold `work` twice.
    let wait = stage.begin();
    work.inspect(move |_| drop(wait))
}

impl Stage {
    /// As [`stage`], for code that blocks.
    pub fn begin(self) -> Wait {
        Wait(CURRENT.try_with(|call| call.borrow_mut().count(self, 1)).ok().map(|()| self))
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        if let Some(stage) = self.0 {
            let _ = CURRENT.try_with(|call| call.borrow_mut().count(stage, -1));
        }
    }
}

impl Call {
    /// `name` is shown and becomes a label, so it is one of a few fixed words: never a path or a URL.
    pub fn begin(kind: Kind, name: &str) -> Self {
        let (series, began) = (latency::series(kind, name), Instant::now());
        // The outer call's line tells of this one's time.
        let logs_if_slow = CURRENT.try_with(|_| ()).is_err();
        Self { kind, series, began, logs_if_slow, waits: [0; 4], spent: Default::default(), changed: began }
    }

    /// Keeps a call that waits by design, such as a long poll, a blocking lock or a flush, out of the log.
    pub fn may_wait(mut self, may_wait: bool) -> Self {
        self.logs_if_slow &= !may_wait;
        self
    }

    /// Only the stages that begin while `work` is polled count for this call.
    pub fn run<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        let span = self.span();
        CURRENT.scope(RefCell::new(self), work).instrument(span)
    }

    /// For a first step that blocks its thread. The call may end with it, or go on in `run`.
    pub fn block<T>(&mut self, stage: Stage, work: impl FnOnce() -> T) -> T {
        self.waits[stage as usize] += 1;
        let result = self.span().in_scope(work);
        self.count(stage, -1);
        result
    }

    fn span(&self) -> tracing::Span {
        tracing::trace_span!("call", kind = ?self.kind, name = self.series.name)
    }

    /// As `run`, for a call that is all one stage, of itself and of the call that makes it.
    pub fn run_as<F: Future>(mut self, whole: Stage, work: F) -> impl Future<Output = F::Output> {
        self.waits[whole as usize] = 1;
        stage(whole, self.run(work))
    }

    fn count(&mut self, stage: Stage, change: i32) {
        self.charge(Instant::now());
        // A shared future may begin in one call and end in another.
        self.waits[stage as usize] = self.waits[stage as usize].saturating_add_signed(change);
    }

    fn charge(&mut self, now: Instant) {
        if let Some(stage) = self.waits.iter().rposition(|waits| *waits > 0) {
            self.spent[stage] += now - self.changed;
        }
        self.changed = now;
    }

    fn log(&mut self, now: Instant) {
        let unlogged = match &mut LOGGED.lock()[self.kind as usize] {
            (Some(last), unlogged) if now - *last < LOG_INTERVAL => return *unlogged += 1,
            logged => std::mem::replace(logged, (Some(now), 0)).1,
        };
        self.charge(now);
        let total_ms = (now - self.began).as_millis() as u64;
        let [master_ms, peer_ms, source_ms, disk_ms] = self.spent.map(|spent| spent.as_millis() as u64);
        let other_ms = total_ms.saturating_sub(master_ms + peer_ms + source_ms + disk_ms);
        let (kind, name) = (self.kind, self.series.name);
        tracing::warn!(?kind, name, total_ms, master_ms, peer_ms, source_ms, disk_ms, other_ms, unlogged, "slow call");
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let (now, slow) = (Instant::now(), Duration::from_millis(SLOW_CALL_MS.load(Relaxed)));
        self.series.record(now - self.began);
        if self.logs_if_slow && !slow.is_zero() && now - self.began >= slow {
            self.log(now);
        }
    }
}

#[cfg(test)]
mod tests;
