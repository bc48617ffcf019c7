//! A cache disk that has no bytes or no inodes left, because of our data or another program's.

mod cluster;
pub mod filler;

use std::{
    fs,
    io::ErrorKind,
    path::Path,
    thread::sleep,
    time::{Duration, Instant},
};

use larder_e2e::{Bucket, MIB, Mount, assert_same, pattern, sh, wait_until};

use self::filler::{Filler, Supply};
use crate::crash_points::disk::Disk;

const FILES: u64 = 10;

/// A mount whose whole cache folder, with the master's state, is on a small disk.
struct Rig {
    // Dropped first, so that the disk is no longer in use.
    mount: Mount,
    _disk: Disk,
}

impl Rig {
    fn new(mount: Mount, size: usize) -> Self {
        let _disk = Disk::with_inodes(size as u64, 400, mount.scratch("disk"), mount.cache_dir());
        Self { mount: mount.started(), _disk }
    }
}

fn content(dir: u64, file: u64) -> Vec<u8> {
    pattern(dir * FILES + file, if file == 0 { MIB + 5 } else { 3000 })
}

fn put_dir(bucket: &Bucket, dir: u64) {
    (0..FILES).for_each(|file| bucket.put(&format!("{dir}/{file}"), &content(dir, file)));
}

/// From the server, not from the kernel's pages.
fn check_dir(root: &Path, dir: u64) {
    let path = root.join(dir.to_string());
    assert_eq!(fs::read_dir(&path).unwrap().map(Result::unwrap).count() as u64, FILES);
    sh(&path, "for file in *; do dd if=$file iflag=nocache count=0 status=none; done");
    for file in 0..FILES {
        assert_same(&fs::read(path.join(file.to_string())).unwrap(), &content(dir, file), "a file");
    }
}

/// Names that take so many bytes of the master's log, about.
fn make_names(dir: &Path, bytes: usize) {
    fs::create_dir_all(dir).unwrap();
    (0..bytes / 800).for_each(|number| fs::write(dir.join(format!("{number:0200}")), "").unwrap());
}

/// Another program keeps the disk full for at least `time`. Over `dirs` steps, directories are read for the first time.
pub fn outlasts(supplies: &[Supply], flags: &[&str], time: Duration, dirs: u64) {
    let bucket = Bucket::new(&format!("full-{supplies:?}-{}-{dirs}", flags.len()).replace(['[', ']', ',', ' '], ""));
    let all = 1 + dirs * supplies.len() as u64;
    (0..all).for_each(|dir| put_dir(&bucket, dir));
    let mut mount = Mount::of(&bucket, &[&["--write-mode", "cache", "--refresh-interval", "2s"], flags].concat());
    mount.lifetime += time * supplies.len() as u32;
    let mut rig = Rig::new(mount, 64 * MIB);
    let (mount, writes) = (&mut rig.mount, !flags.contains(&"--read-only"));
    check_dir(&mount.root(), 0);
    for (round, supply) in (0..).zip(supplies) {
        let (name, waiting) = (format!("waiting-{round}"), pattern(round, 2 * MIB));
        if writes {
            mount.write(&name, &waiting);
        }
        let (server, began) = (mount.counter("server_pid"), Instant::now());
        let filler = Filler::start(&mount.cache_dir(), *supply);
        for step in 1..=dirs {
            check_dir(&mount.root(), round * dirs + step);
            while began.elapsed() < time * step as u32 / dirs as u32 {
                check_dir(&mount.root(), rand::random_range(0..=round * dirs + step));
                sleep(Duration::from_millis(200));
            }
        }
        assert_eq!(mount.counter("server_pid"), server, "the server ended");

        mount.crash();
        mount.start();
        check_dir(&mount.root(), 0);
        mount.stop();
        mount.start();
        check_dir(&mount.root(), 1);
        if writes {
            mount.flush();
            assert_same(&bucket.get(&name).unwrap(), &waiting, "what waited");
        }

        let server = mount.counter("server_pid");
        drop(filler);
        if writes {
            wait_until("writes to work", || mount.try_write("after", &pattern(round, 8 * MIB)).success);
            mount.flush();
            assert_same(&bucket.get("after").unwrap(), &pattern(round, 8 * MIB), "what was written afterwards");
        }
        wait_until("reads to be cached", || {
            check_dir(&mount.root(), 0);
            mount.status("0/0")["cached_bytes"] == MIB + 5
        });
        assert_eq!(mount.counter("server_pid"), server, "the server ended");
    }
}

#[test]
fn a_mount_outlasts_a_disk_without_bytes_and_then_without_inodes() {
    outlasts(&[Supply::Bytes, Supply::Inodes], &[], Duration::ZERO, 3);
}

#[test]
fn a_read_only_mount_outlasts_a_full_disk() {
    outlasts(&[Supply::Bytes], &["--read-only"], Duration::ZERO, 3);
}

#[test]
fn a_mount_starts_though_another_program_got_the_inodes_of_its_old_sockets() {
    let mount = Mount::new("source", &["--write-mode", "cache"]);
    fs::create_dir_all(mount.scratch("source")).unwrap();
    let mut rig = Rig::new(mount, 64 * MIB);
    let mount = &mut rig.mount;
    mount.write("waiting", b"waiting");
    mount.crash();
    sh(&mount.cache_dir(), "rm master.sock node.sock");
    let _filler = Filler::start(&mount.cache_dir(), Supply::Inodes);
    mount.start();
    mount.flush();
    assert_eq!(fs::read(mount.scratch("source/waiting")).unwrap(), b"waiting");
}

#[test]
fn with_its_reserve_used_up_the_master_still_serves_and_flushes() {
    let mount = Mount::new("source", &["--write-mode", "cache"]);
    let source = mount.scratch("source");
    (0..12).for_each(|dir| make_names(&source.join(dir.to_string()), 300_000));
    let mut rig = Rig::new(mount, 16 * MIB);
    let mount = &mut rig.mount;
    mount.write("waiting", b"waiting");
    let (server, filler) = (mount.counter("server_pid"), Filler::start(&mount.cache_dir(), Supply::Bytes));
    let list =
        |dir: u32| fs::read_dir(mount.path(&dir.to_string()))?.try_fold(0, |count, item| item.map(|_| count + 1));
    let refused = (0..12).find_map(|dir| list(dir).err()).expect("the reserve is smaller than these names");
    assert_eq!(refused.kind(), ErrorKind::StorageFull);
    assert_eq!(list(0).unwrap(), 375);
    assert_eq!(fs::create_dir(mount.path("new")).unwrap_err().kind(), ErrorKind::StorageFull);
    wait_until("the cause", || mount.log().contains("the master's disk is full"));
    assert_eq!(mount.counter("server_pid"), server, "the server ended");

    mount.stop();
    mount.start();
    mount.flush();
    assert_eq!(fs::read(source.join("waiting")).unwrap(), b"waiting");
    drop(filler);
    wait_until("changes to work", || fs::create_dir(mount.path("new")).is_ok());
    assert_eq!(mount.sh("ls 11 | wc -l"), "375\n");
}

#[test]
fn a_disk_that_is_full_of_our_own_writes_can_be_flushed_after_a_restart() {
    let bucket = Bucket::new("full-of-ours");
    let mut rig = Rig::new(Mount::of(&bucket, &["--write-mode", "cache", "--cache-size", "1Gi"]), 32 * MIB);
    let mount = &mut rig.mount;
    let (server, bytes) = (mount.counter("server_pid"), pattern(1, MIB));
    let refusal = |number: u32| Some((number, mount.try_write(&number.to_string(), &bytes))).filter(|it| !it.1.success);
    let (written, refusal) = (0..32).find_map(refusal).unwrap();
    assert!(written > 10 && refusal.stderr.contains("No space"), "{written}: {}", refusal.stderr);
    // These need the master's disk, while the stump still has all that was left.
    mount.sh("mkdir $(seq -f %0200g 100)");
    mount.sh(&format!("rm -f {written}"));
    assert_eq!(mount.counter("server_pid"), server, "the server ended");
    mount.crash();
    mount.start();
    mount.flush();
    (0..written).for_each(|number| assert_same(&bucket.get(&number.to_string()).unwrap(), &bytes, "a file"));
    wait_until("writes to work", || mount.try_write("after", &pattern(2, 4 * MIB)).success);
}

#[test]
fn writers_wait_for_uploads_in_a_cache_that_is_larger_than_its_disk() {
    let bucket = Bucket::new("cache-beyond-disk");
    let rig = Rig::new(Mount::of(&bucket, &["--cache-size", "1Ti"]), 32 * MIB);
    (0..12).for_each(|number| rig.mount.write(&number.to_string(), &pattern(number, 4 * MIB)));
    rig.mount.flush();
    (0..12)
        .for_each(|number| assert_same(&bucket.get(&number.to_string()).unwrap(), &pattern(number, 4 * MIB), "a file"));
    assert!(rig.mount.log().contains("the cache size of 1.00 TiB is more than the disk"));
}

#[test]
fn small_files_that_use_up_the_inodes_make_way_for_writes() {
    let mount = Mount::new("source", &[]);
    let source = mount.scratch("source");
    fs::create_dir_all(source.join("old")).unwrap();
    (0..500).for_each(|number| fs::write(source.join(format!("old/{number}")), "old\n").unwrap());
    let rig = Rig::new(mount, 64 * MIB);
    assert_eq!(rig.mount.sh("cat old/*"), "old\n".repeat(500));
    // More than the disk has inodes for, so some have to wait for uploads.
    rig.mount.sh("mkdir new; for number in $(seq 500); do echo new > new/$number; done");
    rig.mount.flush();
    assert_eq!(sh(&source, "cat new/*"), "new\n".repeat(500));
}

#[test]
fn a_folder_of_format_1_opens_on_a_disk_without_inodes() {
    let mount = Mount::new("source", &["--write-mode", "cache"]);
    fs::create_dir_all(mount.scratch("source")).unwrap();
    let mut rig = Rig::new(mount, 64 * MIB);
    let mount = &mut rig.mount;
    mount.write("waiting", b"waiting");
    mount.stop();
    // With so small a file, only these tell the formats apart.
    sh(&mount.cache_dir(), "cd $(dirname $(find . -name checksums)); rm checksums; echo larder-store 1 > format");
    let filler = Filler::start(&mount.cache_dir(), Supply::Inodes);
    mount.start();
    assert_eq!(mount.read("waiting"), b"waiting");
    mount.flush();
    assert_eq!(fs::read(mount.scratch("source/waiting")).unwrap(), b"waiting");
    drop(filler);
    wait_until("writes to work", || mount.try_write("after", &pattern(1, MIB)).success);
}
