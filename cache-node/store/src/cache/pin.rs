//! Keeping a version while it is in use, and handing whole files to the kernel.

use std::{
    fs::File,
    io,
    sync::{Arc, Weak},
};

use larder_protocol::{Ino, pb::ContentId};

use crate::Store;
use crate::disk::{Queue, check_length};
use crate::format::{BLOCK, Class};
use crate::index::{Entry, Index, PinKind};

/// A file that is no longer than this is checked on the spot after a power cut.
const QUICK_CHECK: u64 = 8 * BLOCK;

/// While it lives, the version is neither forgotten nor, once complete, evicted. It need not be here yet.
pub struct Pin {
    store: Weak<Store>,
    id: ContentId,
    kind: PinKind,
}

/// A whole file for FUSE passthrough. While any clone lives it is neither punched, moved nor evicted.
#[derive(Clone)]
pub struct Backing {
    pin: Arc<Pin>,
    entry: Arc<Entry>,
}

impl Drop for Pin {
    fn drop(&mut self) {
        let Some(store) = self.store.upgrade() else { return };
        let to_evict = store.index.lock().unpin(self.id, self.kind);
        to_evict.inspect(|entry| store.try_remove_if_unused(entry));
    }
}

impl Backing {
    pub fn open(&self) -> io::Result<File> {
        let store = self.pin.store.upgrade().ok_or(io::ErrorKind::NotFound)?;
        let disk = &store.disks[self.entry.disk];
        // The kernel opens it again with the flags of each application.
        let file = File::open(disk.path(self.entry.slot));
        let checked = file.and_then(|file| check_length(&file, &self.entry.state.read()).map(|()| file));
        checked.inspect_err(|error| store.damaged(&self.entry, error))
    }

    pub fn queue(&self) -> Option<Arc<Queue>> {
        Some(self.pin.store.upgrade()?.queue(Some(self.entry.disk)))
    }
}

impl Store {
    pub fn pin(self: &Arc<Self>, id: ContentId) -> Pin {
        self.pin_as(id, PinKind::Reader)
    }

    /// Also keeps the version's blocks when the file is changed, even if it is no longer dirty.
    pub fn pin_bytes(self: &Arc<Self>, id: ContentId) -> Pin {
        self.pin_as(id, PinKind::Stream)
    }

    fn pin_as(self: &Arc<Self>, id: ContentId, kind: PinKind) -> Pin {
        self.index.lock().pin(id, kind);
        Pin { store: Arc::downgrade(self), id, kind }
    }

    pub fn backing(self: &Arc<Self>, id: ContentId, ino: Ino) -> Option<Backing> {
        // Pinned first, so that what is checked below stays true.
        let pin = self.pin_as(id, PinKind::Backing(ino));
        let entry = self.entry(id)?;
        self.release_if_dropped(&entry);
        let (size, plain, suspect) = {
            let state = entry.state.read();
            state.view(id).filter(|view| view.is_live() && state.edit().is_none() && state.layout.missing() == 0)?;
            (state.layout.size, state.history.is_none(), state.suspect)
        };
        if suspect && size > QUICK_CHECK {
            self.disks[entry.disk].add_to_backlog(id);
            return None;
        }
        if suspect && !self.verify(&entry) {
            return None;
        }
        let mut index = self.index.lock();
        self.touch_entry(&mut index, &entry, id, None);
        let for_memory = plain && self.memory.suits(size) && !index.group_of(&entry).rule.force_disk;
        let is_first = index.pins_of(id).backings == 1;
        if for_memory && is_first && (self.memory.get(id).is_some() || self.memory.has_room(size)) {
            entry.usage.lock().announced = true;
            drop(index);
            return None;
        }
        entry.usage.lock().exposed = true;
        Some(Backing { pin: Arc::new(pin), entry })
    }

    pub fn backing_anyway(self: &Arc<Self>, id: ContentId, ino: Ino) -> Option<Backing> {
        let pin = Arc::new(self.pin_as(id, PinKind::Backing(ino)));
        Some(Backing { pin, entry: self.entry(id)? })
    }

    /// Counts a use by a reader under `rule`, unless `backing` has just counted it.
    pub fn touch(&self, id: ContentId, volume: &str, rule: &str) {
        let mut index = self.index.lock();
        let Some(entry) = index.ids.get(&id).cloned() else { return self.memory.touch(id, true) };
        let group = index.group(volume, rule);
        let announced = std::mem::take(&mut entry.usage.lock().announced);
        if !announced || entry.usage.lock().group != group {
            self.touch_entry(&mut index, &entry, id, Some(group));
        }
    }

    /// As `touch`, but only if the version is under another rule.
    pub fn regroup(&self, id: ContentId, volume: &str, rule: &str) {
        let mut index = self.index.lock();
        let Some(entry) = index.ids.get(&id).cloned() else { return };
        let group = index.group(volume, rule);
        if entry.usage.lock().group != group {
            self.touch_entry(&mut index, &entry, id, Some(group));
        }
    }

    fn touch_entry(&self, index: &mut Index, entry: &Arc<Entry>, id: ContentId, group: Option<u32>) {
        let group = group.unwrap_or_else(|| entry.usage.lock().group);
        let again = !entry.usage.lock().unread;
        index.touch(entry, group);
        self.memory.touch(id, again);
        if again && self.disks[entry.disk].medium != self.disks[0].medium {
            let (size, used) = (entry.usage.lock().charge, index.clock.tick());
            let fast = self.fastest_disk(index);
            if index.policy(fast).judge(id.low, size, used) != Class::Trial {
                self.disks[entry.disk].add_to_backlog(id);
            }
        }
    }
}
