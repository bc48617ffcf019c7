//! When each directory that nodes hold is compared with the source again.

use std::{
    collections::{BTreeSet, HashMap, HashSet, VecDeque},
    time::Duration,
};

use tokio::{sync::watch, time::Instant};

use super::{Error, Result};
use crate::leader::prelude::*;

/// In the background, in one volume.
const AT_ONCE: usize = 8;
/// How long the source counts as down after a failure that may pass, unless it answers.
const DOWN: Duration = Duration::from_secs(60);

/// A refresh under way.
#[derive(Clone)]
pub struct Refresh {
    pub began: Instant,
    /// Closed at its end.
    pub ended: watch::Receiver<()>,
}

/// When to look at each held directory again.
#[derive(Default)]
pub struct Schedule {
    due: BTreeSet<(i64, Ino)>,
    /// By volume, so that a source that is down holds up no other. With how many tasks work on each list.
    stale: HashMap<String, (VecDeque<Ino>, usize)>,
    /// Those that are due, stale or being refreshed in the background.
    known: HashSet<Ino>,
    /// Those of them that have had their first check, so that no call waits for them.
    current: HashSet<Ino>,
    running: HashMap<Ino, Refresh>,
    /// Volumes whose source is down, and until when that is believed.
    down: HashMap<String, Instant>,
}

impl Schedule {
    /// After a change of settings.
    pub fn reset(&mut self, leases: &mut Leases) {
        for (_, directory) in std::mem::take(&mut self.due) {
            self.forget(directory);
        }
        leases.newly_held = leases.held().collect();
    }

    pub fn check_at(&mut self, time: i64, directory: Ino) {
        self.due.insert((time, directory));
    }

    fn add(&mut self, time: i64, directory: Ino) {
        self.due.extend(self.known.insert(directory).then_some((time, directory)));
    }

    pub fn next_due(&mut self, leases: &mut Leases) -> Option<Ino> {
        std::mem::take(&mut leases.newly_held).into_iter().for_each(|directory| self.add(0, directory));
        self.due.first().filter(|(due, _)| *due <= larder_protocol::now())?;
        self.due.pop_first().map(|(_, directory)| directory)
    }

    pub fn forget(&mut self, directory: Ino) {
        self.known.remove(&directory);
        self.current.remove(&directory);
    }

    pub fn mark_current(&mut self, directory: Ino) {
        self.current.insert(directory);
    }

    pub fn is_current(&self, directory: Ino) -> bool {
        self.current.contains(&directory)
    }

    /// Says whether the volume needs another task.
    pub fn push_stale(&mut self, volume: &str, directory: Ino) -> bool {
        let (stale, tasks) = self.stale.entry(volume.to_owned()).or_default();
        stale.push_back(directory);
        let needed = *tasks < AT_ONCE;
        *tasks += usize::from(needed);
        needed
    }

    /// `None` ends the caller's task.
    pub fn next_stale(&mut self, volume: &str) -> Option<Ino> {
        let (stale, tasks) = self.stale.get_mut(volume)?;
        let next = stale.pop_front();
        *tasks -= usize::from(next.is_none());
        if *tasks == 0 {
            self.stale.remove(volume);
        }
        next
    }

    pub fn join_refresh(&mut self, directory: Ino, start: impl FnOnce() -> Refresh) -> Refresh {
        self.running.entry(directory).or_insert_with(start).clone()
    }

    /// If the directory is new here, it is checked at `time`.
    pub fn end_refresh(&mut self, directory: Ino, time: i64) {
        self.running.remove(&directory);
        self.mark_current(directory);
        self.add(time, directory);
    }

    pub fn note_outcome(&mut self, volume: &str, outcome: &Result<()>) {
        self.down.retain(|id, until| Instant::now() < *until && !(outcome.is_ok() && id == volume));
        if matches!(outcome, Err(Error::Source(error)) if error.is_temporary()) {
            self.down.insert(volume.to_owned(), Instant::now() + DOWN);
        }
    }

    pub fn is_down(&self, volume: &str) -> bool {
        self.down.get(volume).is_some_and(|until| Instant::now() < *until)
    }
}
