//! The rules of the order, by example and on random histories.

use larder_protocol::policy::UploadOrder;

use super::*;

impl World {
    /// Lets everything settle, and gives the keys whose tasks are out then.
    fn going(&mut self) -> Vec<String> {
        for _ in 0..3 {
            self.pause();
            self.plan(u64::MAX);
        }
        self.ready().into_keys().collect()
    }

    /// The keys that go together, step by step.
    fn rounds(&mut self) -> Vec<String> {
        let mut rounds = Vec::new();
        while let keys = self.going()
            && !keys.is_empty()
        {
            self.ready().into_values().for_each(|id| self.finish(id));
            rounds.push(keys.join(" "));
        }
        rounds
    }

    fn subject(&mut self, path: &str) -> Subject {
        Subject::Inode(self.fs.walk(path).unwrap().ino)
    }

    fn with_a_new_checkpoint() -> Self {
        let mut world = Self::new(&[("ck1/_SUCCESS", 0), ("ck1/a", LARGE + 1), ("latest", 1)]);
        world.mkdir("tmp");
        assert!(world.write("tmp/a", LARGE + 2) && world.write("tmp/b", LARGE + 3) && world.write("tmp/config", 4));
        world.touch("tmp/_SUCCESS");
        assert!(world.rename("tmp", "ck2") && world.write("latest", 2));
        ["ck1/a", "ck1/_SUCCESS", "ck1/"].into_iter().for_each(|path| world.remove(path));
        world
    }
}

const ROTATION: [&str; 7] = ["ck2/a ck2/b", "ck2/config", "ck2/_SUCCESS", "latest", "ck1/_SUCCESS", "ck1/a", "ck1/"];

#[test]
fn data_goes_first_then_markers_then_deletes() {
    let mut world = World::with_a_new_checkpoint();
    let (latest, shard) = (world.subject("latest"), world.subject("ck2/a"));
    world.going();
    for waiter in [latest, Subject::Key("ck1/a".into())] {
        assert_eq!(world.fs.change(|txn| txn.waits_behind(&waiter)), Some(shard.clone()));
    }
    assert_eq!(world.fs.change(|txn| txn.waits_behind(&shard)), None);
    assert_eq!(world.rounds(), ROTATION);

    let mut world = World::with_a_new_checkpoint();
    world.fs.volume.spec.upload_order = UploadOrder::Any;
    assert_eq!(world.rounds(), ["ck1/_SUCCESS ck1/a ck2/_SUCCESS ck2/a ck2/b ck2/config latest", "ck1/"]);
}

#[test]
fn a_queue_that_was_stored_without_turns_is_ordered_too() {
    let mut world = World::with_a_new_checkpoint();
    world.fs.volume.spec.upload_order = UploadOrder::Any;
    for subject in world.subjects() {
        let Subject::Inode(ino) = subject else { continue };
        world.fs.change(|txn| txn.update(ino, |node| (node.turn, node.dir.named) = (None, 0)));
        assert!(world.fs.record(ino).turn.is_none());
    }
    world.fs.volume.spec.upload_order = UploadOrder::Safe;
    let rounds = world.rounds();
    let round = |key: &str| rounds.iter().position(|keys| keys.split(' ').any(|it| it == key)).unwrap();
    for pair in ["ck2/b", "ck2/config", "ck2/_SUCCESS", "ck1/_SUCCESS", "ck1/a"].windows(2) {
        assert!(round(pair[0]) < round(pair[1]), "{rounds:?}");
    }
    assert!(round("ck2/a") < round("latest") && round("latest") < round("ck1/_SUCCESS"), "{rounds:?}");
}

#[test]
fn a_renamed_directory_is_copied_and_deleted_in_order_in_every_mode() {
    for mode in [WriteMode::AsyncThrough, WriteMode::Cache, WriteMode::Through] {
        let mut world = World::new(&[("a/_SUCCESS", 0), ("a/config", 1), ("a/shards/x", LARGE + 1)]);
        world.fs.volume.spec.write_mode = mode;
        assert!(world.rename("a", "b"));
        let expected = ["b/shards/x", "b/config", "b/_SUCCESS", "a/_SUCCESS", "a/config a/shards/x", "a/shards/"];
        assert_eq!(world.rounds(), expected, "{mode}");
    }
}

#[test]
fn an_old_name_outlasts_the_pointer_that_was_changed_after_the_rename() {
    let mut world = World::new(&[("old/x", LARGE + 1), ("pointer", 1)]);
    assert!(world.rename("old", "new") && world.write("pointer", 2));
    assert_eq!(world.rounds(), ["new/x", "pointer", "old/x", "old/"]);
}

#[test]
fn what_replaces_a_file_follows_new_files_of_its_size() {
    let mut world = World::new(&[("index", LARGE + 1), ("pointer", 1)]);
    assert!(world.write("data", LARGE + 2) && world.write("tmp", LARGE + 3) && world.rename("tmp", "index"));
    assert!(world.write("config", 2) && world.write("pointer", 3));
    assert_eq!(world.rounds(), ["data", "index", "config", "pointer"]);
}

#[test]
fn commits_of_a_delta_table_follow_small_data_and_each_other() {
    let mut world = World::new(&[]);
    world.mkdir("_delta_log");
    for version in 0..2 {
        assert!(world.write(&format!("{version}.parquet"), 10 + version) && world.write("_delta_log/#1", 20 + version));
        assert!(world.rename("_delta_log/#1", &format!("_delta_log/{version}.json")));
    }
    assert_eq!(world.rounds(), ["0.parquet 1.parquet", "_delta_log/0.json", "_delta_log/1.json"]);
}

#[test]
fn a_pointer_that_is_always_being_rewritten_keeps_up_and_never_runs_ahead() {
    for by_rename in [false, true] {
        let mut world = World::new(&[("latest", 99), ("099", LARGE + 99)]);
        for step in 100..130 {
            assert!(world.write(&format!("{step}"), LARGE + step));
            assert!(if by_rename {
                world.write("t", step) && world.rename("t", "latest")
            } else {
                world.write("latest", step)
            });
            if step == 100 {
                world.remove("099");
            }
            // The newest shard is never there yet.
            for key in world.going().into_iter().filter(|key| *key != format!("{step}")) {
                world.finish(world.ready()[&key]);
                let named = world.fs.bucket["latest"].size;
                assert!(world.fs.bucket.contains_key(&format!("{named:03}")), "{by_rename}: {named} is missing");
            }
        }
        assert!(world.fs.bucket["latest"].size > 120 && !world.fs.bucket.contains_key("099"), "{by_rename}");
    }
}

#[test]
fn a_version_that_was_set_aside_is_dropped_when_its_data_is_cancelled() {
    let mut world = World::new(&[("latest", 1), ("1", LARGE + 1)]);
    assert!(world.write("slow", LARGE + 9) && world.write("latest", 2) && world.write("3", LARGE + 3));
    assert!(world.write("latest", 3));
    world.remove("1");
    world.going();
    assert!(world.fs.jobs.values().any(|job| job.reserved));
    assert!(world.write("4", LARGE + 4) && world.write("latest", 4));
    world.remove("3");
    world.drain(|world| assert!(world.fs.bucket.contains_key(&world.fs.bucket["latest"].size.to_string())));
}

#[test]
fn a_delete_outlasts_the_successor_of_a_cancelled_upload() {
    let mut world = World::new(&[("1", LARGE + 1)]);
    for next in [2, 3] {
        assert!(world.write(&next.to_string(), LARGE + next));
        world.remove(&(next - 1).to_string());
    }
    assert_eq!(world.rounds(), ["3", "1"]);
}

#[test]
fn a_marker_does_not_slip_through_while_its_directory_is_being_removed() {
    let mut world = World::new(&[]);
    world.mkdir("d");
    assert!(world.write("d/shard", LARGE + 1));
    world.touch("d/_SUCCESS");
    world.remove("d/shard");
    world.plan(u64::MAX);
    assert_eq!(world.ready().len(), 0);
    assert_eq!(world.going(), ["d/_SUCCESS"]);
}

#[test]
fn a_flush_of_a_marker_brings_what_it_follows_unless_that_is_held_back() {
    for (mode, expected) in
        [(WriteMode::AsyncThrough, &["d/z", "elsewhere", "d/done"][..]), (WriteMode::Cache, &["d/z", "d/done"])]
    {
        let mut world = World::new(&[("d/old", 1)]);
        world.fs.volume.spec.write_mode = mode;
        // It is first in the queue, and last in the order.
        assert!(world.write("d/done", 2) && world.write("elsewhere", LARGE + 1) && world.write("d/z", LARGE + 2));
        assert!(world.write("d/done", 3));
        world.flush(ROOT, "d");
        assert_eq!(world.requests, Vec::from_iter(expected.iter().map(|key| format!("put {key}"))), "{mode}");
        world.remove("d/old");
        assert_eq!(world.rounds(), ["d/old"], "{mode}");
    }
}

#[test]
fn in_the_through_modes_nothing_waits_for_another_caller() {
    let mut world = World::new(&[("old", 1)]);
    world.fs.volume.spec.write_mode = WriteMode::Through;
    assert!(world.write("large", LARGE + 1) && world.write("small", 2));
    world.remove("old");
    assert_eq!(world.rounds(), ["large old small"]);
}

#[test]
fn a_pass_behind_a_slow_upload_costs_the_same_however_many_wait() {
    let cost = |count: u64| {
        let mut world = World::new(&[]);
        world.write("slow", LARGE + 1);
        (1..count).for_each(|size| assert!(world.write(&format!("f{size}"), size)));
        world.write("later", LARGE + 2);
        assert_eq!(world.going(), ["later", "slow"]);
        world.fs.reads.set(0);
        world.plan(u64::MAX);
        world.fs.reads.get()
    };
    assert_eq!(cost(30), cost(600));
}

/// With names that are never used again, so that nothing waits for a key and the rules have no exception.
fn random_history(seed: u64) {
    let rng = &mut StdRng::seed_from_u64(seed);
    let mut world = World::new(&[("d/e/f", 1), ("d/g", LARGE + 2), ("d/h", 0)]);
    // The size of each file and when it was finished; when each name was given up.
    let mut files: BTreeMap<_, _> = world.fs.bucket.iter().map(|(key, it)| (key.clone(), (it.size, 0))).collect();
    let (mut left, mut directories) = (BTreeMap::new(), vec![String::new(), "d/".into(), "d/e/".into()]);
    let class = |size: u64| u8::from(size <= LARGE) + u8::from(size == 0);
    for time in 100..400 {
        let (directory, size) = (directories.choose(rng).unwrap().clone(), time + *[0, LARGE].choose(rng).unwrap());
        let known = Vec::from_iter(files.keys().cloned());
        let (fresh, [one, other]) = (format!("{directory}n{time}"), [(); 2].map(|()| known.choose(rng).cloned()));
        let requests = world.requests.len();
        match (rng.random_range(0..24), one) {
            (0 | 1, one) => {
                let path = one.filter(|_| rng.random()).unwrap_or(fresh);
                assert!(world.write(&path, size));
                files.insert(path, (size, time));
            }
            (2, _) => {
                world.touch(&fresh);
                files.insert(fresh, (0, time));
            }
            (3, Some(one)) => {
                world.remove(&one);
                files.remove(&one);
                left.insert(one, time);
            }
            (4, Some(one)) => {
                let to = other.filter(|other| *other != one && rng.random()).unwrap_or(fresh);
                assert!(world.rename(&one, &to));
                let (size, _) = files.remove(&one).unwrap();
                files.insert(to, (size, time));
                left.insert(one, time);
            }
            (5, _) if directory.is_empty() => {
                world.mkdir(&fresh);
                directories.push(fresh + "/");
            }
            (5, _) => {
                assert!(world.rename(directory.trim_end_matches('/'), &format!("r{time}")));
                let renamed = |path: &String| path.strip_prefix(&directory).map(|rest| format!("r{time}/{rest}"));
                directories = directories.iter().map(|path| renamed(path).unwrap_or(path.clone())).collect();
                for (old, new) in known.iter().filter_map(|path| Some((path, renamed(path)?))) {
                    let (size, _) = files.remove(old).unwrap();
                    files.insert(new, (size, time));
                    left.insert(old.clone(), time);
                }
            }
            _ => world.work(rng),
        }
        let Some((verb, key)) = world.requests.get(requests).and_then(|request| request.split_once(' ')) else {
            continue;
        };
        let is_there = |path: &str, size| world.fs.bucket.get(path).is_some_and(|object| object.size == size);
        let (rank, time) = match (verb, files.get(key), left.get(key)) {
            ("put" | "copy", Some((size, time)), _) if is_there(key, *size) => (class(*size), *time),
            ("delete", _, Some(time)) => (u8::MAX, *time),
            _ => continue,
        };
        for (path, (size, _)) in files.iter().filter(|(_, (size, finished))| *finished <= time && class(*size) < rank) {
            assert!(is_there(path, *size), "{verb} {key} came before {path}");
        }
    }
    world.drain(|_| ());
}

#[test]
fn random_histories_keep_the_order() {
    for_many_seeds(random_history);
}

#[test]
fn a_delete_waits_for_data_that_is_renamed_over_a_file_in_flight() {
    let mut world = World::new(&[("input", 1)]);
    world.write("merged", LARGE + 1);
    world.going();
    let id = world.ready()["merged"];
    world.run(id);
    world.write("tmp", LARGE + 2);
    world.remove("input");
    world.rename("tmp", "merged");
    world.finish(id);
    assert_eq!(world.rounds(), ["merged", "input"]);
}
