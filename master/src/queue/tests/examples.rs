use super::*;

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
    assert_eq!(world.fs.statuses.last(), Some(&(content_id(40), ContentStatus::Clean)));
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
    assert!(!world.fs.statuses.contains(&(content_id(1), ContentStatus::Gone)));
    world.finish(id);
    assert!(world.fs.statuses.contains(&(content_id(1), ContentStatus::Gone)));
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

#[test]
fn soft_deletion_hides_files_and_trees_until_they_are_undeleted() {
    let mut world = World::new(&[("f", 1), ("f.del", 2), ("d/g", 3)]);
    world.fs.volume.spec.soft_delete = true;
    let (file, directory) = (world.fs.walk("f").unwrap(), world.fs.walk("d").unwrap().ino);
    let reply = world.fs.mutate(remove(ROOT, "f", false)).unwrap();
    assert_eq!(reply.names, [pb::NameChange { parent: ROOT, name: "f".into(), entry: None }]);
    assert!(reply.inodes.iter().any(|inode| inode.ino == file.ino && inode.nlink == 0));
    assert_eq!(world.fs.mutate(publish(&file, 9)).err(), Some(libc::ENOENT));
    assert_eq!(world.fs.mutate(create(ROOT, "x.del", FILE)).err(), Some(libc::EINVAL));
    world.fs.mutate(remove(directory, "g", false)).unwrap();
    world.fs.mutate(remove(ROOT, "d", true)).unwrap();
    world.flush(ROOT, "");
    assert_eq!(world.bucket(), tree(&[("d.del/", 0), ("d.del/g.del", 3), ("f.del", 1)]));
    assert_eq!(world.fs.change(|txn| txn.shown_children(ROOT, 0, 9)), []);

    for (path, outcome) in [("d/g", Ok(())), ("f", Ok(())), ("f", Err(libc::EEXIST)), ("never", Err(libc::ENOENT))] {
        assert_eq!(world.fs.serve(|txn| txn.undelete(ROOT, path)), outcome);
    }
    world.flush(ROOT, "");
    assert_eq!(world.bucket(), tree(&[("d/", 0), ("d/g", 3), ("f", 1)]));
    assert_eq!(world.fs.walk("f").unwrap().content.unwrap().id, file.content.unwrap().id);
}
