//! Beginning an edit: in the file that holds the base, in a new one, or where an earlier process left off.

use std::sync::Arc;

use larder_protocol::{
    Ino,
    disk::is_full,
    pb::{ContentId, Fate as ContentStatus},
};

use super::{Editor, Stop};
use crate::cache::GRACE;
use crate::disk::{Queue, check_length};
use crate::format::{Base, Edit, Effects, History, Label, Op, Status};
use crate::index::{Entry, OVERHEAD};
use crate::{Error, Result, Store};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Purpose {
    /// This node's users write the file, and those who have it open must see that.
    Write,
    /// It takes in another node's version, and those who have it open must not see that.
    Replica,
}

#[derive(Debug, Clone)]
pub struct Start {
    pub label: Label,
    pub base: Base,
    pub rule: String,
    pub purpose: Purpose,
    pub uploads: bool,
}

impl Start {
    pub(super) fn begin(&self) -> Op {
        let replica = self.purpose == Purpose::Replica;
        let edit = Edit { base: self.base.clone(), replica, attached: true, ..Edit::default() };
        Op::Begin { label: self.label.clone(), edit, uploads: self.uploads }
    }
}

impl Store {
    /// The inodes for which the kernel has the file that holds `id`; 0 stands for several.
    pub fn backed_inodes(&self, id: ContentId) -> Vec<Ino> {
        let Some(entry) = self.entry(id) else { return Vec::new() };
        let ids: Vec<_> = entry.state.peek().ids().collect();
        let index = self.index.lock();
        ids.into_iter().map(|id| index.pins_of(id)).filter(|pins| pins.backings > 0).map(|pins| pins.owner).collect()
    }

    /// Edits the file that holds the base. None if there is no such file, or it can't be used as it is.
    pub fn edit_in_place(self: &Arc<Self>, start: &Start) -> Result<Option<Editor>> {
        let id = start.base.id;
        let Some(entry) = self.entry(id) else { return Ok(None) };
        self.release_if_dropped(&entry);
        let suspect = entry.state.read().suspect;
        if suspect && !self.verify(&entry) {
            return Ok(None);
        }
        let mut state = entry.state.write();
        let Some(view) = state.view(id).filter(|view| view.is_live() && state.edit().is_none()) else {
            return Ok(None);
        };
        let mut ops = vec![start.begin()];
        match view.status {
            Status::Foreign if !start.base.dirty => ops.push(Op::SetStatus(id, Status::Clean)),
            Status::Foreign if state.layout.missing() == 0 => ops.push(Op::Adopt(id)),
            Status::Foreign => return Ok(None),
            _ => {}
        }
        if start.purpose == Purpose::Replica {
            let index = self.index.lock();
            if entry.usage.lock().exposed || state.ids().any(|id| index.pins_of(id).backings > 0) {
                return Ok(None);
            }
        }
        let disk = &self.disks[entry.disk];
        let opened = disk.file(entry.slot).and_then(|file| {
            check_length(&file, &state)?;
            if state.layout.missing() > 0 { file.set_len(state.layout.size) } else { Ok(()) }
        });
        if let Err(error) = opened {
            drop(state);
            self.damaged(&entry, &error);
            return Ok(None);
        }
        self.commit(&entry, &mut state, ops).map_err(|error| self.write_failed(&entry, error))?;
        let durable = state.is_durable();
        drop(state);
        self.memory.remove(id);
        let editor = Editor::new(self.clone(), entry.clone());
        // After a power cut, this record is what tells a torn write from a damaged disk.
        if durable && start.purpose == Purpose::Write {
            disk.manifest.sync().map_err(|error| self.write_failed(&entry, error))?;
        }
        Ok(Some(editor))
    }

    /// Makes a complete copy of another node's dirty version one of ours.
    pub fn adopt(self: &Arc<Self>, start: &Start) -> bool {
        let id = start.base.id;
        if self.status(id) == Some(Status::Gone) {
            self.set_status(id, ContentStatus::Dirty);
        }
        if self.status(id) == Some(Status::Foreign) {
            // Only the status changes, so those who have the file open are not disturbed.
            drop(self.edit_in_place(&Start { purpose: Purpose::Write, ..start.clone() }));
        }
        matches!(self.status(id), Some(Status::Dirty | Status::Clean))
    }

    /// Drops a version that is of no use as a base, unless this node keeps it for the cluster.
    pub fn abandon(&self, id: ContentId) {
        let Some(entry) = self.entry(id) else { return };
        self.release_if_dropped(&entry);
        let mut state = entry.state.write();
        match state.view(id) {
            Some(view) if view.is_held() => {}
            Some(_) if state.history.is_none() => self.remove(&entry, &mut state),
            Some(view) if !view.is_live() => {
                self.commit_anyway(&entry, &mut state, vec![Op::Forget(id)]);
                self.prune(&entry, &mut state, GRACE);
            }
            _ => {}
        }
    }

    /// The disk for a new file that may grow to any size: the fastest that is not mostly dirty.
    pub fn disk_to_write(&self, size: u64) -> usize {
        let index = self.index.lock();
        let ranked = self.ranked_disks(&index);
        let roomy = |disk: &&usize| index.clean_room(**disk) >= size.max(self.disks[**disk].budget.capacity() / 2);
        let largest = || ranked.iter().max_by_key(|disk| index.clean_room(**disk));
        ranked.iter().find(roomy).or_else(largest).copied().unwrap_or(0)
    }

    /// Edits a new file of `size` bytes, all absent, on the `disk_to_write`. With `as_base`, that file also stands for
    /// the clean base.
    pub fn edit_anew(self: &Arc<Self>, start: &Start, disk: usize, size: u64, as_base: bool) -> Result<Editor, Stop> {
        if self.disks.is_empty() {
            return Err(Error::NoWorkingDisk.into());
        }
        let mut room = self.make_room_to_write(disk, OVERHEAD).map_err(Stop::Short)?;
        let group = self.index.lock().group(&start.label.volume, &start.rule);
        let entry = self.new_entry(disk, group);
        let file = loop {
            let disk = &self.disks[disk];
            match disk.manifest.check_room().and_then(|()| disk.create_file(entry.slot)) {
                Ok(file) => break file,
                Err(error) if is_full(&error) => self.yield_space(entry.disk, self.write_failed(&entry, error))?,
                Err(error) => return Err(self.write_failed(&entry, error).into()),
            }
        };
        let (id, volume) = (start.base.id, start.label.volume.clone());
        let mut ops = vec![Op::Create { volume, id, status: Status::Clean, size, inherited: size }];
        let mut state = entry.state.write();
        let mut index = self.index.lock();
        if as_base && !index.ids.contains_key(&id) {
            index.ids.insert(id, entry.clone());
        } else {
            ops.push(Op::History(Box::<History>::default()));
        }
        ops.push(start.begin());
        state.change(|state| ops.iter().for_each(|op| state.apply(op.clone(), &mut Effects::default())));
        index.account(&entry, &state, None, Some(&mut room));
        ops.push(index.last_use(&entry));
        drop(index);
        let sized = if size > 0 { file.set_len(size) } else { Ok(()) };
        if let Err(error) = sized.and_then(|()| self.record(&entry, &ops)) {
            self.apply(&entry, &mut state, vec![Op::Remove], None);
            return Err(self.write_failed(&entry, error).into());
        }
        drop(state);
        Ok(Editor::new(self.clone(), entry))
    }

    /// The entries with an edit of the file.
    pub(super) fn edits_of(&self, volume: &str, ino: Ino) -> impl Iterator<Item = Arc<Entry>> {
        self.held().into_iter().filter(move |entry| {
            let history = &entry.state.peek().history;
            history.as_ref().is_some_and(|it| it.edit.is_some() && it.label.volume == volume && it.label.ino == ino)
        })
    }

    pub fn queue_to_resume(&self, volume: &str, ino: Ino) -> Arc<Queue> {
        self.queue(self.edits_of(volume, ino).next().map(|entry| entry.disk))
    }

    /// Takes up an edit that `unpublished` lists. `known` is its base, or its sealed version if the master has that.
    pub fn resume(self: &Arc<Self>, volume: &str, ino: Ino, known: ContentId) -> Result<Editor> {
        for entry in self.edits_of(volume, ino) {
            self.release_if_dropped(&entry);
            let mut state = entry.state.write();
            let Some(edit) = state.edit().cloned() else { continue };
            if !edit.attached && (edit.base.id == known || edit.sealed == Some(known)) {
                state.change(|state| state.set_attached(true));
                if edit.base.id != known {
                    self.commit_anyway(&entry, &mut state, vec![Op::Publish(known)]);
                }
                drop(state);
                return Ok(Editor::new(self.clone(), entry));
            }
        }
        Err(Error::NoSuchEdit)
    }
}
