//! Which blocks a sparse file has, and their checksums or where on disk those are.

use std::{collections::BTreeMap, ops::Range};

use crc_fast::{CrcAlgorithm, Digest};
use serde::{Deserialize, Serialize};

use super::{PAGE_BLOCKS, Page, Pages, bit};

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
    /// Its checksum is in the checksum file, and `sum` is the place of its page. No record holds such a block.
    #[serde(skip)]
    stored: bool,
}

impl Block {
    pub fn of(bytes: &[u8], own: bool) -> Self {
        Self { len: bytes.len() as u32, sum: crc_fast::crc32_iscsi(bytes), summed: true, own, stored: false }
    }

    pub fn unsummed(len: u64) -> Self {
        Self { len: len as u32, sum: 0, summed: false, own: true, stored: false }
    }

    pub fn stored(place: u32, own: bool) -> Self {
        Self { len: BLOCK as u32, sum: place, summed: true, own, stored: true }
    }

    pub fn sum(self) -> u32 {
        self.sum
    }

    /// Of the page that has its checksum.
    pub fn place(self) -> Option<u32> {
        self.stored.then_some(self.sum)
    }

    /// Whether a page can describe it, as block `index`.
    pub fn is_storable(self, index: u64) -> bool {
        self.summed && u64::from(self.len) == BLOCK && u32::try_from(index / PAGE_BLOCKS).is_ok()
    }

    /// This block once `bytes` are written at `offset` in it. The checksum is kept up where that takes no read.
    pub fn written(self, offset: u64, bytes: &[u8]) -> Self {
        let (len, end) = (u64::from(self.len), offset + bytes.len() as u64);
        if offset == 0 && end >= len {
            Self::of(bytes, true)
        } else if offset == len && self.summed && !self.stored {
            let mut digest = Digest::new_with_init_state(CrcAlgorithm::Crc32Iscsi, (!self.sum).into());
            digest.update(bytes);
            Self { len: end as u32, sum: digest.finalize() as u32, summed: true, own: true, stored: false }
        } else {
            Self::unsummed(len.max(end))
        }
    }

    /// Whether `bytes` are this block's, followed by nothing but zeros. Never, if its checksum is on disk.
    pub fn matches(self, bytes: &[u8]) -> bool {
        bytes.split_at_checked(self.len as usize).is_some_and(|(data, rest)| {
            self.summed && !self.stored && crc_fast::crc32_iscsi(data) == self.sum && rest.iter().all(|&byte| byte == 0)
        })
    }

    pub fn charge(self) -> u64 {
        charge(self.len.into())
    }
}

/// A block is *inline*, with its checksum, or in a page. Most files are one block long, and those take no allocation.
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
    pages: Pages,
    charge: u64,
    /// How many blocks of both kinds start below `inherited`.
    covered: u64,
    /// How many of `blocks` could be in a page.
    storable: u64,
}

fn in_page(page: &Page, index: u64) -> Block {
    Block::stored(page.place, page.own & bit(index) != 0)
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
            let blocks = old.min(new)..old.max(new);
            let between = rest.blocks.range(blocks.clone()).count() as u64 + rest.pages.count(blocks);
            rest.covered = if new < old { rest.covered - between } else { rest.covered + between };
        }
        self.inherited = inherited;
    }

    pub fn get(&self, index: u64) -> Option<Block> {
        let inline = if index == 0 { self.first } else { self.rest.as_ref()?.blocks.get(&index).copied() };
        let page = || self.page_around(index).filter(|page| page.present & bit(index) != 0);
        inline.or_else(|| Some(in_page(page()?, index)))
    }

    pub fn set(&mut self, index: u64, block: Option<Block>) {
        let inherited = u64::from(index < self.inherited.div_ceil(BLOCK));
        if let Some(rest) = &mut self.rest
            && rest.pages.clear(index)
        {
            (rest.charge, rest.covered) = (rest.charge - BLOCK, rest.covered - inherited);
        }
        if index == 0 {
            self.first = block;
            return;
        }
        let rest = self.rest.get_or_insert_default();
        let old = match block {
            Some(block) => rest.blocks.insert(index, block),
            None => rest.blocks.remove(&index),
        };
        let storable = |block: Option<Block>| u64::from(block.is_some_and(|block| block.is_storable(index)));
        rest.storable = rest.storable + storable(block) - storable(old);
        rest.charge = rest.charge + block.map_or(0, Block::charge) - old.map_or(0, Block::charge);
        rest.covered = rest.covered + inherited * u64::from(block.is_some()) - inherited * u64::from(old.is_some());
    }

    /// Takes in pages, in place of those with their numbers and of the inline blocks that they have.
    pub fn store(&mut self, pages: &[Page]) {
        let inherited = 0..self.inherited.div_ceil(BLOCK);
        if !pages.is_empty() {
            self.rest.get_or_insert_default().pages.reserve_for(pages);
        }
        for page in pages {
            let inline = self.inline_from(page.blocks().start).map(|(index, _)| index);
            let moved = inline.take_while(|index| *index < page.blocks().end).filter(|i| page.present & bit(*i) != 0);
            moved.collect::<Vec<_>>().into_iter().for_each(|index| self.set(index, None));
            let rest = self.rest.get_or_insert_default();
            let old = rest.pages.put(*page);
            let growth = |blocks: Range<u64>, from: u64, unit: u64| {
                from + page.count(blocks.clone()) * unit - old.map_or(0, |old| old.count(blocks)) * unit
            };
            rest.charge = growth(page.blocks(), rest.charge, BLOCK);
            rest.covered = growth(inherited.clone(), rest.covered, 1);
        }
        // An emptied map keeps a node.
        self.rest.iter_mut().filter(|rest| rest.blocks.is_empty()).for_each(|rest| rest.blocks = BTreeMap::new());
    }

    /// Marks every block as written by a user.
    pub fn own_all(&mut self) {
        self.first.iter_mut().for_each(|block| block.own = true);
        if let Some(rest) = &mut self.rest {
            rest.blocks.values_mut().for_each(|block| block.own = true);
            rest.pages.own_all();
        }
    }

    pub fn pages(&self) -> &[Page] {
        self.rest.as_ref().map_or(&[], |rest| rest.pages.all())
    }

    pub fn page_around(&self, index: u64) -> Option<&Page> {
        self.rest.as_ref()?.pages.around(index)
    }

    pub fn inline(&self) -> impl Iterator<Item = (u64, Block)> + '_ {
        self.inline_from(0)
    }

    fn inline_from(&self, index: u64) -> impl Iterator<Item = (u64, Block)> + '_ {
        let first = self.first.filter(|_| index == 0).map(|block| (0, block));
        let rest = self.rest.iter().flat_map(move |rest| rest.blocks.range(index..));
        first.into_iter().chain(rest.map(|(index, block)| (*index, *block)))
    }

    pub fn inline_count(&self) -> usize {
        usize::from(self.first.is_some()) + self.rest.as_ref().map_or(0, |rest| rest.blocks.len())
    }

    /// It has checksums that belong on disk. Only more than a `few` are worth a first page.
    pub fn is_due(&self, few: u64) -> bool {
        let first = self.first.is_some_and(|block| block.is_storable(0));
        let storable = u64::from(first) + self.rest.as_ref().map_or(0, |rest| rest.storable);
        storable > if self.pages().is_empty() { few } else { 0 }
    }

    /// The blocks from `index` on, in order.
    pub fn from(&self, index: u64) -> impl Iterator<Item = (u64, Block)> + '_ {
        let paged = self.rest.iter().flat_map(move |rest| rest.pages.from(index));
        let mut paged = paged.map(|(index, page)| (index, in_page(page, index))).peekable();
        let mut inline = self.inline_from(index).peekable();
        std::iter::from_fn(move || {
            let before = inline.peek().map_or(u64::MAX, |(index, _)| *index);
            paged.next_if(|(index, _)| *index < before).or_else(|| inline.next())
        })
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
    use proptest::{collection::vec, prelude::*};

    use super::*;

    proptest! {
        #[test]
        fn pages_change_nothing_but_where_checksums_are(steps in vec((0..8u8, 0..200u64, any::<bool>()), 0..300)) {
            let (mut paged, mut inline) = (Layout::new(200 * BLOCK, 150 * BLOCK), Layout::new(200 * BLOCK, 150 * BLOCK));
            for (kind, index, own) in steps {
                let block = Block { len: BLOCK as u32 - u32::from(kind == 1), summed: true, own, ..Block::default() };
                match kind {
                    0..4 => [&mut paged, &mut inline].map(|it| it.set(index, (kind > 0).then_some(block))),
                    4 => [&mut paged, &mut inline].map(|it| it.set_inherited(index * BLOCK + u64::from(own))),
                    _ => {
                        let mut page = Page { number: (index / PAGE_BLOCKS) as u32, place: 0, present: 0, own: 0 };
                        for index in page.blocks() {
                            let block = inline.get(index).filter(|block| block.is_storable(index));
                            page.present |= block.map_or(0, |_| bit(index));
                            page.own |= block.filter(|block| block.own).map_or(0, |_| bit(index));
                        }
                        [paged.store(&[page]); 2]
                    }
                };
                let seen = |it: &Layout| {
                    let blocks = Vec::from_iter(it.from(index).map(|(index, block)| (index, block.len, block.own)));
                    (blocks, it.get(index).map(|block| block.own), it.missing(), it.charge())
                };
                prop_assert_eq!(seen(&paged), seen(&inline));
            }
        }
    }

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
