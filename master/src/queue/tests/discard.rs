//! A discard of everything leaves the namespace equal to the bucket, and one of a part loses nothing outside it.

use larder_protocol::pb::mutate_request::Change;

use super::*;
use crate::{
    namespace::is_within,
    queue::discard::{Discard, Stage},
};

impl World {
    /// The planner goes on between the steps, as it does in the leader. Returns how many changes waited.
    fn discard(&mut self, request: pb::DiscardRequest, rng: &mut StdRng) -> Result<u64, i32> {
        for id in Vec::from_iter(self.ran.keys().copied()) {
            self.finish(id);
        }
        let mark = self.fs.change(|txn| Ok(txn.stamp()));
        let mut discard = Discard::new(pb::DiscardRequest { mark, ..request });
        while discard.stage != Stage::Done {
            let step = |txn: &mut crate::namespace::Txn| {
                let mut next = discard.clone();
                next.step(txn, &|_| Ok(false)).map(|()| next)
            };
            discard = self.fs.serve(step)?;
            if let Some(subject) = self.subjects().choose(rng).filter(|_| rng.random_bool(0.3)) {
                self.advance(subject, false);
            }
        }
        Ok(discard.changes)
    }

    fn discard_at(&mut self, path: &str, rng: &mut StdRng) -> Result<u64, i32> {
        self.discard(pb::DiscardRequest { paths: vec![path.into()], ..Default::default() }, rng)
    }

    /// Without a look at the bucket, but for directories that have not been listed.
    fn known_below(&mut self, directory: Ino, path: &str, tree: &mut Tree) {
        if self.fs.record(directory).dir.partial {
            self.fs.refresh(directory);
        }
        for (name, place) in self.fs.change(|txn| txn.children(directory, 0, usize::MAX)) {
            let inode = self.fs.record(place.ino).inode;
            let path = format!("{path}{name}{}", if inode.is_dir() { "/" } else { "" });
            tree.insert(path.clone(), inode.size());
            if inode.is_dir() {
                self.known_below(place.ino, &path, tree);
            }
        }
    }

    fn known(&mut self) -> Tree {
        let mut tree = Tree::new();
        self.known_below(ROOT, "", &mut tree);
        tree
    }

    fn files(&mut self) -> Tree {
        self.known().into_iter().filter(|(path, _)| !path.ends_with('/')).collect()
    }

    fn plan_everything(&mut self) {
        for _ in 0..20 {
            self.subjects().iter().for_each(|subject| self.advance(subject, false));
        }
    }
}

fn random_path(rng: &mut StdRng) -> String {
    Vec::from_iter((0..rng.random_range(1..4)).map(|_| *["a", "b", "c"].choose(rng).unwrap())).join("/")
}

fn random_history(seed: u64) {
    let rng = &mut StdRng::seed_from_u64(seed);
    let mut world =
        World::new(&[("a/a/a", 1), ("a/a/b", 2), ("a/b/", 0), ("a/c", 3), ("b/a/c/a", 4), ("b/b", 5), ("c", 6)]);
    world.fs.volume.spec.write_mode = if seed.is_multiple_of(4) { WriteMode::Cache } else { WriteMode::AsyncThrough };
    let work = rng.random_range(0..30);
    for size in 100..400 {
        let (path, other) = (random_path(rng), random_path(rng));
        let Some((parent, name)) = world.parent(&path) else { continue };
        match rng.random_range(0..21 + work) {
            0..4 => drop(world.write(&path, size)),
            4..7 => drop(world.fs.mutate(create(parent, name, DIR))),
            7..10 => drop(world.fs.mutate(remove(parent, name, rng.random()))),
            10..18 => drop(world.rename(&path, &other)),
            18 => world.plan_everything(),
            19 => {
                let before = world.files();
                assert!(matches!(world.discard_at(&path, rng), Ok(_) | Err(libc::EBUSY)));
                let after: BTreeSet<_> = world.tree().into_values().collect();
                let lost = before.iter().find(|(key, size)| !is_within(key, &path) && !after.contains(size));
                assert_eq!(lost, None, "by a discard of {path}");
            }
            20 => {
                world.discard_at("", rng).unwrap();
                world.assert_drained();
                let mut objects = world.bucket();
                objects.retain(|key, _| !key.ends_with('/'));
                assert_eq!(world.files(), objects);
                assert_eq!(world.tree(), world.bucket());
            }
            _ => world.work(rng),
        }
    }
    world.flush(ROOT, "");
    world.assert_drained();
    assert_eq!(world.tree(), world.bucket());
}

#[test]
fn random_discards_show_the_bucket_again_and_lose_nothing_elsewhere() {
    for_many_seeds(random_history);
}

/// In a through mode, with a source that takes all of a call's change or none of it.
fn random_failed_calls(seed: u64) {
    let rng = &mut StdRng::seed_from_u64(seed);
    let mut world = World::new(&[("a/a/a", 1), ("a/b/", 0), ("a/c", 3), ("b/a/c/", 0), ("c", 6)]);
    world.fs.volume.spec.write_mode = WriteMode::Through;
    for size in 100..400 {
        let (path, other, before) = (random_path(rng), random_path(rng), world.known());
        let (Some(from), Some(to)) = (world.parent(&path), world.parent(&other)) else { continue };
        let ino = world.fs.walk(&path).map_or(0, |inode| inode.ino);
        let (change, paths) = match rng.random_range(0..12) {
            0 | 1 => {
                let mode = pb::SetAttributes { ino, mode: Some(0o700), ..Default::default() };
                match rng.random() {
                    true => _ = world.fs.mutate(Change::SetAttributes(mode)),
                    false if ino == 0 => _ = world.write(&path, size),
                    false => {}
                }
                world.flush(ROOT, "");
                continue;
            }
            2..5 => (create(from.0, from.1, DIR), vec![path.clone()]),
            5..7 => (remove(from.0, from.1, rng.random()), vec![path.clone()]),
            _ => (rename(from.0, from.1, to.0, to.1), vec![path.clone(), other.clone()]),
        };
        let Ok(reply) = world.fs.mutate(change.clone()) else { continue };
        if rng.random() {
            if rng.random_bool(0.8) {
                world.plan_everything();
            }
            let stamp = reply.inodes.iter().map(|inode| inode.revision).min().unwrap_or(0);
            let rename = if let Change::Rename(rename) = &change { Some(rename.clone()) } else { None };
            let ino = if rename.is_some() { ino } else { 0 };
            let failed = Some(pb::FailedCall { stamp, rename, ino, ..Default::default() });
            let changes = world.discard(pb::DiscardRequest { paths, failed, ..Default::default() }, rng).unwrap();
            // With nothing to send, the call would not have failed.
            let after = world.known();
            let differing =
                Vec::from_iter(before.keys().chain(after.keys()).filter(|it| before.get(*it) != after.get(*it)));
            assert!(changes == 0 || differing.is_empty(), "{change:?} of {path} and {other} changed {differing:?}");
        }
        world.flush(ROOT, "");
        assert_eq!(world.known(), world.bucket(), "after {change:?}");
    }
}

#[test]
fn a_failed_call_leaves_every_name_as_it_was_without_a_look_at_the_bucket() {
    for_many_seeds(random_failed_calls);
}

#[test]
fn a_renamed_directory_keeps_its_empty_directories_through_a_discard() {
    for path in ["old", "new", ""] {
        let mut world = World::new(&[]);
        ["old", "old/empty"].into_iter().for_each(|path| world.mkdir(path));
        world.flush(ROOT, "");
        let tree = world.known();
        world.rename("old", "new");
        world.plan_everything();
        world.discard_at(path, &mut StdRng::seed_from_u64(1)).unwrap();
        assert_eq!(world.known(), tree, "{path}");
    }
}

#[test]
fn a_renamed_directory_goes_back_whole_by_either_name() {
    for (path, planned) in [("old", false), ("old", true), ("new", false), ("new", true)] {
        let mut world = World::new(&[("old/a", 1), ("old/b", 2), ("old/c", 3), ("old/sub/d", 4), ("other", 5)]);
        let (tree, directory) = (world.tree(), world.fs.walk("old").unwrap().ino);
        world.rename("old", "new");
        world.fs.mutate(remove(directory, "b", false)).unwrap();
        world.fs.mutate(remove(ROOT, "other", false)).unwrap();
        if planned {
            world.plan_everything();
        }
        world.discard_at(path, &mut StdRng::seed_from_u64(1)).unwrap();
        assert_eq!((world.fs.walk("old").unwrap().ino, world.fs.walk("new")), (directory, None));
        world.flush(ROOT, "");
        assert_eq!(world.requests, ["delete other"]);
        assert_eq!(world.tree().len(), tree.len() - 1);
    }
}

#[test]
fn a_user_discards_nothing_unless_all_of_it_is_theirs_to_change() {
    let (mut world, rng) = (World::new(&[("shared/old", 1)]), &mut StdRng::seed_from_u64(1));
    let shared = world.fs.walk("shared").unwrap().ino;
    let set = |ino, mode, uid| Change::SetAttributes(pb::SetAttributes { ino, mode, uid, ..Default::default() });
    world.fs.mutate(set(shared, Some(0o1777), Some(0))).unwrap();
    for (name, uid) in [("shared/mine", 7), ("shared/theirs", 8)] {
        world.write(name, uid.into());
        let file = world.fs.walk(name).unwrap().ino;
        world.fs.mutate(set(file, None, Some(uid))).unwrap();
    }
    let mut discard = |path: &str| {
        let user = Some(pb::User { uid: 7, groups: vec![7], reached: path.into() });
        world.discard(pb::DiscardRequest { paths: vec![path.into()], user, ..Default::default() }, rng)
    };
    assert_eq!([discard("shared"), discard("shared/mine")], [Err(libc::EACCES), Ok(1)]);
    assert_eq!(world.files(), tree(&[("shared/old", 1), ("shared/theirs", 8)]));
}

#[test]
fn a_file_that_was_renamed_over_comes_back_by_either_name() {
    for (path, planned) in [("a", false), ("a", true), ("b", false), ("b", true)] {
        let mut world = World::new(&[("a", 1), ("b", 2)]);
        let tree = world.tree();
        world.rename("a", "b");
        if planned {
            world.plan_everything();
        }
        world.discard_at(path, &mut StdRng::seed_from_u64(1)).unwrap();
        world.flush(ROOT, "");
        assert_eq!((world.tree(), world.requests), (tree, Vec::new()), "{path}, {planned}");
    }
}

#[test]
fn an_empty_directory_that_was_renamed_over_comes_back_by_either_name() {
    for (path, planned) in ["a", "d/b", ""].into_iter().flat_map(|path| [(path, false), (path, true)]) {
        let mut world = World::new(&[("a/file", 1), ("a/sub/file", 2), ("d/b/", 0)]);
        let (tree, parent) = (world.tree(), world.fs.walk("d").unwrap().ino);
        world.rename("a", "d/b");
        if planned {
            world.plan_everything();
        }
        world.discard_at(path, &mut StdRng::seed_from_u64(1)).unwrap();
        // Without a look at the bucket, which may be down.
        assert!(world.fs.change(|txn| txn.place(parent, "b")).is_some(), "{path}, {planned}");
        world.flush(ROOT, "");
        assert_eq!((world.tree(), world.requests), (tree, Vec::new()), "{path}, {planned}");
    }
}

#[test]
fn a_file_that_was_renamed_over_comes_back_though_its_name_has_moved_again() {
    for ((from, to), now) in [(("d", "e"), "e/b"), (("d/b", "c"), "d/b")] {
        let mut world = World::new(&[("a", 1), ("d/b", 2)]);
        world.tree();
        world.rename("a", "d/b");
        world.rename(from, to);
        world.discard_at("a", &mut StdRng::seed_from_u64(1)).unwrap();
        world.flush(ROOT, "");
        assert_eq!(world.tree(), World::new(&[("a", 1), (now, 2)]).tree(), "{from} to {to}");
    }
}

#[test]
fn a_file_that_is_removed_with_its_directory_while_it_is_open_hinders_no_discard() {
    let mut world = World::new(&[]);
    world.mkdir("d");
    world.write("d/f", 1);
    world.plan_everything();
    let ino = world.fs.walk("d/f").unwrap().ino;
    world.fs.nodes.pinned.insert(ino);
    ["d/f", "d/"].into_iter().for_each(|path| world.remove(path));
    world.discard_at("", &mut StdRng::seed_from_u64(1)).unwrap();
    world.assert_drained();
}

#[test]
fn checking_a_renamed_tree_costs_no_more_for_each_directory_when_there_are_more() {
    let cost = |count: u64| {
        let keys = Vec::from_iter((0..count).map(|number| format!("old/{number}/f")));
        let mut world = World::new(&Vec::from_iter(keys.iter().map(|key| (key.as_str(), 1))));
        world.tree();
        world.rename("old", "new");
        world.plan_everything();
        let mut discard =
            Discard::new(pb::DiscardRequest { mark: u64::MAX, paths: vec!["old".into()], ..<_>::default() });
        world.fs.reads.set(0);
        while discard.stage == Stage::Check {
            let step = |txn: &mut crate::namespace::Txn| {
                let mut next = discard.clone();
                next.step(txn, &|_| Ok(false)).map(|()| next)
            };
            discard = world.fs.serve(step).unwrap();
        }
        world.fs.reads.get() / count
    };
    assert!(cost(80) < 2 * cost(10));
}
