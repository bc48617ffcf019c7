//! Reading versions, checking whole files for the kernel's reads that skip checksums, and what happens on damage.

use std::{collections::BTreeMap, fs::File, io, ops::Range, os::unix::fs::FileExt, sync::Arc};

use bytes::Bytes;
use larder_protocol::{pb::ContentId, policy::Medium};
use rustix::{fs::SeekFrom, io::Errno};

use crate::Store;
use crate::disk::{Miss, Place, mismatch};
use crate::format::{BLOCK, Block, Layout, Op, State, Status, span};
use crate::index::Entry;

/// The first block from `from` on that is recorded, or that should be zeros but has bytes on disk.
pub fn next_used(file: &File, layout: &Layout, from: u64) -> io::Result<Option<u64>> {
    let recorded = layout.from(from).next().map(|(index, _)| index);
    let zeros = from.max(layout.inherited().div_ceil(BLOCK));
    if recorded.is_some_and(|index| index <= zeros) {
        return Ok(recorded);
    }
    let stray = match rustix::fs::seek(file, SeekFrom::Data(zeros * BLOCK)) {
        Err(Errno::NXIO) => None,
        offset => Some(offset? / BLOCK),
    };
    Ok(recorded.into_iter().chain(stray).min().filter(|index| index * BLOCK < layout.size))
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Residency {
    /// Each byte counts for the fastest medium that has it.
    pub tiers: BTreeMap<Medium, u64>,
    pub cached_bytes: u64,
    /// All of it is on disk.
    pub complete: bool,
}

impl Store {
    /// Does not block.
    pub fn in_memory(&self, id: ContentId) -> Option<Bytes> {
        self.memory.get(id)
    }

    /// `range` must end within the file. Clean data that turns out damaged is dropped, and is then just absent.
    pub fn read(&self, id: ContentId, range: Range<u64>) -> Result<Bytes, Miss> {
        let entry = self.entry(id).ok_or(Miss::Absent)?;
        let state = entry.state.read();
        let view = state.view(id).filter(|view| range.end <= view.size).ok_or(Miss::Absent)?;
        let plain = state.history.is_none();
        let promote = plain && state.layout.missing() == 0 && self.wants_in_memory(&entry, view.size);
        let whole = if promote { 0..view.size } else { range.clone() };
        let read = view.read(&self.disks[entry.disk], entry.slot, whole);
        match read {
            Ok(whole) if promote => {
                self.memory.insert(id, whole.clone());
                Ok(whole.slice(range.start as usize..range.end as usize))
            }
            Err(Miss::Damaged(index, error)) => {
                drop(state);
                self.damaged(&entry, &error);
                Err(if plain && entry.state.peek().removed { Miss::Absent } else { Miss::Damaged(index, error) })
            }
            read => read,
        }
    }

    fn wants_in_memory(&self, entry: &Entry, size: u64) -> bool {
        self.memory.suits(size) && !self.index.lock().group_of(entry).rule.force_disk
    }

    pub(crate) fn damaged(&self, entry: &Arc<Entry>, error: &io::Error) {
        self.failed(entry, error);
        let our_own_limits = matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE | libc::ENOMEM));
        let mut state = entry.state.write();
        if state.history.is_none() && !our_own_limits {
            self.remove(entry, &mut state);
        }
    }

    /// Whether `bytes`, from elsewhere, are what a damaged block should hold. If so, it is written again.
    pub fn repair(&self, id: ContentId, index: u64, bytes: &[u8]) -> bool {
        let Some(entry) = self.entry(id) else { return false };
        let (disk, state) = (&self.disks[entry.disk], entry.state.write());
        let untracked = state.is_untracked();
        let matches = |block| matches!(disk.checksums.check(entry.slot, index, block, bytes), Ok(Some(_)));
        let (block, file, at) = match state.view(id).map(|view| view.place(index)) {
            Some(Place::File(block)) if untracked => return matches(block),
            Some(Place::File(block)) => (block, disk.file(entry.slot), index * BLOCK),
            Some(Place::Undo(block, place)) => (block, Ok(disk.undo.file()), u64::from(place) * BLOCK),
            _ => return false,
        };
        let right = matches(block);
        if right && let Err(error) = file.and_then(|file| file.write_all_at(&bytes[..block.len as usize], at)) {
            self.failed(&entry, &error);
        }
        right
    }

    /// Those of `blocks` that have to be fetched.
    pub fn absent(&self, id: ContentId, blocks: Range<u64>) -> Vec<u64> {
        let Some(entry) = self.entry(id) else { return blocks.collect() };
        let state = entry.state.peek();
        let view = state.view(id);
        blocks.filter(|index| view.is_none_or(|view| view.place(*index) == Place::Absent)).collect()
    }

    /// The file that holds the version lacks no block.
    pub fn is_complete(&self, id: ContentId) -> bool {
        self.entry(id).is_some_and(|entry| entry.state.peek().layout.missing() == 0)
    }

    pub fn status(&self, id: ContentId) -> Option<Status> {
        self.entry(id)?.state.peek().view(id).map(|view| view.status)
    }

    /// If this node holds the dirty version: the offset up to which its absent blocks are the source's.
    pub fn inherited(&self, id: ContentId) -> Option<u64> {
        self.entry(id)?.state.peek().view(id).filter(|view| view.is_held()).map(|view| view.inherited)
    }

    pub fn residency(&self, id: ContentId) -> Residency {
        let on_disk = self.entry(id).and_then(|entry| {
            let state = entry.state.peek();
            state.view(id).map(|view| (self.disks[entry.disk].medium, view.size, view.missing()))
        });
        let complete = on_disk.is_some_and(|(_, _, missing)| missing == 0);
        let in_memory = self.memory.get(id).map(|bytes| (Medium::Memory, bytes.len() as u64));
        let best = in_memory.or(on_disk.map(|(medium, size, missing)| (medium, size - missing)));
        let tiers = best.into_iter().filter(|(_, bytes)| *bytes > 0).collect();
        Residency { tiers, cached_bytes: best.map_or(0, |(_, bytes)| bytes), complete }
    }

    /// Whether the file is just what its entry says. A plain entry that is not is removed.
    pub(crate) fn verify(&self, entry: &Arc<Entry>) -> bool {
        self.find_damage(entry).is_some_and(|bad| bad.is_empty())
    }

    /// The blocks that are wrong, or None if the file is being changed.
    pub(crate) fn find_damage(&self, entry: &Arc<Entry>) -> Option<Vec<u64>> {
        let identity = |state: &State| {
            let newest = state.ids().last()?;
            state.view(newest).filter(|view| view.is_live() && state.edit().is_none()).map(|_| newest)
        };
        let id = identity(&entry.state.read())?;
        let (mut next, mut bad, mut cause) = (Some(0), Vec::new(), None);
        // The lock is let go between blocks, so that a large file holds up nobody.
        while let Some(from) = next {
            let state = entry.state.read();
            identity(&state).filter(|now| *now == id)?;
            next = self.check_next(entry, &state, from).unwrap_or_else(|(index, error)| {
                bad.push(index);
                let gives_up = state.history.is_none() || error.kind() != io::ErrorKind::InvalidData;
                cause = Some(error);
                (!gives_up).then_some(index + 1)
            });
        }
        let mut state = entry.state.write();
        identity(&state).filter(|now| *now == id)?;
        if state.suspect == bad.is_empty() && (state.history.is_some() || bad.is_empty()) {
            self.commit_anyway(entry, &mut state, vec![Op::Suspect(!bad.is_empty())]);
        }
        drop(state);
        cause.inspect(|error| self.damaged(entry, error));
        Some(bad)
    }

    pub(crate) fn is_intact(&self, entry: &Entry, state: &State) -> bool {
        let mut next = Ok(Some(0));
        while let Ok(Some(from)) = next {
            next = self.check_next(entry, state, from);
        }
        next.is_ok()
    }

    /// Checks the first used block from `from` on, and says where to go on.
    fn check_next(&self, entry: &Entry, state: &State, from: u64) -> Result<Option<u64>, (u64, io::Error)> {
        let layout = &state.layout;
        let file = self.disks[entry.disk].file(entry.slot).map_err(|error| (from, error))?;
        let Some(index) = next_used(&file, layout, from).map_err(|error| (from, error))? else {
            let len = file.metadata().map_err(|error| (from, error))?.len();
            let right = len == layout.size || layout.missing() > 0;
            return if right { Ok(None) } else { Err((from, io::Error::other("a file has the wrong length"))) };
        };
        let mut bytes = vec![0; span(index, layout.size) as usize];
        file.read_exact_at(&mut bytes, index * BLOCK).map_err(|error| (index, error))?;
        let block = layout.get(index).unwrap_or(Block::of(&[], true));
        let right = self.disks[entry.disk].checksums.check(entry.slot, index, block, &bytes);
        if right.map_err(|error| (index, error))?.is_some() { Ok(Some(index + 1)) } else { Err((index, mismatch())) }
    }
}
