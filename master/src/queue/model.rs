//! The queue against a bucket in memory: random changes, and tasks in random order, must leave the two equal.
//!
//! Every content has a size of its own, which stands for its bytes.

use std::collections::{BTreeMap, BTreeSet};

use larder_protocol::{
    Ino,
    pb::{self, Fate, task::Kind},
    policy::WriteMode,
};
use larder_source::Found;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::{Ended, Lane, Step, Subject, Survey};
use crate::namespace::{keys::Key, tests::*};

/// Sizes by path. A directory's path ends in a slash.
type Tree = BTreeMap<String, u64>;

struct World {
    fs: Fixture,
    /// Tasks that have reached the bucket, with the outcome that a repeat would report.
    ran: BTreeMap<u64, Ended>,
    requests: Vec<String>,
}

impl World {
    fn new(objects: &[(&str, u64)]) -> Self {
        let bucket = objects.iter().map(|(key, size)| object(key, *size)).collect();
        Self { fs: Fixture::new(Some(bucket)), ran: BTreeMap::new(), requests: Vec::new() }
    }

    fn subjects(&mut self) -> Vec<Subject> {
        let lane = |lane| self.fs.change(|txn| txn.queued(lane, &Key::of(&[]), u64::MAX, usize::MAX));
        [Lane::Moves, Lane::Writes].into_iter().flat_map(lane).map(|(_, subject)| subject).collect()
    }

    fn advance(&mut self, subject: &Subject, flushing: bool) {
        let step = self.fs.change(|txn| txn.advance(subject, flushing));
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
        assert!(!bucket.keys().any(clash), "{key} would be both a file and a directory");
        let object = pb::Object { key: key.clone(), size, etag: id.to_string(), mtime: 0 };
        bucket.insert(key, object.clone());
        Ended::Stored(object)
    }

    /// Does what a node does, and doesn't report it yet.
    fn run(&mut self, id: u64) {
        if self.ran.contains_key(&id) {
            return;
        }
        self.fs.change(|txn| txn.revise(id));
        let Some(job) = self.fs.jobs.get(&id).cloned() else { return };
        let (verb, ended) = match job.task.kind.unwrap() {
            Kind::Put(put) => {
                let content = put.content.unwrap();
                assert!(!self.fs.settled.contains(&(content.content_id(), Fate::Gone)));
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
                assert!(!self.fs.bucket.keys().any(|other| key.starts_with(&format!("{other}/"))));
                self.fs.bucket.extend([object(&key, 0)]);
                ("mkdir", Ended::Done)
            }
            Kind::RemoveDirectory(key) => {
                self.fs.bucket.remove(&key);
                ("rmdir", Ended::Done)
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
        for _ in 0..1000 {
            let pending = self.fs.change(|txn| Survey::new(ino, name, u64::MAX).next(txn));
            if pending.is_empty() {
                return;
            }
            for pending in pending {
                match self.fs.change(|txn| txn.advance(&pending.subject, true)) {
                    Step::Task(id) => self.finish(id),
                    Step::Listing(directory) => self.fs.refresh(directory),
                    _ => {}
                }
            }
        }
        panic!("the queue does not drain: {:?}", self.subjects());
    }

    fn namespace(&mut self, directory: Ino, path: &str, tree: &mut Tree) {
        self.fs.refresh(directory);
        for (name, place) in self.fs.change(|txn| txn.children(directory, 0, usize::MAX)) {
            let inode = self.fs.node(place.ino).inode;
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

    /// Whatever is needed of the bucket to read the file is there.
    fn assert_readable(&self, inode: &pb::Inode) {
        let content = inode.content.as_ref().unwrap();
        assert!(!content.dirty || !self.fs.settled.iter().any(|(id, _)| *id == content.content_id()));
        let Some(object) = &content.object else { return assert!(content.dirty) };
        let replaced = self.fs.jobs.iter().any(|(id, job)| job.ino == inode.ino && self.ran.contains_key(id));
        assert!(self.fs.bucket.get(&object.key) == Some(object) || content.dirty && replaced, "{inode:?}");
    }
}

fn under(tree: &Tree, path: &str) -> Tree {
    let inside = |key: &String| key == path || key.starts_with(&format!("{path}/"));
    tree.iter().filter(|(key, _)| inside(key)).map(|(key, size)| (key.clone(), *size)).collect()
}

fn random_history(seed: u64) {
    let rng = &mut StdRng::seed_from_u64(seed);
    let mut world =
        World::new(&[("a/a/a", 1), ("a/a/b", 2), ("a/b/", 0), ("a/c", 3), ("b/a/c/a", 4), ("b/b", 5), ("c", 6)]);
    world.fs.volume.spec.write_mode = if seed.is_multiple_of(4) { WriteMode::Cache } else { WriteMode::AsyncThrough };
    let (mut model, uploads) = (world.bucket(), rng.random_range(2..30));
    for size in 100..400 {
        let mut path = || {
            let existing: Vec<_> = [""].into_iter().chain(model.keys().map(|key| &**key)).collect();
            let (base, name) = (*existing.choose(rng).unwrap(), ["a", "b", "c"].choose(rng).unwrap());
            let extend = base.is_empty() || base.ends_with('/') && rng.random_bool(0.6);
            if extend { format!("{base}{name}") } else { base.trim_end_matches('/').to_owned() }
        };
        let (path, other) = (path(), path());
        let (parent, name) = world.parent(&path).unwrap();
        let (old, is_dir) = (under(&model, &path), model.contains_key(&format!("{path}/")));
        match rng.random_range(0..16 + uploads) {
            0..3 => {
                assert_eq!(world.write(&path, size), !is_dir);
                model.extend((!is_dir).then_some((path, size)));
            }
            3..5 => {
                assert_eq!(world.fs.mutate(create(parent, name, DIR)).is_ok(), old.is_empty());
                model.extend(old.is_empty().then(|| (format!("{path}/"), 0)));
            }
            5..7 => {
                assert_eq!(world.fs.mutate(remove(parent, name, is_dir)).is_ok(), old.len() == 1);
                model.retain(|key, _| old.len() != 1 || !old.contains_key(key));
            }
            7..12 if path != other => {
                let victim = under(&model, &other);
                let fits = victim.is_empty() || victim.len() == 1 && model.contains_key(&format!("{other}/")) == is_dir;
                let legal = !old.is_empty() && fits && !other.starts_with(&format!("{path}/"));
                assert_eq!(world.rename(&path, &other), legal);
                if legal {
                    model.retain(|key, _| !old.contains_key(key) && !victim.contains_key(key));
                    model.extend(old.iter().map(|(key, size)| (format!("{other}{}", &key[path.len()..]), *size)));
                }
            }
            12 => {
                let file = world.fs.walk(&path).filter(|inode| inode.is_file());
                world.fs.nodes.pinned.extend(file.map(|inode| inode.ino));
            }
            13 => world.fs.refresh(parent),
            14 if rng.random_bool(0.2) => assert_eq!(world.tree(), model),
            15 if rng.random_bool(0.3) => {
                world.flush(parent, name);
                // A pinned object may stay where it is.
                if world.fs.nodes.pinned.is_empty() {
                    assert_eq!(under(&world.bucket(), &path), old, "after a flush of {path}");
                }
                assert!(old.iter().all(|(key, size)| world.bucket().get(key) == Some(size)));
            }
            choice => {
                let (subjects, jobs) = (world.subjects(), world.fs.jobs.keys().copied().collect::<Vec<_>>());
                match (choice % 4, subjects.choose(rng), jobs.choose(rng)) {
                    (0, _, Some(id)) => world.run(*id),
                    (1, _, Some(id)) => world.finish(*id),
                    (_, Some(subject), _) => world.advance(subject, false),
                    _ => {}
                }
            }
        }
        if size % 50 == 49 {
            for ino in std::mem::take(&mut world.fs.nodes.pinned) {
                let node = world.fs.change(|txn| txn.find_node(ino)).unwrap();
                world.assert_readable(&node.inode);
                if node.inode.nlink == 0 {
                    world.fs.change(|txn| txn.destroy(&node));
                }
            }
        } else if let Some(inode) = world.fs.walk(&other).filter(|inode| inode.is_file()) {
            assert_eq!(Some(&inode.size()), model.get(&other));
            world.assert_readable(&inode);
        }
    }
    world.flush(ROOT, "");
    assert_eq!(world.bucket(), model);
    assert_eq!(world.tree(), model);
    assert_eq!((world.subjects(), world.fs.jobs.len()), (vec![], 0));
    let claims = world.fs.change(|txn| txn.scan(&txn.keys.claims(), &txn.keys.claims().end(), 1));
    assert_eq!((claims, world.fs.change(|txn| txn.usage())), Default::default());
}

/// `LARDER_MODEL_RUNS` sets how many.
#[test]
fn random_histories_leave_the_bucket_equal_to_the_namespace() {
    let runs = std::env::var("LARDER_MODEL_RUNS").map_or(60, |runs| runs.parse().unwrap());
    for seed in 0..runs {
        assert!(std::panic::catch_unwind(|| random_history(seed)).is_ok(), "seed {seed}");
    }
}

#[test]
fn short_lived_files_and_rewrites_cost_one_request() {
    let mut world = World::new(&[("index", 1)]);
    for size in 10..20 {
        assert!(world.write("index.lock", size) && world.rename("index.lock", "index"));
    }
    world.fs.make(ROOT, "tmp", DIR);
    assert!(world.write("tmp/x", 30) && world.rename("tmp", "tmp2"));
    let tmp = world.fs.walk("tmp2").unwrap().ino;
    world.fs.mutate(remove(tmp, "x", false)).unwrap();
    world.fs.mutate(remove(ROOT, "tmp2", true)).unwrap();
    world.subjects().iter().for_each(|subject| world.advance(subject, false));
    assert!(world.write("index", 40));
    world.flush(ROOT, "");
    assert_eq!((world.bucket(), &world.requests[..]), ([("index".into(), 40)].into(), &["put index".to_owned()][..]));
    assert_eq!(world.fs.settled.last(), Some(&(content_id(40), Fate::Clean)));
}

#[test]
fn a_swap_goes_through_a_spare_key_and_keeps_content_ids() {
    let mut world = World::new(&[("a", 1), ("b", 2)]);
    let before = world.fs.walk("a").unwrap().content.unwrap().id;
    assert!(world.rename("a", "t") && world.rename("b", "a") && world.rename("t", "b"));
    world.flush(ROOT, "");
    assert_eq!(world.bucket(), [("a".into(), 2), ("b".into(), 1)].into());
    assert_eq!((world.requests.len(), world.tree()), (4, world.bucket()));
    assert_eq!(world.fs.walk("b").unwrap().content.unwrap().id, before);
}

#[test]
fn content_in_a_running_put_is_settled_only_when_that_ends() {
    let mut world = World::new(&[]);
    world.write("f", 1);
    world.subjects().iter().for_each(|subject| world.advance(subject, false));
    let id = *world.fs.jobs.keys().next().unwrap();
    world.run(id);
    world.write("f", 2);
    assert!(!world.fs.settled.contains(&(content_id(1), Fate::Gone)));
    world.finish(id);
    assert!(world.fs.settled.contains(&(content_id(1), Fate::Gone)));
}

#[test]
fn outside_changes_are_never_overwritten_or_deleted() {
    let mut world = World::new(&[("edited", 1), ("deleted", 2), ("moved", 3), ("lost", 4)]);
    assert!(
        world.write("edited", 10) && world.write("new", 11) && world.rename("moved", "to") && world.rename("lost", "x")
    );
    world.fs.mutate(remove(ROOT, "deleted", false)).unwrap();
    world.fs.bucket = [object("edited", 21), object("deleted", 22), object("moved", 23), object("new", 24)].into();
    assert_eq!(world.tree().into_values().collect::<Vec<_>>(), [10, 11, 3, 4], "pending changes mask the source");
    world.flush(ROOT, "");
    let expected = [
        ("deleted", 22),
        ("edited", 21),
        ("edited.conflict-0000000a", 10),
        ("moved", 23),
        ("new", 24),
        ("new.conflict-0000000b", 11),
        ("to", 23),
    ];
    assert_eq!(world.bucket(), expected.map(|(key, size)| (key.to_owned(), size)).into());
    assert_eq!(world.tree(), world.bucket());
}

#[test]
fn cache_mode_and_unpublished_files_keep_writes_back() {
    let mut world = World::new(&[("old", 1)]);
    let open = pb::Create { parent: ROOT, name: "open".into(), mode: FILE, writing: true, ..Default::default() };
    let ino = made(&world.fs.mutate(pb::mutate_request::Change::Create(open)).unwrap()).ino;
    world.fs.nodes.writing.insert(ino);
    world.fs.volume.spec.write_mode = WriteMode::Cache;
    assert!(world.write("tmp", 2) && world.rename("tmp", "old"));
    world.subjects().iter().for_each(|subject| world.advance(subject, false));
    assert!(world.fs.jobs.is_empty());
    world.flush(ROOT, "");
    assert_eq!(world.bucket(), [("old".into(), 2)].into());
    world.fs.nodes.writing.clear();
    world.flush(ino, "");
    assert_eq!(world.bucket().get("open"), Some(&0));
}
