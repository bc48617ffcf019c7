//! Where the index keeps its entries. Most are idle, and those are packed into a third of the memory.

use std::sync::Arc;

use larder_protocol::pb::ContentId;

use super::{
    index::{Book, Entry, Standing},
    layout::{Block, Layout},
    state::{State, Status},
};

/// Larger files are few, and would be slow to unpack.
const MAX_BLOCKS: usize = 64;
/// The shelf grows by this many cells, so that it never has to be copied.
const ROW: usize = 4096;

const SUSPECT: u8 = 1;
const UNREAD: u8 = 2;
const EXPOSED: u8 = 4;
const ANNOUNCED: u8 = 8;

pub type Cell = u32;

#[derive(Default)]
pub struct Shelf {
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
}

impl Blocks {
    fn of(layout: &Layout) -> Option<Self> {
        let (size, inherited) = (layout.size, layout.inherited());
        match layout.get(0).filter(|first| u64::from(first.len) == size && layout.from(1).next().is_none()) {
            Some(only) if inherited == 0 || inherited == size => Some(Self::One(only, inherited != 0)),
            _ if layout.from(0).nth(MAX_BLOCKS).is_some() => None,
            _ => Some(Self::Other(Box::new(Sparse { size, inherited, blocks: layout.from(0).collect() }))),
        }
    }

    fn layout(&self) -> Layout {
        let (size, inherited, blocks) = match self {
            Self::One(only, inherited) => {
                (only.len.into(), u64::from(only.len) * u64::from(*inherited), &[(0, *only)][..])
            }
            Self::Other(sparse) => (sparse.size, sparse.inherited, &sparse.blocks[..]),
        };
        let mut layout = Layout::new(size, inherited);
        blocks.iter().for_each(|(index, block)| layout.set(*index, Some(*block)));
        layout
    }
}

impl Packed {
    fn of(entry: &Entry) -> Option<Self> {
        let (state, book) = (entry.state.try_read()?, entry.book.lock());
        let State { layout, id, status, suspect, removed: false, history: None } = &*state else { return None };
        let flags = [(*suspect, SUSPECT), (book.unread, UNREAD), (book.exposed, EXPOSED), (book.announced, ANNOUNCED)];
        Some(Self {
            id: *id,
            slot: entry.slot,
            used: book.used,
            blocks: Blocks::of(layout)?,
            group: book.group,
            disk: entry.disk.try_into().ok()?,
            status: *status,
            flags: flags.into_iter().filter(|(set, _)| *set).map(|(_, flag)| flag).sum(),
        })
    }

    fn entry(&self, cell: Cell) -> Entry {
        let has = |flag| self.flags & flag != 0;
        let (layout, id, status) = (self.blocks.layout(), self.id, self.status);
        let state = State { layout, id, status, suspect: has(SUSPECT), removed: false, history: None };
        let mut book = Book::new(self.group, self.used).measured(&state);
        (book.cell, book.standing) = (Some(cell), Standing::Evictable);
        (book.unread, book.exposed, book.announced) = (has(UNREAD), has(EXPOSED), has(ANNOUNCED));
        Entry { slot: self.slot, disk: self.disk.into(), state: state.into(), book: book.into() }
    }
}

impl Shelf {
    /// All cells are below this.
    pub fn end(&self) -> Cell {
        self.rows.last().map_or(0, |last| (self.rows.len() - 1) * ROW + last.len()) as Cell
    }

    pub fn count(&self) -> usize {
        self.end() as usize - self.free.len()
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
    pub fn look<T>(&self, cell: Cell, read: impl FnOnce(&Entry) -> T) -> Option<T> {
        match self.at(cell) {
            Content::Free => None,
            Content::Unpacked(entry) => Some(read(entry)),
            Content::Packed(packed) => Some(read(&packed.entry(cell))),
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
            Content::Unpacked(entry) => entry.state.write().suspect = true,
            Content::Packed(packed) => packed.flags |= SUSPECT,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::{super::layout::BLOCK, *};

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
            let (mut shelf, entry) = (Shelf::default(), Entry::new(7, 2, 3, 11));
            let cell = shelf.add(entry.clone());
            {
                let (mut state, mut book) = (entry.state.write(), entry.book.lock());
                (state.id, state.layout) = (ContentId::random(), Layout::new(size, size.saturating_sub(cut)));
                for index in (0..size.div_ceil(BLOCK)).filter(|index| present[*index as usize]) {
                    let bytes = vec![1; super::super::span(index, size) as usize];
                    state.layout.set(index, Some(Block::of(&bytes, flags[0])));
                }
                (state.suspect, state.status) = (flags[1], if flags[2] { Status::Foreign } else { Status::Clean });
                *book = book.measured(&state);
                (book.cell, book.standing) = (Some(cell), Standing::Evictable);
                (book.unread, book.exposed, book.announced) = (flags[3], flags[4], flags[5]);
            }
            let describe = |entry: &Entry| format!("{:?}", (entry.slot, entry.disk, &entry.state, &entry.book));
            prop_assert!(shelf.pack(cell, 1).is_none(), "it is in use");
            prop_assert!(shelf.pack(cell, 2).is_some());
            prop_assert_eq!(describe(shelf.unpack(cell).unwrap()), describe(&entry));
        }
    }
}
