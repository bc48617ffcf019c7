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
/// A plan without files takes as much memory as this many files do.
const OVERHEAD: usize = 8;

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
    /// Files that are listed, and neither read nor guessed.
    unclaimed: usize,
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
    /// Its memory, counted in files.
    pub fn weight(&self) -> usize {
        OVERHEAD + self.marks.len()
    }

    pub fn reads(&self) -> usize {
        self.reads
    }

    /// Nothing is left to guess.
    pub fn is_finished(&self) -> bool {
        self.listed_all && self.unclaimed == 0
    }

    pub fn unread_guesses(&self) -> impl Iterator<Item = Ino> {
        self.marks.iter().filter(|(_, (_, mark))| *mark == Mark::Guessed).map(|(ino, _)| *ino)
    }

    /// A listing costs requests too, so it grows only with the reads.
    pub fn wants_listing(&self) -> bool {
        !self.listed_all && self.reads >= LEAST_READS && self.files.len() < self.reads * SAMPLE
    }

    pub fn list(&mut self, ino: Ino, size: u64) {
        let (index, mark) = self.marks.entry(ino).or_insert((None, Mark::Listed));
        // A file that is renamed during the listing may come twice.
        if index.is_none() {
            *index = Some(self.files.len());
            self.unclaimed += usize::from(*mark == Mark::Listed);
            self.files.push((ino, size));
        }
    }

    /// A file was opened that is not cached, or only thanks to a guess.
    pub fn read(&mut self, ino: Ino, size: u64) {
        let (index, mark) = self.marks.entry(ino).or_insert((None, Mark::Listed));
        match std::mem::replace(mark, Mark::Read) {
            Mark::Read => return,
            Mark::Guessed => (self.credit, self.misses_in_a_row) = (self.credit + size, 0),
            Mark::Listed => {
                self.misses_in_a_row += u32::from(self.guessing);
                self.unclaimed -= usize::from(index.is_some());
            }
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
        let in_order = self.in_order >= LEAST_READS;
        let ahead = self.last.filter(|_| sampled || in_order);
        let index = match ahead.and_then(|last| (last..self.files.len().min(last + AHEAD)).find(listed)) {
            Some(index) => index,
            // A reader that keeps to the order may have only a shard to read.
            None if sampled && !in_order => {
                let index = (self.cursor..self.files.len()).find(listed);
                self.cursor = index.unwrap_or(self.files.len());
                index?
            }
            None => return None,
        };
        let (ino, size) = self.files[index];
        self.credit = self.credit.checked_sub(size).filter(|_| self.misses_in_a_row < GIVE_UP_AFTER)?;
        self.marks.insert(ino, (Some(index), Mark::Guessed));
        self.unclaimed -= 1;
        self.guessing = true;
        Some(ino)
    }
}
