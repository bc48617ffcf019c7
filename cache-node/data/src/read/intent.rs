//! Whether a reader wants all of a file, by the kind of file and by where it has missed. No I/O.

use std::ops::Range;

use larder_store::BLOCK;

use crate::Format;

const MIB: u64 = 1 << 20;
/// After this many misses, a file of which a quarter has been fetched is taken to be wanted whole.
const MANY_MISSES: u64 = 32;
/// And one that is mapped, after this many that add up to `MAPPED_SHARE` of it.
const MAPPED_MISSES: u64 = 4;
const MAPPED_SHARE: u64 = 128;
/// The description of a model, which some programs read alone, is no longer.
const HEADER: u64 = 16 * MIB;

#[derive(Default)]
pub struct Intent {
    /// Reads that nothing had foreseen, and their blocks.
    misses: u64,
    missed_blocks: u64,
    /// It has read beyond the header.
    has_gone_on: bool,
    /// An index at the end is how formats let a reader pick its parts.
    began_at_the_end: bool,
    pub is_mapped: bool,
}

impl Intent {
    /// For a read that needed a download. It belongs to a run of reads that began at `run_start`.
    pub fn observe(&mut self, range: &Range<u64>, run_start: u64, missed_blocks: u64, size: u64) {
        self.has_gone_on |= run_start > 0 || range.end > HEADER;
        self.began_at_the_end |= self.misses < 2 && run_start > 0 && range.end + MIB >= size;
        self.misses += u64::from(missed_blocks > 0);
        self.missed_blocks += missed_blocks;
    }

    pub fn wants_whole(&self, format: Format, size: u64) -> bool {
        let has_missed = |times, share| self.misses >= times && self.missed_blocks * BLOCK >= size / share;
        has_missed(MANY_MISSES, 4)
            || match format {
                Format::Weights => self.has_gone_on,
                Format::Columns => false,
                Format::Other => self.is_mapped && !self.began_at_the_end && has_missed(MAPPED_MISSES, MAPPED_SHARE),
            }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: u64 = 512 * MIB;

    /// After misses of 1 MiB at these places.
    fn wants_whole(format: Format, is_mapped: bool, places: &[u64]) -> bool {
        let mut intent = Intent { is_mapped, ..Intent::default() };
        places.iter().for_each(|at| intent.observe(&(at * MIB..(at + 1) * MIB), at * MIB, 8, SIZE));
        intent.wants_whole(format, SIZE)
    }

    #[test]
    fn weights_are_wanted_whole_from_the_first_tensor_on() {
        assert!(!wants_whole(Format::Weights, true, &[0]));
        assert!(wants_whole(Format::Weights, false, &[0, 300]));
    }

    #[test]
    fn another_file_is_wanted_whole_if_it_is_mapped_and_was_not_begun_at_its_index() {
        let (all_over, picked) = ([0, 300, 70, 410, 200], [511, 300, 70, 410, 200]);
        assert!(wants_whole(Format::Other, true, &all_over));
        assert!(!wants_whole(Format::Other, true, &all_over[..3]));
        assert!(!wants_whole(Format::Other, false, &all_over));
        assert!(!wants_whole(Format::Other, true, &picked));
        assert!(!wants_whole(Format::Columns, true, &all_over));
    }
}
