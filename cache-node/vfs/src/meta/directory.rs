//! What is known of one directory's names.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Bound,
    sync::Arc,
};

use larder_protocol::Ino;

/// Cookies 1 and 2 are the dots.
const DOTS: u64 = 2;
/// What a name takes in the two maps, beside its text.
const NAME_BYTES: usize = 128;
/// What the maps take when they are nearly empty.
const BASE_BYTES: usize = 640;
/// Readers at different places in a listing each have a span.
const MAX_SPANS: usize = 64;

#[derive(Clone, Copy)]
pub enum Slot {
    Present { ino: Ino, cookie: u64 },
    Absent,
    Unknown,
}

pub struct Names {
    slots: HashMap<Arc<str>, Slot>,
    order: BTreeMap<u64, Arc<str>>,
    /// `order` has every entry after the first cookie of each, and up to the second. They don't touch.
    spans: Vec<(u64, u64)>,
    /// A name that `slots` lacks is absent.
    whole: bool,
    /// About how much memory it takes.
    pub bytes: usize,
}

impl Default for Names {
    fn default() -> Self {
        let (slots, order, spans) = Default::default();
        Self { slots, order, spans, whole: false, bytes: BASE_BYTES }
    }
}

impl Names {
    pub fn get(&self, name: &str) -> Slot {
        self.slots.get(name).copied().unwrap_or(if self.whole { Slot::Absent } else { Slot::Unknown })
    }

    pub fn set(&mut self, name: Arc<str>, slot: Slot) {
        if let Some(old) = self.slots.remove(&name) {
            self.bytes -= NAME_BYTES + name.len();
            if let Slot::Present { cookie, .. } = old {
                self.order.remove(&cookie);
            }
        }
        match slot {
            Slot::Present { cookie, .. } => drop(self.order.insert(cookie, name.clone())),
            Slot::Absent if self.whole => return,
            Slot::Absent => {}
            Slot::Unknown => self.spans.clear(),
        }
        self.bytes += NAME_BYTES + name.len();
        self.slots.insert(name, slot);
    }

    /// The cookie up to which the entries after `after` are all here.
    fn listed_from(&self, after: u64) -> Option<u64> {
        self.spans.iter().find(|(from, to)| (*from..*to).contains(&after.max(DOTS))).map(|(_, to)| *to)
    }

    /// From where to list to learn more names. None if that would tell nothing new.
    pub fn unlisted(&self) -> Option<u64> {
        (!self.whole).then(|| self.listed_from(0).unwrap_or(0))
    }

    /// The names that are known to follow a cookie, and whether they reach the end of the directory.
    pub fn after(&self, after: u64) -> Option<(impl Iterator<Item = (u64, &Arc<str>)>, bool)> {
        let to = self.listed_from(after)?;
        let known = self.order.range((Bound::Excluded(after), Bound::Included(to)));
        Some((known.map(|(cookie, name)| (*cookie, name)), to == u64::MAX))
    }

    /// Every entry after `after` and up to `last` has been set.
    pub fn note_listed(&mut self, after: u64, last: u64) {
        let (mut from, mut to) = (after.max(DOTS), last);
        self.spans.retain(|&(other_from, other_to)| {
            let apart = other_to < from || to < other_from;
            if !apart {
                (from, to) = (from.min(other_from), to.max(other_to));
            }
            apart
        });
        self.spans.truncate(MAX_SPANS - 1);
        self.spans.insert(0, (from, to));
        if (from, to) == (DOTS, u64::MAX) {
            let others = self.slots.extract_if(|_, slot| !matches!(slot, Slot::Present { .. }));
            self.bytes -= others.map(|(name, _)| NAME_BYTES + name.len()).sum::<usize>();
            self.whole = true;
        }
    }
}
