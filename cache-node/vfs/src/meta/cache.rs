//! What a node remembers of one volume's namespace. No I/O, and no clock but the one passed in.
//!
//! An answer may be overtaken by the invalidation that outdates it. So each question takes a [`Ticket`], and its
//! answer is kept only if nothing that it mentions has been touched since.

use std::{
    collections::{HashMap, HashSet},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use larder_protocol::{
    Ino,
    pb::{self, Inode},
};
use prost::Message;
use tokio::time::Instant;

use super::directory::{Names, Slot};

const TOUCH_SLOTS: u64 = 4096;
/// What an inode takes beside its texts, with its place in the map; and what a table of attributes adds.
const INODE_BYTES: usize = size_of::<Inode>() + 64;
const XATTR_BYTES: usize = 640;
/// Longer than any lease, so that frontends have let go of a directory before the master is told.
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

struct Directory {
    /// None while nothing of it is cached.
    names: Option<Box<Names>>,
    /// The bytes of the inodes that are held through it.
    inodes: usize,
    /// Outlasts `names`. Otherwise random reads of more files than fit would list a page for every other one.
    misses: u32,
    used: Instant,
}

impl Directory {
    fn bytes(&self) -> usize {
        self.names.as_ref().map_or(0, |names| names.bytes) + self.inodes
    }
}

struct Held {
    inode: Arc<Inode>,
    /// The directory through which the master invalidates it.
    through: Ino,
    bytes: usize,
}

impl Held {
    fn new(inode: Arc<Inode>, through: Ino) -> Self {
        let bytes = INODE_BYTES + inode.encoded_len() + if inode.xattrs.is_empty() { 0 } else { XATTR_BYTES };
        Self { inode, through, bytes }
    }
}

pub struct Cache {
    directories: HashMap<Ino, Directory>,
    inodes: HashMap<Ino, Held>,
    /// Directories that the master is being told to forget; it may hear that after a later question.
    leaving: HashSet<Ino>,
    clock: u64,
    touched: Vec<u64>,
    /// The bytes of all the caches that share a budget.
    total: Arc<AtomicUsize>,
}

impl Drop for Cache {
    fn drop(&mut self) {
        self.clear();
    }
}

/// The directory whose holders hear of changes to this inode.
pub fn holder_of(inode: &Inode) -> Ino {
    if inode.parent == 0 { inode.ino } else { inode.parent }
}

impl Cache {
    pub fn new(total: Arc<AtomicUsize>) -> Self {
        let (directories, inodes, leaving) = Default::default();
        Self { directories, inodes, leaving, clock: 0, touched: vec![0; TOUCH_SLOTS as usize], total }
    }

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
        match directory.names.as_ref()?.get(name) {
            Slot::Present { ino, .. } => self.inode(ino, now).map(Some),
            Slot::Absent => Some(None),
            Slot::Unknown => None,
        }
    }

    /// Counts a miss. Now and then says from where to list, as that answers many lookups in one call.
    pub fn missed(&mut self, parent: Ino) -> Option<u64> {
        let directory = self.directories.get_mut(&parent)?;
        directory.misses = directory.misses.wrapping_add(1);
        (directory.misses % 32 == 2).then(|| directory.names.as_ref().map_or(Some(0), |names| names.unlisted()))?
    }

    pub fn inode(&mut self, ino: Ino, now: Instant) -> Option<Arc<Inode>> {
        let held = self.inodes.get(&ino)?;
        self.directories.get_mut(&held.through)?.used = now;
        Some(held.inode.clone())
    }

    /// Empty only at the end of the directory.
    pub fn page(&mut self, parent: Ino, after: u64, limit: usize, now: Instant) -> Option<Vec<Entry>> {
        let directory = self.directories.get_mut(&parent)?;
        directory.used = now;
        let names = directory.names.as_ref()?;
        let (known, to_the_end) = names.after(after)?;
        let entry = |(cookie, name): (u64, &Arc<str>)| {
            let Slot::Present { ino, .. } = names.get(name) else { return None };
            Some(Entry { name: name.clone(), cookie, inode: self.inodes.get(&ino)?.inode.clone() })
        };
        let entries: Vec<_> = known.take(limit).map(entry).collect::<Option<_>>()?;
        (!entries.is_empty() || to_the_end).then_some(entries)
    }

    pub fn put_inode(&mut self, inode: Arc<Inode>, through: Ino, now: Instant) {
        let held = Held::new(inode, through);
        self.remove_inode(held.inode.ino);
        self.directory(through, now).inodes += held.bytes;
        self.total.fetch_add(held.bytes, Relaxed);
        self.inodes.insert(held.inode.ino, held);
    }

    fn remove_inode(&mut self, ino: Ino) -> Option<Arc<Inode>> {
        let held = self.inodes.remove(&ino)?;
        if let Some(directory) = self.directories.get_mut(&held.through) {
            directory.inodes -= held.bytes;
            self.total.fetch_sub(held.bytes, Relaxed);
        }
        Some(held.inode)
    }

    pub fn put_name(&mut self, parent: Ino, name: &str, entry: Option<&Entry>, now: Instant) {
        self.directory(parent, now);
        let Some(entry) = entry else { return self.change(parent, |names| names.set(name.into(), Slot::Absent)) };
        let slot = Slot::Present { ino: entry.inode.ino, cookie: entry.cookie };
        self.change(parent, |names| names.set(entry.name.clone(), slot));
        self.put_inode(entry.inode.clone(), parent, now);
    }

    pub fn put_page(&mut self, parent: Ino, after: u64, entries: &[Entry], end: bool, now: Instant) {
        for entry in entries {
            self.put_name(parent, &entry.name, Some(entry), now);
        }
        self.directory(parent, now);
        if let Some(last) = if end { Some(u64::MAX) } else { entries.last().map(|last| last.cookie) } {
            self.change(parent, |names| names.note_listed(after, last));
        }
    }

    pub fn drop_name(&mut self, parent: Ino, name: &str) {
        self.touch(parent);
        self.change(parent, |names| names.set(name.into(), Slot::Unknown));
    }

    pub fn drop_inode(&mut self, ino: Ino) -> Option<Arc<Inode>> {
        self.touch(ino);
        self.remove_inode(ino)
    }

    /// Changes the names of a directory that is held, and counts the bytes.
    fn change(&mut self, directory: Ino, change: impl FnOnce(&mut Names)) {
        let Some(directory) = self.directories.get_mut(&directory) else { return };
        let before = directory.bytes();
        change(directory.names.get_or_insert_default());
        self.total.fetch_add(directory.bytes().wrapping_sub(before), Relaxed);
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
        self.total.fetch_sub(self.directories.values().map(Directory::bytes).sum(), Relaxed);
        (self.directories, self.inodes) = Default::default();
    }

    /// The directories that take memory, with their last use and their bytes.
    pub fn weights(&self) -> impl Iterator<Item = (Instant, Ino, usize)> {
        let all = self.directories.iter().map(|(ino, directory)| (directory.used, *ino, directory.bytes()));
        all.filter(|(.., bytes)| *bytes > 0)
    }

    /// Drops what is cached of directories. The node stays their holder, because its frontends may still have their names.
    pub fn empty(&mut self, directories: &[Ino]) {
        for ino in directories {
            if let Some(directory) = self.directories.get_mut(ino) {
                self.total.fetch_sub(directory.bytes(), Relaxed);
                (directory.names, directory.inodes) = (None, 0);
            }
        }
        let emptied: HashSet<_> = directories.iter().collect();
        self.inodes.retain(|_, held| !emptied.contains(&held.through));
        self.inodes.shrink_to(self.inodes.len() * 3 / 2);
    }

    /// Drops idle directories, and returns those that the master must be told of until [`Self::left`].
    pub fn leave(&mut self, now: Instant) -> Vec<Ino> {
        let idle = self.directories.iter().filter(|(_, directory)| now - directory.used > FORGET_AFTER);
        self.leaving.extend(idle.map(|(ino, _)| *ino));
        let leaving = Vec::from_iter(self.leaving.iter().copied());
        if !leaving.is_empty() {
            self.empty(&leaving);
            self.directories.retain(|ino, _| !self.leaving.contains(ino));
            self.directories.shrink_to(self.directories.len() * 2);
        }
        leaving
    }

    pub fn left(&mut self) {
        if !self.leaving.is_empty() {
            self.void_tickets();
        }
    }

    fn directory(&mut self, ino: Ino, now: Instant) -> &mut Directory {
        let directory =
            self.directories.entry(ino).or_insert(Directory { names: None, inodes: 0, misses: 0, used: now });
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
        let mut cache = Cache::new(Arc::default());
        cache.put_page(DIR, 0, &[entry("a", 11)], false, Instant::now());
        cache.put_page(DIR, 12, &[entry("c", 13)], true, Instant::now());
        assert_eq!((lookup(&mut cache, "b"), page(&mut cache, 0), page(&mut cache, 11)), (None, Some(vec![11]), None));
        cache.put_page(DIR, 11, &[entry("b", 12), entry("c", 13)], true, Instant::now());
        assert_eq!((lookup(&mut cache, "b"), lookup(&mut cache, "d")), (Some(Some(12)), Some(None)));
        assert_eq!(page(&mut cache, 13), Some(vec![]));
    }

    #[test]
    fn a_listing_goes_on_from_the_cache_after_its_start_was_dropped() {
        let mut cache = Cache::new(Arc::default());
        cache.put_page(DIR, 0, &[entry("a", 11)], false, Instant::now());
        cache.empty(&[DIR]);
        assert_eq!(cache.total.load(Relaxed), 0);
        cache.put_page(DIR, 11, &[entry("b", 12), entry("c", 13)], true, Instant::now());
        assert_eq!([0, 12, 13].map(|after| page(&mut cache, after)), [None, Some(vec![13]), Some(vec![])]);
        assert_eq!(lookup(&mut cache, "a"), None);
        cache.put_page(DIR, 0, &[entry("a", 11)], false, Instant::now());
        assert_eq!((page(&mut cache, 0), lookup(&mut cache, "d")), (Some(vec![11, 12, 13]), Some(None)));
    }

    #[test]
    fn a_directory_that_keeps_being_emptied_is_listed_no_more_often_for_that() {
        let mut cache = Cache::new(Arc::default());
        let listings = (0..64).filter(|round| {
            if round % 3 == 0 {
                cache.empty(&[DIR]);
            }
            cache.put_name(DIR, "a", Some(&entry("a", 11)), Instant::now());
            cache.missed(DIR).is_some()
        });
        assert_eq!(listings.count(), 2);
    }

    #[test]
    fn an_invalidated_name_is_neither_absent_nor_listed() {
        let mut cache = Cache::new(Arc::default());
        cache.put_page(DIR, 0, &[entry("a", 11)], true, Instant::now());
        cache.drop_name(DIR, "new");
        assert_eq!((lookup(&mut cache, "new"), lookup(&mut cache, "other")), (None, Some(None)));
        assert_eq!(page(&mut cache, 0), None);
    }

    #[test]
    fn an_answer_overtaken_by_its_invalidation_is_not_kept() {
        let mut cache = Cache::new(Arc::default());
        let ticket = cache.ticket();
        cache.drop_inode(11);
        assert!(!cache.untouched(ticket, [DIR, 11]));
        assert!(cache.untouched(ticket, [DIR, 12]));
        cache.fence();
        assert!(!cache.untouched(ticket, [DIR, 12]));
    }

    #[test]
    fn a_directory_is_not_cached_while_the_master_forgets_it() {
        let (mut cache, start) = (Cache::new(Arc::default()), Instant::now());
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
