//! One file of the store, and how it is counted.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{Cell, StateLock, idle_memory};
use crate::format::{History, State, Status};

/// What an entry's records and inode are taken to cost, so that empty files are not free.
pub const OVERHEAD: u64 = 256;

/// One file on one disk.
pub struct Entry {
    /// Names the file. It is never used again.
    pub slot: u64,
    pub disk: usize,
    pub state: StateLock,
    /// Changed only under the index's lock.
    pub usage: Mutex<EntryUsage>,
}

/// How an entry is counted.
#[derive(Debug, Clone, Copy, Default)]
pub struct EntryUsage {
    pub group: u32,
    /// Its place in the slab, from when it is first counted until it is removed.
    pub cell: Option<Cell>,
    pub eviction: EvictionState,
    /// The open that is under way has been counted as a use.
    pub announced: bool,
    /// It was prefetched, so its next use is its first.
    pub unread: bool,
    /// The kernel may have been given the file. A mapping outlives its descriptor, and nobody hears when it ends.
    pub exposed: bool,
    pub used: u64,
    pub charge: u64,
    pub(super) cached: u64,
    pub(super) memory: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum EvictionState {
    #[default]
    Unlisted,
    Evictable,
    /// It has a history, but none of that is needed for long.
    Expiring,
    /// Dirty, and on its way to the source.
    Uploading,
    Dirty,
}

impl EvictionState {
    pub(crate) fn of(state: &State) -> Self {
        let is_dirty = |history: &History| history.versions.iter().any(|version| version.status == Status::Dirty);
        match &state.history {
            _ if state.removed => Self::Unlisted,
            None => Self::Evictable,
            Some(history) if history.edit.is_none() && !is_dirty(history) => Self::Expiring,
            // A file that was just closed may still have its edit.
            Some(history) if history.uploads && !history.is_unpublished() && is_dirty(history) => Self::Uploading,
            Some(_) => Self::Dirty,
        }
    }
}

impl Entry {
    pub fn new(slot: u64, disk: usize, group: u32, used: u64) -> Arc<Self> {
        Arc::new(Self { slot, disk, state: StateLock::default(), usage: Mutex::new(EntryUsage::new(group, used)) })
    }
}

impl EntryUsage {
    pub fn new(group: u32, used: u64) -> Self {
        Self { group, used, ..Self::default() }
    }

    /// With the space that `state` takes.
    pub fn measured(self, State { layout, history, .. }: &State) -> Self {
        Self {
            charge: OVERHEAD + layout.charge() + history.as_ref().map_or(0, |history| history.undo_charge),
            cached: (layout.size.saturating_sub(layout.missing())).min(layout.charge()),
            memory: idle_memory(layout),
            ..self
        }
    }

    pub(super) fn index_memory(&self) -> u64 {
        if self.eviction == EvictionState::Evictable { self.memory } else { 0 }
    }

    pub(crate) fn dirty(&self) -> u64 {
        if self.eviction == EvictionState::Dirty { self.charge } else { self.uploading() }
    }

    pub(super) fn uploading(&self) -> u64 {
        if self.eviction == EvictionState::Uploading { self.charge } else { 0 }
    }
}
