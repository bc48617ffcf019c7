//! Clean data: reading, filling and evicting it. This file has the steps by which every entry changes: they are
//! recorded in the manifest, applied, and counted.

mod evict;
mod fill;
mod memory;
mod pin;
mod prune;
mod read;
mod relocate;
mod rules;

use std::{
    borrow::Cow,
    io::{self, ErrorKind},
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, SeqCst},
    },
};

use larder_protocol::pb::ContentId;

pub use self::{evict::*, fill::*, memory::*, pin::*, prune::*, read::*};
use crate::budget::Reservation;
use crate::disk::Disk;
use crate::format::{BLOCK, Effects, Op, Record};
use crate::index::{Entry, Writing};
use crate::{Event, Store};

impl Store {
    pub(crate) fn entry(&self, id: ContentId) -> Option<Arc<Entry>> {
        self.index.lock().ids.get(&id).cloned()
    }

    /// Every `chosen` entry that is here throughout, one at a time, so that they need not all be unpacked at once.
    pub(crate) fn entries(&self, chosen: impl Fn(&Entry) -> bool) -> impl Iterator<Item = Arc<Entry>> {
        (0..self.index.lock().ids.slab.end()).filter_map(move |cell| {
            let ids = &mut self.index.lock().ids;
            ids.slab.inspect(cell, &chosen)?.then(|| ids.unpack(cell).cloned())?
        })
    }

    pub(crate) fn new_entry(&self, disk: usize, group: u32) -> Arc<Entry> {
        Entry::new(self.next_slot.fetch_add(1, Relaxed), disk, group, self.index.lock().clock.tick())
    }

    pub(crate) fn record(&self, entry: &Entry, ops: &[Op]) -> io::Result<()> {
        let disk = &self.disks[entry.disk];
        disk.queue.watch(|| disk.manifest.append(&Record::Entry(entry.slot, Cow::Borrowed(ops))))
    }

    fn record_later(&self, entry: &Entry, ops: &[Op]) -> io::Result<()> {
        self.disks[entry.disk].manifest.defer(&Record::Entry(entry.slot, Cow::Borrowed(ops)))
    }

    /// Records steps and takes them, or does neither.
    pub(crate) fn commit(&self, entry: &Arc<Entry>, state: &mut Writing, ops: Vec<Op>) -> io::Result<()> {
        self.record(entry, &ops).map(|()| self.apply(entry, state, ops, None))
    }

    /// For steps that must be taken even on a broken disk, and whose loss the next start makes good.
    pub(crate) fn commit_anyway(&self, entry: &Arc<Entry>, state: &mut Writing, ops: Vec<Op>) {
        if let Err(error) = if state.defers { self.record_later(entry, &ops) } else { self.record(entry, &ops) } {
            self.failed(entry, &error);
        }
        self.apply(entry, state, ops, None);
    }

    /// Takes steps that have been recorded, or need not be. What the entry grows by comes out of `room`.
    pub(crate) fn apply(&self, entry: &Arc<Entry>, state: &mut Writing, ops: Vec<Op>, room: Option<&mut Reservation>) {
        let mut effects = Effects::default();
        state.change(|state| ops.into_iter().for_each(|op| state.apply(op, &mut effects)));
        let disk = &self.disks[entry.disk];
        for place in effects.freed {
            if state.defers { disk.undo.free_later(place, disk.budget.force(BLOCK)) } else { disk.undo.free(place) }
        }
        effects.pages.iter().for_each(|place| disk.checksums.free(*place));
        let mut index = self.index.lock();
        effects.dropped.retain(|id| index.unmap(*id, entry));
        effects.added.iter().for_each(|id| drop(index.ids.insert(*id, entry.clone())));
        index.account(entry, state, None, room);
        drop(index);
        effects.dropped.into_iter().for_each(|id| self.memory.remove(id));
    }

    /// The file is deleted, and its space freed, when the trash is next emptied.
    pub(crate) fn remove(&self, entry: &Arc<Entry>, state: &mut Writing) {
        if !state.removed {
            self.commit_anyway(entry, state, vec![Op::Remove]);
            self.tell(entry, Event::Deleted);
        }
    }

    pub(crate) fn failed(&self, entry: &Entry, error: &io::Error) {
        self.disks[entry.disk].failed(error);
        self.tell(entry, Event::Failed);
    }

    fn tell(&self, entry: &Entry, event: Event) {
        let volume = self.index.lock().group_of(entry).volume.clone();
        (self.observer)(&volume, event);
    }

    pub(crate) fn record_start(&self, disk: &Disk) -> io::Result<()> {
        if disk.has_unnamed_files.load(SeqCst) {
            disk.manifest.append(&Record::Gap)?;
        }
        disk.manifest.append(&Record::Start { boot: self.boot.clone(), node: self.node.clone() })
    }

    /// Writes the manifest anew from the entries.
    pub fn compact(&self, at: usize) -> io::Result<()> {
        let disk = &self.disks[at];
        disk.manifest.begin_segment()?;
        self.record_start(disk)?;
        for entry in self.entries(|entry| entry.disk == at) {
            let state = entry.state.read();
            if !state.removed {
                let index = self.index.lock();
                let (volume, used) = (index.group_of(&entry).volume.clone(), index.last_use(&entry));
                drop(index);
                let mut ops = state.snapshot(&volume);
                ops.push(used);
                disk.manifest.check_room()?;
                self.record(&entry, &ops)?;
            }
        }
        disk.manifest.drop_older_segments()
    }

    /// Starts a folder afresh if someone has deleted it, or a part of it. Returns once the next start would find a
    /// manifest with every entry of this disk. The caller has no entry locked.
    pub(crate) fn restore_folder(&self, at: usize) -> io::Result<()> {
        let disk = &self.disks[at];
        if disk.is_in_place() && !disk.unrecorded.load(SeqCst) {
            return Ok(());
        }
        let _alone = disk.locks.compaction.lock();
        if !disk.is_in_place() {
            disk.unrecorded.store(true, SeqCst);
            disk.reclaim().map_err(io::Error::other)?;
            tracing::warn!(dir = %disk.dir.display(), "the cache folder was deleted; starting it afresh");
            for entry in self.entries(|entry| entry.disk == at).filter(|entry| !disk.path(entry.slot).exists()) {
                self.damaged(&entry, &ErrorKind::NotFound.into());
            }
        }
        if disk.unrecorded.load(SeqCst) {
            self.compact(at)?;
            disk.unrecorded.store(false, SeqCst);
            disk.worked();
        }
        Ok(())
    }
}
