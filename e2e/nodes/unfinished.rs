//! A file that is open for writing on one node, while others use it or take over.

use std::time::Duration;

use larder_protocol::{
    control::{Progress, Request},
    policy::{VolumeSpec, WriteMode},
};

use crate::{
    client::Client,
    rig::{Rig, eventually},
};

const LEASE: Duration = Duration::from_secs(4);

async fn unfinished(client: &Client) -> Vec<String> {
    let progress: Progress = client.ask("", &Request::Flush { mark: 0 }).await.unwrap();
    progress.unfinished.into_iter().map(|file| file.path).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_is_uploaded_when_its_writers_on_all_nodes_have_closed_it() {
    for write_mode in [WriteMode::AsyncThrough, WriteMode::Through] {
        let (mut rig, [a, b]) = Rig::with_nodes(LEASE, VolumeSpec { write_mode, ..Default::default() }).await;
        std::fs::write(rig.source.join("f"), b"good").unwrap();
        let open = a.open("f", libc::O_WRONLY | libc::O_TRUNC).await.unwrap();
        a.write_at(open, Some(0), b"first ").await.unwrap();
        b.change("f", 0, Some(6), b"second").await.unwrap();
        rig.restart_master().await;
        b.flush().await;
        assert_eq!((&rig.objects()["f"][..], unfinished(&b).await), (&b"good"[..], vec!["f".to_owned()]));
        assert_eq!(a.read("f").await.unwrap(), b"first second");

        a.close(open).await.unwrap();
        if write_mode == WriteMode::AsyncThrough {
            b.flush().await;
        }
        assert_eq!(rig.objects()["f"], b"first second");
        rig.stop().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lost_node_leaves_the_version_that_it_had_finished() {
    let settings = VolumeSpec { write_mode: WriteMode::Cache, ..Default::default() };
    let (mut rig, [a, b]) = Rig::with_nodes(LEASE, settings).await;
    let copies = async || a.stat("f").await.unwrap().inode.content.as_ref().unwrap().holders.len();
    eventually("there are two copies", async || a.write("f", b"finished").await.is_ok() && copies().await == 2).await;
    let open = a.open("f", libc::O_WRONLY | libc::O_TRUNC).await.unwrap();
    a.lock(open, true).await.unwrap();
    a.write_at(open, Some(0), b"stump").await.unwrap();
    a.unlock(open).await.unwrap();
    a.open("_SUCCESS", libc::O_WRONLY | libc::O_CREAT).await.unwrap();
    b.stat("_SUCCESS").await.unwrap();
    rig.crash(0).await;

    assert_eq!(b.read("f").await.unwrap(), b"stump");
    b.flush().await;
    assert_eq!(rig.objects(), [("f".to_owned(), b"finished".to_vec())].into());
    assert_eq!(unfinished(&b).await, ["f", "_SUCCESS"]);
    b.change("f", libc::O_APPEND, None, b" and the rest").await.unwrap();
    b.flush().await;
    assert_eq!(rig.objects()["f"], b"stump and the rest");
    rig.stop().await;
}

/// Leaves `f`, which has a good object, open on `client` with a stump that the other nodes can see.
async fn begin_rewriting(rig: &Rig, client: &Client) -> u64 {
    std::fs::write(rig.source.join("f"), b"good").unwrap();
    let open = client.open("f", libc::O_WRONLY | libc::O_TRUNC).await.unwrap();
    client.lock(open, true).await.unwrap();
    client.write_at(open, Some(0), b"stump").await.unwrap();
    client.unlock(open).await.unwrap();
    open
}

#[tokio::test(flavor = "multi_thread")]
async fn a_readers_sync_finishes_nothing_for_a_writer_on_another_node() {
    let (rig, [a, b]) = Rig::with_nodes(LEASE, VolumeSpec::default()).await;
    let open = begin_rewriting(&rig, &a).await;
    b.mount.fsync(b.open("f", libc::O_RDONLY).await.unwrap()).await.unwrap();
    b.flush().await;
    assert_eq!(rig.objects()["f"], b"good");
    a.close(open).await.unwrap();
    b.flush().await;
    assert_eq!(rig.objects()["f"], b"stump");
    rig.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_comes_back_without_its_mount_holds_back_no_other_writer() {
    let (mut rig, [a, b]) = Rig::with_nodes(LEASE, VolumeSpec::default()).await;
    begin_rewriting(&rig, &a).await;
    drop(a);
    let _a = rig.reboot_node(0).await;
    b.flush().await;
    assert_eq!(rig.objects()["f"], b"good");
    b.change("f", libc::O_APPEND, None, b" and the rest").await.unwrap();
    b.flush().await;
    assert_eq!(rig.objects()["f"], b"stump and the rest");
    rig.stop().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn after_a_restart_only_descriptors_with_unfinished_changes_keep_a_file_open() {
    let settings = VolumeSpec { write_mode: WriteMode::Through, ..Default::default() };
    let (mut rig, [a]) = Rig::with_nodes(LEASE, settings).await;
    std::fs::write(rig.source.join("untouched"), b"old").unwrap();
    let open = begin_rewriting(&rig, &a).await;
    a.open("untouched", libc::O_RDWR).await.unwrap();
    let synced = a.open("synced", libc::O_WRONLY | libc::O_CREAT).await.unwrap();
    a.write_at(synced, Some(0), b"old").await.unwrap();
    a.mount.fsync(synced).await.unwrap();
    drop(a);
    let a = rig.restart_node(0).await;
    for name in ["untouched", "synced", "f"] {
        a.change(name, 0, Some(0), b"new").await.unwrap();
        assert_eq!(rig.objects()[name], if name == "f" { &b"good"[..] } else { b"new" }, "{name}");
    }
    a.close(open).await.unwrap();
    assert_eq!(rig.objects()["f"], b"newmp");
    rig.stop().await;
}
