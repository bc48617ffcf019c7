//! With outside writers, expiry and soft deletion no simple model says what remains. The two sides must still meet.

use larder_protocol::{policy::TtlAction, units::Span};

use super::*;

fn random_path(rng: &mut StdRng) -> String {
    Vec::from_iter((0..rng.random_range(1..4)).map(|_| *["a", "b"].choose(rng).unwrap())).join("/")
}

fn random_history(seed: u64) {
    let rng = &mut StdRng::seed_from_u64(seed);
    let mut world = World::new(&[("a/a/a", 1), ("a/a/b", 2), ("a/b", 3), ("b/a/", 0), ("b/b/a", 4)]);
    let spec = &mut world.fs.volume.spec;
    spec.write_mode = *[WriteMode::Cache, WriteMode::AsyncThrough].choose(rng).unwrap();
    spec.ttl_action = [TtlAction::Delete, TtlAction::Persist, TtlAction::Evict, TtlAction::Flush].choose(rng).copied();
    (spec.ttl, spec.soft_delete, world.shared) = (Span(std::time::Duration::from_nanos(20)), rng.random(), true);
    for size in 100..400 {
        world.fs.now += 1;
        let (path, other) = (random_path(rng), random_path(rng));
        let Some((parent, name)) = world.parent(&path) else { continue };
        match rng.random_range(0..24) {
            0..3 => drop(world.write(&path, size)),
            3..5 => drop(world.fs.mutate(create(parent, name, DIR))),
            5..8 => drop(world.fs.mutate(remove(parent, name, rng.random()))),
            8..11 => drop(world.rename(&path, &other)),
            11 => drop(world.fs.serve(|txn| txn.undelete(parent, name))),
            12 => world.fs.bucket.extend([object(&other, size)]),
            13 => world.fs.bucket.retain(|key, _| !key.starts_with(&other) || rng.random()),
            14 => world.fs.refresh(parent),
            15 => world.fs.change(|txn| {
                let due = txn.expiring(&Key::of(&[]), txn.now as u64, usize::MAX)?;
                due.iter().try_for_each(|(_, ino)| txn.expire(*ino))
            }),
            _ => world.work(rng),
        }
    }
    world.flush(ROOT, "");
    world.assert_drained();
    // Where a file and a directory share a name, the directory wins.
    let mut bucket = world.bucket();
    let directories: BTreeSet<_> = bucket.keys().filter_map(|key| key.strip_suffix('/')).map(str::to_owned).collect();
    bucket.retain(|key, _| !directories.contains(key));
    assert_eq!(world.tree(), bucket);
}

#[test]
fn the_queue_drains_whatever_else_happens() {
    for_many_seeds(random_history);
}
