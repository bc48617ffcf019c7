//! What a node remembers of one volume's namespace. No I/O, and no clock but the one passed in.
//!
//! An answer may be overtaken by the invalidation that outdates it. So each question takes a [`Ticket`], and its
//! answer is kept only if nothing that it mentions has been touched since.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    ops::Bound,
    sync::Arc,
    time::Duration,
};

use larder_protocol::{
    Ino,
    pb::{self, Inode},
};
use tokio::time::Instant;

const TOUCH_SLOTS: u64 = 4096;
/// Names and inodes together; about 100 MiB.
const CAPACITY: usize = 400_000;
/// Longer than any kernel timeout, so that the kernel has let go of a directory before the master is told.
const FORGET_AFTER: Duration = Duration::from_secs(600);

#[derive(Clone, Copy)]
pub struct Ticket(u64);

#[derive(Clone, Debug)]
pub struct Entry {
    pub name: Arc<str>,
    pub cookie: u64,
    pub inode: Arc<Inode>,
}

impl From<pb::Entry> for Entry {
    fn from(entry: pb::Entry) -> Self {
        Self { name: entry.name.into(), cookie: entry.cookie, inode: Arc::new(entry.inode.unwrap_or_default()) }
    }
}

enum Slot {
    Present { ino: Ino, cookie: u64 },
    Absent,
    Unknown,
}

struct Directory {
    names: HashMap<Arc<str>, Slot>,
    order: BTreeMap<u64, Arc<str>>,
    /// `order` has every entry up to this cookie.
    listed: u64,
    /// A name that `names` lacks is absent.
    whole: bool,
    misses: u32,
    used: Instant,
}

impl Directory {
    fn new(used: Instant) -> Self {
        Self { names: HashMap::new(), order: BTreeMap::new(), listed: 0, whole: false, misses: 0, used }
    }

    fn set(&mut self, name: Arc<str>, slot: Slot) {
        if let Some(Slot::Present { cookie, .. }) = self.names.remove(&name) {
            self.order.remove(&cookie);
        }
        match slot {
            Slot::Present { cookie, .. } => drop(self.order.insert(cookie, name.clone())),
            Slot::Absent if self.whole => return,
            Slot::Absent => {}
            Slot::Unknown => self.listed = 0,
        }
        self.names.insert(name, slot);
    }
}

struct Held {
    inode: Arc<Inode>,
    /// The directory through which the master invalidates it.
    through: Ino,
}

pub struct Cache {
    directories: HashMap<Ino, Directory>,
    inodes: HashMap<Ino, Held>,
    /// Directories that the master is being told to forget; it may hear that after a later question.
    leaving: HashSet<Ino>,
    clock: u64,
    touched: Vec<u64>,
}

impl Default for Cache {
    fn default() -> Self {
        let touched = vec![0; TOUCH_SLOTS as usize];
        Self { directories: HashMap::new(), inodes: HashMap::new(), leaving: HashSet::new(), clock: 0, touched }
    }
}

/// The directory whose holders hear of changes to this inode.
pub fn holder_of(inode: &Inode) -> Ino {
    if inode.parent == 0 { inode.ino } else { inode.parent }
}

impl Cache {
    pub fn ticket(&self) -> Ticket {
        Ticket(self.clock)
    }

    pub fn untouched(&self, ticket: Ticket, inodes: impl IntoIterator<Item = Ino>) -> bool {
        inodes
            .into_iter()
            .all(|ino| self.touched[(ino % TOUCH_SLOTS) as usize] <= ticket.0 && !self.leaving.contains(&ino))
    }

    pub fn is_leaving(&self, directory: Ino) -> bool {
        self.leaving.contains(&directory)
    }

    fn touch(&mut self, ino: Ino) {
        self.clock += 1;
        self.touched[(ino % TOUCH_SLOTS) as usize] = self.clock;
    }

    /// `Some(None)`: the name is known to be absent.
    pub fn lookup(&mut self, parent: Ino, name: &str, now: Instant) -> Option<Option<Arc<Inode>>> {
        let directory = self.directories.get_mut(&parent)?;
        directory.used = now;
        match directory.names.get(name) {
            Some(&Slot::Present { ino, .. }) => self.inode(ino, now).map(Some),
            Some(Slot::Absent) => Some(None),
            Some(Slot::Unknown) => None,
            None => directory.whole.then_some(None),
        }
    }

    /// Counts a miss. Now and then says from where to list, as that answers many lookups in one call.
    pub fn missed(&mut self, parent: Ino) -> Option<u64> {
        let directory = self.directories.get_mut(&parent).filter(|directory| !directory.whole)?;
        directory.misses += 1;
        (directory.misses % 32 == 2).then_some(directory.listed)
    }

    pub fn inode(&mut self, ino: Ino, now: Instant) -> Option<Arc<Inode>> {
        let held = self.inodes.get(&ino)?;
        self.directories.get_mut(&held.through)?.used = now;
        Some(held.inode.clone())
    }

    /// Empty only at the end of the directory.
    pub fn page(&mut self, parent: Ino, after: u64, limit: usize, now: Instant) -> Option<Vec<Entry>> {
        let directory = self.directories.get_mut(&parent).filter(|directory| directory.listed > after)?;
        directory.used = now;
        let known = directory.order.range((Bound::Excluded(after), Bound::Included(directory.listed)));
        let entry = |(&cookie, name): (&u64, &Arc<str>)| {
            let Slot::Present { ino, .. } = directory.names.get(name)? else { return None };
            Some(Entry { name: name.clone(), cookie, inode: self.inodes.get(ino)?.inode.clone() })
        };
        let entries: Vec<_> = known.take(limit).map(entry).collect::<Option<_>>()?;
        (!entries.is_empty() || directory.listed == u64::MAX).then_some(entries)
    }

    pub fn put_inode(&mut self, inode: Arc<Inode>, through: Ino, now: Instant) {
        self.directory(through, now);
        self.inodes.insert(inode.ino, Held { inode, through });
    }

    pub fn put_name(&mut self, parent: Ino, name: &str, entry: Option<&Entry>, now: Instant) {
        let Some(entry) = entry else { return self.directory(parent, now).set(name.into(), Slot::Absent) };
        let slot = Slot::Present { ino: entry.inode.ino, cookie: entry.cookie };
        self.directory(parent, now).set(entry.name.clone(), slot);
        self.put_inode(entry.inode.clone(), parent, now);
    }

    pub fn put_page(&mut self, parent: Ino, after: u64, entries: &[Entry], end: bool, now: Instant) {
        for entry in entries {
            self.put_name(parent, &entry.name, Some(entry), now);
        }
        let directory = self.directory(parent, now);
        // Cookies 1 and 2 are the dots.
        if after > directory.listed.max(2) {
            return;
        }
        if end {
            directory.names.retain(|_, slot| matches!(slot, Slot::Present { .. }));
            (directory.listed, directory.whole) = (u64::MAX, true);
        } else if let Some(last) = entries.last() {
            directory.listed = directory.listed.max(last.cookie);
        }
    }

    pub fn drop_name(&mut self, parent: Ino, name: &str) {
        self.touch(parent);
        if let Some(directory) = self.directories.get_mut(&parent) {
            directory.set(name.into(), Slot::Unknown);
        }
    }

    pub fn drop_inode(&mut self, ino: Ino) -> Option<Arc<Inode>> {
        self.touch(ino);
        self.inodes.remove(&ino).map(|held| held.inode)
    }

    /// The directories to claim in a new session. Answers still on their way belong to the old one, and are void.
    pub fn fence(&mut self) -> Vec<Ino> {
        self.void_tickets();
        self.directories.keys().copied().collect()
    }

    fn void_tickets(&mut self) {
        self.clock += 1;
        self.touched.fill(self.clock);
        self.leaving.clear();
    }

    pub fn clear(&mut self) {
        self.void_tickets();
        self.directories.clear();
        self.inodes.clear();
    }

    /// Empties the least recently used directories while there is too much. The node stays their holder, because
    /// its kernel may still have their names.
    pub fn trim(&mut self) {
        let mut size = self.inodes.len() + self.directories.values().map(|d| d.names.len()).sum::<usize>();
        if size <= CAPACITY {
            return;
        }
        let mut by_age: Vec<_> = self.directories.iter_mut().collect();
        by_age.sort_by_key(|(_, directory)| directory.used);
        let mut emptied = HashSet::new();
        for (&ino, directory) in by_age {
            size = size.saturating_sub(2 * directory.names.len());
            *directory = Directory::new(directory.used);
            emptied.insert(ino);
            if size <= CAPACITY * 3 / 4 {
                break;
            }
        }
        self.inodes.retain(|_, held| !emptied.contains(&held.through));
    }

    /// Drops idle directories, and returns those that the master must be told of until [`Self::left`].
    pub fn leave(&mut self, now: Instant) -> Vec<Ino> {
        let idle = self.directories.extract_if(|_, directory| now - directory.used > FORGET_AFTER);
        self.leaving.extend(idle.map(|(ino, _)| ino));
        if !self.leaving.is_empty() {
            self.inodes.retain(|_, held| !self.leaving.contains(&held.through));
        }
        self.leaving.iter().copied().collect()
    }

    pub fn left(&mut self) {
        if !self.leaving.is_empty() {
            self.void_tickets();
        }
    }

    fn directory(&mut self, ino: Ino, now: Instant) -> &mut Directory {
        let directory = self.directories.entry(ino).or_insert_with(|| Directory::new(now));
        directory.used = now;
        directory
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DIR: Ino = 10;

    fn entry(name: &str, ino: Ino) -> Entry {
        Entry { name: name.into(), cookie: ino, inode: Arc::new(Inode { ino, parent: DIR, ..Inode::default() }) }
    }

    fn lookup(cache: &mut Cache, name: &str) -> Option<Option<Ino>> {
        cache.lookup(DIR, name, Instant::now()).map(|found| found.map(|inode| inode.ino))
    }

    fn page(cache: &mut Cache, after: u64) -> Option<Vec<u64>> {
        cache.page(DIR, after, 100, Instant::now()).map(|page| page.iter().map(|entry| entry.cookie).collect())
    }

    #[test]
    fn only_a_whole_listing_proves_a_name_absent() {
        let mut cache = Cache::default();
        cache.put_page(DIR, 0, &[entry("a", 11)], false, Instant::now());
        cache.put_page(DIR, 12, &[entry("c", 13)], true, Instant::now());
        assert_eq!((lookup(&mut cache, "b"), page(&mut cache, 0), page(&mut cache, 11)), (None, Some(vec![11]), None));
        cache.put_page(DIR, 11, &[entry("b", 12), entry("c", 13)], true, Instant::now());
        assert_eq!((lookup(&mut cache, "b"), lookup(&mut cache, "d")), (Some(Some(12)), Some(None)));
        assert_eq!(page(&mut cache, 13), Some(vec![]));
    }

    #[test]
    fn an_invalidated_name_is_neither_absent_nor_listed() {
        let mut cache = Cache::default();
        cache.put_page(DIR, 0, &[entry("a", 11)], true, Instant::now());
        cache.drop_name(DIR, "new");
        assert_eq!((lookup(&mut cache, "new"), lookup(&mut cache, "other")), (None, Some(None)));
        assert_eq!(page(&mut cache, 0), None);
    }

    #[test]
    fn an_answer_overtaken_by_its_invalidation_is_not_kept() {
        let mut cache = Cache::default();
        let ticket = cache.ticket();
        cache.drop_inode(11);
        assert!(!cache.untouched(ticket, [DIR, 11]));
        assert!(cache.untouched(ticket, [DIR, 12]));
        cache.fence();
        assert!(!cache.untouched(ticket, [DIR, 12]));
    }

    #[test]
    fn a_directory_is_not_cached_while_the_master_forgets_it() {
        let (mut cache, start) = (Cache::default(), Instant::now());
        cache.put_name(DIR, "a", Some(&entry("a", 11)), start);
        assert!(cache.leave(start + FORGET_AFTER).is_empty());
        assert_eq!(cache.leave(start + 2 * FORGET_AFTER), [DIR]);
        assert!(cache.inode(11, start).is_none());
        let during = cache.ticket();
        assert!(!cache.untouched(during, [DIR]));
        cache.left();
        assert!(!cache.untouched(during, [DIR]));
        assert!(cache.untouched(cache.ticket(), [DIR]));
    }
}
