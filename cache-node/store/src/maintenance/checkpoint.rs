//! Moving checksums out of memory, into the checksum file.
//!
//! A new checksum is recorded in the manifest, and no promise of durability waits for more than that. A checkpoint
//! syncs the manifest, so that no state can return in which a place means something else. It then writes and syncs the
//! checksums, and only then records where they are.

use std::{io, sync::Arc};

use crate::Store;
use crate::disk::Checksums;
use crate::format::{Block, Layout, Op, PAGE_BLOCKS, Page, State, bit};
use crate::index::Entry;

/// Checksums that are moved at a time.
pub const BATCH: usize = 1 << 16;

/// Checksums on their way to one page.
pub struct Update {
    place: u32,
    /// The file does not have the page yet.
    new: bool,
    blocks: Vec<(u64, Block)>,
}

impl Update {
    /// Adds updates for up to `most` of a file's checksums.
    pub fn plan(checksums: &Checksums, layout: &Layout, most: usize, updates: &mut Vec<Self>) -> io::Result<()> {
        let blocks: Vec<_> = layout.inline().filter(|(index, block)| block.is_storable(*index)).take(most).collect();
        for blocks in blocks.chunk_by(|a, b| a.0 / PAGE_BLOCKS == b.0 / PAGE_BLOCKS) {
            let known = layout.page_around(blocks[0].0).map(|page| page.place);
            if !known.is_some_and(|place| checksums.is_contested(place)) {
                let place = known.map_or_else(|| checksums.allocate(), Ok)?;
                updates.push(Self { place, new: known.is_none(), blocks: blocks.to_vec() });
            }
        }
        Ok(())
    }

    pub fn write(&self, checksums: &Checksums, slot: u64) -> io::Result<()> {
        checksums.write(slot, self.place, &self.blocks)
    }

    /// The page, with those of the blocks that have not changed since the plan was made.
    pub fn page(&self, state: &State) -> Page {
        let (first, layout) = (self.blocks[0].0, &state.layout);
        let empty = Page { number: (first / PAGE_BLOCKS) as u32, place: self.place, present: 0, own: 0 };
        let mut page = layout.page_around(first).copied().unwrap_or(empty);
        let touched = |index| state.history.as_ref().is_some_and(|history| history.touched.contains(&index));
        for &(index, block) in &self.blocks {
            if layout.get(index) == Some(block) && !touched(index) {
                page.present |= bit(index);
                page.own |= if block.own { bit(index) } else { 0 };
            }
        }
        page
    }
}

type Plan = Vec<(Arc<Entry>, Vec<Update>)>;

impl Store {
    /// Moves the checksums of one disk's files, but for those that are being written.
    pub fn checkpoint(&self, at: usize) {
        let disk = &self.disks[at];
        let _alone = disk.locks.checkpoint.lock();
        loop {
            let mut plan = Plan::new();
            let moved = self.move_checksums(at, &mut plan);
            let unused = plan.iter().flat_map(|(_, updates)| updates).filter(|update| update.new);
            unused.for_each(|update| disk.checksums.free(update.place));
            match moved {
                Ok(BATCH..) => {}
                Ok(_) => return,
                Err(error) => return disk.failed(&error),
            }
        }
    }

    /// Leaves in `plan` what was not recorded.
    fn move_checksums(&self, at: usize, plan: &mut Plan) -> io::Result<usize> {
        let (disk, mut count) = (&self.disks[at], 0);
        let due: Vec<_> = self.index.lock().disks()[at].due.iter().copied().collect();
        for cell in due {
            let entry = self.index.lock().ids.unpack(cell).cloned();
            let Some(entry) = entry.filter(|entry| entry.disk == at) else { continue };
            let (state, mut updates) = (entry.state.read(), Vec::new());
            let planned = Update::plan(&disk.checksums, &state.layout, BATCH - count, &mut updates);
            drop(state);
            count += updates.iter().map(|update| update.blocks.len()).sum::<usize>();
            plan.extend((!updates.is_empty()).then_some((entry, updates)));
            planned?;
            if count >= BATCH {
                break;
            }
        }
        if plan.is_empty() {
            return Ok(0);
        }
        disk.manifest.sync()?;
        for (entry, updates) in &*plan {
            updates.iter().try_for_each(|update| update.write(&disk.checksums, entry.slot))?;
        }
        disk.checksums.sync()?;
        for (entry, updates) in plan {
            let mut state = entry.state.write();
            if !state.removed {
                let pages = updates.iter().map(|update| update.page(&state)).collect();
                self.commit(entry, &mut state, vec![Op::Stored(pages)])?;
                updates.clear();
            }
        }
        Ok(count)
    }
}
