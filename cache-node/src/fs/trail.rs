//! Drops the kernel's pages behind a long first read of a file.
//!
//! The same bytes are in the page cache of the cache file, which the next open reads by passthrough. Keeping both would
//! take twice the memory, and in a virtual machine fresh pages cost far more than those that were just freed.

use std::ops::Range;

use super::{Mount, handles::Handle};
use crate::{data::CacheUse, volume::Access};

/// How much is dropped at a time, and how much stays behind the reader.
const STEP: u64 = 16 << 20;

#[derive(Default)]
pub struct Trail {
    dropped: u64,
    /// Since the last drop.
    read: u64,
}

impl Trail {
    /// What to drop after a read, if the reader has been through it.
    fn follow(&mut self, offset: u64, length: u32) -> Option<Range<u64>> {
        self.read += u64::from(length);
        let end = (offset / STEP).checked_sub(1)? * STEP;
        let (start, read) = (self.dropped, self.read);
        if end <= start {
            return None;
        }
        (self.dropped, self.read) = (end, 0);
        (end - start == STEP && read >= STEP / 4 * 3).then_some(start..end)
    }
}

impl Mount {
    /// Call for each read that the kernel asks for, with the process that it asks for.
    pub fn follow_reader(&self, pid: u32, handle: u64, offset: u64, length: u32) {
        let Ok(handle) = self.handle(handle) else { return };
        // It stays locked during a drop.
        let Ok(mut trail) = handle.trail.clone().try_lock_owned() else { return };
        let Some(bytes) = trail.follow(offset, length).filter(|_| self.has_second_copy(&handle)) else { return };
        let kernel = self.kernel.clone();
        tokio::task::spawn_blocking(move || {
            // A mapping comes back to its pages.
            if !kernel.may_map(pid, handle.file.ino) {
                kernel.drop_pages(handle.node, bytes);
            }
            drop(trail);
        });
    }

    fn has_second_copy(&self, handle: &Handle) -> bool {
        let alone = self.handles.lock().nodes.get(&handle.node).is_some_and(|node| node.opens.len() == 1);
        let cached = handle.placement.cache == CacheUse::Keep && self.passes_through();
        alone && cached && handle.access == Access::Read
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn dropped(offsets: impl IntoIterator<Item = u64>) -> Vec<Range<u64>> {
        let mut trail = Trail::default();
        let drops = offsets.into_iter().filter_map(|offset| trail.follow(offset * MIB, MIB as u32));
        drops.map(|bytes| bytes.start / MIB..bytes.end / MIB).collect()
    }

    #[test]
    fn only_what_was_read_through_is_dropped() {
        assert_eq!(dropped((0..80).map(|at| at ^ 1)), [0..16, 16..32, 32..48]);
        assert_eq!(dropped((0..80).step_by(4)), []);
        assert_eq!(dropped([900, 3, 500, 70, 1000]), []);
    }
}
