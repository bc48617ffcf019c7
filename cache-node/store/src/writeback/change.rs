//! Changing a file in place. A change that needs something first says so, and does nothing.

use std::{ops::Range, os::unix::fs::FileExt};

use super::{Editor, Stop};
use crate::Error;
use crate::disk::{mismatch, punch};
use crate::format::{BLOCK, Block, History, Op, State, Status, charge, covering, span};
use crate::index::Writing;

/// What a block needs before its first change since the last seal.
#[derive(Debug, Clone, Copy, PartialEq)]
enum Preparation {
    /// It keeps some of its bytes but not its checksum, so it is checked one last time.
    Check,
    /// A version needs its bytes. If they are damaged, that version loses them and the change goes on.
    Copy,
    CheckAndCopy,
}

/// With `keep`, some version needs its bytes.
fn preparation(history: &History, index: u64, loses_checksum: bool, keep: bool) -> Option<Preparation> {
    let unsaved = keep && history.versions.last().is_some_and(|newest| !newest.undo.contains_key(&index));
    match (loses_checksum && !history.is_untracked(), unsaved) {
        (false, false) => None,
        (true, false) => Some(Preparation::Check),
        (false, true) => Some(Preparation::Copy),
        (true, true) => Some(Preparation::CheckAndCopy),
    }
}

impl Editor {
    /// Gives an absent block the base's bytes.
    pub fn fill(&self, index: u64, bytes: &[u8]) -> Result<(), Stop> {
        let mut state = self.lock()?;
        if !state.layout.lacks(index) {
            return Ok(());
        }
        let bytes = &bytes[..bytes.len().min(span(index, state.layout.inherited()) as usize)];
        self.reserve_bytes(charge(bytes.len() as u64))?;
        self.with_file(|file| {
            file.write_all_at(bytes, index * BLOCK)?;
            if state.is_durable() { file.sync_data() } else { Ok(()) }
        })?;
        Ok(self.commit(&mut state, vec![Op::Set(vec![(index, Block::of(bytes, false))])])?)
    }

    pub fn write(&self, offset: u64, data: &[u8]) -> Result<(), Stop> {
        let end = offset.checked_add(data.len() as u64).filter(|end| i64::try_from(*end).is_ok());
        let end = end.ok_or(Error::TooLarge)?;
        if data.is_empty() {
            return Ok(());
        }
        let mut state = self.lock()?;
        let (mut before, mut after, mut blocks, mut growth) = (Vec::new(), Vec::new(), Vec::new(), 0);
        for index in covering(offset..end) {
            let (start, old) = (index * BLOCK, state.layout.get(index).unwrap_or(Block::of(&[], true)));
            let (from, to) = (offset.max(start), end.min(start + BLOCK));
            let lacking = state.layout.lacks(index);
            if lacking && (to - from < BLOCK || to > state.layout.inherited()) {
                return Err(Stop::Absent(index));
            }
            let new = old.written(from - start, &data[(from - offset) as usize..(to - offset) as usize]);
            growth += new.charge() - old.charge();
            // Until an absent block has its new bytes, it must go on meaning the base's.
            if lacking {
                after.push(index)
            } else {
                before.push((index, !new.summed))
            }
            blocks.push((index, new));
        }
        self.prepare(&mut state, &before, growth)?;
        let mut written = self.disk().queue.watch(|| self.with_file(|file| file.write_all_at(data, offset)));
        if written.is_ok() && !after.is_empty() {
            written = self.commit(&mut state, vec![Op::Touch(after.clone())]);
        }
        if written.is_ok() {
            state.change(|state| state.layout.size = state.layout.size.max(end));
        } else {
            // Any part of it may have been written.
            let size = state.layout.size;
            let _ = self.with_file(|file| file.set_len(size));
            blocks.retain(|(index, _)| !after.contains(index) && index * BLOCK < size);
            blocks.iter_mut().for_each(|(index, block)| *block = Block::unsummed(span(*index, size)));
        }
        self.note(&mut state, blocks);
        Ok(written?)
    }

    /// Replaces a whole block. The file must be long enough.
    pub fn put(&self, index: u64, bytes: &[u8]) -> Result<(), Stop> {
        let mut state = self.lock()?;
        if index >= state.layout.size.div_ceil(BLOCK) || bytes.len() as u64 > span(index, state.layout.size) {
            return Err(Error::BeyondEnd(index).into());
        }
        let (old, new) = (state.layout.get(index).unwrap_or_default(), Block::of(bytes, true));
        self.prepare(&mut state, &[(index, false)], new.charge().saturating_sub(old.charge()))?;
        self.with_file(|file| {
            file.write_all_at(bytes, index * BLOCK)?;
            let end = if new.len < old.len { BLOCK } else { 0 };
            punch(file, index * BLOCK + u64::from(new.len)..index * BLOCK + end)
        })?;
        self.note(&mut state, vec![(index, new)]);
        Ok(())
    }

    pub fn truncate(&self, size: u64) -> Result<(), Stop> {
        i64::try_from(size).map_err(|_| Error::TooLarge)?;
        let mut state = self.lock()?;
        if size == state.layout.size {
            return Ok(());
        }
        let cut = state.layout.from(size / BLOCK).filter(|(index, block)| u64::from(block.len) > span(*index, size));
        let cut: Vec<_> = cut.map(|(index, _)| (index, span(index, size) > 0)).collect();
        let dropped = state.layout.from(size.div_ceil(BLOCK)).filter(|(_, block)| block.len == 0);
        let all: Vec<_> = cut.iter().copied().chain(dropped.map(|(index, _)| (index, false))).collect();
        self.prepare(&mut state, &all, 0)?;
        self.with_file(|file| file.set_len(size))?;
        self.store.commit_anyway(&self.entry, &mut state, vec![Op::Resize(size)]);
        let last =
            cut.iter().filter(|(_, partly)| *partly).map(|(index, _)| (*index, Block::unsummed(span(*index, size))));
        self.note(&mut state, last.collect());
        Ok(())
    }

    /// Makes `bytes` read as zeros, and frees the blocks that they cover. The size stays.
    pub fn zero(&self, bytes: Range<u64>) -> Result<(), Stop> {
        let size = self.size();
        let bytes = bytes.start..bytes.end.min(size);
        let whole =
            bytes.start.div_ceil(BLOCK)..if bytes.end == size { size.div_ceil(BLOCK) } else { bytes.end / BLOCK };
        let blocks = covering(bytes.clone());
        for index in [blocks.start, blocks.end.saturating_sub(1)] {
            let state = self.lock()?;
            let unknown = state.layout.lacks(index) || state.is_untracked();
            let stored = if unknown { BLOCK } else { state.layout.get(index).map_or(0, |block| block.len.into()) };
            drop(state);
            let edge = bytes.start.max(index * BLOCK)..bytes.end.min(index * BLOCK + stored);
            if !whole.contains(&index) && !edge.is_empty() {
                self.write(edge.start, &vec![0; (edge.end - edge.start) as usize])?;
            }
        }
        if whole.is_empty() || bytes.is_empty() {
            return Ok(());
        }
        let mut state = self.lock()?;
        let inherited = state.layout.inherited().div_ceil(BLOCK).clamp(whole.start, whole.end);
        let later = state.layout.from(inherited).map(|(index, _)| index).take_while(|index| *index < whole.end);
        let indices: Vec<_> = (whole.start..inherited).chain(later).map(|index| (index, false)).collect();
        self.prepare(&mut state, &indices, 0)?;
        let punched = self.with_file(|file| punch(file, whole.start * BLOCK..whole.end * BLOCK));
        let block = |index| if punched.is_ok() { Block::of(&[], true) } else { Block::unsummed(span(index, size)) };
        self.note(&mut state, indices.iter().map(|(index, _)| (*index, block(*index))).collect());
        Ok(punched?)
    }

    /// Before blocks change: reserves room, copies them for the versions that need them, and records that they will.
    /// Each comes with whether it loses its checksum.
    fn prepare(&self, state: &mut Writing, blocks: &[(u64, bool)], growth: u64) -> Result<(), Stop> {
        let Some(history) = &state.history else { return Ok(()) };
        let fresh: Vec<_> = blocks.iter().filter(|(index, _)| !history.touched.contains(index)).collect();
        if fresh.is_empty() && history.moved {
            return self.reserve_bytes(growth);
        }
        let keep = self.must_keep(state);
        let plan = |&&(index, loses_checksum): &&(u64, bool)| {
            Some((index, state.layout.get(index)?, preparation(history, index, loses_checksum, keep)?))
        };
        let plan: Vec<_> = fresh.iter().filter_map(plan).collect();
        let copies = plan.iter().filter(|(.., step)| *step != Preparation::Check);
        self.reserve_bytes(growth + copies.map(|(_, block, _)| block.charge()).sum::<u64>())?;

        let (undo, mut kept) = (&self.disk().undo, Vec::new());
        let copied = plan.into_iter().try_for_each(|(index, block, step)| {
            let mut bytes = vec![0; block.len as usize];
            let read = self.file().and_then(|file| file.read_exact_at(&mut bytes, index * BLOCK));
            match (read.and_then(|()| self.check(index, block, &bytes)?.ok_or_else(mismatch)), step) {
                (Ok(_), Preparation::Check) | (Err(_), Preparation::Copy) => {}
                (Ok(block), _) => kept.push((index, block, undo.put(&bytes).map_err(|error| self.failure(error))?)),
                (Err(error), _) => {
                    self.store.failed(&self.entry, &error);
                    return Err(Stop::Damaged(index));
                }
            }
            Ok(())
        });
        let keeps = kept.iter().map(|&(index, block, place)| Op::Keep(index, block, place));
        let ops = keeps.chain([Op::Touch(fresh.iter().map(|(index, _)| *index).collect())]).collect();
        let done = copied.and_then(|()| Ok(self.commit(state, ops)?));
        if done.is_err() {
            kept.into_iter().for_each(|(.., place)| undo.free(place));
        }
        done
    }

    /// Whether any version needs its bytes. This node's readers follow its own writes, so they don't count then.
    fn must_keep(&self, state: &State) -> bool {
        let (index, replica) = (self.store.index.lock(), state.edit().is_some_and(|edit| edit.replica));
        state.history.iter().flat_map(|history| &history.versions).any(|version| {
            let pins = index.pins_of(version.id);
            matches!(version.status, Status::Dirty | Status::Gone) || pins.streams > 0 || (replica && pins.readers > 0)
        })
    }

    /// Touched blocks change without a record.
    fn note(&self, state: &mut Writing, blocks: Vec<(u64, Block)>) {
        self.store.apply(&self.entry, state, vec![Op::Set(blocks)], Some(&mut self.room.lock()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{Edit, Effects, Label};

    /// Block 0 is in the file, and block 1 has been saved for the only version.
    fn history(untracked: bool) -> History {
        let (mut state, edit) = (State::default(), Edit { untracked, ..Edit::default() });
        let steps = [Op::Begin { label: Label::default(), edit, uploads: false }, Op::Keep(1, Block::default(), 0)];
        steps.into_iter().for_each(|op| state.apply(op, &mut Effects::default()));
        *state.history.unwrap()
    }

    #[test]
    fn a_block_is_checked_before_it_loses_its_checksum_and_copied_once() {
        for (untracked, index, loses_checksum, keep, wanted) in [
            (false, 0, false, false, None),
            (false, 0, true, false, Some(Preparation::Check)),
            (false, 0, false, true, Some(Preparation::Copy)),
            (false, 0, true, true, Some(Preparation::CheckAndCopy)),
            (false, 1, true, true, Some(Preparation::Check)),
            (false, 1, false, true, None),
            (true, 0, true, false, None),
            (true, 0, true, true, Some(Preparation::Copy)),
        ] {
            assert_eq!(preparation(&history(untracked), index, loses_checksum, keep), wanted);
        }
        assert_eq!(preparation(&History::default(), 0, false, true), None);
    }
}
