//! Runs discards. While one runs, no task for its paths is handed out, and it waits for those that are out.

use std::{
    collections::BTreeSet,
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream};
use larder_source::is_denial;
use tokio::time::{sleep, timeout};

use crate::leader::{Author, Error, Leader, OpenTask, ROUND, Result, State, now, prelude::*};

const POLL: Duration = Duration::from_millis(50);
const TASK_TIMEOUT: Duration = Duration::from_secs(3600);
/// A node returns the token of a closed file after a few seconds.
const TOKEN_TIMEOUT: Duration = Duration::from_secs(15);
const CHECK_TIMEOUT: Duration = Duration::from_secs(10);
const PARALLEL_CHECKS: usize = 16;
const MAX_PATHS: usize = 8;

impl State {
    /// A node may be running a task that it had from the last leader, until it has said.
    fn may_be_running(&self, open: &OpenTask) -> bool {
        open.runner.is_some() || open.attempts > 0 && self.leases.is_recovering()
    }
}

impl Leader {
    pub async fn discard(self: &Arc<Self>, mut request: pb::DiscardRequest) -> Result<pb::DiscardReply> {
        if request.paths.len() > MAX_PATHS {
            return Err(Error::Invalid(format!("a discard may have at most {MAX_PATHS} paths")));
        }
        request.paths.iter().try_for_each(|path| check_path(path))?;
        let id = request.id;
        {
            let mut state = self.lock()?;
            if !state.volume(&request.volume)?.has_source() {
                return Err(Error::Invalid("this is a scratch volume: it has no source to go back to".into()));
            }
            let stamp = state.db.stamp();
            request.mark = if request.mark == 0 { stamp } else { request.mark.min(stamp) };
            if let Some(kept) = request.failed.as_mut().and_then(|call| call.kept.as_mut()) {
                kept.host = state.leases.host(&request.node);
            }
            if state.discards.begin(&request)? {
                self.spawn(self.clone().run_discard(request));
            }
        }
        let ended = |state: &mut State| Ok(state.discards.get(id).and_then(|run| run.ended.clone()));
        let done =
            self.wait(&self.signals.unblocked, ROUND, ended).await?.map(|(_, outcome)| outcome).transpose()?.is_some();
        let progress = self.lock()?.discards.get(id).map(|run| run.progress.clone());
        Ok(pb::DiscardReply { done, ..progress.unwrap_or_default() })
    }

    async fn run_discard(self: Arc<Self>, request: pb::DiscardRequest) {
        let (id, volume, is_call) = (request.id, request.volume.clone(), request.failed.is_some());
        let taken = self.take_back(id, &volume, Discard::new(request)).await;
        self.state().discards.update(id, |run| (run.paths, run.tasks) = Default::default());
        let (outcome, mut names) = match taken {
            Ok(discard) => (self.make_durable().await, discard.to_check),
            Err(error) => (Err(error), BTreeSet::new()),
        };
        // A call that has failed does not wait for the source once more.
        if !is_call {
            self.check_names(&volume, std::mem::take(&mut names)).await;
        }
        self.state().discards.update(id, |run| run.ended = Some((now(), outcome)));
        self.signals.unblocked.notify_waiters();
        self.check_names(&volume, names).await;
    }

    async fn take_back(&self, id: u64, volume: &str, mut discard: Discard) -> Result<Discard> {
        let began = now();
        while discard.stage != Stage::Done {
            self.await_tasks(id, began).await?;
            let step = |state: &State, txn: &mut Txn| {
                let tasks = |task| match state.dispatch.get(task) {
                    Some(open) if state.may_be_running(open) => Err(DiscardError::TaskRunning(task)),
                    Some(open) => Ok(open.attempts > 0 && !open.failure.as_ref().is_some_and(|(_, it)| is_denial(it))),
                    None => Ok(false),
                };
                let mut next = discard.clone();
                Ok(next.step(txn, &tasks).map(|()| next)?)
            };
            let mut in_the_way = None;
            match self.change(volume, step).await {
                Err(Error::Discard(DiscardError::TaskRunning(task))) => in_the_way = Some(task),
                next => discard = next?,
            }
            self.lock()?.discards.update(id, |run| {
                run.tasks.extend(in_the_way);
                (run.paths, run.progress.changes) = (discard.paths.clone(), discard.changes);
            });
            if discard.stage == Stage::Names && discard.awaits_tokens && began.elapsed() < TOKEN_TIMEOUT {
                sleep(ROUND).await;
                discard.repeat_writes();
            }
            self.await_commit().await?;
            tokio::task::yield_now().await;
        }
        Ok(discard)
    }

    /// A request that is on its way can't be called back, so only its answer says what the source has.
    async fn await_tasks(&self, id: u64, began: Instant) -> Result<()> {
        let mut awaited: Vec<u64> = Vec::new();
        loop {
            {
                let mut state = self.lock()?;
                let Some(run) = state.discards.get(id) else { return Ok(()) };
                let is_out = |open: &&OpenTask| state.may_be_running(open) && run.withholds(&open.job);
                let out: Vec<_> = state.dispatch.all().filter(is_out).map(|open| &open.job).collect();
                let waiting_for = out.first().and_then(|job| job.keys.first()).cloned().unwrap_or_default();
                let arrived = awaited.iter().filter(|task| state.dispatch.get(**task).is_none()).count() as u64;
                awaited = out.iter().map(|job| job.task.id).collect();
                if !awaited.is_empty() && began.elapsed() > TASK_TIMEOUT {
                    return Err(Error::Busy(format!("{waiting_for} is still on its way to the source")));
                }
                state.discards.update(id, |run| {
                    (run.progress.waiting_for, run.progress.arrived) = (waiting_for, run.progress.arrived + arrived);
                });
            }
            if awaited.is_empty() {
                return Ok(());
            }
            sleep(POLL).await;
        }
    }

    /// The source may have changed while those changes hid it.
    async fn check_names(&self, volume: &str, names: BTreeSet<(Ino, String)>) {
        let check = |(parent, name): (Ino, String)| async move {
            if let Err(error) = self.check_name(volume, parent, &name, Author::Master).await {
                tracing::debug!(volume, name, %error, "a name is served as the source last had it");
            }
        };
        let _ = timeout(CHECK_TIMEOUT, stream::iter(names).for_each_concurrent(PARALLEL_CHECKS, check)).await;
    }
}
