//! Which blocks of a file have their checksums on disk, and where: three bits of memory for each block.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// The blocks that one page has checksums for. It is part of the stored format.
pub const PAGE_BLOCKS: u64 = 64;

/// Describes one page of the checksum file. A file keeps its pages until it is removed, so that no lost record but
/// that one can leave it with a page of another file's.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Page {
    /// Within the cached file.
    pub number: u32,
    /// Within the checksum file.
    pub place: u32,
    /// A bit for each block.
    pub present: u64,
    pub own: u64,
}

pub fn bit(index: u64) -> u64 {
    1 << (index % PAGE_BLOCKS)
}

impl Page {
    pub fn blocks(&self) -> Range<u64> {
        let first = u64::from(self.number) * PAGE_BLOCKS;
        first..first + PAGE_BLOCKS
    }

    /// The bits of the present blocks from `index` on.
    fn bits_from(&self, index: u64) -> u64 {
        let skipped = index.saturating_sub(self.blocks().start);
        if skipped < PAGE_BLOCKS { self.present & (u64::MAX << skipped) } else { 0 }
    }

    /// How many of `blocks` are present.
    pub fn count(&self, blocks: Range<u64>) -> u64 {
        (self.bits_from(blocks.start) & !self.bits_from(blocks.end)).count_ones().into()
    }
}

/// In order of their numbers.
#[derive(Debug, Default)]
pub struct Pages(Vec<Page>);

impl Pages {
    pub fn all(&self) -> &[Page] {
        &self.0
    }

    /// Where the page for block `index` is, or belongs.
    fn search(&self, index: u64) -> Result<usize, usize> {
        self.0.binary_search_by_key(&(index / PAGE_BLOCKS), |page| page.number.into())
    }

    fn tail(&self, index: u64) -> &[Page] {
        &self.0[self.search(index).unwrap_or_else(|at| at)..]
    }

    /// The page that block `index` falls in.
    pub fn around(&self, index: u64) -> Option<&Page> {
        self.search(index).ok().map(|at| &self.0[at])
    }

    /// Returns the page that it replaces.
    pub fn put(&mut self, page: Page) -> Option<Page> {
        match self.search(page.blocks().start) {
            Ok(at) => Some(std::mem::replace(&mut self.0[at], page)),
            Err(at) => {
                self.0.insert(at, page);
                None
            }
        }
    }

    /// Growth by doubling would waste a third of the index.
    pub fn reserve_for(&mut self, pages: &[Page]) {
        self.0.reserve_exact(pages.iter().filter(|page| self.search(page.blocks().start).is_err()).count());
    }

    /// Returns whether the block was present.
    pub fn clear(&mut self, index: u64) -> bool {
        self.search(index).is_ok_and(|at| {
            let page = &mut self.0[at];
            let was = page.present;
            (page.present, page.own) = (was & !bit(index), page.own & !bit(index));
            was != page.present
        })
    }

    pub fn own_all(&mut self) {
        self.0.iter_mut().for_each(|page| page.own = page.present);
    }

    pub fn count(&self, blocks: Range<u64>) -> u64 {
        let pages = self.tail(blocks.start).iter().take_while(|page| page.blocks().start < blocks.end);
        pages.map(|page| page.count(blocks.clone())).sum()
    }

    /// The present blocks from `index` on, in order.
    pub fn from(&self, index: u64) -> impl Iterator<Item = (u64, &Page)> {
        self.tail(index).iter().flat_map(move |page| {
            let bits = page.bits_from(index);
            page.blocks().filter(move |index| bits & bit(*index) != 0).map(move |index| (index, page))
        })
    }
}
