//! Dirty versions: listing them, taking the master's word on them, syncing them, and describing them for a copy.

use std::{collections::BTreeSet, io::ErrorKind, sync::Arc, time::Duration};

use bytes::Bytes;
use larder_protocol::{
    disk::is_at,
    pb::{ContentId, Fate as ContentStatus},
};

use crate::cache::{GRACE, Pin};
use crate::disk::{Miss, Place};
use crate::format::{BLOCK, Base, History, Label, Op, Status, Version};
use crate::index::Entry;
use crate::{Error, Result, Store};

/// A recipe: cut the base to `cut` bytes, extend it to `size`, and replace `blocks`. Without a base, start from the
/// first `cut` bytes of the object that the file came from.
pub struct Export {
    pub id: ContentId,
    pub label: Label,
    pub uploads: bool,
    pub size: u64,
    /// With whether it is dirty.
    pub base: Option<(ContentId, bool)>,
    pub cut: u64,
    /// Indices and lengths.
    pub blocks: Vec<(u64, u32)>,
    _pin: Pin,
}

impl Store {
    /// The entries with a history.
    pub(super) fn held(&self) -> Vec<Arc<Entry>> {
        self.index.lock().disks().iter().flat_map(|counts| counts.held.values().cloned()).collect()
    }

    /// Edits that nobody has open, with their base and the version that was sealed last.
    pub fn unpublished(&self) -> Vec<(Label, Base, Option<ContentId>)> {
        let left = |entry: Arc<Entry>| {
            let (dropped, state) = (self.is_dropped(&entry), entry.state.peek());
            let history = state.history.as_ref().filter(|history| history.is_unpublished())?;
            let edit = history.edit.as_ref().filter(|edit| dropped || !edit.attached)?;
            Some((history.label.clone(), edit.base.clone(), edit.sealed))
        };
        self.held().into_iter().filter_map(left).collect()
    }

    /// Versions that the master should know of, and has given no other status.
    pub fn dirty(&self) -> Vec<(Label, ContentId, Duration)> {
        let mut all = Vec::new();
        for entry in self.held() {
            let Some(history) = &entry.state.peek().history else { continue };
            let sealed = history.edit.as_ref().and_then(|edit| edit.sealed);
            let dirty = history.versions.iter().filter(|v| v.status == Status::Dirty && Some(v.id) != sealed);
            all.extend(dirty.map(|version| (history.label.clone(), version.id, version.since.elapsed())));
        }
        all
    }

    pub fn set_status(&self, id: ContentId, status: ContentStatus) {
        let Some(entry) = self.entry(id) else { return };
        self.release_if_dropped(&entry);
        let mut state = entry.state.write();
        let Some(old) = state.view(id).map(|view| view.status) else { return };
        let new = match (old, status) {
            (Status::Dirty | Status::Gone | Status::Foreign, ContentStatus::Clean) => Status::Clean,
            (Status::Dirty, ContentStatus::Gone) => Status::Gone,
            (Status::Gone, ContentStatus::Dirty) => Status::Dirty,
            (Status::Clean | Status::Foreign, ContentStatus::Gone) => {
                drop(state);
                return self.evict(id);
            }
            _ => return,
        };
        self.commit_anyway(&entry, &mut state, vec![Op::SetStatus(id, new)]);
        self.prune(&entry, &mut state, GRACE);
    }

    /// Changes the name under which `recover` would save a version.
    pub fn relabel(&self, id: ContentId, path: String) {
        let Some(entry) = self.entry(id) else { return };
        let mut state = entry.state.write();
        if state.history.as_ref().is_some_and(|history| history.label.path != path) {
            self.commit_anyway(&entry, &mut state, vec![Op::Relabel(path)]);
        }
    }

    /// Makes a dirty version survive a power cut.
    pub fn sync(&self, id: ContentId) -> Result<()> {
        self.sync_entry(&self.entry(id).ok_or(Error::NoSuchVersion)?)
    }

    pub(super) fn sync_entry(&self, entry: &Arc<Entry>) -> Result<()> {
        let disk = &self.disks[entry.disk];
        let sync = || {
            let facts = |history: &History| (history.durable, history.undo_charge > 0);
            let Some((durable, undone)) = entry.state.read().history.as_deref().map(facts) else { return Ok(()) };
            self.restore_folder(entry.disk)?;
            let file = disk.file(entry.slot)?;
            file.sync_data()?;
            // A file that is open can be written and synced after it has been deleted.
            if !is_at(&file, &disk.path(entry.slot)) {
                return Err(ErrorKind::NotFound.into());
            }
            if undone {
                disk.undo.file().sync_data()?;
            }
            if !durable {
                disk.sync_name(entry.slot)?;
                let mut state = entry.state.write();
                if state.history.is_some() {
                    self.commit(entry, &mut state, vec![Op::Durable])?;
                }
            }
            disk.manifest.sync()
        };
        sync().map_err(|error| self.write_failed(entry, error))
    }

    /// The changes since `base` if they are known, else all that the source does not have. None unless this node holds
    /// the version: the absent blocks of a clean one need not be in the object that the receiver knows of.
    pub fn export(self: &Arc<Self>, id: ContentId, base: Option<ContentId>) -> Option<Export> {
        let pin = self.pin_bytes(id);
        let entry = self.entry(id)?;
        let state = entry.state.peek();
        let view = state.view(id).filter(|view| view.is_held())?;
        let history = state.history.as_deref()?;
        let (label, uploads, versions) = (history.label.clone(), history.uploads, &history.versions);
        let position = |id| history.position(id);
        let since = base.and_then(position).zip(position(id)).and_then(|(from, to)| versions.get(from..to));
        let since = since.filter(|since| !since.is_empty());
        let keys = |versions: &[Version]| -> BTreeSet<u64> {
            versions.iter().flat_map(|version| version.undo.keys().copied()).collect()
        };
        let candidates = match since {
            Some(since) => keys(since),
            None => keys(versions).into_iter().chain(state.layout.from(0).map(|(index, _)| index)).collect(),
        };
        let mut blocks = Vec::new();
        for index in candidates.into_iter().take_while(|index| index * BLOCK < view.size) {
            match view.place(index) {
                Place::File(block) | Place::Undo(block, _) => {
                    let inherited = index * BLOCK < view.inherited && !block.own;
                    blocks.extend((since.is_some() || !inherited).then_some((index, block.len)));
                }
                // Reading it will say that it is lost.
                Place::Lost => blocks.push((index, 1)),
                Place::Absent | Place::Zeros => {}
            }
        }
        let cut = since.map_or(view.inherited, |since| since.iter().map(|v| v.floor).fold(view.size, u64::min));
        let base = since.map(|since| (since[0].id, since[0].status != Status::Clean));
        Some(Export { id, label, uploads, size: view.size, base, cut, blocks, _pin: pin })
    }

    pub fn read_block(&self, id: ContentId, (index, len): (u64, u32)) -> Result<Bytes, Miss> {
        if len == 0 { Ok(Bytes::new()) } else { self.read(id, index * BLOCK..index * BLOCK + u64::from(len)) }
    }
}
