//! Goes over each volume's queue again and again, and turns what is old enough into tasks.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::leader::{Error, Leader, OpenTask, Result, State, WireError, now, prelude::*, source::Purpose};

/// How long a change waits in `asyncThrough`, so that short-lived files never reach the source.
const UPLOAD_DELAY: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_millis(200);
/// Open tasks in one volume. It also bounds the requests that an outage of the source is met with.
pub const MAX_OPEN: usize = 256;

const MAX_PASSED_OVER: usize = 8192;
const SLICE: usize = 64;
/// The rest after a pass that achieved nothing, for each place that it looked at.
const REST_PER_PLACE: Duration = Duration::from_micros(200);

#[derive(Default)]
struct Planner {
    pass: Option<Pass>,
    /// What the pass has come across.
    looked_at: u32,
    stuck: Option<WireError>,
    resting_until: Option<Instant>,
}

impl State {
    /// A task that is deferred, or waits for its turn or an absent node, must not keep others from theirs.
    pub fn runnable_tasks(&self, volume: &str) -> usize {
        let is_passed_over =
            |open: &&OpenTask| open.deferred || open.job.reserved || self.are_all_absent(open.job.holders());
        let passed_over = self.dispatch.of_volume(volume).filter(is_passed_over).count();
        self.dispatch.of_volume(volume).count() - passed_over.min(MAX_PASSED_OVER)
    }
}

impl Leader {
    pub async fn plan_uploads(self: Arc<Self>) {
        let mut planners: HashMap<String, Planner> = HashMap::new();
        loop {
            let progress = self.signals.progress.notified();
            let mut volumes = self.state().volumes();
            volumes.retain(|volume| volume.source.is_ok());
            planners.retain(|id, _| volumes.iter().any(|volume| volume.id == *id));
            let mut busy = false;
            for volume in volumes {
                match self.plan_slice(&volume.id, planners.entry(volume.id.clone()).or_default()) {
                    Ok(more) => busy |= more,
                    Err(error) => {
                        planners.remove(&volume.id);
                        self.state().health.entry(volume.id.clone()).or_default().stuck = Some(error.into());
                    }
                }
            }
            if self.state().dispatch.all().any(|open| open.is_ready(now())) {
                self.signals.work.notify_waiters();
            }
            let _ = self.await_commit().await;
            if busy {
                tokio::task::yield_now().await;
            } else {
                let _ = tokio::time::timeout(TICK, progress).await;
            }
        }
    }

    /// Moves what the queue finds too long for the source. Nodes see that, so `plan_slice` can't do it itself.
    pub async fn shorten_paths(self: Arc<Self>) {
        loop {
            self.signals.too_long.notified().await;
            let noted = self.state().take_too_long();
            for (volume, ino) in noted {
                if let Err(error) = self.change(&volume, |_, txn| Ok(txn.shorten_path(ino)?)).await {
                    tracing::warn!(volume, %error, "a path that is too long for the source could not be changed");
                }
            }
        }
    }

    /// Says whether there is more to do at once.
    fn plan_slice(self: &Arc<Self>, id: &str, planner: &mut Planner) -> Result<bool> {
        let mut state = self.lock()?;
        let volume = state.volume(id)?;
        // Refilling in batches keeps the entries few.
        let room = MAX_OPEN.saturating_sub(state.runnable_tasks(id)).min(SLICE);
        if room < SLICE / 4 || planner.resting_until.is_some_and(|until| now() < until) {
            return Ok(false);
        }
        let mut pass = planner.pass.take().unwrap_or_else(|| begin(&state, &volume));
        let steps = state.change(&volume, |txn| pass.next(txn, room))?;
        planner.looked_at = planner.looked_at.saturating_add(steps.len() as u32);
        for step in steps {
            let stuck = match step {
                Step::Listing(directory) => {
                    self.want_listing(&mut state, id, directory, Purpose::Move).map(|(_, error)| error)
                }
                Step::Stuck(why) => Some(Error::Stalled(why).into()),
                _ => None,
            };
            planner.stuck = stuck.or(planner.stuck.take());
        }
        if pass.is_finished() {
            let Planner { looked_at, stuck, .. } = std::mem::take(planner);
            state.health.entry(id.to_owned()).or_default().stuck = stuck;
            planner.resting_until = (!pass.moved).then(|| now() + REST_PER_PLACE * looked_at);
            return Ok(pass.moved);
        }
        planner.pass = Some(pass);
        Ok(true)
    }
}

fn begin(state: &State, volume: &Volume) -> Pass {
    let delay = if volume.spec.write_mode.is_synchronous() { Duration::ZERO } else { UPLOAD_DELAY };
    let (now, last) = (larder_protocol::now() as u64, state.db.sequence().counters().last_stamp);
    // Stamps that are well ahead mean that the clock was set back, and say nothing of age.
    let until =
        if last > now + UPLOAD_DELAY.as_nanos() as u64 { last } else { now.saturating_sub(delay.as_nanos() as u64) };
    let reserved = state.dispatch.of_volume(&volume.id).filter(|open| open.job.reserved);
    Pass::new(until, reserved.map(|open| open.job.task.id).collect())
}
