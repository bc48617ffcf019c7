//! The collector, and the other work that is done in the background.

mod checkpoint;
mod scrub;

use std::{io, path::PathBuf};

pub use self::{checkpoint::*, scrub::*};
use crate::Store;
use crate::cache::{Claim, GRACE};
use crate::disk::MOVE_WAIT;
use crate::format::BLOCK;
use crate::index::{DiskUsage, EvictionState};

/// A manifest shorter than this is never compacted.
const SHORT_MANIFEST: u64 = 512 << 10;

/// What one disk's background work remembers between rounds.
pub struct Maintenance {
    pub disk: usize,
    /// Files in lower slots are from before this start. None once they have been swept.
    first_slot: Option<u64>,
    /// The manifest lost records, or was lost.
    damaged: bool,
    /// The manifest has a flipped bit.
    corrected: bool,
    /// The manifest's size after the last attempt to compact it.
    compacted: u64,
    /// The last round found the folder deleted.
    missed: bool,
}

impl Maintenance {
    pub(crate) fn new(disk: usize, first_slot: u64, damaged: bool, corrected: bool) -> Self {
        Self { disk, first_slot: Some(first_slot), damaged, corrected, compacted: 0, missed: false }
    }
}

impl Store {
    /// Sets the limits that `collect` enforces. Each of `kubelet_disks` is a path on a disk that a kubelet guards.
    pub fn fit(&self, at: usize, kubelet_disks: &[PathBuf]) {
        let held = |counts: &DiskUsage| (counts.charged, counts.policy.count() as u64);
        if let Some(capacity) = self.disks[at].fit(kubelet_disks, || held(&self.index.lock().disks()[at])) {
            self.index.lock().policy(at).resize(capacity);
        }
    }

    /// Enforces a disk's limits and frees its space. It is quick unless there is much to delete.
    pub fn collect(&self, at: usize) {
        let dropped: Vec<_> = self.index.lock().pending(at).dropped.values().cloned().collect();
        dropped.iter().for_each(|entry| self.release_if_dropped(entry));
        self.forget_expired(at, GRACE);
        let budget = &self.disks[at].budget;
        // Claimants get their turn between its steps.
        loop {
            let mut eviction = self.begin_eviction(at);
            self.empty_trash(at);
            let excess = budget.used().saturating_sub(budget.capacity());
            if !((excess > 0 || self.has_too_many(at)) && self.free_some(&mut eviction, excess, &Claim::ANY)) {
                break;
            }
        }
        self.record_uses(at);
    }

    /// The work that may take long.
    pub fn maintain(&self, maintenance: &mut Maintenance) {
        let (at, disk) = (maintenance.disk, &self.disks[maintenance.disk]);
        disk.report(self.maintain_disk(at, maintenance));
        maintenance.first_slot = None;
        let backlog = disk.take_backlog();
        for (id, entry) in backlog.into_iter().filter_map(|id| Some((id, self.entry(id).filter(|it| it.disk == at)?))) {
            let suspect = entry.state.peek().suspect;
            if suspect {
                self.verify(&entry);
                continue;
            }
            let index = self.index.lock();
            let (fast, pinned) = (self.fastest_disk(&index), index.is_pinned(id));
            drop(index);
            let usage = *entry.usage.lock();
            let (to, evictable) = (&self.disks[fast], usage.eviction == EvictionState::Evictable);
            if (to.medium as u8) < disk.medium as u8 && evictable && usage.charge <= to.budget.capacity() / 2 {
                match (!pinned).then(|| self.promote(&entry, fast)).flatten() {
                    Some(promotion) => disk.promoting.wait(promotion, promotion.began + MOVE_WAIT),
                    None => disk.add_to_backlog(id),
                }
            }
        }
    }

    /// Makes a disk's manifest survive a power cut.
    pub fn flush(&self, at: usize) {
        self.record_uses(at);
        self.disks[at].report(self.disks[at].manifest.sync());
    }

    fn record_uses(&self, at: usize) {
        let entries = std::mem::take(&mut self.index.lock().pending(at).unrecorded);
        if entries.is_empty() || self.disks[at].manifest.check_room().is_err() {
            return;
        }
        for entry in entries.into_values() {
            let used = self.index.lock().last_use(&entry);
            // Losing this costs only the order of eviction.
            let _ = self.record(&entry, &[used]);
        }
    }

    /// From now on the order of eviction goes by the count of uses, as if they came at an even pace.
    pub fn stop_clock(&self) {
        let clock = &mut self.index.lock().clock;
        let tomorrow = clock.tick() + 24 * 3600 * 1_000_000;
        clock.pass(tomorrow);
    }

    fn maintain_disk(&self, at: usize, maintenance: &mut Maintenance) -> io::Result<()> {
        let disk = &self.disks[at];
        if let Some(first_slot) = maintenance.first_slot {
            self.sweep(at, first_slot, maintenance.damaged)?;
        }
        // Not at the first look, which could make the `rm -r` that is under way fail.
        maintenance.missed = !disk.is_in_place() && !maintenance.missed;
        if maintenance.missed {
            return Ok(());
        }
        self.restore_folder(at)?;
        let needed = {
            let index = self.index.lock();
            let counts = &index.disks()[at];
            counts.memory / 2 + counts.held.len() as u64 * 512 + counts.dirty / BLOCK / 2
        };
        let overgrown = disk.manifest.size() > SHORT_MANIFEST + 2 * needed.max(maintenance.compacted);
        let flawed = std::mem::take(&mut maintenance.damaged) | std::mem::take(&mut maintenance.corrected);
        if overgrown || flawed {
            let _alone = disk.locks.compaction.lock();
            let compacted = self.compact(at);
            maintenance.compacted = disk.manifest.size();
            compacted?;
        }
        Ok(())
    }
}
