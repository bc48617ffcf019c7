//! Where the index keeps its entries. Most are idle, and those are packed into a third of the memory.

use std::sync::Arc;

use larder_protocol::pb::ContentId;

use super::{Entry, EntryUsage, EvictionState};
use crate::format::{Block, Layout, Page, State, Status};

/// Files with more pages and inline blocks are few, and would be slow to unpack.
const MAX_PARTS: usize = 64;
/// The slab grows by this many cells, so that it never has to be copied.
const ROW: usize = 4096;

const SUSPECT: u8 = 1;
const UNREAD: u8 = 2;
const EXPOSED: u8 = 4;
const ANNOUNCED: u8 = 8;

pub type Cell = u32;

#[derive(Default)]
pub struct Slab {
    rows: Vec<Vec<Content>>,
    free: Vec<Cell>,
}

enum Content {
    Free,
    Unpacked(Arc<Entry>),
    Packed(Packed),
}

/// A plain entry.
struct Packed {
    id: ContentId,
    slot: u64,
    used: u64,
    blocks: Blocks,
    group: u32,
    disk: u16,
    status: Status,
    flags: u8,
}

enum Blocks {
    /// The whole file, and whether that was inherited.
    One(Block, bool),
    Other(Box<Sparse>),
}

struct Sparse {
    size: u64,
    inherited: u64,
    blocks: Box<[(u64, Block)]>,
    pages: Box<[Page]>,
}

/// The memory that an idle plain entry takes: in the slab, the catalog, the policy and the allocator's records.
pub fn idle_memory(layout: &Layout) -> u64 {
    let (blocks, pages) = (layout.inline_count(), layout.pages().len());
    let more = match blocks + pages {
        _ if Blocks::one(layout).is_some() => 0,
        ..=MAX_PARTS => 96 + blocks * size_of::<(u64, Block)>() + size_of_val(layout.pages()),
        _ => 640 + blocks * 2 * size_of::<(u64, Block)>() + size_of_val(layout.pages()),
    };
    128 + more as u64
}

impl Blocks {
    fn one(layout: &Layout) -> Option<Self> {
        let (size, inherited) = (layout.size, layout.inherited());
        let alone = layout.inline_count() == 1 && layout.pages().is_empty() && (inherited == 0 || inherited == size);
        Some(Self::One(layout.get(0).filter(|first| alone && u64::from(first.len) == size)?, inherited != 0))
    }

    fn of(layout: &Layout) -> Option<Self> {
        Self::one(layout).or_else(|| {
            (layout.inline_count() + layout.pages().len() <= MAX_PARTS).then(|| {
                let mut blocks = Vec::with_capacity(layout.inline_count());
                blocks.extend(layout.inline());
                let (size, inherited) = (layout.size, layout.inherited());
                Self::Other(Box::new(Sparse { size, inherited, blocks: blocks.into(), pages: layout.pages().into() }))
            })
        })
    }

    fn pages(&self) -> &[Page] {
        if let Self::Other(sparse) = self { &sparse.pages } else { &[] }
    }

    fn layout(&self) -> Layout {
        let (size, inherited, blocks) = match self {
            Self::One(only, inherited) => {
                (only.len.into(), u64::from(only.len) * u64::from(*inherited), &[(0, *only)][..])
            }
            Self::Other(sparse) => (sparse.size, sparse.inherited, &sparse.blocks[..]),
        };
        let mut layout = Layout::new(size, inherited);
        layout.store(self.pages());
        blocks.iter().for_each(|(index, block)| layout.set(*index, Some(*block)));
        layout
    }
}

impl Packed {
    fn of(entry: &Entry) -> Option<Self> {
        let (state, usage) = (entry.state.peek(), entry.usage.lock());
        let State { layout, id, status, suspect, removed: false, history: None } = &*state else { return None };
        let flags =
            [(*suspect, SUSPECT), (usage.unread, UNREAD), (usage.exposed, EXPOSED), (usage.announced, ANNOUNCED)];
        Some(Self {
            id: *id,
            slot: entry.slot,
            used: usage.used,
            blocks: Blocks::of(layout)?,
            group: usage.group,
            disk: entry.disk.try_into().ok()?,
            status: *status,
            flags: flags.into_iter().filter(|(set, _)| *set).map(|(_, flag)| flag).sum(),
        })
    }

    fn entry(&self, cell: Cell) -> Entry {
        let has = |flag| self.flags & flag != 0;
        let (layout, id, status) = (self.blocks.layout(), self.id, self.status);
        let state = State { layout, id, status, suspect: has(SUSPECT), removed: false, history: None };
        let mut usage = EntryUsage::new(self.group, self.used).measured(&state);
        (usage.cell, usage.eviction) = (Some(cell), EvictionState::Evictable);
        (usage.unread, usage.exposed, usage.announced) = (has(UNREAD), has(EXPOSED), has(ANNOUNCED));
        Entry { slot: self.slot, disk: self.disk.into(), state: state.into(), usage: usage.into() }
    }
}

impl Slab {
    /// All cells are below this.
    pub fn end(&self) -> Cell {
        self.rows.last().map_or(0, |last| (self.rows.len() - 1) * ROW + last.len()) as Cell
    }

    fn at(&self, cell: Cell) -> &Content {
        &self.rows[cell as usize / ROW][cell as usize % ROW]
    }

    fn at_mut(&mut self, cell: Cell) -> &mut Content {
        &mut self.rows[cell as usize / ROW][cell as usize % ROW]
    }

    pub fn add(&mut self, entry: Arc<Entry>) -> Cell {
        let cell = self.free.pop().unwrap_or_else(|| {
            let cell = self.end();
            if cell as usize == self.rows.len() * ROW {
                self.rows.push(Vec::with_capacity(ROW));
            }
            self.rows[cell as usize / ROW].push(Content::Free);
            cell
        });
        *self.at_mut(cell) = Content::Unpacked(entry);
        cell
    }

    pub fn remove(&mut self, cell: Cell) {
        *self.at_mut(cell) = Content::Free;
        self.free.push(cell);
    }

    /// Shows an entry without unpacking it. What `read` sees may be a copy, so it must change nothing.
    pub fn inspect<T>(&self, cell: Cell, read: impl FnOnce(&Entry) -> T) -> Option<T> {
        match self.at(cell) {
            Content::Free => None,
            Content::Unpacked(entry) => Some(read(entry)),
            Content::Packed(packed) => Some(read(&packed.entry(cell))),
        }
    }

    /// As `inspect` would tell, but sooner.
    pub fn used(&self, cell: Cell) -> Option<u64> {
        match self.at(cell) {
            Content::Packed(packed) => Some(packed.used),
            _ => self.inspect(cell, |entry| entry.usage.lock().used),
        }
    }

    /// Adds the entry's places in the checksum file.
    pub fn add_places(&self, cell: Cell, places: &mut Vec<u32>) {
        let mut add = |pages: &[Page]| places.extend(pages.iter().map(|page| page.place));
        match self.at(cell) {
            Content::Free => {}
            Content::Unpacked(entry) => add(entry.state.peek().layout.pages()),
            Content::Packed(packed) => add(packed.blocks.pages()),
        }
    }

    pub fn packed_id(&self, cell: Cell) -> Option<ContentId> {
        if let Content::Packed(packed) = self.at(cell) { Some(packed.id) } else { None }
    }

    pub fn unpacked(&self, cell: Cell) -> Option<&Arc<Entry>> {
        if let Content::Unpacked(entry) = self.at(cell) { Some(entry) } else { None }
    }

    pub fn unpack(&mut self, cell: Cell) -> Option<&Arc<Entry>> {
        if let Content::Packed(packed) = self.at(cell) {
            *self.at_mut(cell) = Content::Unpacked(Arc::new(packed.entry(cell)));
        }
        self.unpacked(cell)
    }

    /// Packs an entry, if it can be and there are just so many `references` to it, which the caller then drops.
    pub fn pack(&mut self, cell: Cell, references: usize) -> Option<ContentId> {
        let packed = Packed::of(self.unpacked(cell).filter(|entry| Arc::strong_count(entry) == references)?)?;
        let id = packed.id;
        *self.at_mut(cell) = Content::Packed(packed);
        Some(id)
    }

    /// Only before the store is shared.
    pub fn suspect(&mut self, cell: Cell) {
        match self.at_mut(cell) {
            Content::Free => {}
            Content::Unpacked(entry) => entry.state.write().change(|state| state.suspect = true),
            Content::Packed(packed) => packed.flags |= SUSPECT,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::format::{BLOCK, span};

    #[test]
    fn a_cell_is_small() {
        assert!(size_of::<Content>() <= 56, "{}", size_of::<Content>());
    }

    proptest! {
        #[test]
        fn packing_loses_nothing(
            size in prop_oneof![Just(5), Just(BLOCK), 0..4 * BLOCK],
            cut in prop_oneof![Just(0), Just(u64::MAX), 0..BLOCK],
            present: [bool; 4],
            flags: [bool; 6],
        ) {
            let (mut slab, entry) = (Slab::default(), Entry::new(7, 2, 3, 11));
            let cell = slab.add(entry.clone());
            entry.state.write().change(|state| {
                let mut usage = entry.usage.lock();
                (state.id, state.layout) = (ContentId::random(), Layout::new(size, size.saturating_sub(cut)));
                for index in (0..size.div_ceil(BLOCK)).filter(|index| present[*index as usize]) {
                    let bytes = vec![1; span(index, size) as usize];
                    state.layout.set(index, Some(Block::of(&bytes, flags[0])));
                }
                (state.suspect, state.status) = (flags[1], if flags[2] { Status::Foreign } else { Status::Clean });
                *usage = usage.measured(state);
                (usage.cell, usage.eviction) = (Some(cell), EvictionState::Evictable);
                (usage.unread, usage.exposed, usage.announced) = (flags[3], flags[4], flags[5]);
            });
            let describe = |entry: &Entry| format!("{:?}", (entry.slot, entry.disk, &entry.state, &entry.usage));
            prop_assert!(slab.pack(cell, 1).is_none(), "it is in use");
            prop_assert!(slab.pack(cell, 2).is_some());
            prop_assert_eq!(describe(slab.unpack(cell).unwrap()), describe(&entry));
        }
    }
}
