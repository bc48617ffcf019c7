use super::*;

fn changed(bytes: &[u8], offset: u64, with: &[u8]) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes[offset as usize..][..with.len()].copy_from_slice(with);
    bytes
}

#[tokio::test]
async fn changing_one_byte_fetches_one_block_and_the_rest_follows() {
    let world = World::new();
    let (base, bytes) = world.object(1, 8 * MIB).await;
    let node = world.node("a", 64 * MIB).await;
    let draft = node.edit(&base).await;
    assert!(draft.try_write(MIB + 1, b"x").is_none());
    draft.write(MIB + 1, "x".into()).await.unwrap();
    assert_eq!(node.downloaded(), BLOCK);
    let content = node.publish(&draft, &base, 1, false).await;
    eventually("the rest is fetched", || node.has_whole(&content)).await;
    fs::remove_file(world.object_path(&base)).unwrap();
    assert_same(&node.stream(&content).await.unwrap(), &changed(&bytes, MIB + 1, b"x"));
}

#[tokio::test]
async fn passthrough_readers_see_writes_at_once() {
    let world = World::new();
    let (base, _) = world.object(1, 2 * MIB).await;
    let node = world.node("a", 64 * MIB).await;
    node.read(&base).await.unwrap();
    let backing = node.data.backing(base.content_id(), label().ino).unwrap();
    let draft = node.data.edit(node.file(&base), label(), 0).await.unwrap();
    draft.write(0, "new".into()).await.unwrap();
    assert_eq!(std::io::read_to_string(backing.open().unwrap()).unwrap(), "new");
    assert!(node.data.backing(base.content_id(), label().ino).is_none());
}

#[tokio::test]
async fn another_file_with_the_same_content_does_not_see_them() {
    let world = World::new();
    let ((base, bytes), node) = (world.object(1, 2 * MIB).await, world.node("a", 64 * MIB).await);
    node.read(&base).await.unwrap();
    let twin = node.data.backing(base.content_id(), label().ino + 1).unwrap();
    let draft = node.edit(&base).await;
    draft.write(0, "new".into()).await.unwrap();
    assert_same(&draft.read(0, u32::MAX).await.unwrap(), &changed(&bytes, 0, b"new"));
    let mut start = [0; 3];
    twin.open().unwrap().read_exact_at(&mut start, 0).unwrap();
    assert_eq!((&start[..], node.downloaded()), (&bytes[..3], 2 * MIB));
}

#[tokio::test]
async fn an_upload_holds_nothing_of_later_writes_which_cost_only_their_blocks() {
    let world = World::new();
    let (node, bytes) = (world.node("a", 64 * MIB).await, pattern(1, 8 * MIB));
    let first = node.write_new(&bytes, 1).await;
    let upload = node.data.stream(node.file(&first));
    let (draft, mut content) = (node.edit(&first).await, first.clone());
    for round in 0..100 {
        draft.write(round % 3 * BLOCK + round, "x".into()).await.unwrap();
        let next = node.publish(&draft, &content, 1, false).await;
        node.data.set_status(std::mem::replace(&mut content, next).content_id(), ContentStatus::Gone).await;
        assert!(node.on_disk() <= 8 * MIB + 24 * BLOCK, "{round}: {}", node.on_disk());
    }
    assert_same(&upload.try_collect::<Vec<_>>().await.unwrap().concat(), &bytes);
}

#[tokio::test]
async fn holes_cost_no_space() {
    let world = World::new();
    let (node, base) = (world.node("a", MIB).await, empty());
    let draft = node.edit(&base).await;
    draft.write(1 << 40, "end".into()).await.unwrap();
    assert_eq!(draft.read((1 << 40) - 1, 9).await.unwrap(), b"\0end"[..]);
    assert_eq!(errno(draft.truncate(u64::MAX).await.unwrap_err()), libc::EFBIG);
    let content = node.publish(&draft, &base, 1, false).await;
    assert!(node.has_whole(&content) && node.on_disk() < BLOCK);
}

#[tokio::test]
async fn a_writer_evicts_then_waits_for_uploads_then_gets_enospc() {
    let world = World::new();
    let node = world.node("a", 4 * MIB).await;
    let (cached, _) = world.object(1, 3 * MIB).await;
    node.read(&cached).await.unwrap();
    let waiting = node.write_new(&pattern(2, 3 * MIB), 1).await;
    assert!(!node.has_whole(&cached));

    let (draft, bytes) = (node.edit(&empty()).await, Bytes::from(pattern(3, 3 * MIB)));
    let mut write = Box::pin(draft.write(0, bytes.clone()));
    assert!(tokio::time::timeout(Duration::from_millis(200), &mut write).await.is_err());
    node.upload(&waiting).await;
    write.await.unwrap();
    assert_eq!(errno(draft.write(3 * MIB, bytes.clone()).await.unwrap_err()), libc::ENOSPC);
    assert_eq!(errno(draft.reserve(3 * MIB, 2 * MIB).await.unwrap_err()), libc::ENOSPC);
    assert_same(&draft.read(0, u32::MAX).await.unwrap(), &bytes);
    assert!(node.on_disk() <= 4 * MIB);
}

#[tokio::test]
async fn reserved_room_is_kept_for_its_file() {
    let world = World::new();
    let node = world.node("a", 4 * MIB).await;
    let (first, second) = (node.edit(&empty()).await, node.edit(&empty()).await);
    first.reserve(0, 3 * MIB).await.unwrap();
    assert_eq!(errno(second.write(0, pattern(1, 2 * MIB).into()).await.unwrap_err()), libc::ENOSPC);
    first.try_write(0, &pattern(1, 3 * MIB)).unwrap().unwrap();
}

#[tokio::test]
async fn writes_through_a_mapping_are_found_by_their_checksums() {
    let world = World::new();
    let (node, bytes) = (world.node("a", 64 * MIB).await, pattern(1, MIB));
    let base = node.write_new(&bytes, 1).await;
    let kernel = fs::OpenOptions::new().write(true).open(&node.data_files()[0]).unwrap();
    let draft = node.edit(&base).await;
    draft.untracked(true);
    draft.record_untracked().await.unwrap();
    assert!(draft.changed() && draft.seal(1, false).await.unwrap().is_none());
    draft.truncate(2 * MIB).await.unwrap();
    let mut expected = [bytes, vec![0; MIB as usize]].concat();
    for offset in [5, MIB + BLOCK] {
        kernel.write_all_at(b"mapped", offset).unwrap();
        expected = changed(&expected, offset, b"mapped");
    }
    assert_same(&draft.read(0, u32::MAX).await.unwrap(), &expected);
    let content = node.publish(&draft, &base, 1, false).await;
    kernel.write_all_at(b"later", 5).unwrap();
    assert_same(&node.stream(&content).await.unwrap(), &expected);

    kill(draft);
    let node = node.restart().await;
    let draft = node.data.resume(node.file(&node.data.unpublished()[0].base)).await.unwrap();
    let content = node.publish(&draft, &content, 1, false).await;
    assert!(!draft.changed());
    assert_same(&node.stream(&content).await.unwrap(), &changed(&expected, 5, b"later"));
}

#[tokio::test]
async fn a_seal_has_the_same_id_after_a_kill_and_may_be_settled_before_it_is_published() {
    let world = World::new();
    let node = world.node("a", 64 * MIB).await;
    let draft = node.edit(&empty()).await;
    draft.write(0, "kept".into()).await.unwrap();
    let sealed = draft.seal(1, false).await.unwrap().unwrap();
    kill(draft);
    let node = node.restart().await;
    let left = node.data.unpublished().remove(0);
    assert_eq!((left.sealed, node.data.dirty().len()), (Some(sealed.id), 0));
    node.data.set_status(sealed.id, ContentStatus::Clean).await;
    let draft = node.data.resume(node.file(&left.base)).await.unwrap();
    let content = node.publish(&draft, &left.base, 1, false).await;
    drop(draft);
    assert_eq!((content.id, node.passthrough(&content)), (Some(sealed.id), Some(b"kept".to_vec())));
    assert_eq!(node.data.space(), (64 * MIB, 64 * MIB));
}

#[tokio::test]
async fn recover_copies_out_what_never_reached_the_source() {
    let world = World::new();
    let node = world.node("a", 64 * MIB).await;
    node.upload(&node.write_new(b"uploaded", 1).await).await;
    node.write_new(b"older", 1).await;
    let renamed = node.write_new(b"renamed", 1).await;
    node.data.relabel(renamed.content_id(), "../../new name".into()).await;
    let (base, bytes) = world.object(1, 10 * BLOCK).await;
    let (partial, open) = (node.edit(&base).await, node.edit(&empty()).await);
    partial.write(BLOCK, "x".into()).await.unwrap();
    open.write(0, "still open".into()).await.unwrap();
    [partial, open].into_iter().for_each(kill);
    let out = world.dir.path().join("out");
    assert_eq!(errno(crate::recover(&node.dir(), &out).unwrap_err()), libc::EBUSY);
    let early = crate::recover_in_use(&node.dir(), &world.dir.path().join("early")).unwrap();
    node.stop().await;

    let recovered = crate::recover(world.dir.path(), &out).unwrap();
    let contents = |files: &[crate::Recovered]| Vec::from_iter(files.iter().map(|file| fs::read(&file.to).unwrap()));
    assert!(contents(&early) == contents(&recovered));
    let found: Vec<_> =
        recovered.iter().map(|file| (file.to.strip_prefix(&out).unwrap().to_str().unwrap(), file.missing)).collect();
    let expected = [
        ("volume/dir/file", 0),
        ("volume/dir/file.partial", 9 * BLOCK),
        ("volume/new name", 0),
        ("volume/dir/file.1", 0),
    ];
    assert_eq!(found, expected);
    let read = |at: usize| fs::read(&recovered[at].to).unwrap();
    assert_eq!([read(0), read(2), read(3)], [&b"still open"[..], b"renamed", b"older"]);
    assert_same(&read(1)[BLOCK as usize..][..100], &changed(&bytes, BLOCK, b"x")[BLOCK as usize..][..100]);
}
