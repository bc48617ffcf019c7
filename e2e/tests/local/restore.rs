//! A master that goes back in time, by a restore or a power cut, under a node that does not.

use std::{
    fs::{self, File},
    io::Write,
    os::unix::fs::MetadataExt,
    process::Stdio,
};

use larder_e2e::{Bucket, MIB, Mount, assert_same, finish_files, pattern, run, sh, wait_until};

use crate::crash_points::boot::Boot;

fn archive(mount: &Mount, verb: &str) {
    let master = format!("unix:{}/master.sock", mount.cache_dir().display());
    run(mount.larder().args([verb, "--master", &master]).arg(mount.scratch("backup"))).text();
}

#[test]
fn no_inode_number_is_given_again_after_a_power_cut() {
    let mut mount = Mount::without_source(&[]).started();
    mount.sh("mkdir synced; sync .");
    sh(&mount.cache_dir(), "mkdir ../synced; cp master/log/bounds ../synced || true; cp master/log/0* ../synced");
    let make = |mount: &Mount, name| {
        fs::create_dir(mount.path(name)).unwrap();
        mount.path(name).metadata().unwrap().ino()
    };
    let lost = make(&mount, "unsynced");
    mount.crash();
    sh(&mount.cache_dir(), "rm -r master/log; mv ../synced master/log");
    mount.start();
    assert!(make(&mount, "later") > lost);
}

#[test]
fn a_flush_names_an_open_file_that_the_master_lost_in_a_power_cut() {
    let (boot, bucket) = (Boot::private(), Bucket::new("lost-and-flushed"));
    boot.set("before");
    let mut mount = Mount::of(&bucket, &[]).started();
    mount.sh("ls; sync .");
    sh(&mount.cache_dir(), "cp -r master/log ../synced");
    let mut tee = mount.command("tee");
    let mut writer = tee.arg(mount.path("open")).stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
    writeln!(writer.stdin.as_mut().unwrap(), "written").unwrap();
    wait_until("the write", || mount.sh("cat open || true") == "written\n");
    mount.crash();
    drop(writer.stdin.take());
    writer.wait().unwrap();
    boot.set("after");
    sh(&mount.cache_dir(), "rm -r master/log; mv ../synced master/log");
    mount.start();

    assert_eq!(finish_files(&mount.root()), ["open"]);
    mount.flush();
    assert_eq!(bucket.get("open").unwrap(), b"written\n");
}

#[test]
fn files_that_are_open_across_a_restore_keep_what_is_written() {
    let bucket = Bucket::new("open-across-restore");
    let mount = Mount::of(&bucket, &["--write-mode", "cache"]).started();
    mount.sh("ls; mkdir taken");
    archive(&mount, "backup");
    mount.sh("rmdir taken; mkdir -p new/dir");
    let [mut free, taken, mut synced, mut deleted, idle] =
        ["new/dir/free", "taken", "synced", "deleted", "idle"].map(|name| {
            let mut file = File::create(mount.path(name)).unwrap();
            file.write_all(b"before ").unwrap();
            file
        });
    synced.sync_all().unwrap();
    fs::remove_file(mount.path("deleted")).unwrap();
    archive(&mount, "restore");

    for file in [&mut free, &mut synced, &mut deleted] {
        file.metadata().unwrap();
        file.write_all(b"after").unwrap();
        file.sync_all().unwrap();
    }
    assert_eq!(taken.sync_all().unwrap_err().raw_os_error(), Some(libc::EIO));
    idle.sync_all().unwrap();
    // What was made again can be deleted for good.
    fs::remove_file(mount.path("synced")).unwrap();
    synced.write_all(b"more").unwrap();
    drop((free, taken, synced, deleted, idle));

    mount.flush_with_conflicts();
    let keys = Vec::from_iter(bucket.keys().into_iter().filter(|key| !key.ends_with('/')));
    assert!(keys.len() == 3 && keys[2].starts_with("taken.conflict-"), "{keys:?}");
    assert_eq!(bucket.get("new/dir/free").unwrap(), b"before after");
    assert_eq!(bucket.get("idle").unwrap(), b"before ");
    assert_eq!(mount.read(&keys[2]), b"before ");
    assert!(mount.ask("status", "").text().contains(&keys[2]));
}

/// A mount of `file`, whose changes stay out of the bucket until a flush, and a backup of it.
fn backed_up(bucket: &Bucket) -> Mount {
    bucket.put("file", b"first\n");
    let mount = Mount::of(bucket, &["--write-mode", "cache"]).started();
    mount.sh("cat file");
    archive(&mount, "backup");
    mount
}

#[test]
fn a_removed_file_that_a_restore_brings_back_takes_writes_though_it_was_still_open() {
    let bucket = Bucket::new("removed-before-restore");
    let mount = backed_up(&bucket);
    let _reader = File::open(mount.path("file")).unwrap();
    mount.sh("echo other > new; mv new file");
    archive(&mount, "restore");
    mount.sh("echo second >> file; sync file");
    mount.flush();
    assert_eq!(bucket.get("file").unwrap(), b"first\nsecond\n");
}

#[test]
fn a_reader_of_a_later_version_does_not_hide_the_one_that_a_restore_brings_back() {
    let bucket = Bucket::new("read-across-restore");
    let mount = backed_up(&bucket);
    mount.sh("echo rewritten > file");
    let reader = File::open(mount.path("file")).unwrap();
    archive(&mount, "restore");
    assert_eq!(mount.sh("cat file"), "first\n");
    assert_eq!(std::io::read_to_string(reader).unwrap(), "rewritten\n");
    mount.sh("echo second >> file");
    mount.flush();
    assert_eq!(bucket.get("file").unwrap(), b"first\nsecond\n");
}

#[test]
fn the_kernel_keeps_no_name_from_before_a_restore() {
    let bucket = Bucket::new("names-across-restore");
    let mount = backed_up(&bucket);
    mount.sh("mkdir dir; echo other > new; mv file moved; stat dir new moved; ! stat file");
    archive(&mount, "restore");
    assert_eq!(mount.sh("ls -d dir new moved file 2>/dev/null || true"), "file\n");
}

#[test]
fn closed_files_that_a_restored_master_does_not_know_are_kept_and_named() {
    let bucket = Bucket::new("closed-before-restore");
    bucket.put("old", b"first\n");
    let mut mount = Mount::of(&bucket, &["--write-mode", "cache"]).started();
    mount.sh("ls");
    archive(&mount, "backup");
    mount.sh("echo second > old; echo only > new");
    archive(&mount, "restore");
    wait_until("an event", || mount.ask("status", "").text().contains("UnknownToMaster"));
    run(mount.larder().args(["recover", "--in-use"]).arg(mount.cache_dir()).arg(mount.scratch("early"))).text();
    mount.crash();
    run(mount.larder().arg("recover").arg(mount.cache_dir()).arg(mount.scratch("out"))).text();
    for out in ["early", "out"] {
        assert_eq!(sh(&mount.scratch(out), "find . -type f | sort | xargs cat"), "only\nsecond\n");
    }
}

#[test]
fn what_a_restored_master_does_not_know_makes_way_for_new_writes() {
    let bucket = Bucket::new("room-after-restore");
    let mut mount = Mount::of(&bucket, &["--write-mode", "cache", "--cache-size", "16Mi"]).started();
    archive(&mount, "backup");
    mount.write("forgotten", &pattern(1, 10 * MIB));
    archive(&mount, "restore");
    wait_until("an event", || mount.ask("status", "").text().contains("UnknownToMaster"));
    assert!(!mount.cache_dir().join("data/lost").exists(), "its room is not needed yet");

    mount.write("later", &pattern(2, 10 * MIB));
    mount.flush();
    mount.stop();
    run(mount.larder().arg("recover").arg(mount.cache_dir()).arg(mount.scratch("out"))).text();
    let copy = sh(&mount.scratch("out"), "find \"$PWD\" -type f");
    assert!(copy.ends_with("/forgotten\n") && copy.lines().count() == 1, "{copy}");
    assert_same(&fs::read(copy.trim()).unwrap(), &pattern(1, 10 * MIB), "the copy");
}
