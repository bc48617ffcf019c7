use larder_protocol::pb::{Fate, event::Kind, finish_task_request::Outcome, task};

use super::*;
use crate::namespace::tests::{DIR, FILE, content_id, create, made, remove};

fn invalidates(name: &str) -> impl Fn(&Kind) -> bool {
    move |event| matches!(event, Kind::Invalidation(it) if it.names.iter().any(|link| link.name == name))
}

#[tokio::test]
async fn a_change_waits_for_a_holder_while_reads_and_other_changes_go_on() {
    let cluster = Cluster::with_lease(1, PATIENCE).await;
    let a = cluster.mount(&VolumeSpec::default()).await;
    let outer = made(&a.mutate(create(a.root, "outer", DIR)).await).ino;
    let held = made(&a.mutate(create(outer, "held", DIR)).await).ino;
    let b = Node::join(&cluster, "b").await;
    assert!(b.lookup(held, "x", false).await.unwrap().cachable);
    b.shared.stalled.store(true, Ordering::Relaxed);
    let meanwhile = async {
        b.await_event(invalidates("x")).await;
        assert_eq!(b.lookup(held, "x", false).await.unwrap(), pb::LookupReply { entry: None, cachable: false });
        assert!(a.mutate(create(a.root, "unrelated", FILE)).await.cachable);
        b.shared.stalled.store(false, Ordering::Relaxed);
    };
    let (reply, ()) = tokio::join!(a.mutate(create(held, "x", FILE)), meanwhile);
    assert_eq!(b.walk("outer/held/x").await, Some(made(&reply)));
    assert!(!a.shared.events.lock().iter().any(invalidates("x")));

    // Making a directory was enough for `a` to hold it.
    b.mutate(create(held, "y", FILE)).await;
    assert!(a.shared.events.lock().iter().any(invalidates("y")));
}

#[tokio::test]
async fn a_change_whose_caller_leaves_blocks_nothing() {
    let cluster = Cluster::with_lease(1, PATIENCE).await;
    let (a, b) = (cluster.mount(&VolumeSpec::default()).await, Node::join(&cluster, "b").await);
    b.walk("x").await;
    b.shared.stalled.store(true, Ordering::Relaxed);
    tokio::select! {
        _ = a.mutate(create(a.root, "x", FILE)) => panic!("it was not acknowledged"),
        () = b.await_event(invalidates("x")) => {}
    }
    eventually("it is cachable", async || a.lookup(a.root, "x", false).await.unwrap().cachable).await;
    assert_eq!(a.walk("x").await, None);
}

#[tokio::test]
async fn a_cut_off_node_loses_its_lease_and_its_token() {
    let cluster = Cluster::with_lease(1, Duration::from_secs(2)).await;
    let (a, b) = (cluster.mount(&VolumeSpec::default()).await, Node::join(&cluster, "b").await);
    let ino = a.write(a.root, "f", 1).await;
    let token = b.acquire(ino).await.unwrap().token.unwrap();
    b.shared.stalled.store(true, Ordering::Relaxed);
    let session = b.shared.opened.lock().session;
    eventually("the token is free", async || a.acquire(ino).await.is_ok()).await;
    assert!(b.shared.events.lock().contains(&Kind::Recall(token)));
    b.shared.stalled.store(false, Ordering::Relaxed);
    eventually("it has reopened", async || b.shared.opened.lock().session != session).await;
    assert!(!b.shared.opened.lock().kept);
}

#[tokio::test]
async fn a_file_that_another_node_has_open_outlives_its_name() {
    let cluster = Cluster::new(1).await;
    let (a, b) = (cluster.mount(&VolumeSpec::default()).await, Node::join(&cluster, "b").await);
    let ino = a.write(a.root, "f", 7).await;
    b.walk("f").await;
    b.shared.in_use.lock().push(ino);
    a.mutate(remove(a.root, "f", false)).await;
    assert_eq!(b.get(ino, false).await.unwrap().nlink, 0);
    let fates = async || {
        let of = |volume: &str| pb::ContentRef { volume: volume.into(), ino, content: Some(content_id(7)) };
        let request = pb::CheckContentsRequest { contents: vec![of(VOLUME), of("other")] };
        a.call(async |mut master, _| master.check_contents(request.clone()).await)
            .await
            .unwrap()
            .fates()
            .collect::<Vec<_>>()
    };
    assert_eq!(fates().await, [Fate::Dirty, Fate::Unknown]);

    b.call(async |mut master, session| master.unpin(pb::UnpinRequest { session, inodes: vec![ino] }).await)
        .await
        .unwrap();
    a.await_event(|event| matches!(event, Kind::Settled(it) if it.fate() == Fate::Gone)).await;
    assert_eq!(b.get(ino, false).await.unwrap_err().errno, libc::ENOENT);
    assert_eq!(fates().await, [Fate::Gone, Fate::Unknown]);
}

#[tokio::test]
async fn content_that_is_short_of_copies_is_replicated_by_a_holder() {
    let cluster = Cluster::new(1).await;
    let a = cluster.mount(&VolumeSpec::default()).await;
    let ino = a.write(a.root, "f", 7).await;
    let _b = Node::join(&cluster, "b").await;
    let short = async || cluster.status().await.volumes[0].under_replicated;
    eventually("it is counted", async || short().await == 1).await;
    let task = a.next_task().await;
    assert!(matches!(task.kind, Some(task::Kind::Replicate(pb::ReplicateTask { copies: 2, .. }))));
    a.finish(task.id, Outcome::Replicated(pb::Holders { nodes: vec!["a".into(), "b".into()] })).await;
    assert_eq!(a.get(ino, false).await.unwrap().content.unwrap().holders, ["a", "b"]);
    eventually("it is no longer counted", async || short().await == 0).await;
}

#[tokio::test]
async fn a_change_reaches_a_hundred_holders_and_all_learn_of_each_other() {
    let cluster = Cluster::with_lease(1, Duration::from_secs(60)).await;
    let a = cluster.mount(&VolumeSpec::default()).await;
    let others = futures::future::join_all((0..100).map(async |n| {
        let node = Node::join(&cluster, &n.to_string()).await;
        assert_eq!(node.walk("x").await, None);
        node
    }));
    let others = others.await;
    a.await_event(|event| matches!(event, Kind::Members(it) if it.members.len() == 101)).await;
    a.mutate(create(a.root, "x", FILE)).await;
    assert!(others.iter().all(|node| node.shared.events.lock().iter().any(invalidates("x"))));
}
