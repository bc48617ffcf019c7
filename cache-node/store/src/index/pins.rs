//! Who uses a version, and which versions go once nobody does.

use std::{collections::HashSet, sync::Arc};

use larder_protocol::{Ino, pb::ContentId};

use super::{Entry, Index};

#[derive(Clone, Copy)]
pub enum PinKind {
    Reader,
    Stream,
    Backing(Ino),
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Pins {
    pub readers: u32,
    pub streams: u32,
    pub backings: u32,
    /// The inode that the backings are for; 0 if they are for several, which happens when two have the same content.
    pub owner: Ino,
}

impl Pins {
    fn count(&mut self, kind: PinKind) -> &mut u32 {
        match kind {
            PinKind::Reader => &mut self.readers,
            PinKind::Stream => &mut self.streams,
            PinKind::Backing(_) => &mut self.backings,
        }
    }
}

impl Index {
    pub fn pins_of(&self, id: ContentId) -> Pins {
        self.pins.get(&id).copied().unwrap_or_default()
    }

    pub fn is_pinned(&self, id: ContentId) -> bool {
        self.pins.contains_key(&id)
    }

    pub fn pin(&mut self, id: ContentId, kind: PinKind) {
        let pins = self.pins.entry(id).or_default();
        if let PinKind::Backing(ino) = kind {
            pins.owner = if pins.backings == 0 || pins.owner == ino { ino } else { 0 };
        }
        *pins.count(kind) += 1;
    }

    /// Returns the entry, if its eviction has waited for this.
    pub fn unpin(&mut self, id: ContentId, kind: PinKind) -> Option<Arc<Entry>> {
        let pins = self.pins.entry(id).or_default();
        *pins.count(kind) -= 1;
        if pins.readers + pins.streams + pins.backings > 0 {
            return None;
        }
        self.pins.remove(&id);
        self.to_evict.contains(&id).then(|| self.ids.get(&id).cloned())?
    }

    /// Returns the version's entry. One that is not here is not noted.
    pub fn evict_later(&mut self, id: ContentId) -> Option<Arc<Entry>> {
        self.ids.get(&id).cloned().inspect(|_| _ = self.to_evict.insert(id))
    }

    pub fn to_evict(&self) -> &HashSet<ContentId> {
        &self.to_evict
    }
}
