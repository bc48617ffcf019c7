//! The tiered block store: one sparse file per version, in checksummed blocks. A call that uses a disk
//! blocks, and async code makes it through that disk's [`Queue`]. Those that only tell what is known wait for no disk.
//!
//! - Space is reserved before it is written, so a tier never exceeds its size.
//! - Bytes are checked when they are read, and a file is handed to the kernel only if no power cut can have torn it.
//! - A fetched block is recorded after it is written. A block that a user changes is recorded, and copied for the
//!   versions that still need it, before. So the manifest is right whenever the process is killed.
//! - Checksums leave memory at the next checkpoint, and what is left of the index is kept to a budget by evicting.
//! - Only plain entries are evicted, and those are never the only copy of anything.

pub mod blocking;
mod budget;
mod cache;
mod disk;
mod error;
mod format;
#[cfg(any(test, clippy, fuzzing))]
pub mod fuzz;
mod index;
mod maintenance;
mod startup;
mod writeback;

use std::sync::{Arc, Weak, atomic::AtomicU64};

use larder_protocol::pb::ContentId;
use parking_lot::Mutex;

pub use self::{
    budget::{Budget, Reservation},
    cache::{Backing, Filled, Item, Pin, Residency, Urgency},
    disk::{Miss, Queue},
    error::{Error, Result},
    format::{BLOCK, Base, Label, Status, covering, span},
    index::Rule,
    maintenance::{Damage, Maintenance, Scrub},
    startup::{Recovered, recover},
    writeback::{DirtyState, Editor, Export, Purpose, Shortage, Start, Stop},
};
use self::{
    cache::Memory,
    disk::{Disk, FILES},
    index::Index,
    writeback::LostFiles,
};

/// Something that a volume's counters should show.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Event {
    Deleted,
    Failed,
}

pub type Observer = Box<dyn Fn(&str, Event) + Send + Sync>;

/// What tests vary, so that a few small files reach the code that many large ones do.
pub struct Settings {
    /// Names this boot of the machine, in place of the kernel's id.
    pub boot: Option<String>,
    /// Entries that stay unpacked although they are idle.
    pub unpacked_entries: usize,
    /// A file with no more whole blocks than this is not worth a page of checksums.
    pub inline_checksums: u64,
}

impl Settings {
    pub const DEFAULT: Self = Self { boot: None, unpacked_entries: 8192, inline_checksums: 4 };
    /// Every idle entry is packed, and every file gets a page.
    pub const EAGER: Self = Self { boot: None, unpacked_entries: 0, inline_checksums: 0 };
}

/// Its parts guard their own state. Each folder above them adds the methods that need several.
pub struct Store {
    this: Weak<Self>,
    node: String,
    boot: String,
    /// Fastest first.
    disks: Vec<Disk>,
    diskless: Arc<Queue>,
    memory: Memory,
    index: Mutex<Index>,
    next_slot: AtomicU64,
    lost: LostFiles,
    observer: Observer,
}

impl Store {
    /// How many files a disk may hold, however small its tier is.
    pub const FILES: usize = FILES;

    pub fn node_id(&self) -> &str {
        &self.node
    }

    /// The cached bytes of a volume.
    pub fn usage(&self, volume: &str) -> u64 {
        self.index.lock().groups_of(volume).map(|(_, group)| group.cached).sum()
    }

    /// The size of all disks, and how much of that is not taken by data that can't be evicted.
    pub fn space(&self) -> (u64, u64) {
        let capacity: u64 = self.disks.iter().map(|disk| disk.budget.capacity()).sum();
        let dirty: u64 = self.index.lock().disks().iter().map(|counts| counts.dirty).sum();
        (capacity, capacity.saturating_sub(dirty))
    }

    pub fn used(&self) -> u64 {
        self.disks.iter().map(|disk| disk.budget.used()).sum()
    }

    /// What the memory tier holds, and its size.
    pub fn memory_usage(&self) -> (u64, u64) {
        self.memory.usage()
    }

    /// Keeps the memory tier to a part of its size.
    pub fn limit_memory(&self, bytes: u64) {
        self.memory.set_limit(bytes);
    }

    /// The memory that the evictable entries take, as far as it is within their budget.
    pub fn index_usage(&self) -> u64 {
        let index = self.index.lock();
        index.memory().min(index.memory_limit)
    }

    /// The collector evicts files until their entries fit.
    pub fn limit_index(&self, bytes: u64) {
        self.index.lock().memory_limit = bytes;
    }

    pub fn disk_count(&self) -> usize {
        self.disks.len()
    }

    /// Work that concerns no disk has a queue too.
    pub fn queue(&self, disk: Option<usize>) -> Arc<Queue> {
        disk.and_then(|disk| self.disks.get(disk)).map_or(&self.diskless, |disk| &disk.queue).clone()
    }

    /// That of the disk which has the version.
    pub fn queue_of(&self, id: ContentId) -> Arc<Queue> {
        self.queue(self.entry(id).map(|entry| entry.disk))
    }
}
