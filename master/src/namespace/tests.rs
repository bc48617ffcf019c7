//! The namespace on rows in memory.

use std::collections::{BTreeMap, BTreeSet};

use larder_protocol::{pb::mutate_request::Change, policy::SourceSpec, units::Size};
use larder_source::Found;

use super::*;
use crate::{
    leader,
    service::wire,
    storage::{Rows, Scan, overlay},
    tests::LIMITS,
};

#[derive(Default)]
pub struct Everyone {
    pub writing: BTreeSet<Ino>,
    pub pinned: BTreeSet<Ino>,
    pub orders: Orders,
}

impl Nodes for Everyone {
    fn is_writing(&self, ino: Ino) -> bool {
        self.writing.contains(&ino)
    }

    fn is_pinned(&self, ino: Ino) -> bool {
        self.pinned.contains(&ino)
    }

    fn is_live(&self, _: &str) -> bool {
        true
    }

    fn orders(&self) -> &Orders {
        &self.orders
    }

    fn limits(&self) -> &Limits {
        &LIMITS
    }
}

impl Rows for Changes {
    fn get(&self, key: &[u8]) -> crate::storage::Result<Option<bytes::Bytes>> {
        Ok(BTreeMap::get(self, key).cloned().flatten())
    }

    fn scan(&self, from: &[u8], to: &[u8]) -> Scan<'_> {
        overlay(self, from, to, Box::new(std::iter::empty()))
    }
}

/// Counts the rows that are looked for.
struct Counted<'a>(&'a Changes, &'a Cell<u64>);

impl Rows for Counted<'_> {
    fn get(&self, key: &[u8]) -> crate::storage::Result<Option<bytes::Bytes>> {
        self.1.update(|reads| reads + 1);
        Rows::get(self.0, key)
    }

    fn scan(&self, from: &[u8], to: &[u8]) -> Scan<'_> {
        self.1.update(|reads| reads + 1);
        Box::new(self.0.scan(from, to).inspect(|_| self.1.update(|reads| reads + 1)))
    }
}

/// Stands in for the source. A marker is an object whose key ends in a slash.
pub type Bucket = BTreeMap<String, pb::Object>;

pub struct Fixture {
    pub rows: Changes,
    pub volume: Volume,
    pub nodes: Everyone,
    pub bucket: Bucket,
    pub jobs: BTreeMap<u64, Job>,
    pub statuses: Vec<(pb::ContentId, ContentStatus)>,
    pub touched: Touched,
    /// Of the last change.
    pub bytes: usize,
    pub evicted: Vec<Ino>,
    pub too_long: Vec<Ino>,
    pub reads: Cell<u64>,
    pub now: i64,
    sequence: Sequence,
}

pub fn create(parent: Ino, name: &str, mode: u32) -> Change {
    Change::Create(pb::Create { parent, name: name.into(), mode, ..Default::default() })
}

pub fn remove(parent: Ino, name: &str, directory: bool) -> Change {
    Change::Remove(pb::Remove { parent, name: name.into(), directory })
}

pub fn rename(parent: Ino, name: &str, new_parent: Ino, new_name: &str) -> Change {
    Change::Rename(pb::Rename { parent, name: name.into(), new_parent, new_name: new_name.into(), no_replace: false })
}

/// The size also names the content.
pub fn publish(inode: &pb::Inode, size: u64) -> Change {
    let (base, content) = (inode.content.as_ref().and_then(|content| content.id), Some(content_id(size)));
    let base_object = inode.content.as_ref().and_then(|content| content.object.clone());
    Change::Publish(pb::Publish {
        file: None,
        writer: None,
        ino: inode.ino,
        base,
        base_object,
        content,
        size,
        mtime: 1,
        holders: vec!["a".into()],
    })
}

pub fn content_id(size: u64) -> pb::ContentId {
    pb::ContentId { high: 0, low: size }
}

pub fn made(reply: &pb::MutateReply) -> pb::Inode {
    reply.names.iter().find_map(|name| name.entry.clone()?.inode).unwrap()
}

pub fn object(key: &str, size: u64) -> (String, pb::Object) {
    (key.into(), pb::Object { key: key.into(), size, etag: format!("{key}@{size}"), mtime: 0 })
}

pub const ROOT: Ino = 2;
pub const FILE: u32 = libc::S_IFREG | 0o644;
pub const DIR: u32 = libc::S_IFDIR | 0o755;

impl Fixture {
    /// A scratch volume if there is no bucket.
    pub fn new(bucket: Option<Bucket>) -> Self {
        // It is only asked about names.
        let spec = SourceSpec { url: "file:///nowhere".into(), ..Default::default() };
        let (source, sequence) =
            (Source::new(&spec, &Default::default()).map_err(Error::Rejected), Sequence::default());
        let spec = VolumeSpec { source: bucket.is_some().then_some(spec), ..Default::default() };
        let volume = Volume { id: "v".into(), root: sequence.next_ino(), spec, source, credentials: None };
        let (rows, nodes, jobs, statuses, touched) = Default::default();
        let mut fixture = Self {
            rows,
            volume,
            nodes,
            bucket: bucket.unwrap_or_default(),
            jobs,
            statuses,
            touched,
            evicted: Vec::new(),
            too_long: Vec::new(),
            reads: Cell::new(0),
            now: 1,
            bytes: 0,
            sequence,
        };
        fixture.change(|txn| txn.make_root());
        fixture
    }

    fn try_change<T, E>(&mut self, plan: impl FnOnce(&mut Txn) -> Result<T, E>) -> Result<T, E> {
        let rows = Counted(&self.rows, &self.reads);
        let mut txn = Txn::new(&rows, &self.volume, &self.nodes, &self.sequence, self.now);
        let (value, effects) = (plan(&mut txn)?, txn.finish());
        self.bytes = effects.changes.values().flatten().map(|value| value.len()).sum();
        for (key, value) in effects.changes {
            drop(if value.is_some() { self.rows.insert(key, value) } else { self.rows.remove(&key) });
        }
        self.nodes.orders.apply(&self.volume, effects.order);
        self.too_long.extend(effects.too_long);
        self.statuses.extend(effects.statuses.iter().map(|(news, _)| (news.content.unwrap(), news.fate())));
        for (id, job) in effects.jobs {
            self.jobs.remove(&id);
            self.jobs.extend(job.map(|job| (id, job)));
        }
        self.touched = effects.touched;
        self.evicted.extend(effects.evicted.iter().map(|file| file.ino));
        Ok(value)
    }

    pub fn change<T>(&mut self, plan: impl FnOnce(&mut Txn) -> Result<T>) -> T {
        self.try_change(plan).unwrap()
    }

    /// Imports what `plan` lacks, and gives an errno if it fails.
    pub fn serve<T, E: Into<leader::Error>>(&mut self, plan: impl Fn(&mut Txn) -> Result<T, E>) -> Result<T, i32> {
        loop {
            match self.try_change(&plan).map_err(Into::<leader::Error>::into) {
                Ok(value) => return Ok(value),
                Err(leader::Error::Namespace(Error::NeedsListing(directory))) => self.refresh(directory),
                Err(leader::Error::Namespace(Error::NeedsName(parent, name))) => {
                    let prefix = self.record(parent).dir.prefix.unwrap();
                    let found = self.listing(&prefix).remove(&name);
                    self.change(|txn| {
                        match txn.observe(parent, &name, &format!("{prefix}{name}"), found.as_ref())? {
                            Seen::Absent => txn.note_absent(parent, &name),
                            _ => Ok(()),
                        }
                    });
                }
                Err(error) => return Err(wire(error).errno),
            }
        }
    }

    pub fn mutate(&mut self, change: Change) -> Result<pb::MutateReply, i32> {
        self.serve(|txn| txn.mutate(&change))
    }

    pub fn make(&mut self, parent: Ino, name: &str, mode: u32) -> pb::Inode {
        made(&self.mutate(create(parent, name, mode)).unwrap())
    }

    pub fn record(&mut self, ino: Ino) -> InodeRecord {
        self.change(|txn| txn.record(ino))
    }

    pub fn walk(&mut self, path: &str) -> Option<pb::Inode> {
        let mut ino = ROOT;
        for name in path.split('/').filter(|name| !name.is_empty()) {
            ino = self.serve(|txn| txn.resolve(ino, name)).ok()??.ino;
        }
        Some(self.record(ino).inode)
    }

    pub fn listing(&self, prefix: &str) -> BTreeMap<String, Found> {
        let below = self.bucket.iter().filter_map(|(key, object)| Some((key.strip_prefix(prefix)?, object)));
        let found = below.filter(|(rest, _)| !rest.is_empty()).map(|(rest, object)| match rest.split_once('/') {
            Some((name, _)) => (name.to_owned(), Found::Directory { mtime: 0 }),
            None => (rest.to_owned(), Found::File(object.clone())),
        });
        found.collect()
    }

    /// Imports or refreshes a whole directory.
    pub fn refresh(&mut self, directory: Ino) {
        let Some(prefix) = self.record(directory).dir.prefix else { return };
        let listing = self.listing(&prefix);
        let known = self.change(|txn| txn.children(directory, 0, usize::MAX));
        for name in known.iter().map(|(name, _)| name).chain(listing.keys()) {
            let key = format!("{prefix}{name}");
            if let Seen::Vanished(ino) = self.change(|txn| txn.observe(directory, name, &key, listing.get(name))) {
                self.refresh(ino);
                self.change(|txn| txn.prune(directory, name, &key));
            }
        }
        self.change(|txn| txn.mark_listed(directory, 1));
    }
}

#[test]
fn changes_fail_as_posix_says() {
    let mut fs = Fixture::new(Some([object("full/x", 1), object("empty/", 0), object("file", 1)].into()));
    let (full, file) = (fs.walk("full").unwrap().ino, fs.walk("file").unwrap().ino);
    let sub = fs.make(ROOT, "dir", DIR).ino;
    let keep =
        pb::Rename { parent: ROOT, name: "dir".into(), new_parent: ROOT, new_name: "empty".into(), no_replace: true };
    for (change, errno) in [
        (remove(ROOT, "full", true), libc::ENOTEMPTY),
        (rename(ROOT, "dir", ROOT, "full"), libc::ENOTEMPTY),
        (create(full, "x", FILE), libc::EEXIST),
        (create(file, "x", FILE), libc::ENOTDIR),
        (create(99, "x", FILE), libc::ENOENT),
        (create(ROOT, "a/b", FILE), libc::EINVAL),
        (create(ROOT, "..", DIR), libc::EINVAL),
        (create(ROOT, &"n".repeat(256), FILE), libc::ENAMETOOLONG),
        (remove(ROOT, "nothing", false), libc::ENOENT),
        (remove(ROOT, "dir", false), libc::EISDIR),
        (remove(ROOT, "file", true), libc::ENOTDIR),
        (rename(ROOT, "file", ROOT, "dir"), libc::EISDIR),
        (rename(ROOT, "dir", ROOT, "file"), libc::ENOTDIR),
        (rename(ROOT, "dir", sub, "inside"), libc::EINVAL),
        (Change::Rename(keep), libc::EEXIST),
        (Change::Link(pb::HardLink { ino: file, parent: ROOT, name: "twin".into() }), libc::EPERM),
    ] {
        assert_eq!(fs.mutate(change.clone()).err(), Some(errno), "{change:?}");
    }
    fs.mutate(rename(ROOT, "dir", ROOT, "empty")).unwrap();
    fs.volume.spec.read_only = true;
    assert_eq!(fs.mutate(remove(ROOT, "file", false)).err(), Some(libc::EROFS));
}

#[test]
fn a_rename_over_a_name_keeps_its_cookie_and_reports_the_victim() {
    let mut fs = Fixture::new(None);
    let first = fs.mutate(create(ROOT, "a", FILE)).unwrap();
    let second = fs.make(ROOT, "b", FILE);
    let reply = fs.mutate(rename(ROOT, "b", ROOT, "a")).unwrap();
    assert_eq!(reply.names[0].entry.as_ref().unwrap().cookie, first.names[0].entry.as_ref().unwrap().cookie);
    assert!(made(&reply).ino == second.ino && made(&reply).revision > second.revision);
    assert_eq!(reply.names[1].entry, None);
    assert!(reply.inodes.iter().any(|inode| inode.ino == made(&first).ino && inode.nlink == 0));
}

#[test]
fn a_file_with_several_names_is_invalidated_under_each() {
    let mut fs = Fixture::new(None);
    let [one, two] = ["one", "two"].map(|name| fs.make(ROOT, name, DIR).ino);
    assert_eq!(fs.record(ROOT).inode.nlink, 4);
    let file = fs.make(one, "f", FILE);
    fs.mutate(Change::Link(pb::HardLink { ino: file.ino, parent: two, name: "g".into() })).unwrap();
    fs.mutate(publish(&file, 5)).unwrap();
    assert_eq!(fs.touched.directories, [one, two].into());
    fs.mutate(remove(one, "f", false)).unwrap();
    let left = fs.walk("two/g").unwrap();
    assert_eq!((left.nlink, left.parent, &*left.name, left.size()), (1, two, "g", 5));
    fs.mutate(remove(two, "g", false)).unwrap();
    assert_eq!(fs.statuses.last(), Some(&(content_id(5), ContentStatus::Gone)));
}

#[test]
fn the_quota_stops_growth_and_a_stale_publish_becomes_one_copy() {
    let mut fs = Fixture::new(None);
    fs.volume.spec.quota = Some(Size(100));
    let file = fs.make(ROOT, "f", FILE);
    assert_eq!(fs.mutate(publish(&file, 101)).err(), Some(libc::ENOSPC));
    for _ in 0..2 {
        assert!(!fs.mutate(publish(&file, 60)).unwrap().conflict);
        let reply = fs.mutate(publish(&file, 40)).unwrap();
        assert!(reply.conflict);
        assert_eq!((&*made(&reply).name, made(&reply).size()), ("f.conflict-00000028", 40));
    }
    assert_eq!(fs.change(|txn| txn.usage()).dirty_bytes, 100);
    let file = fs.walk("f").unwrap();
    assert_eq!(fs.mutate(publish(&file, 61)).err(), Some(libc::ENOSPC));
    fs.mutate(publish(&file, 59)).unwrap();
}

#[test]
fn attributes_have_limits_and_outlast_the_volumes_defaults() {
    let mut fs = Fixture::new(Some([object("a", 1), object("b", 1)].into()));
    let ino = fs.walk("a").unwrap().ino;
    fs.walk("b");
    let mut set = |name: &str, size: Option<usize>, flags| {
        let value = size.map(|size| vec![0; size].into());
        fs.mutate(Change::SetXattr(pb::SetXattr { ino, name: name.into(), value, flags })).err()
    };
    assert_eq!(set("user.a", None, 0), Some(libc::ENODATA));
    assert_eq!(set("user.a", Some(1), libc::XATTR_REPLACE), Some(libc::ENODATA));
    assert_eq!(set("user.a", Some(65537), 0), Some(libc::E2BIG));
    assert_eq!(set("user.a", Some(65536), 0), None);
    assert_eq!(set("user.a", Some(1), libc::XATTR_CREATE), Some(libc::EEXIST));
    assert_eq!(set("user.b", Some(65536), 0), Some(libc::ENOSPC));
    fs.mutate(Change::SetAttributes(pb::SetAttributes { ino, mode: Some(0o600), ..Default::default() })).unwrap();
    fs.volume.spec.imported.file_mode = 0o444;
    assert_eq!(["a", "b"].map(|name| fs.walk(name).unwrap().mode & 0o777), [0o600, 0o444]);
}

#[test]
fn an_import_invalidates_only_names_that_were_known_as_absent() {
    let mut fs = Fixture::new(Some(Bucket::new()));
    assert_eq!(fs.walk("asked"), None);
    for (name, invalidated) in [("other", false), ("asked", true)] {
        fs.change(|txn| txn.observe(ROOT, name, name, Some(&Found::File(object(name, 1).1))));
        assert_eq!(!fs.touched.invalidation.names.is_empty(), invalidated);
    }
}

#[test]
fn attributes_are_written_only_when_they_change() {
    let mut fs = Fixture::new(None);
    let ino = fs.make(ROOT, "f", FILE).ino;
    fs.mutate(Change::SetXattr(pb::SetXattr {
        ino,
        name: "user.a".into(),
        value: Some(vec![1; 60_000].into()),
        flags: 0,
    }))
    .unwrap();
    assert_eq!(made(&fs.mutate(rename(ROOT, "f", ROOT, "g")).unwrap()).xattrs["user.a"].len(), 60_000);
    assert!(fs.bytes < 1000);
    fs.mutate(remove(ROOT, "g", false)).unwrap();
    assert!(fs.rows.values().flatten().all(|value| value.len() < 1000));
}

#[test]
fn a_file_that_is_being_written_outlasts_its_object() {
    let mut fs = Fixture::new(Some([object("f", 1)].into()));
    let file = fs.walk("f").unwrap();
    fs.nodes.writing.insert(file.ino);
    fs.bucket.clear();
    fs.refresh(ROOT);
    fs.mutate(publish(&file, 5)).unwrap();
    let copy = made(&fs.mutate(publish(&file, 6)).unwrap());
    assert_eq!(copy.content.unwrap().object, Some(object("f", 1).1), "a conflict copy knows its base");
    assert_eq!(fs.record(copy.ino).own_object(), None);
}
