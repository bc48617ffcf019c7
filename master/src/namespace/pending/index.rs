//! The turns of a volume by class and stamp, in the leader's memory.
//!
//! It is not stored, so it costs the log nothing, and a leader of an earlier release can't leave it out of date. Each
//! leader reads it from the queue, a slice at a time.

use std::{
    cell::{RefCell, RefMut},
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::{Bound, RangeInclusive},
};

use larder_protocol::{Ino, policy::WriteMode};

use super::{Class, Lane, Scope, Subject, Wait, is_commit};
use crate::namespace::{Claim, InodeRecord, Job, Key, Result, Txn, Volume};

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Group {
    Moves,
    Writes,
    Awaited,
    /// Uploads of markers, which can outlive their files.
    Tasks,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Entry {
    pub class: Class,
    pub group: Group,
    pub first: u64,
    /// An inode, or in `Group::Tasks` a task.
    pub id: u64,
}

/// A marker that is to be deleted: its directory's key, the stamp of its claim, and its name.
pub type Marker = (String, u64, String);

/// A version that waits for its turn in a task.
#[derive(Clone, PartialEq)]
pub struct Reservation {
    pub last: u64,
    pub parent: Ino,
    pub name: String,
}

/// What a transaction changes in the index.
pub enum Update {
    Entry(Option<Entry>, Option<Entry>),
    Marker(Option<Marker>, Option<Marker>),
    Reserve(u64, Reservation),
    Release(u64),
    /// What was there from this stamp on will not reach the source under its name. A removed file gives that name.
    Cancel(u64, Option<(Ino, String)>),
}

/// How far a walk over the changes whose turn may have come has got.
#[derive(Clone, Copy, Default)]
pub struct Cursor(Option<Entry>);

impl Cursor {
    /// Commits follow each other, so once one waits, so do the later ones, and the empty files after them.
    pub fn past_its_followers(self) -> Self {
        let past = |entry: Entry| Entry { first: u64::MAX, id: u64::MAX, ..entry };
        Self(self.0.map(|entry| if entry.class >= Class::Commit { past(entry) } else { entry }))
    }
}

#[derive(Default)]
enum Loading {
    #[default]
    Start,
    Lane(Lane, Key),
    Claims(Key),
    Done,
}

#[derive(Default)]
pub struct Index {
    loading: Loading,
    entries: BTreeSet<Entry>,
    pub markers: BTreeSet<Marker>,
    /// By task. None once the version may name something that will never be in the source.
    pub reserved: BTreeMap<u64, Option<Reservation>>,
    /// For each flush and class, the last of the entries at the start of `Group::Writes` that it does not cover.
    pub passed: HashMap<(Scope, Class), Entry>,
}

/// By volume root.
#[derive(Default)]
pub struct Orders(RefCell<HashMap<Ino, Index>>);

impl Orders {
    pub fn apply(&self, volume: &Volume, updates: Vec<Update>) {
        if !volume.keeps_order() {
            return self.forget(volume);
        }
        if let Some(index) = self.0.borrow_mut().get_mut(&volume.root) {
            updates.into_iter().for_each(|update| index.apply(update));
        }
    }

    pub fn forget(&self, volume: &Volume) {
        self.0.borrow_mut().remove(&volume.root);
    }
}

impl Index {
    fn apply(&mut self, update: Update) {
        match update {
            Update::Entry(old, new) => {
                old.into_iter().for_each(|old| _ = self.entries.remove(&old));
                let Some(new) = new else { return };
                self.entries.insert(new);
                for passed in self.passed.values_mut().filter(|it| (it.class, it.group) == (new.class, new.group)) {
                    *passed = Entry { id: 0, ..new }.min(*passed);
                }
            }
            Update::Marker(old, new) => {
                old.into_iter().for_each(|old| _ = self.markers.remove(&old));
                self.markers.extend(new);
            }
            Update::Reserve(task, reservation) => _ = self.reserved.insert(task, Some(reservation)),
            Update::Release(task) => _ = self.reserved.remove(&task),
            Update::Cancel(first, removed) => {
                let is_own =
                    |it: &Reservation| removed.as_ref().is_some_and(|at| (at.0, &at.1) == (it.parent, &it.name));
                self.reserved.values_mut().for_each(|it| _ = it.take_if(|it| it.last >= first && !is_own(it)));
            }
        }
    }

    /// Oldest first.
    pub fn range(
        &self,
        class: Class,
        group: Group,
        stamps: RangeInclusive<u64>,
        after: Option<Entry>,
    ) -> impl Iterator<Item = Entry> {
        let from = Entry { class, group, first: *stamps.start(), id: 0 };
        let to = Entry { first: *stamps.end(), id: u64::MAX, ..from };
        let from = after.filter(|after| *after >= from).map_or(Bound::Included(from), Bound::Excluded);
        self.entries.range((from, Bound::Unbounded)).copied().take_while(move |entry| *entry <= to)
    }

    fn oldest(&self, class: Class, groups: &[Group]) -> u64 {
        let heads = groups.iter().filter_map(|group| self.range(class, *group, 0..=u64::MAX, None).next());
        heads.map(|entry| entry.first).min().unwrap_or(u64::MAX)
    }
}

impl InodeRecord {
    pub fn entry(&self) -> Option<Entry> {
        let turn = self.present_turn()?;
        let group = match self.lane() {
            _ if turn.awaited => Group::Awaited,
            Lane::Moves => Group::Moves,
            Lane::Writes => Group::Writes,
        };
        Some(Entry { class: turn.class(), group, first: turn.first, id: self.inode.ino })
    }
}

impl Job {
    pub fn entry(&self) -> Option<Entry> {
        let turn = self.turn.filter(|turn| turn.class() >= Class::Commit && !turn.awaited)?;
        Some(Entry { class: turn.class(), group: Group::Tasks, first: turn.first, id: self.task.id })
    }
}

pub fn marker(key: &str, claim: &Claim) -> Option<Marker> {
    let (directory, name) = key.split_at(key.rfind('/').map_or(0, |slash| slash + 1));
    let marks = !name.is_empty() && claim.garbage.as_ref().is_some_and(|it| it.size == 0 || is_commit(name));
    marks.then(|| (directory.into(), claim.since, name.into()))
}

impl<'a> Txn<'a> {
    /// As it was before this transaction. None until it has all been read, which each call brings nearer.
    pub fn index(&self) -> Result<Option<RefMut<'a, Index>>> {
        let orders = self.nodes.orders().0.borrow_mut();
        let mut index = RefMut::map(orders, |orders| orders.entry(self.volume.root).or_default());
        if !matches!(index.loading, Loading::Done) {
            self.before().load(&mut index)?;
        }
        Ok(matches!(index.loading, Loading::Done).then_some(index))
    }

    fn load(&self, index: &mut Index) -> Result<()> {
        let mut left = self.nodes.limits().index_slice;
        while left > 0 {
            index.loading = match &index.loading {
                Loading::Start => Loading::Lane(Lane::Moves, Key::of(&[])),
                Loading::Lane(lane, from) => {
                    let places = self.queued(*lane, from, u64::MAX, left)?;
                    for (_, subject) in &places {
                        if let Subject::Inode(ino) = subject {
                            index.entries.extend(self.find_record(*ino)?.and_then(|node| node.entry()));
                        }
                    }
                    left -= places.len();
                    match (places.last(), lane) {
                        (Some((last, _)), _) => Loading::Lane(*lane, Key::after(last)),
                        (None, Lane::Moves) => Loading::Lane(Lane::Writes, Key::of(&[])),
                        (None, Lane::Writes) => Loading::Claims(self.keys.claims()),
                    }
                }
                Loading::Claims(from) => {
                    let rows = self.scan_as::<Claim>(from, &self.keys.claims().end(), left)?;
                    for (key, claim) in &rows {
                        index.markers.extend(marker(&self.keys.claims().text_in(key), claim));
                        let job = if claim.task == 0 { None } else { self.job(claim.task)? };
                        index.entries.extend(job.and_then(|job| job.entry()));
                    }
                    left -= rows.len();
                    rows.last().map_or(Loading::Done, |(last, _)| Loading::Claims(Key::after(last)))
                }
                Loading::Done => break,
            };
        }
        Ok(())
    }

    /// Reads some more of the index, and says whether that was all.
    pub fn load_order(&self) -> Result<bool> {
        Ok(!self.volume.keeps_order() || self.index()?.is_some())
    }

    pub fn reindex_turn(&mut self, old: Option<&InodeRecord>, new: Option<&InodeRecord>) {
        if self.volume.keeps_order() {
            self.reindex_entry(old.and_then(InodeRecord::entry), new.and_then(InodeRecord::entry));
        }
    }

    pub fn reindex_job(&mut self, old: Option<&Job>, new: Option<&Job>) {
        self.reindex_entry(old.and_then(Job::entry), new.and_then(Job::entry));
        if let Some(old) = old.filter(|old| old.reserved && !new.is_some_and(|new| new.reserved)) {
            self.effects.order.push(Update::Release(old.task.id));
        }
    }

    fn reindex_entry(&mut self, old: Option<Entry>, new: Option<Entry>) {
        self.effects.order.extend((old != new).then_some(Update::Entry(old, new)));
    }

    pub fn reindex_marker(&mut self, key: &str, old: &Claim, new: &Claim) {
        let (old, new) = (marker(key, old), marker(key, new));
        self.effects.order.extend((old != new).then_some(Update::Marker(old, new)));
    }

    /// Those that move without a flush.
    pub fn moving_groups(&self) -> &'static [Group] {
        if self.volume.spec.write_mode == WriteMode::Cache { &[Group::Moves] } else { &[Group::Moves, Group::Writes] }
    }

    /// Whether an upload was finished before this place in the queue was taken. Then so it was before every later place,
    /// and `may_go` knows all of those that need not wait.
    pub fn is_past_the_oldest_upload(&self, place: &Key) -> Result<bool> {
        let stamp = self.lane_start(Lane::Moves).number_in(place);
        let is_past =
            |index: &Index| Class::ALL.iter().any(|class| index.oldest(*class, self.moving_groups()) <= stamp);
        Ok(self.volume.keeps_order() && self.index()?.is_some_and(|index| is_past(&index)))
    }

    /// Up to `limit` uploads of one class, finished by `until`, that no lower class is sure to hold back.
    pub fn may_go(&self, cursor: Cursor, until: u64, limit: usize) -> Result<Vec<(Cursor, Subject)>> {
        let index = if self.volume.keeps_order() { self.index()? } else { None };
        let Some(index) = index else { return Ok(Vec::new()) };
        let (groups, mut found) = (self.moving_groups(), Vec::new());
        for class in Class::ALL {
            let lower = Class::ALL.into_iter().filter(|lower| class.waits_for(*lower) == Some(Wait::Always));
            let free = lower.map(|lower| index.oldest(lower, groups).saturating_sub(1)).fold(until, u64::min);
            for group in groups {
                if found.is_empty() {
                    found.extend(index.range(class, *group, 0..=free, cursor.0).take(limit));
                }
            }
        }
        Ok(found.into_iter().map(|entry| (Cursor(Some(entry)), Subject::Inode(entry.id))).collect())
    }
}
