//! One folder of the cache: its lock, its format, its files and its health.

mod capacity;
mod checksums;
mod files;
mod manifest;
mod mover;
mod queue;
mod undo;
mod view;

use std::{
    collections::BTreeSet,
    fs::File,
    io,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use larder_protocol::{
    disk::{is_at, is_full},
    pb::ContentId,
    policy::{Medium, Tier},
};
use parking_lot::Mutex;

pub use self::{capacity::*, checksums::*, files::*, manifest::*, mover::*, queue::*, undo::*, view::*};
use crate::Result;
use crate::budget::Budget;

/// This many failures in a row take a disk out of use, and after the cool-down it gets another chance.
const MAX_FAILURES: u32 = 3;
const COOLDOWN: Duration = Duration::from_secs(30);
const MAX_BACKLOG: usize = 4096;

pub struct Disk {
    pub dir: PathBuf,
    pub medium: Medium,
    /// As configured. The capacity of `budget` is less if the disk has no room for that.
    size: u64,
    pub budget: Arc<Budget>,
    pub manifest: Manifest,
    pub undo: Undo,
    pub checksums: Checksums,
    pub locks: Locks,
    /// The manifest has lost records, and the files that they named are not all in `lost/` yet. Until they are, it
    /// must go on saying so, or the next start would delete them.
    pub has_unnamed_files: AtomicBool,
    /// The folder was deleted, and its new manifest does not have every entry yet.
    pub unrecorded: AtomicBool,
    /// Of files that leave this disk.
    pub demoting: Arc<Mover>,
    pub promoting: Arc<Mover>,
    pub queue: Arc<Queue>,
    /// Files that need a look in the background: to be checked, or moved to a faster disk.
    backlog: Mutex<BTreeSet<ContentId>>,
    /// How many evictable files the disk has inodes for.
    most_files: AtomicU64,
    /// Little more is free than a tier leaves free.
    is_nearly_full: AtomicBool,
    lock: Mutex<File>,
    open: Mutex<OpenFiles>,
    /// Failures in a row, and the time of the last.
    health: Mutex<(u32, Instant)>,
    /// The last failure was for want of room.
    was_full: AtomicBool,
}

/// For work of which a disk does one at a time.
#[derive(Default)]
pub struct Locks {
    pub checkpoint: Mutex<()>,
    pub compaction: Mutex<()>,
    /// So that two claimants don't evict for the same shortfall. Never held while waiting for another disk.
    pub eviction: Mutex<()>,
    /// Held while a version is put in `lost`.
    pub set_aside: Mutex<()>,
}

impl Disk {
    pub fn new(tier: &Tier, lock: File, files: (Manifest, Undo, Checksums), has_unnamed: bool, disks: usize) -> Self {
        let (manifest, undo, checksums) = files;
        Self {
            dir: tier.path.clone(),
            medium: tier.medium,
            size: tier.size.0,
            budget: Budget::new(tier.size.0),
            manifest,
            undo,
            checksums,
            locks: Locks::default(),
            unrecorded: false.into(),
            has_unnamed_files: has_unnamed.into(),
            demoting: Arc::default(),
            promoting: Arc::default(),
            backlog: Mutex::default(),
            queue: Queue::new(tier.path.clone(), disks),
            most_files: u64::MAX.into(),
            is_nearly_full: false.into(),
            lock: Mutex::new(lock),
            open: Mutex::default(),
            health: Mutex::new((0, Instant::now())),
            was_full: false.into(),
        }
    }

    /// False if one of the files that it keeps open throughout has been deleted.
    pub fn is_in_place(&self) -> bool {
        self.manifest.is_in_place()
            && ["lock", UNDO_FILE, CHECKSUMS_FILE].iter().all(|name| self.dir.join(name).try_exists().unwrap_or(true))
    }

    /// After the folder was deleted under us.
    pub fn reclaim(&self) -> Result<()> {
        let mut lock = self.lock.lock();
        if !is_at(&*lock, &self.dir.join("lock")) {
            *lock = claim_folder(&self.dir, Duration::ZERO)?;
        }
        write_format(&self.dir)?;
        *self.open.lock() = OpenFiles::default();
        let _alone = self.locks.checkpoint.lock();
        self.checksums.restore(&self.dir)?;
        Ok(self.undo.restore(&self.dir)?)
    }

    pub fn is_healthy(&self) -> bool {
        let (failures, last) = *self.health.lock();
        (failures < MAX_FAILURES || last.elapsed() > COOLDOWN) && !self.queue.is_stalled()
    }

    pub fn worked(&self) {
        self.health.lock().0 = 0;
    }

    /// For work whose failure concerns nothing but the disk's health.
    pub fn report(&self, result: io::Result<()>) {
        result.unwrap_or_else(|error| self.failed(&error));
    }

    pub fn failed(&self, error: &io::Error) {
        self.was_full.store(is_full(error), Relaxed);
        let mut health = self.health.lock();
        let news = health.1.elapsed() > COOLDOWN;
        *health = (health.0.saturating_add(1), Instant::now());
        let dir = self.dir.display();
        if health.0 < MAX_FAILURES {
            tracing::warn!(%dir, %error, "the cache disk failed");
        } else if health.0 == MAX_FAILURES || news {
            tracing::warn!(%dir, %error, "the cache disk keeps failing, and takes no new files for {COOLDOWN:?}");
        }
    }

    pub fn add_to_backlog(&self, id: ContentId) {
        let mut backlog = self.backlog.lock();
        if backlog.len() < MAX_BACKLOG {
            backlog.insert(id);
        }
    }

    pub fn take_backlog(&self) -> BTreeSet<ContentId> {
        std::mem::take(&mut *self.backlog.lock())
    }
}
