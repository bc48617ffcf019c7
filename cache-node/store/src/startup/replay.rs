//! From a manifest's records to entries in the slab.

use std::{collections::HashMap, fs::File, io, path::Path, sync::Arc};

use larder_protocol::policy::Tier;

use crate::disk::{Checksums, Disk, Manifest, ManifestEnd, Undo, read_manifest};
use crate::format::{Block, Class, Effects, Op, Record, State};
use crate::index::{Cell, Entry, Index, Slab};
use crate::maintenance::{BATCH, Update};

/// What one manifest says.
#[derive(Default)]
pub struct Replayed {
    disk: usize,
    /// By slot.
    pub entries: HashMap<u64, (Cell, Class)>,
    pub end: ManifestEnd,
    /// Records were lost.
    pub damaged: bool,
    pub boot: String,
    pub node: Option<String>,
}

/// Puts the entries in the slab, but neither counts them nor makes them findable. With a new checksum file, moves
/// checksums there as they come. Only a manifest of format 1 allows that.
pub fn replay(dir: &Path, disk: usize, index: &mut Index, to: Option<&Checksums>) -> io::Result<Replayed> {
    let (mut found, mut taken) = (Replayed { disk, ..Replayed::default() }, Ok(()));
    let end = read_manifest(dir, |record| match record {
        Record::Start { boot, node } => {
            found.note_boot(boot, &mut index.ids.slab);
            found.node = Some(node);
        }
        Record::Entry(slot, ops) if taken.is_ok() => taken = found.take(index, slot, ops.into_owned(), to),
        Record::Entry(..) => {}
        Record::Gap => found.damaged = true,
    });
    match taken.and(end) {
        Ok(end) => Ok(Replayed { end, ..found }),
        Err(error) => {
            found.discard(index);
            Err(error)
        }
    }
}

fn convert(index: &Index, to: &Checksums, slot: u64, state: &mut State, blocks: &[(u64, Block)]) -> io::Result<()> {
    for blocks in blocks.chunks(BATCH) {
        blocks.iter().for_each(|(index, block)| state.layout.set(*index, Some(*block)));
        if index.is_due(&state.layout) {
            let mut updates = Vec::new();
            Update::plan(to, &state.layout, usize::MAX, &mut updates)?;
            updates.iter().try_for_each(|update| update.write(to, slot))?;
            let pages: Vec<_> = updates.iter().map(|update| update.page(state)).collect();
            state.layout.store(&pages);
        }
    }
    Ok(())
}

/// Whether `op` shows that one of the entry's records was lost, so that its file is not what the others say.
fn misses_a_record(state: &State, op: &Op) -> bool {
    match (&state.history, op) {
        (Some(history), Op::Publish(id)) => history.position(*id).is_none(),
        (Some(history), Op::Collapse) => history.moved || history.versions.is_empty(),
        (None, Op::Keep(..) | Op::Touch(_) | Op::Resize(_) | Op::Untracked(_) | Op::Seal(_) | Op::Publish(_)) => true,
        (None, Op::Adopt(_) | Op::Durable | Op::End) => true,
        _ => false,
    }
}

impl Replayed {
    fn take(&mut self, index: &mut Index, slot: u64, mut ops: Vec<Op>, to: Option<&Checksums>) -> io::Result<()> {
        // If the record that touched these blocks was lost, older versions must not get their new bytes.
        if self.damaged
            && let [Op::Resize(_), Op::Set(blocks), Op::Seal(_), ..] = &ops[..]
        {
            ops.insert(0, Op::Touch(blocks.iter().map(|(index, _)| *index).collect()));
        }
        for op in ops {
            if let Op::Create { volume, .. } = &op {
                let entry = Entry::new(slot, self.disk, index.group(volume, ""), 0);
                if let Some((earlier, _)) = self.entries.insert(slot, (index.ids.slab.add(entry), Class::Trial)) {
                    index.ids.slab.remove(earlier);
                }
            }
            let Some((cell, known_class)) = self.entries.get_mut(&slot) else { return Ok(()) };
            let Some(entry) = index.ids.slab.unpack(*cell).cloned() else { return Ok(()) };
            // The sweep moves the file of such an entry to `lost`.
            let op = if self.damaged && misses_a_record(&entry.state.read(), &op) { Op::Remove } else { op };
            match (op, to) {
                (Op::Remove, _) => {
                    index.ids.slab.remove(*cell);
                    self.entries.remove(&slot);
                }
                (Op::Used { at, class, rule }, _) => {
                    let volume = index.group_of(&entry).volume.clone();
                    let mut usage = entry.usage.lock();
                    (usage.group, usage.used, *known_class) = (index.group(&volume, &rule), at, class);
                }
                (Op::Set(blocks), Some(checksums)) => {
                    entry.state.write().change(|state| convert(index, checksums, slot, state, &blocks))?
                }
                (op, _) => entry.state.write().change(|state| state.apply(op, &mut Effects::default())),
            }
        }
        if let Some((cell, _)) = self.entries.get(&slot) {
            index.ids.slab.pack(*cell, 1);
        }
        Ok(())
    }

    pub fn note_boot(&mut self, boot: String, slab: &mut Slab) {
        if boot != self.boot {
            self.suspect_all(slab);
            self.boot = boot;
        }
    }

    pub fn suspect_all(&self, slab: &mut Slab) {
        self.entries.values().for_each(|(cell, _)| slab.suspect(*cell));
    }

    pub fn discard(&self, index: &mut Index) {
        self.entries.values().for_each(|(cell, _)| index.ids.slab.remove(*cell));
    }

    /// Those with a history are among them.
    pub fn unpacked<'a>(&self, index: &'a Index) -> impl Iterator<Item = &'a Arc<Entry>> {
        self.entries.values().filter_map(|(cell, _)| index.ids.slab.unpacked(*cell))
    }

    /// Without its `lock` the folder is another process's, and is only read. It is one of so many `disks`.
    pub fn open_disk(&self, tier: &Tier, lock: Option<File>, index: &Index, disks: usize) -> io::Result<Disk> {
        let (dir, mut saved, mut pages) = (&tier.path, Vec::new(), Vec::new());
        self.unpacked(index).for_each(|entry| saved.extend(entry.state.read().undo_places()));
        self.entries.values().for_each(|(cell, _)| index.ids.slab.add_places(*cell, &mut pages));
        let files = match lock {
            Some(_) => (Manifest::open(dir, &self.end)?, Undo::open(dir, saved)?, Checksums::open(dir, pages)?),
            None => (Manifest::read_only(dir, &self.end)?, Undo::read_only(dir)?, Checksums::read_only(dir)?),
        };
        let lock = lock.map_or_else(|| File::open(dir.join("lock")), Ok)?;
        let has_unnamed_files = self.damaged || self.node.is_none() && dir.join("data").exists();
        Ok(Disk::new(tier, lock, files, has_unnamed_files, disks))
    }
}
