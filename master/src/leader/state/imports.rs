//! The listings that are under way and who waits for them, and what has happened since each scan began.

use std::{
    collections::{HashMap, HashSet},
    time::{Duration, Instant},
};

use tokio::sync::watch;

use super::{Error, Result, WireError, now, with_room};
use crate::leader::prelude::*;

const MAX_COUNTED: usize = 4096;

/// Changes with each page, and is closed at the end.
pub type Progress = watch::Receiver<Option<Error>>;
/// With when it happened.
pub type Failure = (Instant, WireError);

/// In names.
#[derive(Default)]
struct Demand {
    /// With 0, the directory is taken in only if it is small.
    wanted: u64,
    listed: u64,
}

/// Those whom an import works for.
#[derive(Clone, Default)]
pub struct Waiters {
    progress: watch::Sender<Option<Error>>,
    demand: watch::Sender<Demand>,
}

impl Waiters {
    pub fn note_page(&self, names: usize) {
        self.demand.send_modify(|demand| demand.listed += names as u64);
        self.progress.send_replace(None);
    }

    /// Otherwise they want the directory only if it is small.
    pub fn want_any(&self) -> bool {
        self.demand.borrow().wanted > 0
    }

    pub async fn want_more(&self, within: Duration) -> bool {
        let mut demand = self.demand.subscribe();
        let more = demand.wait_for(|demand| demand.wanted > demand.listed);
        tokio::time::timeout(within, more).await.is_ok_and(|more| more.is_ok())
    }
}

#[derive(Default)]
pub struct Imports {
    /// With their volumes.
    running: HashMap<Ino, (String, Waiters)>,
    failed: HashMap<Ino, Failure>,
    finds: HashMap<Ino, u64>,
    /// For each scan in progress, its volume, its prefix and the names about which it may be out of date.
    scans: HashMap<u64, (Ino, String, HashSet<String>)>,
    last_scan: u64,
}

impl Imports {
    pub fn begin_scan(&mut self, root: Ino, prefix: String) -> u64 {
        self.last_scan += 1;
        self.scans.insert(self.last_scan, (root, prefix, HashSet::new()));
        self.last_scan
    }

    pub fn outdated(&self, scan: u64) -> &HashSet<String> {
        &self.scans[&scan].2
    }

    pub fn end_scan(&mut self, scan: u64) {
        self.scans.remove(&scan);
    }

    pub fn outdate(&mut self, root: Ino, keys: &[String], by_scan: u64) {
        for (_, (_, prefix, names)) in self.scans.iter_mut().filter(|(id, scan)| **id != by_scan && scan.0 == root) {
            let below = keys.iter().filter_map(|key| key.strip_prefix(&**prefix));
            // A task changes the source, and so whether the directories above exist. Another scan doesn't.
            let below = below.filter(|rest| by_scan == 0 || !rest.contains('/'));
            names.extend(below.filter_map(|rest| rest.split('/').next()).map(str::to_owned));
        }
    }

    pub fn is_running(&self, directory: Ino) -> bool {
        self.running.contains_key(&directory)
    }

    pub fn listed(&self, directory: Ino) -> u64 {
        self.running.get(&directory).map_or(0, |(_, waiters)| waiters.demand.borrow().listed)
    }

    pub fn whole_listings(&self, volume: &str) -> usize {
        self.running.values().filter(|(id, it)| id == volume && it.demand.borrow().wanted == u64::MAX).count()
    }

    pub fn failure(&self, directory: Ino) -> Option<Failure> {
        self.failed.get(&directory).cloned()
    }

    /// Returns how many single names have been asked for there.
    pub fn count_find(&mut self, directory: Ino) -> u64 {
        *with_room(&mut self.finds, MAX_COUNTED).entry(directory).and_modify(|count| *count += 1).or_insert(1)
    }

    /// Has `names` listed, by the import that is running or by one that `start` starts.
    pub fn join(&mut self, volume: &str, directory: Ino, names: u64, start: impl FnOnce(Waiters)) -> Progress {
        let (_, waiters) = self.running.entry(directory).or_insert_with(|| {
            let waiters = Waiters::default();
            start(waiters.clone());
            (volume.to_owned(), waiters)
        });
        waiters.demand.send_modify(|demand| demand.wanted = names.max(demand.wanted));
        waiters.progress.subscribe()
    }

    pub fn end(&mut self, directory: Ino, waiters: Waiters, result: Result<()>) {
        self.running.remove(&directory);
        self.failed.remove(&directory);
        if let Err(error) = result {
            with_room(&mut self.failed, MAX_COUNTED).insert(directory, (now(), error.clone().into()));
            waiters.progress.send_replace(Some(error));
        }
    }
}
