//! Hands tasks to nodes, and finds out what became of them.

use std::time::Duration;

use larder_protocol::pb::{finish_task_request::Outcome, task::Kind};

use super::reconcile::{Verdict, verdict};
use crate::leader::{Error, Leader, OpenTask, Result, State, WireError, now, prelude::*};

const MANY_ATTEMPTS: u32 = 3;
const TAKE_TIMEOUT: Duration = Duration::from_secs(3);
const RECONCILE_TIMEOUT: Duration = Duration::from_secs(10);

impl State {
    fn take(&mut self, node: &NodeId, limit: usize) -> Result<Vec<pb::Task>> {
        let mut tasks = Vec::new();
        for id in self.dispatch.ready(now()) {
            if tasks.len() >= limit {
                break;
            }
            let Some(open) = self.dispatch.get(id) else { continue };
            let Ok(volume) = self.volume(&open.job.task.volume) else { continue };
            if self.is_withheld(open, &volume, node) {
                continue;
            }
            if open.attempts == 0 {
                self.change(&volume, |txn| txn.revise(id))?;
            }
            if self.suits(&volume, id, node)? {
                tasks.extend(self.dispatch.get_mut(id).map(|open| open.hand_to(node)));
            }
        }
        Ok(tasks)
    }

    fn is_withheld(&self, open: &OpenTask, volume: &Volume, node: &str) -> bool {
        !open.job.keys.is_empty() && (volume.source.is_err() || volume.spec.read_only)
            || self.is_for_another(&open.job, node)
            || self.discards.withholds(&open.job)
            // The node that had it from the last leader may still be at it, until it says or its lease ends.
            || open.attempts > 0 && (self.leases.is_recovering() || self.has_better_holder(&open.job, node))
    }

    fn is_for_another(&self, job: &Job, node: &str) -> bool {
        !job.holders().iter().any(|id| id == node) && job.holders().iter().any(|id| self.leases.is_live(id))
    }

    fn suits(&mut self, volume: &Volume, id: u64, node: &str) -> Result<bool> {
        let Some(job) = self.dispatch.get(id).map(|open| &open.job) else { return Ok(false) };
        let holders = job.holders();
        if holders.is_empty() || holders.iter().any(|holder| holder == node) {
            return Ok(true);
        }
        if self.is_for_another(job, node) {
            return Ok(false);
        }
        // Nobody can read it. If it is no longer wanted, any node's attempt will end it.
        if job.keys.is_empty() || self.read(volume, |txn| txn.is_obsolete(job))? {
            return Ok(true);
        }
        self.note_failure(id, Error::Stalled(awaits_holders(&job.keys[0], holders)).into());
        self.dispatch.get_mut(id).into_iter().for_each(|open| open.back_off(now()));
        Ok(false)
    }

    fn note_failure(&mut self, id: u64, error: WireError) {
        let stamp = self.db.stamp();
        if let Some(open) = self.dispatch.get_mut(id) {
            if open.failure.as_ref().is_none_or(|(_, last)| last.errno != error.errno) {
                tracing::warn!(volume = open.job.task.volume, %error, "a change did not reach the source; it is kept");
            }
            open.failure = Some((stamp, error));
            self.signals.progress.notify_waiters();
        }
    }
}

impl Leader {
    pub async fn take_tasks(&self, request: pb::TakeTasksRequest) -> Result<pb::TakeTasksReply> {
        {
            let mut state = self.lock()?;
            let node = state.leases.node(request.session)?;
            state.dispatch.reclaim(&node, &request.running);
            state.dispatch.note_running(&node, &request.running);
        }
        let take = |state: &mut State| {
            let node = state.leases.node(request.session)?;
            Ok(Some(state.take(&node, request.limit as usize)?).filter(|tasks| !tasks.is_empty()))
        };
        let tasks = self.wait(&self.signals.work, TAKE_TIMEOUT, take).await?;
        let Some(tasks) = tasks else { return Ok(Default::default()) };
        self.make_durable().await?;
        Ok(pb::TakeTasksReply { tasks })
    }

    pub async fn finish_task(&self, request: pb::FinishTaskRequest) -> Result<pb::Empty> {
        let id = request.task;
        let outcome = request.outcome.ok_or_else(|| Error::Invalid("a task needs an outcome".into()))?;
        let (volume, job, obsolete, failed_often, unaccounted) = {
            let mut state = self.lock()?;
            let node = state.leases.node(request.session)?;
            // If another node is running it now, the keys must stay claimed until that one is done too.
            let is_its = |open: &&mut OpenTask| open.runner.as_ref().is_none_or(|runner| *runner == node);
            let Some(open) = state.dispatch.get_mut(id).filter(is_its) else { return Ok(pb::Empty {}) };
            open.runner = Some(node);
            let (job, failed_often) = (open.job.clone(), open.attempts > MANY_ATTEMPTS);
            let unaccounted = open.attempts > 1 || matches!(outcome, Outcome::Failed(_));
            let volume = state.volume(&job.task.volume)?;
            if job.keys.is_empty() {
                return state.finish_repair(&volume, &job, outcome).map(|()| pb::Empty {});
            }
            if let (Outcome::Vanished(_), Some(version)) = (&outcome, job.content())
                && state.are_all_here(&version.holders, job.since)?
            {
                state.change(&volume, |txn| txn.give_up_finished(job.ino, version))?;
            }
            if state.health.entry(volume.id.clone()).or_default().refusals.note(&job, &outcome) {
                state.leases.recall_delegations(|_, root| root == volume.root, now());
            }
            let obsolete = state.read(&volume, |txn| txn.is_obsolete(&job))?;
            if let Outcome::Failed(failure) = &outcome {
                state.note_failure(id, failure.clone().into());
            }
            (volume, job, obsolete, failed_often, unaccounted)
        };
        let ended = match (&outcome, &job.task.kind) {
            (Outcome::Stored(object), Some(Kind::Put(_) | Kind::Copy(_))) => Some(Ended::Stored(object.clone())),
            (Outcome::Done(_), Some(Kind::MakeDirectory(_))) => Some(Ended::Done),
            (Outcome::DoneWithParents(_), Some(Kind::RemoveDirectory(_))) => Some(Ended::DoneWithParents),
            (Outcome::Done(_) | Outcome::Conflict(_) | Outcome::Vanished(_), _) if job.ino == 0 => Some(Ended::Done),
            _ => {
                let asking = verdict(volume.source()?, &job, &outcome, obsolete, failed_often);
                let verdict = tokio::time::timeout(RECONCILE_TIMEOUT, asking).await;
                match verdict.unwrap_or_else(|_| Err(Error::Stalled("the source does not answer".into()))) {
                    Ok(Verdict::Ended(ended)) => Some(ended),
                    Ok(Verdict::Again(error)) => self.retry(&job, &outcome, error, failed_often)?,
                    Err(error) => self.retry(&job, &outcome, error, false)?,
                }
            }
        };
        if let Some(ended) = ended {
            let end = |_: &State, txn: &mut Txn| {
                if txn.job(id)?.is_some() {
                    txn.watch_for_late_writes(&job, &ended, unaccounted)?;
                }
                Ok(txn.end(id, &ended)?)
            };
            self.change(&volume.id, end).await?;
        }
        Ok(pb::Empty {})
    }

    /// Has a task run again after a pause, unless it is an export that has had its chances.
    fn retry(&self, job: &Job, outcome: &Outcome, error: Error, deferred: bool) -> Result<Option<Ended>> {
        let (mut state, id, limits) = (self.lock()?, job.task.id, self.replica.config.ttl_checker);
        let attempts = state.dispatch.get(id).map_or(0, |open| open.attempts);
        let error: WireError = if let Outcome::Failed(it) = outcome { it.clone().into() } else { error.into() };
        // A task's id is the time at which it began.
        let age = Duration::from_nanos((larder_protocol::now() as u64).saturating_sub(id));
        if job.export && (attempts > limits.retry_attempts || age + limits.retry_interval > limits.max_retry_duration) {
            return Ok(Some(Ended::GivenUp(error.message)));
        }
        // A writer that is changing the file in place will publish it again.
        let rewritten = matches!(outcome, Outcome::Vanished(_)) && job.content().is_some() && state.is_writing(job.ino);
        if !matches!(outcome, Outcome::Failed(_)) && (!rewritten || attempts > MANY_ATTEMPTS) {
            state.note_failure(id, error);
        }
        if let Some(open) = state.dispatch.get_mut(id) {
            open.deferred = deferred;
            open.back_off(now());
            if job.export {
                open.due = now() + limits.retry_interval;
            }
        }
        Ok(None)
    }
}
