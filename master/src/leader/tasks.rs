//! Hands tasks to nodes, and finds out what became of them.

use std::time::Duration;

use larder_protocol::{
    Error, Result,
    pb::{self, finish_task_request::Outcome, task::Kind},
};
use larder_source::{Found, Source, same_version};

use super::{
    Leader,
    imports::from_source,
    state::{State, now},
};
use crate::{
    lease::NodeId,
    namespace::{Nodes, Volume, records::Job},
    queue::Ended,
};

const TAKE_PATIENCE: Duration = Duration::from_secs(3);
const INQUIRY_TIMEOUT: Duration = Duration::from_secs(10);

impl State {
    fn take(&mut self, node: &NodeId, limit: usize) -> Result<Vec<pb::Task>> {
        let mut tasks = Vec::new();
        for id in self.dispatch.ready(now()) {
            if tasks.len() >= limit {
                break;
            }
            let open = &self.dispatch.open[&id];
            let Ok(volume) = self.volume(&open.job.task.volume) else { continue };
            if volume.source.is_err() && !open.job.keys.is_empty() || self.is_for_another(&open.job, node) {
                continue;
            }
            if open.attempts == 0 {
                self.change(&volume, |txn| txn.revise(id))?;
            }
            if self.suits(&volume, id, node)? {
                tasks.extend(self.dispatch.open.get_mut(&id).map(|open| open.hand_to(node)));
            }
        }
        Ok(tasks)
    }

    fn is_for_another(&self, job: &Job, node: &str) -> bool {
        let holders = job.content().map_or(&[][..], |content| &content.holders);
        !holders.iter().any(|holder| holder == node) && holders.iter().any(|holder| self.is_live(holder))
    }

    fn suits(&mut self, volume: &Volume, id: u64, node: &str) -> Result<bool> {
        let Some(job) = self.dispatch.open.get(&id).map(|open| &open.job) else { return Ok(false) };
        let holders = job.content().map_or(&[][..], |content| &content.holders);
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
        let message = format!("{} waits for one of the nodes that have its data: {}", job.keys[0], holders.join(", "));
        self.note_failure(id, Error::io(message));
        self.dispatch.open.entry(id).and_modify(|open| open.back_off(now()));
        Ok(false)
    }

    fn note_failure(&mut self, id: u64, error: Error) {
        let stamp = self.sequence.stamp(larder_protocol::now());
        if let Some(open) = self.dispatch.open.get_mut(&id) {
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
        let signals = {
            let mut state = self.lock()?;
            let node = state.leases.node(request.session)?;
            state.dispatch.reclaim(&node, &request.running);
            for id in &request.running {
                // It may have got the task from an earlier leader. One that is pausing has only just been reported.
                if let Some(open) = state.dispatch.open.get_mut(id).filter(|open| open.failure.is_none()) {
                    open.runner.get_or_insert(node.clone());
                }
            }
            state.signals.clone()
        };
        let take = |state: &mut State| {
            let node = state.leases.node(request.session)?;
            Ok(Some(state.take(&node, request.limit as usize)?).filter(|tasks| !tasks.is_empty()))
        };
        Ok(pb::TakeTasksReply { tasks: self.wait(&signals.work, TAKE_PATIENCE, take).await?.unwrap_or_default() })
    }

    pub async fn finish_task(&self, request: pb::FinishTaskRequest) -> Result<pb::Empty> {
        let (id, outcome) = (request.task, request.outcome.ok_or_else(|| Error::invalid("a task needs an outcome"))?);
        let (volume, job, obsolete) = {
            let mut state = self.lock()?;
            let node = state.leases.node(request.session)?;
            // If another node is running it now, the keys must stay claimed until that one is done too.
            let Some(open) = state
                .dispatch
                .open
                .get_mut(&id)
                .filter(|open| open.runner.as_ref().is_none_or(|runner| *runner == node))
            else {
                return Ok(pb::Empty {});
            };
            open.runner = Some(node);
            let (mut job, repeated) = (open.job.clone(), open.attempts > 1);
            job.task.repeat = repeated;
            let volume = state.volume(&job.task.volume)?;
            if job.keys.is_empty() {
                return state.finish_repair(&volume, &job, outcome).map(|()| pb::Empty {});
            }
            let obsolete = state.read(&volume, |txn| txn.is_obsolete(&job))?;
            if let Outcome::Failed(failure) = &outcome {
                state.note_failure(id, failure.clone().into());
            }
            (volume, job, obsolete)
        };
        let ended = match (&outcome, &job.task.kind) {
            (Outcome::Stored(object), Some(Kind::Put(_) | Kind::Copy(_))) => Ok(Ended::Stored(object.clone())),
            (Outcome::Done(_), Some(Kind::MakeDirectory(_))) => Ok(Ended::Done),
            (Outcome::Done(_) | Outcome::Conflict(_) | Outcome::Vanished(_), _) if job.ino == 0 => Ok(Ended::Done),
            _ => {
                let inquiry =
                    tokio::time::timeout(INQUIRY_TIMEOUT, inquire(volume.source()?, &job, &outcome, obsolete));
                inquiry.await.unwrap_or_else(|_| Err(Error::io("the source does not answer"))).map_err(from_source)
            }
        };
        if let Some(ended) = ended.map_or_else(|error| self.retry(&job, &outcome, error), |ended| Ok(Some(ended)))? {
            self.change(&volume.id, |_, txn| txn.end(id, &ended)).await?;
        }
        Ok(pb::Empty {})
    }

    /// Has a task run again after a pause, unless it is an export that has had its chances.
    fn retry(&self, job: &Job, outcome: &Outcome, error: Error) -> Result<Option<Ended>> {
        let (mut state, id, limits) = (self.lock()?, job.task.id, self.replica.config.ttl_checker);
        let attempts = state.dispatch.open.get(&id).map_or(0, |open| open.attempts);
        let error = if let Outcome::Failed(failure) = outcome { failure.clone().into() } else { error };
        // A task's id is the time at which it began.
        let age = Duration::from_nanos((larder_protocol::now() as u64).saturating_sub(id));
        if job.export && (attempts > limits.retry_attempts || age + limits.retry_interval > limits.max_retry_duration) {
            return Ok(Some(Ended::GivenUp(error.message)));
        }
        // A writer that is changing the file in place will publish it again.
        let rewritten = matches!(outcome, Outcome::Vanished(_)) && job.content().is_some() && state.is_writing(job.ino);
        if !matches!(outcome, Outcome::Failed(_)) && (!rewritten || attempts > 3) {
            state.note_failure(id, error);
        }
        if let Some(open) = state.dispatch.open.get_mut(&id) {
            open.back_off(now());
            if job.export {
                open.due = now() + limits.retry_interval;
            }
        }
        Ok(None)
    }
}

/// Looks at the source when an outcome does not settle a task. An error means that it must be run again.
async fn inquire(source: &Source, job: &Job, outcome: &Outcome, obsolete: bool) -> Result<Ended> {
    let key = job.keys[0].trim_end_matches('/');
    let again = |why: &str| Err(Error::io(format!("{key} can't be stored: {why}")));
    let (target, size, from) = match &job.task.kind {
        Some(Kind::Put(put)) => (&put.target, put.content.as_ref().map(|content| content.size), None),
        Some(Kind::Copy(copy)) => (&copy.target, copy.from.as_ref().map(|from| from.size), copy.from.as_ref()),
        Some(Kind::MakeDirectory(_)) if obsolete => return Ok(Ended::Dropped),
        // What isn't there needs no permission to be deleted.
        Some(Kind::Delete(_)) if source.stat(key).await?.is_none() => return Ok(Ended::Done),
        Some(Kind::RemoveDirectory(_)) if source.find(key).await?.is_none() => return Ok(Ended::Done),
        _ => return again("something else has its name"),
    };
    let expected = target.as_ref().and_then(|target| target.expected.as_ref());
    let as_expected = |there: Option<&pb::Object>| match (there, expected) {
        (Some(there), Some(expected)) => same_version(there, expected),
        (there, expected) => there.is_none() && expected.is_none(),
    };
    let failed = matches!(outcome, Outcome::Failed(_));
    if let Outcome::Conflict(_) = outcome {
        return match source.find(key).await? {
            None if as_expected(None) => again("the source refuses it, but shows nothing in its place"),
            Some(Found::File(there)) if as_expected(Some(&there)) => again("the source refuses to replace it"),
            found => Ok(Ended::Conflict(found)),
        };
    }
    if failed && !obsolete {
        return again("the attempt failed");
    }
    // An attempt whose answer was lost may have stored it. A repeat recognises that by a tag in the object; where
    // there are no tags, and the bytes to compare with are gone, the size has to do.
    if failed || job.task.repeat {
        match source.stat(key).await? {
            there if as_expected(there.as_ref()) => {}
            Some(there) if there.etag.is_empty() && Some(there.size) == size => return Ok(Ended::Stored(there)),
            Some(_) if failed => return again("the attempt failed"),
            _ => {}
        }
    }
    match from {
        Some(from) if !failed => match source.stat(&from.key).await? {
            Some(there) if same_version(&there, from) => again("the source refuses to copy it"),
            there => Ok(Ended::Lost(there)),
        },
        _ if obsolete => Ok(Ended::Dropped),
        _ => again("part of its data is gone, because the object that it was edited from has changed in the source"),
    }
}
