//! Tells sequential reading from scattered reading, and says what to fetch ahead. No I/O.

use std::{collections::BTreeMap, ops::Range};

use larder_store::BLOCK;

use super::Pace;

const MIB: u64 = 1 << 20;
/// Threads that share a descriptor, or a reader of several columns, go through a file in several places at once.
const RUNS: usize = 8;
/// The kernel's parallel requests arrive up to this far out of order.
const DISORDER: u64 = 16 * MIB;

/// Reads that follow on from each other, and what is kept for them, by block.
pub struct Run<T> {
    pub start: u64,
    end: u64,
    /// Bytes asked for, which a strided reader keeps well below the distance covered.
    pub read: u64,
    /// The first block that has not been fetched ahead.
    ahead: u64,
    pub kept: BTreeMap<u64, T>,
}

/// The latest run is last.
pub struct ReadAhead<T>(Vec<Run<T>>);

impl<T> Default for ReadAhead<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T> ReadAhead<T> {
    pub fn observe(&mut self, range: &Range<u64>) -> &mut Run<T> {
        let fresh = || Run { start: range.start, end: range.end, read: 0, ahead: 0, kept: BTreeMap::new() };
        let mut run = self.0.iter().rposition(|run| run.is_near(range)).map_or_else(fresh, |at| self.0.remove(at));
        (run.start, run.end) = (run.start.min(range.start), run.end.max(range.end));
        run.read = (run.read + range.end - range.start).min(run.end - run.start);
        run.ahead = run.ahead.max(run.end.div_ceil(BLOCK));
        let behind = run.end.saturating_sub(DISORDER) / BLOCK;
        while run.kept.first_entry().filter(|first| *first.key() < behind).map(|first| first.remove()).is_some() {}
        if self.0.len() == RUNS {
            // Scattered reads must not push out a run that has downloads under way.
            let weakest = (0..RUNS).find(|at| self.0[*at].read <= 2 * MIB).unwrap_or(0);
            self.0.remove(weakest);
        }
        self.0.push_mut(run)
    }

    pub fn latest_first(&mut self) -> impl Iterator<Item = &mut Run<T>> {
        self.0.iter_mut().rev()
    }

    pub fn kept(&self, blocks: Range<u64>) -> impl Iterator<Item = (&u64, &T)> {
        self.0.iter().flat_map(move |run| run.kept.range(blocks.clone()))
    }

    /// Forgets what was kept for blocks that have been read.
    pub fn release(&mut self, blocks: Range<u64>) {
        for run in self.0.iter_mut().filter(|run| !run.kept.is_empty()) {
            blocks.clone().for_each(|index| drop(run.kept.remove(&index)));
        }
    }
}

impl<T> Run<T> {
    fn is_near(&self, range: &Range<u64>) -> bool {
        let slack = (4 * self.read).clamp(BLOCK, DISORDER);
        range.end + slack >= self.end && range.start <= self.end + slack
    }

    /// The next blocks to request, if the window has room. A `modest` window never exceeds what has been read.
    pub fn next(&self, size: u64, limit: u64, modest: bool, pace: Pace) -> Option<Range<u64>> {
        let window = match self.read {
            read if read < 2 * BLOCK || (read <= 2 * MIB && self.start > 0) => return None,
            read if modest || (read < 8 * MIB && self.start > 0) => read,
            read if read < 3 * MIB => 2 * read,
            read => 4 * read,
        };
        let window = window.min(limit);
        let request = pace.request_within(window);
        let end = (self.ahead + 1).next_multiple_of(request).min(size.div_ceil(BLOCK));
        (self.ahead < end && end * BLOCK <= self.end + window.max(MIB)).then_some(self.ahead..end)
    }

    pub fn requested(&mut self, end: u64) {
        self.ahead = end;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::peer::STRIPE;

    const LIMIT: u64 = 128 * MIB;

    /// The bytes that are requested ahead of these reads of 1 MiB, in a file of 1 GiB.
    fn fetched_ahead(offsets: impl IntoIterator<Item = u64>) -> u64 {
        let (mut ahead, mut total) = (ReadAhead::<()>::default(), 0);
        for offset in offsets {
            let run = ahead.observe(&(offset * MIB..(offset + 1) * MIB));
            while let Some(blocks) = run.next(1024 * MIB, LIMIT, false, Pace::at(Some(90 * MIB), false)) {
                total += (blocks.end - blocks.start) * BLOCK;
                run.requested(blocks.end);
            }
        }
        total
    }

    #[test]
    fn scattered_reads_fetch_nothing_more() {
        assert_eq!(fetched_ahead([700, 30, 31, 400, 900, 150]), 0);
    }

    #[test]
    fn the_window_grows_to_its_limit_although_reads_are_out_of_order() {
        let fetched = fetched_ahead((0..64).map(|at| at ^ 3));
        assert!((60 * MIB + LIMIT - STRIPE..=64 * MIB + LIMIT).contains(&fetched), "{}", fetched / MIB);
    }
}
