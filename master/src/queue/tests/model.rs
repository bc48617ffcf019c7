//! Random changes, and tasks in random order, must leave the bucket equal to the namespace.

use super::*;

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
    // These wait for others, and so make cycles of their own with those that wait for keys.
    let names = if seed.is_multiple_of(3) { ["a", "latest", "_SUCCESS"] } else { ["a", "b", "c"] };
    for size in 100..400 {
        let mut path = || {
            let existing: Vec<_> = [""].into_iter().chain(model.keys().map(|key| &**key)).collect();
            let (base, name) = (*existing.choose(rng).unwrap(), names.choose(rng).unwrap());
            let extend = base.is_empty() || base.ends_with('/') && rng.random_bool(0.6);
            if extend { format!("{base}{name}") } else { base.trim_end_matches('/').to_owned() }
        };
        let (path, other) = (path(), path());
        let (parent, name) = world.parent(&path).unwrap();
        let (old, is_dir) = (under(&model, &path), model.contains_key(&format!("{path}/")));
        match rng.random_range(0..16 + uploads) {
            0..3 => {
                let size = size + if rng.random() { LARGE } else { 0 };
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
            _ => world.work(rng),
        }
        if size % 50 == 49 {
            for ino in std::mem::take(&mut world.fs.nodes.pinned) {
                let node = world.fs.change(|txn| txn.find_record(ino)).unwrap();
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
    if seed.is_multiple_of(2) {
        world.flush(ROOT, "");
    } else {
        world.drain(|_| ());
    }
    assert_eq!(world.bucket(), model);
    assert_eq!(world.tree(), model);
    world.assert_drained();
}

#[test]
fn random_histories_leave_the_bucket_equal_to_the_namespace() {
    for_many_seeds(random_history);
}
