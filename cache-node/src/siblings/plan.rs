//! Decides which files of one directory to fetch before they are opened. No I/O.
//!
//! Guesses are paid for with credit that reads earn, so that those never read add up to less than twice what was read,
//! whatever the order.

use std::collections::HashMap;

use larder_protocol::Ino;

/// Credit per byte read, in tenths.
const EARNED: u64 = 18;
/// Fewer reads say nothing about the rest.
const LEAST_READS: usize = 4;
/// Reads in no order count as a pass once they have touched one file in this many.
const SAMPLE: usize = 50;
/// A shuffled pass all but surely meets one of its guesses within this many reads.
const GIVE_UP_AFTER: u32 = 256;
/// Some latency's worth of reads in listing order.
const AHEAD: usize = 256;

#[derive(Clone, Copy, PartialEq)]
enum Mark {
    Listed,
    Guessed,
    Read,
}

#[derive(Default)]
pub struct Plan {
    /// In listing order, with their sizes.
    files: Vec<(Ino, u64)>,
    marks: HashMap<Ino, (Option<usize>, Mark)>,
    pub listed_all: bool,
    credit: u64,
    reads: usize,
    last: Option<usize>,
    in_order: usize,
    misses_in_a_row: u32,
    guessing: bool,
    /// Every file before it has been read or guessed.
    cursor: usize,
}

impl Plan {
    pub fn len(&self) -> usize {
        self.marks.len()
    }

    /// A listing costs requests too, so it grows only with the reads.
    pub fn wants_listing(&self) -> bool {
        !self.listed_all && self.reads >= LEAST_READS && self.files.len() < self.reads * SAMPLE
    }

    pub fn list(&mut self, ino: Ino, size: u64) {
        self.marks.entry(ino).or_insert((None, Mark::Listed)).0 = Some(self.files.len());
        self.files.push((ino, size));
    }

    /// A file was opened that is not cached, or only thanks to a guess.
    pub fn read(&mut self, ino: Ino, size: u64) {
        let (index, mark) = self.marks.entry(ino).or_insert((None, Mark::Listed));
        match std::mem::replace(mark, Mark::Read) {
            Mark::Read => return,
            Mark::Guessed => (self.credit, self.misses_in_a_row) = (self.credit + size, 0),
            Mark::Listed => self.misses_in_a_row += u32::from(self.guessing),
        }
        // Parallel readers arrive a little out of order.
        let near = index.zip(self.last).is_some_and(|(index, last)| index.abs_diff(last) <= 16);
        self.in_order = if near { self.in_order + 1 } else { 0 };
        self.last = *index;
        self.reads += 1;
        self.credit += size * EARNED / 10;
    }

    pub fn guess(&mut self) -> Option<Ino> {
        let sampled = self.listed_all && self.reads >= LEAST_READS && self.reads * SAMPLE >= self.files.len();
        let listed = |index: &usize| self.marks[&self.files[*index].0].1 == Mark::Listed;
        let ahead = self.last.filter(|_| sampled || self.in_order >= LEAST_READS);
        let index = match ahead.and_then(|last| (last..self.files.len().min(last + AHEAD)).find(listed)) {
            Some(index) => index,
            None if sampled => {
                let index = (self.cursor..self.files.len()).find(listed);
                self.cursor = index.unwrap_or(self.files.len());
                index?
            }
            None => return None,
        };
        let (ino, size) = self.files[index];
        self.credit = self.credit.checked_sub(size).filter(|_| self.misses_in_a_row < GIVE_UP_AFTER)?;
        self.marks.insert(ino, (Some(index), Mark::Guessed));
        self.guessing = true;
        Some(ino)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};

    use super::*;

    /// The reads that missed, and the files that were downloaded.
    fn run(files: u64, order: &[Ino]) -> (usize, usize) {
        let (mut plan, mut cached, mut misses) = (Plan::default(), HashSet::new(), 0);
        for &ino in order {
            misses += usize::from(cached.insert(ino));
            plan.read(ino, 1000);
            while plan.wants_listing() {
                let from = plan.files.len() as u64;
                (from..files.min(from + 1000)).for_each(|ino| plan.list(ino, 1000));
                plan.listed_all = from + 1000 >= files;
            }
            cached.extend(std::iter::from_fn(|| plan.guess()));
        }
        (misses, cached.len())
    }

    fn shuffled(files: u64) -> Vec<Ino> {
        let mut order = Vec::from_iter(0..files);
        order.shuffle(&mut StdRng::seed_from_u64(files));
        order
    }

    #[test]
    fn a_pass_in_any_order_mostly_hits() {
        assert!(run(20_000, &Vec::from_iter(0..20_000)).0 < 20);
        assert!(run(20_000, &shuffled(20_000)).0 < 20_000 / 4);
        assert!(run(100, &shuffled(100)).0 < 100 / 3);
    }

    #[test]
    fn reading_a_part_downloads_less_than_three_times_that() {
        assert_eq!(run(20_000, &shuffled(20_000)[..200]).1, 200);
        assert!(run(20_000, &Vec::from_iter(0..200)).1 < 600);
        assert!(run(20_000, &shuffled(20_000)[..2000]).1 < 6000);
        assert_eq!(run(10, &[0, 1, 2]).1, 3);
    }

    #[test]
    fn guessing_stops_when_no_guess_is_read() {
        // Guesses lie after the last read or at the start, so this reader meets none.
        let backwards = Vec::from_iter((15_000..20_000).rev().step_by(5));
        let (early, late) = (run(20_000, &backwards[..700]), run(20_000, &backwards));
        assert!(early.1 > early.0);
        assert_eq!(late.1 - early.1, late.0 - early.0);
    }
}
