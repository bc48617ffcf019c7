//! Files that a node makes by itself, in a directory that no other has looked at.

use std::time::Duration;

use larder_e2e::DEADLINE;
use larder_fuse::kernel::Caller;
use larder_protocol::policy::VolumeSpec;

use crate::{
    client::Client,
    rig::{Rig, eventually},
};

const LEASE: Duration = Duration::from_secs(4);
const NEW: i32 = libc::O_WRONLY | libc::O_CREAT;

async fn nodes(lease: Duration) -> (Rig, [Client; 2]) {
    Rig::with_nodes(lease, VolumeSpec { replicas: 1, ..VolumeSpec::default() }).await
}

/// Makes a directory, and leaves `file` in it open and unknown to the master. The node is left cut off.
async fn defer(rig: &Rig, node: &Client, flags: i32) -> (String, u64) {
    // A delegation ends when it has been idle for two seconds, which a busy machine can take.
    for attempt in 0..20 {
        let directory = format!("d{attempt}");
        node.mkdir(&directory).await.unwrap();
        let handle = node.open(&format!("{directory}/file"), NEW | flags).await.unwrap();
        rig.plug(0, false);
        if !node.mount.volume.names.deferred.state().is_empty() {
            return (directory, handle);
        }
        rig.plug(0, true);
        node.close(handle).await.unwrap();
    }
    panic!("no file was deferred");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_file_with_its_bytes_is_one_change() {
    const FILES: u64 = 200;
    let (rig, [a, b]) = nodes(DEADLINE).await;
    a.mkdir("d").await.unwrap();
    let before = rig.calls().await;
    let mut shown = Vec::new();
    for path in (0..FILES).map(|number| format!("d/{number}")) {
        let handle = a.open(&path, NEW).await.unwrap();
        a.write_at(handle, Some(0), path.as_bytes()).await.unwrap();
        a.close(handle).await.unwrap();
        shown.push((a.stat(&path).await.unwrap(), path));
    }
    // A file that stays open for a second is sent unfinished.
    let calls = rig.calls().await.values().sum::<u64>() - before.values().sum::<u64>();
    assert!((FILES..FILES * 3 / 2).contains(&calls), "{calls} calls");
    shown.push((a.stat("d").await.unwrap(), "d".into()));
    for (here, path) in shown {
        let there = b.stat(&path).await.unwrap();
        assert_eq!((here.node, here.mtime, here.ctime), (there.node, there.mtime, there.ctime), "{path}");
        if there.inode.is_file() {
            assert_eq!(b.read(&path).await.unwrap(), path.as_bytes());
        }
    }
    a.flush().await;
    assert_eq!(rig.objects().len() as u64, FILES);
}

#[tokio::test(flavor = "multi_thread")]
async fn another_node_finds_the_file_however_it_looks() {
    for way in ["stat", "list", "rmdir", "create"] {
        let (rig, [a, b]) = nodes(DEADLINE).await;
        let (directory, handle) = defer(&rig, &a, 0).await;
        rig.plug(0, true);
        match way {
            "stat" => drop(b.stat(&format!("{directory}/file")).await.unwrap()),
            "list" => assert_eq!(b.list(&directory).await.unwrap(), ["file"]),
            "rmdir" => assert_eq!(b.remove(&directory, true).await.unwrap_err().errno, libc::ENOTEMPTY),
            _ => {
                let place = (b.stat(&directory).await.unwrap().node, "file");
                let refused = b.mount.create(b.caller(), place, 0o644, NEW | libc::O_EXCL).await.unwrap_err();
                assert_eq!(larder_protocol::Error::from(refused).errno, libc::EEXIST);
            }
        }
        a.close(handle).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_name_stays_taken_under_a_new_leader_and_after_a_crash_of_the_node() {
    for crashes in [false, true] {
        let (mut rig, [mut a, b]) = nodes(DEADLINE).await;
        let (directory, handle) = defer(&rig, &a, libc::O_APPEND).await;
        let path = format!("{directory}/file");
        a.write_at(handle, None, b"first ").await.unwrap();
        if crashes {
            drop(a);
            rig.crash(0).await;
            rig.plug(0, true);
            a = rig.restart_node(0).await;
        } else {
            rig.restart_master().await;
            rig.plug(0, true);
        }
        b.change(&path, libc::O_APPEND, None, b"second ").await.unwrap();
        a.write_at(handle, None, b"third").await.unwrap();
        a.close(handle).await.unwrap();
        assert_eq!(b.list(&directory).await.unwrap(), ["file"]);
        assert_eq!(b.read(&path).await.unwrap(), b"first second third");
        assert_eq!(b.stat(&path).await.unwrap().inode.mode & 0o777, 0o644);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_repeat_of_a_create_finds_its_own_file() {
    let (mut rig, [a, _b]) = nodes(DEADLINE).await;
    a.mkdir("d").await.unwrap();
    let (caller, place) = (a.caller(), (a.stat("d").await.unwrap().node, "file"));
    let first = a.mount.create(caller, place, 0o444, NEW).await.unwrap().0;
    drop(a);
    let a = rig.restart_node(0).await;
    let (again, opened) = a.mount.create(Caller { repeat: true, ..caller }, place, 0o444, NEW).await.unwrap();
    assert_eq!(again.node, first.node);
    a.write_at(opened.handle, Some(0), b"data").await.unwrap();
    a.close(opened.handle).await.unwrap();
    assert_eq!(a.read("d/file").await.unwrap(), b"data");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_is_cut_off_neither_closes_a_file_nor_makes_an_exclusive_one() {
    let (rig, [a, b]) = nodes(DEADLINE).await;
    let (directory, handle) = defer(&rig, &a, 0).await;
    let (closer, locker, lock) = (a.clone(), a.clone(), format!("{directory}/lock"));
    let close = tokio::spawn(async move { closer.close(handle).await });
    let create = tokio::spawn(async move { locker.open(&lock, NEW | libc::O_EXCL).await.map(drop) });
    tokio::time::sleep(Duration::from_millis(500)).await;
    assert!(!close.is_finished() && !create.is_finished());
    rig.plug(0, true);
    assert_eq!([close.await.unwrap(), create.await.unwrap()], [Ok(()), Ok(())]);
    assert_eq!(b.list(&directory).await.unwrap(), ["file", "lock"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_whose_name_was_taken_after_the_lease_becomes_a_conflict_copy() {
    let (rig, [a, b]) = nodes(LEASE).await;
    let (directory, handle) = defer(&rig, &a, 0).await;
    let path = format!("{directory}/file");
    b.write(&path, b"wins").await.unwrap();
    rig.plug(0, true);
    a.write_at(handle, Some(0), b"late").await.unwrap();
    assert_eq!(a.close(handle).await.unwrap_err().errno, libc::EIO);
    let names = b.list(&directory).await.unwrap();
    assert!(names.len() == 2 && names[1].starts_with("file.conflict-"), "{names:?}");
    for node in [&a, &b] {
        assert_eq!(node.read(&path).await.unwrap(), b"wins");
        assert_eq!(node.read(&format!("{directory}/{}", names[1])).await.unwrap(), b"late");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_file_whose_directory_was_removed_after_the_lease_is_made_at_its_path() {
    let (rig, [a, b]) = nodes(LEASE).await;
    let (directory, handle) = defer(&rig, &a, 0).await;
    b.remove(&directory, true).await.unwrap();
    rig.plug(0, true);
    a.write_at(handle, Some(0), b"late").await.unwrap();
    a.close(handle).await.unwrap();
    let path = format!("{directory}/file");
    assert_eq!(b.read(&path).await.unwrap(), b"late");
    eventually("it is uploaded", async || rig.source.join(&path).exists()).await;
}
