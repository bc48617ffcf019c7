//! Finds entries, and counts who uses what, and how much space each disk, volume and rule takes. It uses no disk.
//!
//! Its lock is taken after an entry's, and never held during I/O.

mod catalog;
mod entry;
mod groups;
mod lock;
mod pins;
mod policy;
mod slab;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Arc,
    time::Instant,
};

use larder_protocol::pb::ContentId;

pub use self::{catalog::*, entry::*, groups::*, lock::*, pins::*, policy::*, slab::*};
use crate::Settings;
use crate::budget::{Budget, Reservation};
use crate::format::{Class, Layout, Op, State, Status, Version};

/// What one disk holds.
#[derive(Default)]
pub struct DiskUsage {
    pub policy: Policy<Cell>,
    /// The entries with a history, by slot.
    pub held: BTreeMap<u64, Arc<Entry>>,
    /// Those of them with a version that may soon be forgotten.
    pub expiring: BTreeMap<u64, Arc<Entry>>,
    /// Those with checksums for the next checkpoint.
    pub due: BTreeSet<Cell>,
    /// What its evictable entries take of the index's budget.
    pub memory: u64,
    /// What its entries take, without what is only reserved.
    pub charged: u64,
    pub dirty: u64,
    pub uploading: u64,
    budget: Arc<Budget>,
    pending: Pending,
}

/// What is left to a disk's collector by those who must not wait for that disk.
#[derive(Default)]
pub struct Pending {
    /// Entries whose editor was dropped while the file was in use, by slot.
    pub dropped: BTreeMap<u64, Arc<Entry>>,
    /// Entries whose last use the manifest should learn, by slot.
    pub unrecorded: HashMap<u64, Arc<Entry>>,
    /// Slots and charges of files that are removed but not yet deleted.
    pub trash: Vec<(u64, u64)>,
}

/// Its groups and disks can be read from outside, but change only here, so that they agree with the entries.
#[derive(Default)]
pub struct Index {
    pub ids: Catalog,
    pub clock: Clock,
    /// When a prefetched file was last evicted before anyone had read it.
    pub wasted: Option<Instant>,
    /// The most memory that the evictable entries may take.
    pub memory_limit: u64,
    pins: HashMap<ContentId, Pins>,
    /// To be evicted once they are clean and unpinned.
    to_evict: HashSet<ContentId>,
    disks: Vec<DiskUsage>,
    groups: Vec<Group>,
    volumes: HashMap<Arc<str>, Vec<u32>>,
    inline_checksums: u64,
}

impl Index {
    pub fn new(settings: &Settings) -> Self {
        let (ids, inline_checksums) = (Catalog::new(settings.unpacked_entries), settings.inline_checksums);
        Self { ids, inline_checksums, memory_limit: u64::MAX, ..Self::default() }
    }

    pub fn add_disk(&mut self, budget: Arc<Budget>) {
        self.disks.push(DiskUsage { policy: Policy::new(budget.capacity()), budget, ..DiskUsage::default() });
    }

    pub fn disks(&self) -> &[DiskUsage] {
        &self.disks
    }

    pub fn policy(&mut self, disk: usize) -> &mut Policy<Cell> {
        &mut self.disks[disk].policy
    }

    pub fn pending(&mut self, disk: usize) -> &mut Pending {
        &mut self.disks[disk].pending
    }

    /// What dirty data leaves of a disk.
    pub fn clean_room(&self, disk: usize) -> u64 {
        self.disks[disk].budget.capacity().saturating_sub(self.disks[disk].dirty)
    }

    pub fn is_due(&self, layout: &Layout) -> bool {
        layout.is_due(self.inline_checksums)
    }

    pub fn memory(&self) -> u64 {
        self.disks.iter().map(|counts| counts.memory).sum()
    }

    pub fn class_of(&self, entry: &Entry) -> Class {
        self.disks[entry.disk].policy.class(entry.usage.lock().used).unwrap_or_default()
    }

    pub fn last_use(&self, entry: &Entry) -> Op {
        let at = entry.usage.lock().used;
        Op::Used { at, class: self.class_of(entry), rule: self.group_of(entry).rule.path.clone() }
    }

    /// Unless the id has come to mean another entry.
    pub fn unmap(&mut self, id: ContentId, entry: &Arc<Entry>) -> bool {
        let mapped = self.ids.remove(id, entry);
        if mapped {
            self.to_evict.remove(&id);
        }
        mapped
    }

    /// Brings the counts up to date with `state`. What the entry grows by comes out of `room`.
    /// An entry that becomes evictable joins `class`, or else the one that the policy picks.
    pub fn account(&mut self, entry: &Arc<Entry>, state: &State, class: Option<Class>, room: Option<&mut Reservation>) {
        let old = *entry.usage.lock();
        let history = state.history.as_deref();
        let cell = old.cell.unwrap_or_else(|| self.ids.add(entry.clone()));
        let mut new = EntryUsage { cell: Some(cell), ..old.measured(state) };
        new.eviction = EvictionState::of(state);
        if state.removed {
            (new.charge, new.cached, new.cell) = (0, 0, None);
            self.ids.discard(cell);
        }
        let (counts, group) = (&mut self.disks[entry.disk], &mut self.groups[old.group as usize]);
        counts.charged = counts.charged + new.charge - old.charge;
        counts.memory = counts.memory + new.index_memory() - old.index_memory();
        counts.dirty = counts.dirty + new.dirty() - old.dirty();
        counts.uploading = counts.uploading + new.uploading() - old.uploading();
        if state.layout.is_due(self.inline_checksums) && history.is_none_or(|history| history.touched.is_empty()) {
            counts.due.insert(cell);
        } else {
            counts.due.remove(&cell);
        }
        group.cached = group.cached + new.cached - old.cached;
        group.budget.take(new.charge);
        group.budget.give_back(old.charge);
        match (old.eviction == EvictionState::Evictable, new.eviction == EvictionState::Evictable) {
            (true, true) => counts.policy.reweigh(old.used, new.charge),
            (true, false) => {
                counts.policy.remove(old.used);
                group.members.remove(&old.used);
            }
            (false, true) => {
                let class = class.unwrap_or_else(|| {
                    new.used = self.clock.tick();
                    counts.policy.judge(state.id.low, new.charge, new.used)
                });
                counts.policy.insert(class, new.used, cell, new.charge);
                if !group.rule.path.is_empty() {
                    group.members.insert(new.used, cell);
                }
            }
            (false, false) => {}
        }
        let dirty = |version: &Version| version.status == Status::Dirty;
        let expiring = history.is_some_and(|it| it.versions.is_empty() || !it.versions.iter().all(dirty));
        for (list, belongs) in [(&mut counts.held, history.is_some()), (&mut counts.expiring, expiring)] {
            if belongs {
                list.entry(entry.slot).or_insert_with(|| entry.clone());
            } else {
                list.remove(&entry.slot);
            }
        }
        *entry.usage.lock() = new;
        match room {
            _ if state.removed => counts.pending.trash.push((entry.slot, old.charge)),
            _ if new.charge < old.charge => counts.budget.give_back(old.charge - new.charge),
            Some(room) => room.spend(new.charge - old.charge),
            None => counts.budget.take(new.charge - old.charge),
        }
    }

    /// Counts a use, under `group` from now on.
    pub fn touch(&mut self, entry: &Arc<Entry>, group: u32) {
        /// The manifest knows the last use to within this many microseconds.
        const PRECISION: u64 = 10_000_000;
        let old = *entry.usage.lock();
        let used = self.clock.tick();
        let from = &mut self.groups[old.group as usize];
        from.members.remove(&old.used);
        from.cached -= old.cached;
        from.budget.give_back(old.charge);
        let to = &mut self.groups[group as usize];
        to.cached += old.cached;
        to.budget.take(old.charge);
        if old.eviction == EvictionState::Evictable {
            if !to.rule.path.is_empty() {
                to.members.extend(old.cell.map(|cell| (used, cell)));
            }
            let policy = &mut self.disks[entry.disk].policy;
            let was_hot = policy.class(old.used) == Some(Class::Hot);
            policy.reuse(old.used, used, !old.unread);
            if !was_hot || group != old.group || used / PRECISION != old.used / PRECISION {
                self.pending(entry.disk).unrecorded.insert(entry.slot, entry.clone());
            }
        }
        *entry.usage.lock() = EntryUsage { group, used, unread: false, ..old };
    }
}
