//! Who runs which task, which are withheld, and when one is tried again. A new leader starts afresh from the jobs.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::{Duration, Instant},
};

use super::{Error, Result, WireError};
use crate::leader::prelude::*;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(15);
const DEFERRED_PAUSE: Duration = Duration::from_secs(60);
/// How long the outcome waits for its caller.
const KEPT_FOR: Duration = Duration::from_secs(60);
const MAX_RUNS: usize = 4096;

pub struct OpenTask {
    pub job: Job,
    pub runner: Option<NodeId>,
    /// How often it may have reached the source.
    pub attempts: u32,
    /// It keeps failing although the source answers, so others may succeed and must not wait for it.
    pub deferred: bool,
    /// A flush waits for it.
    pub urgent: bool,
    /// With the stamp of when it happened.
    pub failure: Option<(u64, WireError)>,
    pub due: Instant,
    pause: Duration,
}

impl OpenTask {
    pub fn is_ready(&self, now: Instant) -> bool {
        self.runner.is_none() && self.due <= now && !self.job.reserved
    }

    pub fn hand_to(&mut self, node: &NodeId) -> pb::Task {
        self.runner = Some(node.clone());
        self.attempts = self.attempts.saturating_add(1);
        pb::Task { repeat: self.attempts > 1, ..self.job.task.clone() }
    }

    pub fn back_off(&mut self, now: Instant) {
        (self.runner, self.due, self.urgent) = (None, now + self.pause, false);
        self.pause = (self.pause * 2).min(if self.deferred { DEFERRED_PAUSE } else { LONGEST_PAUSE });
    }
}

#[derive(Default)]
pub struct Dispatch {
    open: BTreeMap<u64, OpenTask>,
}

impl Dispatch {
    /// Adds a task, or replaces what it is to do.
    pub fn put(&mut self, job: Job, due: Instant) -> &mut OpenTask {
        let open = self.open.entry(job.task.id).or_insert_with(|| {
            let (job, runner, attempts, deferred, urgent, failure) = Default::default();
            OpenTask { job, runner, attempts, deferred, urgent, failure, due, pause: FIRST_PAUSE }
        });
        open.job = job;
        open
    }

    pub fn get(&self, id: u64) -> Option<&OpenTask> {
        self.open.get(&id)
    }

    pub fn get_mut(&mut self, id: u64) -> Option<&mut OpenTask> {
        self.open.get_mut(&id)
    }

    pub fn remove(&mut self, id: u64) {
        self.open.remove(&id);
    }

    pub fn all(&self) -> impl Iterator<Item = &OpenTask> {
        self.open.values()
    }

    /// Notes the tasks that `node` says it is running, which it may have got from an earlier leader.
    pub fn note_running(&mut self, node: &NodeId, running: &[u64]) {
        for id in running {
            // One that is pausing has only just been reported.
            if let Some(open) = self.open.get_mut(id).filter(|open| open.failure.is_none()) {
                open.runner.get_or_insert(node.clone());
            }
        }
    }

    /// Takes back the tasks of a node whose lease has ended. Not every source can make a delete spare a later object,
    /// so one that is on its way has `until` then to arrive, before its key can be used again.
    pub fn reclaim_from_silent(&mut self, node: &NodeId, until: Instant) {
        for open in self.open.values_mut().filter(|open| open.runner.as_ref() == Some(node) && open.job.deletes()) {
            open.due = until;
        }
        self.reclaim(node, &[]);
    }

    /// Takes back what `node` was given and is not running.
    pub fn reclaim(&mut self, node: &str, running: &[u64]) {
        for (id, open) in &mut self.open {
            open.runner.take_if(|runner| **runner == *node && !running.contains(id));
        }
    }

    /// For when what made them fail may have been mended.
    pub fn retry_now(&mut self, volume: &str, now: Instant) {
        for open in self.open.values_mut().filter(|open| open.job.task.volume == volume) {
            (open.due, open.pause) = (now, FIRST_PAUSE);
        }
    }

    pub fn of_volume(&self, volume: &str) -> impl Iterator<Item = &OpenTask> {
        self.open.values().filter(move |open| open.job.task.volume == volume)
    }

    pub fn latest_failure(&self, volume: &str) -> Option<WireError> {
        let failures = self.of_volume(volume).filter_map(|open| open.failure.as_ref());
        failures.max_by_key(|(stamp, _)| *stamp).map(|(_, error)| error.clone())
    }

    /// Urgent ones first, then the oldest.
    pub fn ready(&self, now: Instant) -> Vec<u64> {
        let mut ready: Vec<_> = self.open.values().filter(|open| open.is_ready(now)).collect();
        ready.sort_by_key(|open| !open.urgent);
        ready.iter().map(|open| open.job.task.id).collect()
    }
}

/// A discard, and the tasks that it withholds.
pub struct Run {
    volume: String,
    /// Empty once it has changed all that it will.
    pub paths: Vec<String>,
    /// Tasks elsewhere that are in its way.
    pub tasks: BTreeSet<u64>,
    pub progress: pb::DiscardReply,
    pub ended: Option<(Instant, Result<()>)>,
}

impl Run {
    pub fn withholds(&self, job: &Job) -> bool {
        let covers = |key: &String| self.paths.iter().any(|path| is_within(key, path));
        self.volume == job.task.volume && (job.keys.iter().any(covers) || self.tasks.contains(&job.task.id))
    }
}

/// Those that are running or have just ended.
#[derive(Default)]
pub struct Discards(HashMap<u64, Run>);

impl Discards {
    pub fn withholds(&self, job: &Job) -> bool {
        self.0.values().any(|run| run.withholds(job))
    }

    /// Says whether it is new.
    pub fn begin(&mut self, request: &pb::DiscardRequest) -> Result<bool> {
        self.0.retain(|_, run| run.ended.as_ref().is_none_or(|(when, _)| when.elapsed() < KEPT_FOR));
        if self.0.contains_key(&request.id) {
            return Ok(false);
        }
        if self.0.len() >= MAX_RUNS {
            self.0.retain(|_, run| run.ended.is_none());
        }
        if self.0.len() >= MAX_RUNS {
            return Err(Error::Busy("too many discards are running; try again".into()));
        }
        let (volume, paths) = (request.volume.clone(), request.paths.clone());
        self.0.insert(request.id, Run { volume, paths, tasks: BTreeSet::new(), progress: <_>::default(), ended: None });
        Ok(true)
    }

    pub fn get(&self, id: u64) -> Option<&Run> {
        self.0.get(&id)
    }

    pub fn update(&mut self, id: u64, change: impl FnOnce(&mut Run)) {
        if let Some(run) = self.0.get_mut(&id) {
            change(run);
        }
    }
}
