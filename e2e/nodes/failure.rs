//! Nodes that are cut off or lost.

use std::time::Duration;

use larder_e2e::{DEADLINE, MIB, assert_same, pattern, sh};
use larder_fuse::kernel::ROOT;
use larder_protocol::{
    control::{Progress, Request, Status},
    policy::{SourceSpec, VolumeSpec, WriteMode},
};
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpListener,
    sync::mpsc,
};

use crate::rig::{Rig, eventually};

const LEASE: Duration = Duration::from_secs(4);

#[tokio::test(flavor = "multi_thread")]
async fn a_cut_off_node_serves_nothing_stale() {
    let (rig, [a, b]) = Rig::with_nodes(LEASE, VolumeSpec { replicas: 1, ..VolumeSpec::default() }).await;
    a.write("file", b"old").await.unwrap();
    assert_eq!(b.read("file").await.unwrap(), b"old");
    rig.plug(1, false);
    a.write("file", b"newer").await.unwrap();
    let mut read = Box::pin(b.read("file"));
    assert!(futures::poll!(&mut read).is_pending());
    rig.plug(1, true);
    assert_eq!(read.await.unwrap(), b"newer");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_writer_whose_lease_ends_is_fenced_and_loses_nothing() {
    let (rig, [a, b]) = Rig::with_nodes(LEASE, VolumeSpec::default()).await;
    a.write("file", b"base").await.unwrap();
    let handle = b.open("file", libc::O_RDWR).await.unwrap();
    b.lock(handle, false).await.unwrap();
    b.write_at(handle, Some(0), b"late").await.unwrap();
    rig.plug(1, false);

    let winner = a.open("file", libc::O_RDWR).await.unwrap();
    a.lock(winner, true).await.unwrap();
    a.write_at(winner, Some(0), b"wins").await.unwrap();
    a.close(winner).await.unwrap();

    rig.plug(1, true);
    assert_eq!(b.write_at(handle, Some(0), b"x").await.unwrap_err().errno, libc::EIO);
    assert_eq!(b.close(handle).await.unwrap_err().errno, libc::EIO);
    let names = a.list("").await.unwrap();
    assert!(names.len() == 2 && names[1].starts_with("file.conflict-"), "{names:?}");
    for node in [&a, &b] {
        assert_eq!(node.read("file").await.unwrap(), b"wins");
        assert_eq!(node.read(&names[1]).await.unwrap(), b"late");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_waits_while_its_lock_is_lost_fails() {
    let (rig, [a, b]) = Rig::with_nodes(LEASE, VolumeSpec { replicas: 1, ..VolumeSpec::default() }).await;
    a.write("file", b"base").await.unwrap();
    let handle = b.open("file", libc::O_RDWR).await.unwrap();
    b.lock(handle, false).await.unwrap();
    rig.plug(1, false);
    let overtake = async {
        let winner = a.open("file", libc::O_RDWR).await.unwrap();
        a.lock(winner, true).await.unwrap();
        a.write_at(winner, Some(0), b"wins").await.unwrap();
        a.close(winner).await.unwrap();
        rig.plug(1, true);
    };
    let (late, ()) = futures::join!(b.write_at(handle, Some(0), b"late"), overtake);
    assert_eq!(late.unwrap_err().errno, libc::EIO);
    b.close(handle).await.unwrap();
    assert_eq!(a.read("file").await.unwrap(), b"wins");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_repeat_of_an_append_that_wrote_nothing_does_not_take_anothers_for_its_own() {
    let (rig, [a, b]) = Rig::with_nodes(DEADLINE, VolumeSpec { replicas: 1, ..VolumeSpec::default() }).await;
    std::fs::write(rig.source.join("log"), "done\n").unwrap();
    let (handle, caller) = (a.open("log", libc::O_WRONLY | libc::O_APPEND).await.unwrap(), a.caller());
    let append = || a.mount.write(caller, handle, None, "done\n".into(), false);
    rig.outage(true);
    append().await.unwrap_err();
    rig.outage(false);
    b.change("log", libc::O_APPEND, None, b"done\n").await.unwrap();
    append().await.unwrap();
    a.close(handle).await.unwrap();
    assert_eq!(b.read("log").await.unwrap(), b"done\n".repeat(3));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rename_that_is_overtaken_does_not_find_one_node_under_both_names() {
    let (rig, [a, b, c]) = Rig::with_nodes(DEADLINE, VolumeSpec { replicas: 1, ..VolumeSpec::default() }).await;
    a.write("job", b"work").await.unwrap();
    c.stat("job").await.unwrap();
    // The rename waits for this node, and meanwhile nobody may cache the name.
    rig.plug(2, false);
    let look = async |name| b.mount.lookup(b.caller(), ROOT, name).await.unwrap();
    let during = async {
        eventually("the name is changing", async || look("job").await.ttl.is_zero()).await;
        let seen = look("job").await;
        rig.plug(2, true);
        seen
    };
    let (renamed, before) = tokio::join!(a.rename("job", "taken"), during);
    renamed.unwrap();
    let after = look("taken").await;
    assert_eq!(after.inode.ino, before.inode.ino);
    assert_ne!(after.node, before.node);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_closed_file_outlives_its_node() {
    let (mut rig, [a, b, c]) =
        Rig::with_nodes(LEASE, VolumeSpec { write_mode: WriteMode::Cache, ..Default::default() }).await;
    let data = pattern(1, 2 * MIB + 5);
    let copies = async || a.stat("file").await.unwrap().inode.content.as_ref().unwrap().holders.len();
    // The first node hears of the others a moment after they join.
    eventually("there are two copies", async || a.write("file", &data).await.is_ok() && copies().await == 2).await;
    rig.crash(0).await;
    assert_same(&b.read("file").await.unwrap(), &data, "the file on the second node");
    assert_same(&c.read("file").await.unwrap(), &data, "the file on the third node");
    b.flush().await;
    assert_same(&rig.objects()["file"], &data, "the object");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_only_volume_serves_its_cache_without_a_lease() {
    let (rig, [a]) = Rig::with_nodes(LEASE, VolumeSpec { read_only: true, ..VolumeSpec::default() }).await;
    std::fs::write(rig.source.join("file"), b"data").unwrap();
    assert_eq!(a.read("file").await.unwrap(), b"data");
    assert_eq!(a.write("file", b"no").await.unwrap_err().errno, libc::EROFS);
    rig.plug(0, false);
    eventually("the lease has ended", async || a.stat("file").await.unwrap().ttl.is_zero()).await;
    assert_eq!(a.read("file").await.unwrap(), b"data");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_falls_back_only_once_every_copy_is_known_to_be_damaged() {
    let (mut rig, [a, b]) =
        Rig::with_nodes(LEASE, VolumeSpec { write_mode: WriteMode::Cache, ..Default::default() }).await;
    let (mended, hopeless) = (pattern(1, MIB), pattern(2, 2 * MIB));
    for (name, data) in [("mended", &mended), ("hopeless", &hopeless)] {
        let copies = async || a.stat(name).await.unwrap().inode.content.as_ref().unwrap().holders.len();
        eventually("there are two copies", async || a.write(name, data).await.is_ok() && copies().await == 2).await;
    }
    let spoil = |node: usize, size: usize| {
        let each = "-exec dd if=/dev/zero of={} bs=9 count=1 conv=notrunc status=none \\;";
        sh(rig.source.parent().unwrap(), &format!("find node{node}/data -type f -size {size}c {each}"));
    };
    spoil(0, mended.len());
    (0..2).for_each(|node| spoil(node, hopeless.len()));

    // While the other copies are away, nothing is given up.
    drop(b);
    rig.crash(1).await;
    let flush = async |path| a.ask::<Progress>(path, &Request::Flush { mark: 0 }).await.unwrap();
    for name in ["mended", "hopeless"] {
        eventually("it waits", async || flush(name).await.error.is_some_and(|why| why.contains("another node"))).await;
    }
    assert!(rig.objects().is_empty() && a.list("").await.unwrap().len() == 2);

    let _b = rig.restart_node(1).await;
    eventually("the queue is empty", async || flush("").await.pending_changes == 0).await;
    assert!(rig.objects() == [("mended".to_owned(), mended)].into());
    let events = a.ask::<Status>("", &Request::Status).await.unwrap().events;
    assert!(events.len() == 1 && events[0].path == "hopeless" && events[0].kept.len() == 2, "{events:?}");
    for kept in &events[0].kept {
        eventually("it is kept", async || std::fs::read(&kept.path).is_ok_and(|bytes| bytes[9..] == hopeless[9..]))
            .await;
    }
}

/// An empty bucket that never answers an upload. It tells when one begins, and when its sender hangs up.
async fn stalling_bucket() -> (SourceSpec, mpsc::Receiver<&'static str>) {
    let (listener, (tell, told)) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), mpsc::channel(16));
    let endpoint = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let (mut client, tell) = (BufReader::new(client), tell.clone());
            tokio::spawn(async move {
                let mut head = String::new();
                while client.read_line(&mut head).await.ok()? > "\r\n".len() {}
                let (status, body) = match head.split(' ').next()? {
                    "PUT" => {
                        tell.send("begun").await.ok()?;
                        let _ = tokio::io::copy(&mut client, &mut tokio::io::sink()).await;
                        return tell.send("ended").await.ok();
                    }
                    "GET" => (200, "<ListBucketResult><IsTruncated>false</IsTruncated></ListBucketResult>"),
                    _ => (404, ""),
                };
                let length = body.len();
                let reply =
                    format!("HTTP/1.1 {status} -\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n{body}");
                client.write_all(reply.as_bytes()).await.ok()
            });
        }
    });
    let options = [("endpoint", &*endpoint), ("region", "us-east-1"), ("skip_signature", "true")];
    let options = options.map(|(name, value)| (name.into(), value.into())).into();
    (SourceSpec { url: "s3://data".into(), options, ..SourceSpec::default() }, told)
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_stops_when_its_nodes_lease_ends() {
    let (source, mut uploads) = stalling_bucket().await;
    let (rig, [a]) = Rig::with_nodes(LEASE, VolumeSpec { source: Some(source), ..VolumeSpec::default() }).await;
    // So large that the request's own deadline is later than the test's.
    a.write("file", &vec![1; 7 * MIB]).await.unwrap();
    let mut next = async || tokio::time::timeout(DEADLINE, uploads.recv()).await.unwrap().unwrap();
    assert_eq!(next().await, "begun");
    rig.plug(0, false);
    assert_eq!(next().await, "ended");
    rig.plug(0, true);
    assert_eq!(next().await, "begun");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_close_while_the_masters_lack_the_volume_fails_and_keeps_the_data() {
    let (mut rig, [a]) = Rig::with_nodes(LEASE, VolumeSpec::default()).await;
    let mut backup = Vec::new();
    larder_master::backup(&rig.masters, &mut backup).await.unwrap();
    let handle = a.open("file", libc::O_RDWR | libc::O_CREAT).await.unwrap();
    a.write_at(handle, Some(0), b"precious").await.unwrap();
    rig.replace_master().await;
    let error = a.close(handle).await.unwrap_err();
    assert!(error.errno == libc::EIO && error.message.contains("larder recover"), "{error}");

    larder_master::restore(&rig.masters, &backup[..]).await.unwrap();
    drop(a);
    let a = rig.restart_node(0).await;
    eventually("it is published", async || a.read("file").await.is_ok_and(|bytes| bytes == b"precious")).await;
}
