//! What is known of one file in the store, and the steps that change it. No I/O.
//!
//! A plain entry is one evictable version. An entry with a history is changed in place: its layout describes the live
//! file, and each version that is still wanted keeps the blocks that were changed while it was the newest. A version's
//! block is thus the first one kept by it or by a later version, or else the live one.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use larder_protocol::{
    Ino,
    pb::{ContentId, Object},
};
use serde::{Deserialize, Serialize};

use super::{BLOCK, Block, Class, Layout, Page};

/// Says whose data an entry is, when no master can.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Label {
    pub cluster: String,
    pub volume: String,
    pub ino: Ino,
    pub path: String,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Status {
    /// The source has it.
    #[default]
    Clean,
    /// Cached from the nodes that keep it. Its absent blocks may not be in the source.
    Foreign,
    Dirty,
    /// It was dirty, and has been overwritten or deleted.
    Gone,
}

#[derive(Debug, Default)]
pub struct State {
    pub layout: Layout,
    /// Of a plain entry.
    pub id: ContentId,
    pub status: Status,
    /// Its bytes may have been lost in a power cut, and have not been checked since.
    pub suspect: bool,
    pub removed: bool,
    pub history: Option<Box<History>>,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct History {
    pub label: Label,
    /// Oldest first.
    pub versions: Vec<Version>,
    pub edit: Option<Edit>,
    /// The live file differs from the newest version.
    pub moved: bool,
    /// Blocks changed since the last seal. The manifest does not know their lengths and checksums.
    pub touched: BTreeSet<u64>,
    /// It has been synced. From then on every seal is, so that a later write can't cost the bytes that were.
    pub durable: bool,
    /// An upload will make it clean without being asked to.
    pub uploads: bool,
    pub undo_charge: u64,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Version {
    pub id: ContentId,
    pub size: u64,
    pub inherited: u64,
    pub status: Status,
    /// The smallest that the file was between this version and the next.
    pub floor: u64,
    pub undo: BTreeMap<u64, Saved>,
    /// When it got its status.
    #[serde(skip, default = "Instant::now")]
    pub since: Instant,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Saved {
    Absent,
    /// Overwritten without a copy.
    Lost,
    /// At this place in the undo file.
    Kept(Block, u32),
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Edit {
    /// What the master has, as far as we know.
    pub base: Base,
    /// The last version sealed, until it is published.
    pub sealed: Option<ContentId>,
    /// The file may have changed without our knowledge.
    pub untracked: bool,
    /// It is a copy of another node's work, and is never resumed.
    pub replica: bool,
    #[serde(skip)]
    pub attached: bool,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Base {
    pub id: ContentId,
    pub size: u64,
    pub dirty: bool,
    pub object: Option<Object>,
}

/// One step, as the manifest records it. Variants are stored by position: add new ones at the end.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Op {
    /// Replaces whatever was known.
    Create {
        volume: String,
        id: ContentId,
        status: Status,
        size: u64,
        inherited: u64,
    },
    Used {
        at: u64,
        class: Class,
        rule: String,
    },
    Remove,
    Set(Vec<(u64, Block)>),
    Punch(Vec<u64>),
    Suspect(bool),
    History(Box<History>),
    Begin {
        label: Label,
        edit: Edit,
        uploads: bool,
    },
    /// The version is ours to keep, and any of its blocks may be missing from the source.
    Adopt(ContentId),
    Keep(u64, Block, u32),
    Touch(Vec<u64>),
    Resize(u64),
    Untracked(bool),
    Seal(ContentId),
    Durable,
    Publish(ContentId),
    End,
    SetStatus(ContentId, Status),
    Forget(ContentId),
    /// Back to a plain entry.
    Collapse,
    Relabel(String),
    /// These blocks have their checksums in the checksum file.
    Stored(Vec<Page>),
}

/// What steps leave for the caller to do.
#[derive(Debug, Default)]
pub struct Effects {
    pub added: Vec<ContentId>,
    pub dropped: Vec<ContentId>,
    /// Places in the undo file.
    pub freed: Vec<u32>,
    /// Places in the checksum file.
    pub pages: Vec<u32>,
}

impl History {
    pub fn position(&self, id: ContentId) -> Option<usize> {
        self.versions.iter().rposition(|version| version.id == id)
    }

    pub fn is_untracked(&self) -> bool {
        self.edit.as_ref().is_some_and(|edit| edit.untracked)
    }

    /// It has writes of this node's that the master may not know of.
    pub fn is_unpublished(&self) -> bool {
        self.edit.as_ref().is_some_and(|edit| !edit.replica && (self.moved || edit.untracked || edit.sealed.is_some()))
    }

    /// Only the first record of a block counts.
    fn save(&mut self, index: u64, saved: Saved) {
        if let Some(newest) = self.versions.last_mut() {
            newest.undo.entry(index).or_insert(saved);
        }
    }

    fn forget(&mut self, id: ContentId, effects: &mut Effects) {
        let Some(at) = self.position(id) else { return };
        let version = self.versions.remove(at);
        self.moved |= at == self.versions.len();
        effects.dropped.push(id);
        let mut older = at.checked_sub(1).map(|at| &mut self.versions[at]);
        for (index, saved) in version.undo {
            if let Some(older) = older.as_mut().filter(|older| !older.undo.contains_key(&index)) {
                older.undo.insert(index, saved);
            } else if let Saved::Kept(block, place) = saved {
                self.undo_charge -= block.charge();
                effects.freed.push(place);
            }
        }
        if let Some(older) = older {
            older.floor = older.floor.min(version.floor);
        }
    }
}

impl State {
    pub fn ids(&self) -> impl Iterator<Item = ContentId> + '_ {
        let versions = self.history.iter().flat_map(|history| &history.versions).map(|version| version.id);
        self.history.is_none().then_some(self.id).into_iter().chain(versions)
    }

    pub fn undo_places(&self) -> impl Iterator<Item = u32> + '_ {
        let versions = self.history.iter().flat_map(|history| &history.versions);
        versions.flat_map(|version| version.undo.values()).filter_map(Saved::place)
    }

    pub fn edit(&self) -> Option<&Edit> {
        self.history.as_ref()?.edit.as_ref()
    }

    pub fn is_untracked(&self) -> bool {
        self.edit().is_some_and(|edit| edit.untracked)
    }

    pub fn is_durable(&self) -> bool {
        self.history.as_ref().is_some_and(|history| history.durable)
    }

    pub fn set_attached(&mut self, attached: bool) {
        self.history.iter_mut().flat_map(|history| &mut history.edit).for_each(|edit| edit.attached = attached);
    }

    /// The steps that make this state from nothing.
    pub fn snapshot(&self, volume: &str) -> Vec<Op> {
        let (size, inherited) = (self.layout.size, self.layout.inherited());
        let mut ops = vec![
            Op::Create { volume: volume.to_owned(), id: self.id, status: self.status, size, inherited },
            Op::Set(self.layout.inline().collect()),
        ];
        ops.extend((!self.layout.pages().is_empty()).then(|| Op::Stored(self.layout.pages().to_vec())));
        ops.extend(self.suspect.then_some(Op::Suspect(true)));
        ops.extend(self.history.clone().map(Op::History));
        ops
    }

    pub fn apply(&mut self, op: Op, effects: &mut Effects) {
        match op {
            Op::Create { id, status, size, inherited, .. } => {
                *self = Self { layout: Layout::new(size, inherited), id, status, ..Self::default() };
            }
            Op::Used { .. } => {}
            Op::Remove => {
                effects.dropped.extend(self.ids());
                effects.freed.extend(self.undo_places());
                effects.pages.extend(self.layout.pages().iter().map(|page| page.place));
                *self = Self { removed: true, ..Self::default() };
            }
            Op::Set(blocks) => blocks.into_iter().for_each(|(index, block)| self.layout.set(index, Some(block))),
            Op::Stored(pages) => self.layout.store(&pages),
            Op::Punch(indices) => {
                self.layout.set_inherited(self.layout.size);
                indices.into_iter().for_each(|index| self.layout.set(index, None));
            }
            Op::Suspect(suspect) => self.suspect = suspect,
            Op::History(history) => self.history = Some(history),
            Op::Begin { label, edit, uploads } => {
                let plain =
                    || History { versions: vec![version(self.id, self.status, &self.layout)], ..<_>::default() };
                let history = self.history.get_or_insert_with(|| Box::new(plain()));
                (history.label, history.edit, history.uploads) = (label, Some(edit), uploads);
            }
            Op::Collapse => {
                if let Some(only) = self.history.take().and_then(|mut history| history.versions.pop()) {
                    (self.id, self.status) = (only.id, only.status);
                    effects.freed.extend(only.undo.values().filter_map(Saved::place));
                }
            }
            Op::SetStatus(_, status) if self.history.is_none() => self.status = status,
            op => {
                if let Some(history) = &mut self.history {
                    apply_to_history(op, history, &mut self.layout, effects);
                }
            }
        }
    }
}

impl Saved {
    pub fn place(&self) -> Option<u32> {
        if let Self::Kept(_, place) = self { Some(*place) } else { None }
    }
}

fn version(id: ContentId, status: Status, layout: &Layout) -> Version {
    let (size, inherited) = (layout.size, layout.inherited());
    Version { id, size, inherited, status, floor: size, undo: BTreeMap::new(), since: Instant::now() }
}

fn apply_to_history(op: Op, history: &mut History, layout: &mut Layout, effects: &mut Effects) {
    match op {
        Op::Adopt(id) => {
            layout.own_all();
            apply_to_history(Op::SetStatus(id, Status::Dirty), history, layout, effects);
        }
        Op::Keep(index, block, place) => {
            if let Some(newest) = history.versions.last_mut().filter(|newest| !newest.undo.contains_key(&index)) {
                newest.undo.insert(index, Saved::Kept(block, place));
                history.undo_charge += block.charge();
            }
        }
        Op::Touch(indices) => {
            history.moved = true;
            for index in indices {
                history.save(index, layout.get(index).map_or(Saved::Absent, |_| Saved::Lost));
                history.touched.insert(index);
            }
        }
        Op::Resize(size) => {
            let cut: Vec<_> = layout.from(size.div_ceil(BLOCK)).collect();
            for (index, _) in cut {
                history.save(index, Saved::Lost);
                layout.set(index, None);
            }
            history.touched.split_off(&size.div_ceil(BLOCK));
            if size < layout.inherited() {
                // From now on a fill of this block is cut short, which older versions must not see.
                if layout.lacks(size / BLOCK) {
                    history.save(size / BLOCK, Saved::Absent);
                }
                layout.set_inherited(size);
            }
            layout.size = size;
            if let Some(newest) = history.versions.last_mut() {
                newest.floor = newest.floor.min(size);
            }
        }
        Op::Untracked(untracked) => history.edit.iter_mut().for_each(|edit| edit.untracked = untracked),
        Op::Seal(id) => {
            history.versions.push(version(id, Status::Dirty, layout));
            history.edit.iter_mut().for_each(|edit| edit.sealed = Some(id));
            history.moved = false;
            history.touched.clear();
            effects.added.push(id);
        }
        Op::Durable => history.durable = true,
        Op::Publish(id) => {
            if let (Some(at), Some(edit)) = (history.position(id), &mut history.edit) {
                (edit.base.id, edit.base.size, edit.base.dirty) = (id, history.versions[at].size, true);
                edit.sealed.take_if(|sealed| *sealed == id);
            }
        }
        Op::End => history.moved |= history.edit.take().is_some_and(|edit| edit.untracked),
        Op::SetStatus(id, status) => {
            if let Some(at) = history.position(id) {
                (history.versions[at].status, history.versions[at].since) = (status, Instant::now());
            }
        }
        Op::Forget(id) => history.forget(id, effects),
        Op::Relabel(path) => history.label.path = path,
        _ => {}
    }
}
