//! Sends what waits under a path first, and reports on it. A flush drives the queue itself, so it needs no state.

use std::{sync::Arc, time::Duration};

use larder_protocol::policy::WriteMode;
use tokio::time::{Instant, timeout_at};

use super::planner::MAX_OPEN;
use crate::leader::{Error, Leader, Result, State, WireError, now, prelude::*, source::Purpose};

const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// For what no signal tells of: a node's return, or the end of a pause.
const TICK: Duration = Duration::from_millis(250);
/// Pushes after a pass that looked at many places are spaced out by this much for each slice.
const REST_PER_SLICE: Duration = Duration::from_millis(10);

struct Flush<'a> {
    leader: &'a Arc<Leader>,
    request: &'a pb::FlushRequest,
    mark: u64,
    began: std::time::Instant,
}

/// What one pass over the path found.
#[derive(Default)]
struct Tally {
    changes: u64,
    bytes: u64,
    failure: Option<WireError>,
    /// It changed the queue in a way that no task will report.
    moved: bool,
    slices: u32,
    unfinished: (u64, Vec<pb::UnfinishedFile>),
}

impl State {
    /// The length of the upload queue, and why it is not moving.
    pub fn backlog(&self, volume: &Volume) -> Result<pb::UsageReply> {
        let usage = self.read(volume, |txn| txn.usage())?;
        let queued = usage.moves + if uploads(volume, Lane::Writes) { usage.writes } else { 0 };
        // A task can outlive its file, and then has no place in the queue.
        let running = self.dispatch.of_volume(&volume.id).filter(|open| !open.job.keys.is_empty()).count();
        let pending_changes = queued.max(running as u64);
        let no_source = || volume.source.clone().err().map(|error| WireError::from(Error::from(error)));
        let stuck = || no_source().or_else(|| self.health.get(&volume.id)?.stuck.clone());
        let failure = volume.spec.read_only.then(|| WireError::from(Error::ReadOnly));
        let failure = failure.or_else(|| self.dispatch.latest_failure(&volume.id));
        let failure = failure.or_else(stuck).filter(|_| pending_changes > 0);
        Ok(pb::UsageReply {
            dirty_bytes: usage.dirty_bytes,
            pending_changes,
            failure: failure.map(Into::into),
            conflicts: self.read(volume, |txn| txn.conflict_count())?,
            ..Default::default()
        })
    }
}

fn uploads(volume: &Volume, lane: Lane) -> bool {
    volume.has_source() && (lane == Lane::Moves || volume.spec.write_mode != WriteMode::Cache)
}

impl Leader {
    pub async fn usage(&self, request: pb::UsageRequest) -> Result<pb::UsageReply> {
        let volume = self.lock()?.volume(&request.volume)?;
        if request.only_quota {
            let (quota, quota_used) = self.lock()?.read(&volume, |txn| txn.quota_at(request.ino))?;
            return Ok(pb::UsageReply { quota, quota_used, ..Default::default() });
        }
        let mut whole = self.lock()?.backlog(&volume)?;
        self.lock()?.read(&volume, |txn| {
            let Ok(node) = txn.record(request.ino) else { return Ok(()) };
            if let Some((time, action)) = txn.expiry_of(&node)? {
                (whole.expires, whole.ttl_action) = (time as i64, action.to_string());
            }
            whole.notices = txn.notices_at(&txn.key_of(&node)?)?;
            whole.ttl_result = node.ttl_result;
            Ok(())
        })?;
        if request.ino == volume.root || request.ino == 0 {
            return Ok(whole);
        }
        let mut reply = pb::UsageReply { dirty_bytes: 0, pending_changes: 0, ..whole };
        let mut survey = Survey::new(request.ino, "", u64::MAX);
        while !survey.is_finished() {
            let slice = self.lock()?.read(&volume, |txn| survey.next(txn))?;
            reply.dirty_bytes += slice.iter().map(|pending| pending.bytes).sum::<u64>();
            reply.pending_changes += slice.iter().filter(|pending| uploads(&volume, pending.lane)).count() as u64;
            tokio::task::yield_now().await;
        }
        reply.failure.take_if(|_| reply.pending_changes == 0);
        if reply.conflicts > 0 {
            reply.conflicts = self.count_conflicts(&volume, request.ino).await?;
        }
        Ok(reply)
    }

    pub async fn flush(self: &Arc<Self>, request: pb::FlushRequest) -> Result<pb::FlushReply> {
        // A node has sent its own.
        if request.session == 0 {
            self.recall_closed_files().await?;
        }
        let deadline = Instant::now() + Duration::from_millis(request.wait_ms.into()).min(LONGEST_WAIT);
        let mark = {
            let state = self.lock()?;
            if !state.volume(&request.volume)?.has_source() {
                return Err(Error::Invalid("this is a scratch volume: it has no source to flush to".into()));
            }
            if request.mark == 0 { state.db.stamp() } else { request.mark }
        };
        let flush = Flush { leader: self, request: &request, mark, began: now() };
        let (mut was_empty, mut counting) = (false, false);
        loop {
            let progress = self.signals.progress.notified();
            counting |= Instant::now() >= deadline;
            let (tally, whole) = flush.push(counting).await?;
            // Between slices, work can move to where the pass has been. It can't do so twice running.
            let empty = whole && tally.changes == 0 && !tally.moved;
            let done = empty && (tally.slices == 1 || was_empty);
            if done || whole && tally.changes > 0 && (counting || tally.failure.is_some()) {
                return Ok(pb::FlushReply {
                    mark,
                    pending_changes: tally.changes,
                    pending_bytes: tally.bytes,
                    failure: tally.failure.map(Into::into),
                    unfinished_files: tally.unfinished.0,
                    unfinished: tally.unfinished.1,
                });
            }
            (was_empty, counting) = (empty, counting || tally.failure.is_some());
            if !empty && !tally.moved && !counting {
                let _ = timeout_at(deadline.min(Instant::now() + TICK), progress).await;
                if tally.slices > 1 {
                    tokio::time::sleep_until(deadline.min(Instant::now() + REST_PER_SLICE * tally.slices)).await;
                }
            }
        }
    }
}

impl Flush<'_> {
    /// One pass. Unless it is `counting`, it stops when there is no room for tasks. Says whether it saw everything.
    async fn push(&self, counting: bool) -> Result<(Tally, bool)> {
        let request = self.request;
        let (mut survey, mut tally) = (Survey::new(request.ino, &request.name, self.mark), Tally::default());
        loop {
            let full = {
                let mut state = self.leader.lock()?;
                let volume = state.volume(&request.volume)?;
                volume.source()?;
                let slice = state.read(&volume, |txn| survey.next(txn))?;
                if volume.spec.read_only && !slice.is_empty() {
                    let what = "changes from before wait here (see `larder queue`)";
                    return Err(Error::Context(what, Error::ReadOnly.into()));
                }
                // A few go ahead of a full queue, because a `close` may be waiting.
                let few = tally.slices == 0 && slice.len() < 16;
                let full = !few && state.runnable_tasks(&volume.id) >= 2 * MAX_OPEN;
                tally.slices += 1;
                let steps = state.change(&volume, |txn| self.advance(txn, &slice, full))?;
                for (pending, step) in slice.iter().zip(steps).filter(|(_, step)| *step != Step::Done) {
                    tally.changes += 1;
                    tally.bytes += pending.bytes;
                    tally.moved |= step == Step::Again;
                    tally.failure = self.expedite(&mut state, step).or(tally.failure.take());
                }
                full
            };
            if survey.is_finished() || full && !counting && tally.changes > 0 {
                tally.unfinished = std::mem::take(&mut survey.unfinished);
                return Ok((tally, survey.is_finished()));
            }
            self.leader.await_commit().await?;
            tokio::task::yield_now().await;
        }
    }

    fn advance(&self, txn: &mut Txn, slice: &[Pending], mut full: bool) -> Plan<Vec<Step>> {
        let scope = txn.scope(self.request.ino, &self.request.name, self.mark)?;
        let step = |Pending { subject, .. }: &Pending| {
            let step = if full { txn.waiting_for(subject)? } else { txn.advance(subject, Some(scope))? };
            // An expansion is as much as one transaction should hold.
            full |= step == Step::Again;
            Ok(step)
        };
        slice.iter().map(step).collect()
    }

    /// Has what a step waits for done at once. Returns its failure, if it has failed during this flush.
    fn expedite(&self, state: &mut State, step: Step) -> Option<WireError> {
        match step {
            Step::Task(id) => {
                let open = state.dispatch.get_mut(id)?;
                let failure = open.failure.clone().filter(|(stamp, _)| *stamp > self.mark);
                // It gets one attempt at once, and then its usual pauses.
                if failure.is_none() && !std::mem::replace(&mut open.urgent, true) {
                    open.due = now();
                    self.leader.signals.work.notify_waiters();
                }
                failure.map(|(_, error)| error)
            }
            Step::Listing(directory) => {
                let (when, error) = self.leader.want_listing(state, &self.request.volume, directory, Purpose::Move)?;
                (self.request.mark != 0 || when >= self.began).then_some(error)
            }
            Step::Stuck(why) => Some(Error::Stalled(why).into()),
            Step::Done | Step::Again | Step::Held => None,
        }
    }
}
