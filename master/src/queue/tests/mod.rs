//! The queue against a bucket in memory.
//!
//! Every content has a size of its own, which stands for its bytes.

mod chaos;
mod discard;
mod examples;
mod expiry;
mod model;
mod order;
mod paths;
mod rotation;
mod unfinished;

use std::collections::{BTreeMap, BTreeSet};

use larder_protocol::{
    Ino,
    pb::{self, task::Kind},
    policy::WriteMode,
};
use larder_source::Found;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::{Ended, Pass, Step, Survey};
use crate::namespace::{ContentStatus, Key, Lane, Scope, Subject, tests::*};

const SECOND: i64 = 1_000_000_000;
/// Any size above this is that of a large file.
const LARGE: u64 = 1 << 20;

/// Sizes by path. A directory's path ends in a slash.
type Tree = BTreeMap<String, u64>;

fn tree(entries: &[(&str, u64)]) -> Tree {
    entries.iter().map(|(path, size)| (path.to_string(), *size)).collect()
}

/// `LARDER_MODEL_RUNS` sets how many.
fn for_many_seeds(history: fn(u64)) {
    let runs = std::env::var("LARDER_MODEL_RUNS").map_or(40, |runs| runs.parse().unwrap());
    let failed = (0..runs).filter(|seed| std::panic::catch_unwind(|| history(*seed)).is_err());
    assert_eq!(Vec::from_iter(failed.take(5)), [0; 0], "these seeds fail");
}

struct World {
    fs: Fixture,
    /// Tasks that have reached the bucket, with the outcome that a repeat would report.
    ran: BTreeMap<u64, Ended>,
    requests: Vec<String>,
    /// Others write to the bucket too.
    shared: bool,
}

impl World {
    fn new(objects: &[(&str, u64)]) -> Self {
        let bucket = objects.iter().map(|(key, size)| object(key, *size)).collect();
        Self { fs: Fixture::new(Some(bucket)), ran: BTreeMap::new(), requests: Vec::new(), shared: false }
    }

    fn subjects(&mut self) -> Vec<Subject> {
        let lane = |lane| self.fs.change(|txn| txn.queued(lane, &Key::of(&[]), u64::MAX, usize::MAX));
        [Lane::Moves, Lane::Writes].into_iter().flat_map(lane).map(|(_, subject)| subject).collect()
    }

    fn advance(&mut self, subject: &Subject, flushing: bool) {
        let step = self.fs.change(|txn| txn.advance(subject, flushing.then(Scope::default)));
        assert!(self.fs.touched.directories.is_empty(), "planning must not be visible");
        if let Step::Listing(directory) = step {
            self.fs.refresh(directory);
        }
        let keys: Vec<_> = self.fs.jobs.values().flat_map(|job| &job.keys).collect();
        assert_eq!(keys.len(), keys.iter().collect::<BTreeSet<_>>().len(), "tasks share a key");
    }

    fn store(&mut self, id: u64, target: pb::Target, size: u64) -> Ended {
        let (key, bucket) = (target.key, &mut self.fs.bucket);
        if bucket.get(&key) != target.expected.as_ref() && !target.overwrite {
            return Ended::Conflict(bucket.get(&key).cloned().map(Found::File));
        }
        let clash = |other: &String| other.starts_with(&format!("{key}/")) || key.starts_with(&format!("{other}/"));
        assert!(self.shared || !bucket.keys().any(clash), "{key} would be both a file and a directory");
        let object = pb::Object { key: key.clone(), size, etag: id.to_string(), mtime: 0 };
        bucket.insert(key, object.clone());
        Ended::Stored(object)
    }

    /// Does what a node does, and doesn't report it yet.
    fn run(&mut self, id: u64) {
        if self.ran.contains_key(&id) || self.fs.jobs.get(&id).is_some_and(|job| job.reserved) {
            return;
        }
        self.fs.change(|txn| txn.revise(id));
        let Some(job) = self.fs.jobs.get(&id).cloned() else { return };
        let (verb, ended) = match job.task.kind.unwrap() {
            Kind::Put(put) => {
                let content = put.content.unwrap();
                assert!(!self.fs.statuses.contains(&(content.content_id(), ContentStatus::Gone)));
                ("put", self.store(id, put.target.unwrap(), content.size))
            }
            Kind::Copy(pb::CopyTask { from: Some(from), target }) => match self.fs.bucket.get(&from.key).cloned() {
                Some(there) if there == from => ("copy", self.store(id, target.unwrap(), from.size)),
                there => ("copy", Ended::Lost(there)),
            },
            Kind::Delete(pb::DeleteTask { object: Some(object) }) => {
                self.fs.bucket.retain(|_, there| *there != object);
                ("delete", Ended::Done)
            }
            Kind::MakeDirectory(key) => {
                assert!(self.shared || !self.fs.bucket.keys().any(|other| key.starts_with(&format!("{other}/"))));
                self.fs.bucket.extend([object(&key, 0)]);
                ("mkdir", Ended::Done)
            }
            Kind::RemoveDirectory(key) => {
                for (slash, _) in key.rmatch_indices('/').take(job.task.parents as usize + 1) {
                    self.fs.bucket.remove(&key[..=slash]);
                }
                ("rmdir", Ended::DoneWithParents)
            }
            kind => panic!("{kind:?}"),
        };
        self.requests.push(format!("{verb} {}", job.keys[0]));
        self.ran.insert(id, ended);
    }

    fn finish(&mut self, id: u64) {
        self.run(id);
        if let Some(ended) = self.ran.get(&id).cloned() {
            self.fs.change(|txn| txn.end(id, &ended));
        }
    }

    /// As a flush of `name` in a directory does. It runs only the tasks that this waits for.
    fn flush(&mut self, ino: Ino, name: &str) {
        let mark = self.fs.change(|txn| Ok(txn.stamp()));
        for _ in 0..1000 {
            self.plan_reserved();
            let pending = self.fs.change(|txn| Survey::new(ino, name, u64::MAX).next(txn));
            if pending.is_empty() {
                return;
            }
            for pending in pending {
                match self.fs.change(|txn| txn.advance(&pending.subject, Some(txn.scope(ino, name, mark)?))) {
                    Step::Task(id) => self.finish(id),
                    Step::Listing(directory) => self.fs.refresh(directory),
                    Step::Held => self.pause(),
                    _ => {}
                }
            }
        }
        panic!("the queue does not drain: {:?}", self.subjects());
    }

    /// Lets time pass, and does what the leader does beside planning.
    fn pause(&mut self) {
        self.fs.now += SECOND;
        for ino in std::mem::take(&mut self.fs.too_long) {
            self.fs.change(|txn| txn.shorten_path(ino));
        }
    }

    /// A whole pass of the planner, over what was changed by `until`.
    fn plan(&mut self, until: u64) {
        let reserved = self.fs.jobs.values().filter(|job| job.reserved).map(|job| job.task.id);
        let mut pass = Pass::new(until, reserved.collect());
        while !pass.is_finished() {
            for step in self.fs.change(|txn| pass.next(txn, 4)) {
                if let Step::Listing(directory) = step {
                    self.fs.refresh(directory);
                }
            }
        }
    }

    fn plan_reserved(&mut self) {
        self.plan(0);
    }

    /// The keys of the tasks that nodes may take.
    fn ready(&self) -> BTreeMap<String, u64> {
        self.fs.jobs.values().filter(|job| !job.reserved).map(|job| (job.keys[0].clone(), job.task.id)).collect()
    }

    /// With no flush. It shows `watch` each state of the bucket.
    fn drain(&mut self, watch: impl Fn(&Self)) {
        for _ in 0..1000 {
            self.pause();
            self.plan(u64::MAX);
            for id in self.ready().into_values() {
                self.finish(id);
                watch(self);
            }
            if self.fs.jobs.is_empty() && self.subjects().is_empty() {
                return self.assert_drained();
            }
        }
        panic!("the queue does not drain: {:?}", self.subjects());
    }

    fn touch(&mut self, path: &str) {
        let (parent, name) = self.parent(path).unwrap();
        self.fs.make(parent, name, FILE);
    }

    fn mkdir(&mut self, path: &str) {
        let (parent, name) = self.parent(path).unwrap();
        self.fs.make(parent, name, DIR);
    }

    /// A directory's path ends in a slash.
    fn remove(&mut self, path: &str) {
        let (parent, name) = self.parent(path.trim_end_matches('/')).unwrap();
        self.fs.mutate(remove(parent, name, path.ends_with('/'))).unwrap();
    }

    fn namespace(&mut self, directory: Ino, path: &str, tree: &mut Tree) {
        self.fs.refresh(directory);
        for (name, place) in self.fs.change(|txn| txn.children(directory, 0, usize::MAX)) {
            let inode = self.fs.record(place.ino).inode;
            let path = format!("{path}{name}{}", if inode.is_dir() { "/" } else { "" });
            tree.insert(path.clone(), inode.size());
            if inode.is_dir() {
                self.namespace(place.ino, &path, tree);
            }
        }
    }

    fn tree(&mut self) -> Tree {
        let mut tree = Tree::new();
        self.namespace(ROOT, "", &mut tree);
        tree
    }

    fn bucket(&self) -> Tree {
        let mut tree = Tree::new();
        for (key, object) in &self.fs.bucket {
            tree.extend(key.match_indices('/').map(|(at, _)| (key[..=at].to_owned(), 0)));
            tree.insert(key.clone(), object.size);
        }
        tree
    }

    fn write(&mut self, path: &str, size: u64) -> bool {
        let Some((parent, name)) = self.parent(path) else { return false };
        let _ = self.fs.mutate(create(parent, name, FILE));
        self.fs.walk(path).is_some_and(|inode| self.fs.mutate(publish(&inode, size)).is_ok())
    }

    fn parent<'a>(&mut self, path: &'a str) -> Option<(Ino, &'a str)> {
        let (parent, name) = path.rsplit_once('/').unwrap_or(("", path));
        Some((self.fs.walk(parent)?.ino, name))
    }

    fn rename(&mut self, from: &str, to: &str) -> bool {
        let (Some(from), Some(to)) = (self.parent(from), self.parent(to)) else { return false };
        self.fs.mutate(rename(from.0, from.1, to.0, to.1)).is_ok()
    }

    fn assert_drained(&mut self) {
        assert_eq!((self.subjects(), self.fs.jobs.len()), (vec![], 0));
        let claims = self.fs.change(|txn| txn.scan(&txn.keys.claims(), &txn.keys.claims().end(), 1));
        assert_eq!((claims, self.fs.change(|txn| txn.usage())), Default::default());
    }

    /// Plans, runs or reports one thing.
    fn work(&mut self, rng: &mut StdRng) {
        let (subjects, jobs) = (self.subjects(), self.fs.jobs.keys().copied().collect::<Vec<_>>());
        match (rng.random_range(0..40), subjects.choose(rng), jobs.choose(rng)) {
            (0..10, _, Some(id)) => self.run(*id),
            (10..20, _, Some(id)) => self.finish(*id),
            (20..23, ..) => self.pause(),
            (23 | 24, ..) => self.plan(u64::MAX),
            // A new leader.
            (25, ..) => self.fs.nodes.orders.forget(&self.fs.volume),
            (_, Some(subject), _) => self.advance(subject, false),
            _ => {}
        }
    }

    /// Whatever is needed of the bucket to read the file is there.
    fn assert_readable(&self, inode: &pb::Inode) {
        let content = inode.content.as_ref().unwrap();
        assert!(!content.dirty || !self.fs.statuses.iter().any(|(id, _)| *id == content.content_id()));
        let Some(object) = &content.object else { return assert!(content.dirty) };
        let replaced = self.fs.jobs.iter().any(|(id, job)| job.ino == inode.ino && self.ran.contains_key(id));
        assert!(self.fs.bucket.get(&object.key) == Some(object) || content.dirty && replaced, "{inode:?}");
    }
}
