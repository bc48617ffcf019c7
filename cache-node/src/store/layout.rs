//! Which blocks a sparse file has, and their checksums.

use std::{collections::BTreeMap, ops::Range};

use crc_fast::{CrcAlgorithm, Digest};
use serde::{Deserialize, Serialize};

/// The unit of checksums, downloads, undo and replication. It is part of the stored format and of the peer protocol.
pub const BLOCK: u64 = 128 << 10;
const PAGE: u64 = 4096;

/// The blocks that a range of bytes touches.
pub fn covering(bytes: Range<u64>) -> Range<u64> {
    if bytes.is_empty() { 0..0 } else { bytes.start / BLOCK..bytes.end.div_ceil(BLOCK) }
}

/// The length of block `index` in a file of `size` bytes.
pub fn span(index: u64, size: u64) -> u64 {
    size.saturating_sub(index * BLOCK).min(BLOCK)
}

/// The disk space that `len` bytes take.
pub fn charge(len: u64) -> u64 {
    len.next_multiple_of(PAGE)
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Block {
    /// The bytes after these are zeros, so a file can grow without changing its last block.
    pub len: u32,
    sum: u32,
    /// False from a partial overwrite until the next seal.
    pub summed: bool,
    /// Written by a user, as opposed to copied from the source.
    pub own: bool,
}

impl Block {
    pub fn of(bytes: &[u8], own: bool) -> Self {
        Self { len: bytes.len() as u32, sum: crc_fast::crc32_iscsi(bytes), summed: true, own }
    }

    pub fn unsummed(len: u64) -> Self {
        Self { len: len as u32, sum: 0, summed: false, own: true }
    }

    /// This block once `bytes` are written at `offset` in it. The checksum is kept up where that takes no read.
    pub fn written(self, offset: u64, bytes: &[u8]) -> Self {
        let (len, end) = (u64::from(self.len), offset + bytes.len() as u64);
        if offset == 0 && end >= len {
            Self::of(bytes, true)
        } else if offset == len && self.summed {
            let mut digest = Digest::new_with_init_state(CrcAlgorithm::Crc32Iscsi, (!self.sum).into());
            digest.update(bytes);
            Self { len: end as u32, sum: digest.finalize() as u32, summed: true, own: true }
        } else {
            Self::unsummed(len.max(end))
        }
    }

    /// Whether `bytes` are this block's, followed by nothing but zeros.
    pub fn matches(self, bytes: &[u8]) -> bool {
        bytes.split_at_checked(self.len as usize).is_some_and(|(data, rest)| {
            self.summed && crc_fast::crc32_iscsi(data) == self.sum && rest.iter().all(|&byte| byte == 0)
        })
    }

    pub fn charge(self) -> u64 {
        charge(self.len.into())
    }
}

/// Most files are one block long, and those take no allocation.
#[derive(Debug, Default)]
pub struct Layout {
    pub size: u64,
    inherited: u64,
    first: Option<Block>,
    rest: Option<Box<Rest>>,
}

#[derive(Debug, Default)]
struct Rest {
    blocks: BTreeMap<u64, Block>,
    charge: u64,
    /// How many of `blocks` start below `inherited`.
    covered: u64,
}

impl Layout {
    pub fn new(size: u64, inherited: u64) -> Self {
        Self { size, inherited, ..Self::default() }
    }

    /// Absent blocks that start below this offset have to be fetched. The others are zeros.
    pub fn inherited(&self) -> u64 {
        self.inherited
    }

    pub fn set_inherited(&mut self, inherited: u64) {
        let (old, new) = (self.inherited.div_ceil(BLOCK), inherited.div_ceil(BLOCK));
        if let Some(rest) = &mut self.rest {
            let between = rest.blocks.range(old.min(new)..old.max(new)).count() as u64;
            rest.covered = if new < old { rest.covered - between } else { rest.covered + between };
        }
        self.inherited = inherited;
    }

    pub fn get(&self, index: u64) -> Option<Block> {
        if index == 0 { self.first } else { self.rest.as_ref()?.blocks.get(&index).copied() }
    }

    pub fn set(&mut self, index: u64, block: Option<Block>) {
        if index == 0 {
            self.first = block;
            return;
        }
        let rest = self.rest.get_or_insert_default();
        let old = match block {
            Some(block) => rest.blocks.insert(index, block),
            None => rest.blocks.remove(&index),
        };
        rest.charge = rest.charge + block.map_or(0, Block::charge) - old.map_or(0, Block::charge);
        if index * BLOCK < self.inherited {
            rest.covered = rest.covered + u64::from(block.is_some()) - u64::from(old.is_some());
        }
    }

    /// The blocks from `index` on, in order.
    pub fn from(&self, index: u64) -> impl Iterator<Item = (u64, Block)> + '_ {
        let first = self.first.filter(|_| index == 0).map(|block| (0, block));
        let rest = self.rest.iter().flat_map(move |rest| rest.blocks.range(index..));
        first.into_iter().chain(rest.map(|(index, block)| (*index, *block)))
    }

    pub fn lacks(&self, index: u64) -> bool {
        index * BLOCK < self.inherited && self.get(index).is_none()
    }

    /// Bytes that have yet to be fetched.
    pub fn missing(&self) -> u64 {
        let Some(last) = self.inherited.div_ceil(BLOCK).checked_sub(1) else { return 0 };
        let covered = u64::from(self.first.is_some()) + self.rest.as_ref().map_or(0, |rest| rest.covered);
        let padding = if self.lacks(last) { BLOCK - span(last, self.inherited) } else { 0 };
        (last + 1 - covered) * BLOCK - padding
    }

    pub fn charge(&self) -> u64 {
        self.first.map_or(0, Block::charge) + self.rest.as_ref().map_or(0, |rest| rest.charge)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_append_continues_the_checksum() {
        let block = Block::of(b"hello ", true).written(6, b"world");
        assert_eq!(block, Block::of(b"hello world", true));
        assert!(block.matches(b"hello world\0\0") && !block.matches(b"hello world\0!") && !block.matches(b"hello"));
        assert!(!block.written(1, b"a").summed);
    }

    #[test]
    fn only_inherited_bytes_can_be_missing() {
        let mut layout = Layout::new(9 * BLOCK, 2 * BLOCK + 5);
        layout.set(1, Some(Block::unsummed(BLOCK)));
        layout.set(7, Some(Block::unsummed(1)));
        assert_eq!((layout.missing(), layout.charge()), (BLOCK + 5, BLOCK + PAGE));
        layout.set_inherited(7);
        assert_eq!(layout.missing(), 7);
        layout.set_inherited(9 * BLOCK);
        assert_eq!(layout.missing(), 7 * BLOCK);
    }
}
