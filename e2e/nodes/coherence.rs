//! One view on every node.

use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use larder_e2e::{MIB, assert_same, pattern};
use larder_fuse::{
    kernel::{Caller, ROOT},
    mount::Change,
};
use larder_protocol::{
    pb::Lock,
    policy::{VolumeSpec, WriteMode},
};
use larder_vfs::volume::NewFile;

use crate::{
    client::Client,
    rig::{Rig, eventually},
};

const LEASE: Duration = Duration::from_secs(12);

async fn nodes<const N: usize>() -> (Rig, [Client; N]) {
    Rig::with_nodes(LEASE, VolumeSpec::default()).await
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cached_absence_listing_or_mode_never_hides_a_change() {
    let (_rig, [a, b]) = nodes().await;
    for round in 0..20 {
        let name = format!("file{round}");
        assert_eq!(b.stat(&name).await.unwrap_err().errno, libc::ENOENT);
        assert_eq!(b.list("").await.unwrap().len(), round);
        a.write(&name, name.as_bytes()).await.unwrap();
        assert_eq!(b.read(&name).await.unwrap(), name.as_bytes());
        assert!(b.list("").await.unwrap().contains(&name));

        let chmod = Change { mode: Some(0o600), ..Change::default() };
        a.mount.change(a.caller(), a.stat(&name).await.unwrap().node, chmod).await.unwrap();
        assert_eq!(b.stat(&name).await.unwrap().inode.mode & 0o777, 0o600);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn data_that_is_on_one_node_only_is_read_from_there_after_fsync() {
    let settings = VolumeSpec { write_mode: WriteMode::Cache, replicas: 1, ..VolumeSpec::default() };
    let (rig, [a, b]) = Rig::with_nodes(LEASE, settings).await;
    let (handle, data) = (a.open("log", libc::O_RDWR | libc::O_CREAT).await.unwrap(), pattern(1, 3 * MIB));
    a.write_at(handle, Some(0), &data).await.unwrap();
    a.mount.fsync(handle).await.unwrap();
    a.write_at(handle, Some(MIB as u64), b"not published").await.unwrap();
    assert_same(&b.read("log").await.unwrap(), &data, "the published version");
    assert!(rig.objects().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reader_keeps_its_version_and_the_next_open_gets_the_new_one() {
    let (_rig, [a, b]) = nodes().await;
    a.write("file", b"first").await.unwrap();
    let (old, ino) = (b.open("file", libc::O_RDONLY).await.unwrap(), b.stat("file").await.unwrap().inode.ino);
    assert_eq!(b.read_all(old).await.unwrap(), b"first");
    a.write("file", b"the second").await.unwrap();
    assert_eq!(b.read("file").await.unwrap(), b"the second");
    assert_eq!(b.read_all(old).await.unwrap(), b"first");
    let now = b.stat("file").await.unwrap();
    assert_eq!((now.inode.ino, now.size), (ino, 10));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_uncached_file_stays_readable_when_another_node_removes_it() {
    let (rig, [a, b]) = nodes().await;
    let data = pattern(2, 5 * MIB);
    std::fs::write(rig.source.join("file"), &data).unwrap();
    let handle = b.open("file", libc::O_RDONLY).await.unwrap();
    a.remove("file", false).await.unwrap();
    eventually("the object is deleted", async || rig.objects().is_empty()).await;
    assert_same(&b.read_all(handle).await.unwrap(), &data, "the removed file");
}

#[tokio::test(flavor = "multi_thread")]
async fn appends_from_three_nodes_are_all_kept() {
    let (rig, clients) = nodes::<3>().await;
    let append = async |(index, client): (usize, &Client)| {
        let handle = client.open("log", libc::O_WRONLY | libc::O_CREAT | libc::O_APPEND).await.unwrap();
        for _ in 0..40 {
            client.write_at(handle, None, &[index as u8]).await.unwrap();
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        client.close(handle).await.unwrap();
    };
    join_all(clients.iter().enumerate().map(append)).await;
    clients[0].flush().await;
    let mut log = clients[1].read("log").await.unwrap();
    assert_eq!(rig.objects(), [("log".into(), log.clone())].into());
    log.sort();
    assert_eq!(log, [[0; 40], [1; 40], [2; 40]].concat());
}

#[tokio::test(flavor = "multi_thread")]
async fn no_append_comes_between_the_parts_of_one_that_the_kernel_cut() {
    let (_rig, [a, b]) = nodes().await;
    let first = a.open("log", libc::O_RDWR | libc::O_CREAT | libc::O_APPEND).await.unwrap();
    let second = b.open("log", libc::O_WRONLY | libc::O_APPEND).await.unwrap();
    let part = async |offset, data| {
        Ok(a.mount.append_cached(a.caller(), first, offset, Bytes::from_static(data), false).await?)
    };
    part(4093, b"one").await.unwrap();
    let rest = async {
        tokio::time::sleep(Duration::from_millis(100)).await;
        part(4096, b" record,").await
    };
    tokio::try_join!(b.write_at(second, None, b" another"), rest).unwrap();
    tokio::try_join!(a.close(first), b.close(second)).unwrap();
    assert_eq!(b.read("log").await.unwrap(), b"one record, another");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_readers_close_shows_other_nodes_nothing() {
    let (_rig, [a, b]) = nodes().await;
    a.write("file", b"old text").await.unwrap();
    let writer = a.open("file", libc::O_WRONLY).await.unwrap();
    a.write_at(writer, Some(0), b"new").await.unwrap();
    a.close(a.open("file", libc::O_RDONLY).await.unwrap()).await.unwrap();
    assert_eq!(b.read("file").await.unwrap(), b"old text");
    a.close(writer).await.unwrap();
    assert_eq!(b.read("file").await.unwrap(), b"new text");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_counter_under_a_lock_is_exact() {
    let (_rig, clients) = nodes::<3>().await;
    clients[0].write("counter", &[0]).await.unwrap();
    let count = async |client: &Client| {
        let handle = client.open("counter", libc::O_RDWR).await.unwrap();
        for _ in 0..30 {
            client.lock(handle, true).await.unwrap();
            let value = client.read_all(handle).await.unwrap()[0];
            client.write_at(handle, Some(0), &[value + 1]).await.unwrap();
            client.unlock(handle).await.unwrap();
        }
        client.close(handle).await.unwrap();
    };
    join_all(clients.iter().map(count)).await;
    assert_eq!(clients[2].read("counter").await.unwrap(), [90]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_late_release_leaves_the_lock_of_a_new_descriptor_that_has_the_same_owner() {
    let (_rig, [a, b]) = nodes().await;
    a.write("f", b"").await.unwrap();
    let open = async |client: &Client| client.open("f", libc::O_RDONLY).await.unwrap();
    let (old, new, rival) = (open(&a).await, open(&a).await, open(&b).await);
    a.lock_as(7, old, false).await.unwrap();
    // This takes the table of locks away, so that both calls below wait for it.
    assert_eq!(b.lock(rival, false).await.unwrap_err().errno, libc::EAGAIN);
    let (locked, ()) = futures::join!(a.lock_as(7, new, true), a.mount.release(old));
    locked.unwrap();
    assert_eq!(b.lock(rival, false).await.unwrap_err().errno, libc::EAGAIN);
    a.close(new).await.unwrap();
    b.lock(rival, true).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn every_way_of_letting_others_lock_publishes() {
    let (_rig, [a, b]) = nodes().await;
    for way in ["close", "unlock", "downgrade"] {
        a.write(way, b"first").await.unwrap();
        let locker = a.open(way, libc::O_RDONLY).await.unwrap();
        // The descriptor for the lock stays on the first version.
        b.write(way, b"other").await.unwrap();
        let writer = a.open(way, libc::O_RDWR).await.unwrap();
        a.lock(locker, false).await.unwrap();
        a.write_at(writer, Some(0), b"final").await.unwrap();
        match way {
            "close" => a.mount.release(locker).await,
            "unlock" => a.unlock(locker).await.unwrap(),
            _ => {
                let shared = Lock { owner: locker, end: i64::MAX as u64, ..Lock::default() };
                a.mount.lock(a.caller(), locker, shared, false).await.unwrap();
            }
        }
        assert_eq!(b.read(way).await.unwrap(), b"final", "{way}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_lock_is_not_refused_while_its_closed_holder_publishes() {
    let (_rig, [a, _replica]) = nodes().await;
    a.write("f", b"").await.unwrap();
    let open = async |flags| a.open("f", flags).await.unwrap();
    let (old, new, writer) = (open(libc::O_RDONLY).await, open(libc::O_RDONLY).await, open(libc::O_WRONLY).await);
    a.lock(old, false).await.unwrap();
    a.write_at(writer, Some(0), &pattern(1, 8 * MIB)).await.unwrap();
    let ((), locked) = futures::join!(a.mount.release(old), a.lock(new, false));
    locked.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn warm_calls_do_not_reach_the_master() {
    let (rig, [a, b]) = nodes().await;
    a.mkdir("dir").await.unwrap();
    a.write("dir/file", b"data").await.unwrap();
    a.flush().await;
    let work = async || {
        b.stat("dir/absent").await.unwrap_err();
        b.list("dir").await.unwrap();
        let handle = b.open("dir/file", libc::O_RDWR).await.unwrap();
        b.lock(handle, false).await.unwrap();
        assert_eq!(b.read_all(handle).await.unwrap(), b"data");
        b.close(handle).await.unwrap();
    };
    work().await;
    let before = rig.calls().await;
    for _ in 0..10 {
        work().await;
    }
    assert_eq!(rig.calls().await, before);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_request_that_the_kernel_sends_again_takes_effect_once() {
    let (_rig, [a]) = nodes().await;
    let handle = a.open("log", libc::O_WRONLY | libc::O_CREAT | libc::O_APPEND).await.unwrap();
    let (append, mkdir, rename) = (a.caller(), a.caller(), a.caller());
    for repeat in [false, true] {
        a.mount.write(Caller { repeat, ..append }, handle, None, Bytes::from("once"), false).await.unwrap();
        let new = NewFile { mode: libc::S_IFDIR | 0o755, ..NewFile::default() };
        a.mount.make(Caller { repeat, ..mkdir }, ROOT, "dir", new).await.unwrap();
        a.mount.rename(Caller { repeat, ..rename }, (ROOT, "log"), (ROOT, "moved"), false).await.unwrap();
    }
    a.close(handle).await.unwrap();
    assert_eq!(a.list("").await.unwrap(), ["dir", "moved"]);
    assert_eq!(a.read("moved").await.unwrap(), b"once");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_quota_is_reported_at_write() {
    let quota = Some("2Mi".parse().unwrap());
    let (_rig, [a]) =
        Rig::with_nodes(LEASE, VolumeSpec { write_mode: WriteMode::Cache, quota, ..Default::default() }).await;
    a.write("first", &pattern(1, 3 * MIB / 2)).await.unwrap();
    let handle = a.open("second", libc::O_WRONLY | libc::O_CREAT).await.unwrap();
    assert_eq!(a.write_at(handle, None, &pattern(2, MIB)).await.unwrap_err().errno, libc::ENOSPC);
    a.remove("first", false).await.unwrap();
    a.write_at(handle, None, &pattern(2, MIB)).await.unwrap();
    a.close(handle).await.unwrap();
    assert_eq!(a.mount.space(ROOT).await.unwrap().1, MIB as u64);
}
