//! Drops the kernel's pages behind a long first read of a file.
//!
//! The same bytes are in the page cache of the cache file, which the next open reads by passthrough. Keeping both would
//! take twice the memory, and in a virtual machine fresh pages cost far more than those that were just freed.

use std::ops::Range;

/// How much is dropped at a time, and how much stays behind the reader.
const STEP: u64 = 16 << 20;

#[derive(Default)]
pub struct DropBehind {
    dropped: u64,
    /// Since the last drop.
    read: u64,
}

impl DropBehind {
    /// What to drop after a read, if the reader has been through it.
    pub fn follow(&mut self, offset: u64, length: u32) -> Option<Range<u64>> {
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

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    fn dropped(offsets: impl IntoIterator<Item = u64>) -> Vec<Range<u64>> {
        let mut behind = DropBehind::default();
        let drops = offsets.into_iter().filter_map(|offset| behind.follow(offset * MIB, MIB as u32));
        drops.map(|bytes| bytes.start / MIB..bytes.end / MIB).collect()
    }

    #[test]
    fn only_what_was_read_through_is_dropped() {
        assert_eq!(dropped((0..80).map(|at| at ^ 1)), [0..16, 16..32, 32..48]);
        assert_eq!(dropped((0..80).step_by(4)), []);
        assert_eq!(dropped([900, 3, 500, 70, 1000]), []);
    }
}
