//! One version of an entry, or its live file: where each block is, and reading it.

use std::{fs::File, io, ops::Range, os::unix::fs::FileExt};

use bytes::Bytes;
use larder_protocol::pb::ContentId;

use super::Disk;
use crate::format::{BLOCK, Block, Saved, State, Status, Version, covering};

#[derive(Clone, Copy)]
pub struct View<'a> {
    state: &'a State,
    /// This version and the later ones. Empty for the live file.
    chain: &'a [Version],
    pub size: u64,
    pub inherited: u64,
    pub status: Status,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Place {
    File(Block),
    Undo(Block, u32),
    Zeros,
    /// To be fetched.
    Absent,
    Lost,
}

/// Why a read gave nothing.
#[derive(Debug)]
pub enum Miss {
    Absent,
    /// This block was overwritten, and the source does not have it.
    Lost(u64),
    Damaged(u64, io::Error),
}

impl State {
    pub fn live(&self) -> View<'_> {
        let (size, inherited) = (self.layout.size, self.layout.inherited());
        let status = if self.history.is_some() { Status::Dirty } else { self.status };
        View { state: self, chain: &[], size, inherited, status }
    }

    pub fn view(&self, id: ContentId) -> Option<View<'_>> {
        let Some(history) = &self.history else { return (self.id == id && !self.removed).then(|| self.live()) };
        let chain = &history.versions[history.position(id)?..];
        let Version { size, inherited, status, .. } = chain[0];
        Some(View { state: self, chain, size, inherited, status })
    }
}

impl View<'_> {
    /// The file on disk is this version.
    pub fn is_live(&self) -> bool {
        self.state
            .history
            .as_ref()
            .is_none_or(|history| self.chain.len() <= 1 && !history.moved && !history.is_untracked())
    }

    /// Its absent blocks, and only those, are in the object that it started from.
    pub fn is_held(&self) -> bool {
        matches!(self.status, Status::Dirty | Status::Gone)
    }

    pub fn is_untracked(&self) -> bool {
        self.state.is_untracked()
    }

    pub fn saved(&self, index: u64) -> Option<Saved> {
        self.chain.iter().find_map(|version| version.undo.get(&index)).copied()
    }

    pub fn place(&self, index: u64) -> Place {
        match (self.saved(index), self.state.layout.get(index)) {
            (Some(Saved::Kept(block, place)), _) => Place::Undo(block, place),
            (Some(Saved::Lost), _) if self.is_held() => Place::Lost,
            (Some(Saved::Lost), _) => Place::Absent,
            (None, Some(block)) => Place::File(block),
            _ if index * BLOCK < self.inherited => Place::Absent,
            _ => Place::Zeros,
        }
    }

    /// Bytes that can't be read here.
    pub fn missing(&self) -> u64 {
        let layout = &self.state.layout;
        let saved = self.chain.iter().flat_map(|version| version.undo.keys());
        let lost = saved.filter(|&&index| matches!(self.place(index), Place::Absent | Place::Lost)).count() as u64;
        let cut = (layout.inherited().div_ceil(BLOCK)..self.inherited.div_ceil(BLOCK))
            .filter(|&index| self.saved(index).is_none() && self.place(index) == Place::Absent);
        self.size.min(layout.missing() + (lost + cut.count() as u64) * BLOCK)
    }

    /// Reads `range`, which ends within the file, and checks every block that has a checksum.
    pub fn read(&self, disk: &Disk, slot: u64, range: Range<u64>) -> Result<Bytes, Miss> {
        let blocks = covering(range.clone());
        let places: Vec<_> = blocks.clone().map(|index| (index, self.place(index))).collect();
        if places.iter().any(|(_, place)| *place == Place::Absent) {
            return Err(Miss::Absent);
        }
        let untracked = self.is_untracked();
        let start = blocks.start * BLOCK;
        let wanted = (range.start - start) as usize..(range.end - start) as usize;
        let mut buffer = vec![0; (self.size.min(blocks.end * BLOCK) - start) as usize];
        for ((index, place), piece) in places.into_iter().zip(buffer.chunks_mut(BLOCK as usize)) {
            let unchecked =
                (untracked && self.chain.is_empty()) || matches!(place, Place::File(block) if !block.summed);
            let mut checked = |file: &File, at: u64, block: Block| {
                let data = piece.get_mut(..block.len as usize).ok_or_else(mismatch)?;
                disk.queue.watch(|| file.read_exact_at(data, at))?;
                disk.checksums.check(slot, index, block, data)?.map(drop).ok_or_else(mismatch)
            };
            let read = match place {
                _ if unchecked => {
                    let (from, to) = (range.start.max(index * BLOCK), range.end.min((index + 1) * BLOCK));
                    let part = &mut piece[(from - index * BLOCK) as usize..(to - index * BLOCK) as usize];
                    disk.file(slot).and_then(|file| file.read_exact_at(part, from))
                }
                Place::File(block) => disk.file(slot).and_then(|file| checked(&file, index * BLOCK, block)),
                Place::Undo(block, place) => checked(&disk.undo.file(), u64::from(place) * BLOCK, block),
                Place::Lost => return Err(Miss::Lost(index)),
                Place::Zeros | Place::Absent => Ok(()),
            };
            match read {
                Err(_) if untracked && !unchecked => return Err(Miss::Lost(index)),
                Err(error) => return Err(Miss::Damaged(index, error)),
                Ok(()) => {}
            }
        }
        Ok(Bytes::from(buffer).slice(wanted))
    }
}

pub fn mismatch() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "a block does not match its checksum")
}

/// Finds a file that was cut short, before the kernel reads it without checksums or a write pads it with zeros.
pub fn check_length(file: &File, state: &State) -> io::Result<()> {
    let layout = &state.layout;
    // A file of one block gets its length with that block.
    let has_length = layout.size > BLOCK || layout.missing() == 0;
    if has_length && file.metadata()?.len() < layout.size {
        return Err(io::Error::new(io::ErrorKind::InvalidData, "a file is shorter than what was stored in it"));
    }
    Ok(())
}
