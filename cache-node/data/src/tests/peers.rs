use futures::future::try_join_all;

use super::*;

fn holder<'a>(nodes: &'a [Node], id: &str) -> &'a Node {
    nodes.iter().find(|node| node.data.node_id() == id).unwrap()
}

#[tokio::test]
async fn nodes_that_read_one_cold_file_download_it_once_with_workers_and_without() {
    for workers in [0, 2] {
        let world = World::new();
        let (nodes, (content, bytes)) = (world.cluster(3 + workers, 64 * MIB).await, world.object(1, 17 * MIB).await);
        let members = (0..).zip(&nodes).map(|(at, node)| pb::Member { worker: at >= 3, ..node.member() });
        let members: Vec<_> = members.collect();
        nodes.iter().for_each(|node| node.data.set_members(members.clone()));
        for read in try_join_all(nodes[..3].iter().map(|node| node.read(&content))).await.unwrap() {
            assert_same(&read, &bytes);
        }
        let homes = if workers > 0 { &nodes[3..] } else { &nodes[..] };
        assert_eq!(homes.iter().map(Node::downloaded).sum::<u64>(), content.size);
        assert_eq!(nodes.iter().map(Node::downloaded).sum::<u64>(), content.size);
        assert!(nodes[..3].iter().all(|node| node.has_whole(&content)));
    }
}

#[tokio::test]
async fn a_shared_load_fills_the_homes_and_makes_a_read_a_hit() {
    let world = World::new();
    let (nodes, (content, bytes)) = (world.cluster(2, 64 * MIB).await, world.object(1, 9 * MIB).await);
    nodes[0].data.set_members(vec![nodes[0].member(), pb::Member { worker: true, ..nodes[1].member() }]);
    nodes[0].data.load_shared(nodes[0].file(&content)).await.unwrap();
    assert_eq!([0, 1].map(|at| nodes[at].data.usage(VOLUME)), [0, content.size]);
    fs::remove_file(world.object_path(&content)).unwrap();
    assert_same(&nodes[0].read(&content).await.unwrap(), &bytes);
    assert_eq!((nodes[0].counters().misses.get(), nodes[0].counters().peer_load.volume.get()), (0, content.size));
}

#[tokio::test]
async fn a_dead_or_silent_home_falls_back_to_the_source() {
    let world = World::new();
    let node = world.node("a", 64 * MIB).await;
    *node.data.peers.home_silence.lock() = Duration::from_millis(200);
    let _silent = std::os::unix::net::UnixListener::bind(world.dir.path().join("silent")).unwrap();
    for name in ["dead", "silent"] {
        let address = format!("unix:{}/{name}", world.dir.path().display());
        node.data.set_members(vec![pb::Member { id: name.into(), address, worker: true, ..<_>::default() }]);
        let (content, bytes) = world.object(1, 3 * MIB).await;
        assert_same(&node.read(&content).await.unwrap(), &bytes);
    }
}

#[tokio::test]
async fn nodes_that_each_take_the_other_for_home_do_not_wait_for_each_other() {
    let world = World::new();
    let (nodes, (content, bytes)) = (world.cluster(2, 64 * MIB).await, world.object(1, MIB).await);
    (0..2).for_each(|at| nodes[at].data.set_members(vec![nodes[1 - at].member()]));
    let (first, second) = tokio::join!(nodes[0].read(&content), nodes[1].read(&content));
    assert_same(&[first.unwrap(), second.unwrap()].concat(), &bytes.repeat(2));
    assert!(nodes.iter().all(|node| node.counters().peer_load.volume.get() == MIB));
}

#[tokio::test]
async fn a_closed_file_survives_its_writer_and_is_copied_again() {
    let world = World::new();
    let (mut nodes, bytes) = (world.cluster(3, 64 * MIB).await, pattern(1, 3 * MIB + 1));
    let content = nodes[0].write_new(&bytes, 2).await;
    nodes[0].data.sync(content.content_id(), &content.holders).await.unwrap();
    nodes.remove(0).stop().await;
    let other = nodes.iter().find(|node| !content.holders.contains(&node.member().id)).unwrap();
    assert_same(&other.stream(&content).await.unwrap(), &bytes);

    connect(&nodes);
    let (survivor, live) =
        (holder(&nodes, &content.holders[1]), Content { holders: content.holders[1..].to_vec(), ..content });
    let holders = survivor.data.replicate(survivor.file(&live), 2).await.unwrap();
    assert_eq!(holders, [survivor.member().id, other.member().id]);
    assert_eq!(
        other.data.dirty().into_iter().map(|(label, id, _)| (label, id)).collect::<Vec<_>>(),
        [(label(), live.content_id())]
    );
    assert_same(&other.passthrough(&live).unwrap(), &bytes);
}

#[tokio::test]
async fn a_replica_gets_only_the_changes_and_keeps_the_version_before_through_a_restart() {
    let world = World::new();
    let (mut nodes, bytes) = (world.cluster(2, 6 * MIB).await, pattern(1, 4 * MIB));
    let first = nodes[0].write_new(&bytes, 2).await;
    let draft = nodes[0].edit(&first).await;
    draft.write(MIB, "x".into()).await.unwrap();
    // There is no room for a second whole copy.
    let second = nodes[0].publish(&draft, &first, 2, true).await;
    let replica = nodes.remove(1).restart().await;
    assert_same(&replica.stream(&first).await.unwrap(), &bytes);
    assert_same(&replica.stream(&second).await.unwrap(), &draft.read(0, u32::MAX).await.unwrap());
}

#[tokio::test]
async fn a_base_that_was_copied_only_to_be_edited_is_let_go() {
    let world = World::new();
    let nodes = world.cluster(2, 64 * MIB).await;
    let base = nodes[0].write_new(b"first", 1).await;
    let draft = nodes[1].edit(&base).await;
    draft.write(5, " and second".into()).await.unwrap();
    let content = nodes[1].publish(&draft, &base, 1, false).await;
    assert_eq!(nodes[1].data.dirty().into_iter().map(|(_, id, _)| id).collect::<Vec<_>>(), [content.content_id()]);
    assert_eq!(nodes[0].read(&content).await.unwrap(), b"first and second");
}

#[tokio::test]
async fn a_file_that_the_kernel_may_still_map_is_changed_neither_by_a_replica_nor_by_eviction() {
    for restart in [false, true] {
        let world = World::new();
        let (mut nodes, bytes) = (world.cluster(2, 16 * MIB).await, pattern(1, 6 * MIB));
        let first = nodes[0].write_new(&bytes, 2).await;
        let mut mapped = nodes[1].data.backing(first.content_id(), label().ino).unwrap().open().unwrap();
        if restart {
            let again = nodes.remove(1).restart().await;
            nodes.push(again);
        }
        let draft = nodes[0].edit(&first).await;
        draft.write(0, "changed".into()).await.unwrap();
        assert_eq!(nodes[0].publish(&draft, &first, 2, false).await.holders.len(), 2);
        nodes[1].upload(&first).await;
        nodes[1].write_new(&pattern(2, 4 * MIB), 1).await;
        assert!(!nodes[1].has_whole(&first));
        let mut read = Vec::new();
        std::io::Read::read_to_end(&mut mapped, &mut read).unwrap();
        assert_same(&read, &bytes);
    }
}

#[tokio::test]
async fn a_copy_that_is_cut_short_harms_nothing() {
    let world = World::new();
    let (nodes, bytes) = (world.cluster(2, 64 * MIB).await, pattern(1, 4 * MIB));
    let first = nodes[0].write_new(&bytes, 2).await;
    let draft = nodes[0].edit(&first).await;
    draft.write(0, pattern(2, 4 * MIB).into()).await.unwrap();
    let id = draft.seal(1, false).await.unwrap().unwrap().id;
    let pieces = nodes[0].data.pieces(nodes[0].data.store.export(id, first.id).unwrap(), false, None);
    nodes[1].data.receive(futures::StreamExt::boxed(futures::StreamExt::take(pieces, 2))).await.unwrap_err();
    assert_eq!(nodes[1].data.store.status(id), None);
    assert_same(&nodes[1].stream(&first).await.unwrap(), &bytes);
    let second = nodes[0].publish(&draft, &first, 2, false).await;
    assert_same(&nodes[1].stream(&second).await.unwrap(), &pattern(2, 4 * MIB));
}

#[tokio::test]
async fn a_dead_peer_is_skipped_and_no_copy_at_all_is_an_error() {
    let world = World::new();
    let mut nodes = world.cluster(3, 64 * MIB).await;
    let members = nodes.iter().enumerate().map(|(at, node)| pb::Member { worker: at == 2, ..node.member() });
    nodes[0].data.set_members(members.collect());
    nodes.remove(2).stop().await;
    assert_eq!(nodes[0].write_new(b"a", 2).await.holders[1], nodes[1].member().id);

    nodes.remove(1).stop().await;
    nodes[0].data.set_peer_timeout(Duration::from_millis(300));
    let draft = nodes[0].edit(&empty()).await;
    draft.write(0, "b".into()).await.unwrap();
    assert_eq!(errno(draft.seal(2, false).await.unwrap_err()), libc::EIO);
    connect(&nodes);
    assert_eq!(draft.seal(2, false).await.unwrap().unwrap().holders.len(), 1);
}

#[tokio::test]
async fn a_read_waits_for_the_only_holder_to_restart() {
    let world = World::new();
    let mut nodes = world.cluster(2, 64 * MIB).await;
    let content = nodes[1].write_new(b"only here", 1).await;
    let (world, tiers) = nodes.remove(1).stop().await;
    let mut read = Box::pin(nodes[0].read(&content));
    assert!(tokio::time::timeout(Duration::from_millis(300), &mut read).await.is_err());
    let _back = world.node_with(tiers).await;
    assert_eq!(read.await.unwrap(), b"only here");
}

#[tokio::test]
async fn damaged_dirty_data_is_mended_from_a_replica() {
    let world = World::new();
    let (nodes, bytes) = (world.cluster(2, 64 * MIB).await, pattern(1, MIB));
    let (content, path) = (nodes[0].write_new(&bytes, 2).await, nodes[0].data_files().remove(0));
    flip(&path, 5);
    assert_same(&nodes[0].stream(&content).await.unwrap(), &bytes);
    flip(&path, BLOCK + 5);
    nodes[0].data.scrub().await;
    assert_same(&fs::read(&path).unwrap(), &bytes);
    flip(&path, 2 * BLOCK + 5);
    let draft = nodes[0].edit(&content).await;
    draft.write(2 * BLOCK, vec![bytes[2 * BLOCK as usize]].into()).await.unwrap();
    assert_same(&draft.read(0, u32::MAX).await.unwrap(), &bytes);
}

#[tokio::test]
async fn an_outage_that_a_home_or_a_holder_meets_reaches_the_reader_as_temporary() {
    let world = World::new();
    let nodes = world.cluster(3, 64 * MIB).await;
    let (clean, mut bytes) = world.object(1, 4 * MIB).await;
    *world.down.lock() = true;
    let draft = nodes[0].edit(&clean).await;
    draft.write(0, vec![7; BLOCK as usize].into()).await.unwrap();
    let edited = nodes[0].publish(&draft, &clean, 1, false).await;
    let (other, _) = world.object(2, MIB).await;
    for (node, content) in [(0, &other), (1, &other), (2, &other), (1, &edited)] {
        assert!(nodes[node].read(content).await.unwrap_err().is_temporary());
    }
    *world.down.lock() = false;
    bytes[..BLOCK as usize].fill(7);
    assert_same(&nodes[1].read(&edited).await.unwrap(), &bytes);
}
