//! Fits each tier to its disk, which it shares with others: a tier's size is only the most that it may hold.

use std::{path::PathBuf, sync::atomic::Ordering::Relaxed};

use rustix::fs::{StatVfs, statvfs};

use super::Disk;

const GIB: u64 = 1 << 30;
/// Where files are tiny, a disk holds one file for this many bytes, or [`FILES`].
const BYTES_PER_FILE: u64 = 48 << 10;
pub const FILES: usize = 1_100_000;

/// A file system's bytes, or its inodes.
#[derive(Debug, Clone, Copy)]
struct Capacity {
    total: u64,
    available: u64,
}

impl Capacity {
    fn bytes(figures: &StatVfs) -> Self {
        let bytes = |blocks: u64| blocks.saturating_mul(figures.f_frsize);
        Self { total: bytes(figures.f_blocks), available: bytes(figures.f_bavail) }
    }

    fn is_ample(self) -> bool {
        self.total == 0 || self.available > (self.total / 25).min(2 * GIB)
    }

    /// How much a tier that has `held` may have, if `reserve` is to stay free. On a disk that others have filled it
    /// gets a little all the same, or nothing could be written.
    fn share(self, held: u64, reserve: u64) -> u64 {
        held.saturating_add(self.available).saturating_sub(reserve).max((self.total / 100).min(GIB))
    }

    /// By default the kubelet evicts pods below 15% of free bytes. The margin is for what others write between looks.
    fn byte_limit(self, held: u64, guarded: bool) -> u64 {
        let reserve = match guarded {
            true => self.total / 100 * 15 + (self.total / 20).min(4 * GIB),
            false => (self.total / 50).min(GIB),
        };
        self.share(held, reserve)
    }

    /// By default the kubelet evicts pods below 5% of free inodes. Some file systems have no count of them.
    fn file_limit(self, held: u64, guarded: bool) -> u64 {
        if self.total == 0 { u64::MAX } else { self.share(held, self.total / if guarded { 10 } else { 100 }).max(1) }
    }
}

impl Disk {
    pub fn most_files(&self) -> usize {
        (self.budget.capacity() / BYTES_PER_FILE).max(FILES as u64).min(self.most_files.load(Relaxed)) as usize
    }

    /// The tier could hold so many bytes, but for its disk being full.
    pub fn is_too_full_for(&self, bytes: u64) -> bool {
        self.is_nearly_full.load(Relaxed) && (self.budget.capacity()..self.size).contains(&bytes)
    }

    /// Returns the new capacity. `held` gives the tier's bytes and files.
    pub fn fit(&self, kubelet_disks: &[PathBuf], held: impl Fn() -> (u64, u64)) -> Option<u64> {
        // A container's root is an overlay with a device number of its own, so disks are told apart by their size.
        let guarded: Vec<_> = kubelet_disks.iter().flat_map(statvfs).map(|disk| Capacity::bytes(&disk).total).collect();
        let before = held();
        let figures = statvfs(&self.dir).ok()?;
        // What is written or deleted meanwhile must not count both as held and as free.
        let (after, bytes) = (held(), Capacity::bytes(&figures));
        let guarded = guarded.contains(&bytes.total);
        // Some network file systems give no figures.
        let limit = if bytes.total == 0 { u64::MAX } else { bytes.byte_limit(before.0.min(after.0), guarded) };
        let capacity = limit.min(self.size);
        if capacity < self.size && self.budget.capacity().abs_diff(capacity) > capacity / 4 {
            tracing::info!(dir = %self.dir.display(), capacity, "the disk has room for only part of the tier");
        }
        self.budget.set_capacity(capacity);
        let inodes = Capacity { total: figures.f_files, available: figures.f_favail };
        self.most_files.store(inodes.file_limit(before.1.min(after.1), guarded), Relaxed);
        self.is_nearly_full.store(!bytes.is_ample(), Relaxed);
        // One that is out of use only because it was full need not wait any longer.
        if bytes.is_ample() && inodes.is_ample() && self.was_full.swap(false, Relaxed) {
            self.worked();
        }
        Some(capacity)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kubelets_disk_keeps_more_free_than_its_eviction_threshold() {
        for total in [1, 20, 100, 4000].map(|gib| gib * GIB) {
            for (others, held) in
                [(10, 0), (10, 50), (60, 30), (75, 25)].map(|(a, b)| (total / 100 * a, total / 100 * b))
            {
                let limit = Capacity { total, available: total - others - held }.byte_limit(held, true);
                let free = total - others - limit;
                assert!(free > total / 100 * 15 && free < total / 100 * 21, "{free} of {total}");
            }
        }
    }

    #[test]
    fn a_disk_of_its_own_is_used_almost_whole_and_a_full_one_still_takes_writes() {
        assert_eq!(Capacity { total: 800 * GIB, available: 700 * GIB }.byte_limit(100 * GIB, false), 799 * GIB);
        assert_eq!(Capacity { total: 200 * GIB, available: 20 * GIB }.byte_limit(0, true), GIB);
    }

    #[test]
    fn inodes_are_left_for_the_kubelet_too() {
        assert_eq!(Capacity { total: 1000, available: 500 }.file_limit(200, true), 600);
        assert_eq!(Capacity { total: 0, available: 0 }.file_limit(200, true), u64::MAX);
    }
}
