//! Finds entries by content id, unpacks those that are asked for, and packs others in their place.

use std::{
    collections::{BTreeSet, HashMap},
    hash::{BuildHasher, RandomState},
    sync::Arc,
};

use hashbrown::HashTable;
use larder_protocol::pb::ContentId;

use super::{Cell, Entry, Slab};

/// The slab's, and that of `unpacked`. New ones are made only under the index's lock, or from another.
const OWN_REFERENCES: usize = 2;

/// An id is in `unpacked` or in `packed`, never in both.
#[derive(Default)]
pub struct Catalog {
    pub slab: Slab,
    unpacked: HashMap<ContentId, Arc<Entry>>,
    /// The ids are in the slab, and are not kept twice.
    packed: HashTable<Cell>,
    hasher: RandomState,
    /// The cells that are unpacked, which are tried in turn from `cursor` on.
    unpacked_cells: BTreeSet<Cell>,
    cursor: Cell,
    /// How many stay unpacked although they are idle.
    spare: usize,
}

impl Catalog {
    pub fn new(spare: usize) -> Self {
        Self { spare, ..Self::default() }
    }

    fn packed_cell(&self, id: ContentId) -> Option<Cell> {
        self.packed.find(self.hasher.hash_one(id), |cell| self.slab.packed_id(*cell) == Some(id)).copied()
    }

    pub fn contains_key(&self, id: &ContentId) -> bool {
        self.unpacked.contains_key(id) || self.packed_cell(*id).is_some()
    }

    pub fn get(&mut self, id: &ContentId) -> Option<&Arc<Entry>> {
        if self.unpacked.contains_key(id) { self.unpacked.get(id) } else { self.unpack(self.packed_cell(*id)?) }
    }

    /// Returns the entry that the id meant until now.
    pub fn insert(&mut self, id: ContentId, entry: Arc<Entry>) -> Option<Arc<Entry>> {
        self.get(&id);
        self.unpacked.insert(id, entry)
    }

    /// Unless the id has come to mean another entry.
    pub fn remove(&mut self, id: ContentId, entry: &Arc<Entry>) -> bool {
        self.unpacked.get(&id).is_some_and(|known| Arc::ptr_eq(known, entry)) && self.unpacked.remove(&id).is_some()
    }

    pub fn reserve(&mut self, more: usize) {
        self.packed.reserve(more, |cell| self.hasher.hash_one(self.slab.packed_id(*cell).unwrap_or_default()));
    }

    pub fn add(&mut self, entry: Arc<Entry>) -> Cell {
        self.pack_some();
        let cell = self.slab.add(entry);
        self.unpacked_cells.insert(cell);
        cell
    }

    pub fn discard(&mut self, cell: Cell) {
        self.unpacked_cells.remove(&cell);
        self.slab.remove(cell);
    }

    /// None if the cell is free.
    pub fn unpack(&mut self, cell: Cell) -> Option<&Arc<Entry>> {
        if !self.unpacked_cells.contains(&cell) {
            self.pack_some();
            let id = self.slab.packed_id(cell);
            let entry = self.slab.unpack(cell)?;
            // One that has only been replayed is not findable yet.
            if let Some(id) = id
                && let Ok(found) = self.packed.find_entry(self.hasher.hash_one(id), |other| *other == cell)
            {
                found.remove();
                self.unpacked.insert(id, entry.clone());
            }
            self.unpacked_cells.insert(cell);
        }
        self.slab.unpacked(cell)
    }

    /// Tries a few for each that is added, so that those in use can't keep the idle ones from their turn.
    fn pack_some(&mut self) {
        for _ in 0..self.unpacked_cells.len().saturating_sub(self.spare).min(4) {
            let Some(&cell) = self.unpacked_cells.range(self.cursor..).next().or(self.unpacked_cells.first()) else {
                return;
            };
            self.cursor = cell + 1;
            let findable = |entry: &Arc<Entry>| {
                let known = self.unpacked.get(&entry.state.peek().id);
                known.is_some_and(|known| Arc::ptr_eq(known, entry))
            };
            let idle = |entry: &&Arc<Entry>| Arc::strong_count(entry) == OWN_REFERENCES;
            if self.slab.unpacked(cell).filter(idle).is_some_and(findable)
                && let Some(id) = self.slab.pack(cell, OWN_REFERENCES)
            {
                self.unpacked.remove(&id);
                self.unpacked_cells.remove(&cell);
                let rehash = |cell: &Cell| self.hasher.hash_one(self.slab.packed_id(*cell).unwrap_or_default());
                self.packed.insert_unique(self.hasher.hash_one(id), cell, rehash);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn add(catalog: &mut Catalog, slot: u64) -> Arc<Entry> {
        let (entry, id) = (Entry::new(slot, 0, 0, 0), ContentId { high: 0, low: slot });
        entry.state.write().change(|state| state.id = id);
        catalog.add(entry.clone());
        assert!(catalog.insert(id, entry.clone()).is_none());
        entry
    }

    #[test]
    fn only_entries_in_use_stay_unpacked_and_all_are_found() {
        let mut catalog = Catalog::default();
        let in_use: Vec<_> = (0..10).map(|slot| add(&mut catalog, slot)).collect();
        (10..10_000).for_each(|slot| drop(add(&mut catalog, slot)));
        for slot in (0..10_000).rev() {
            let entry = catalog.get(&ContentId { high: 0, low: slot }).unwrap();
            assert!(entry.slot == slot && in_use.get(slot as usize).is_none_or(|known| Arc::ptr_eq(known, entry)));
            assert!(catalog.unpacked.len() <= 2 * in_use.len());
        }
        assert_eq!(catalog.unpacked.len() + catalog.packed.len(), 10_000);
        assert!(!catalog.contains_key(&ContentId { high: 1, low: 0 }));
    }
}
