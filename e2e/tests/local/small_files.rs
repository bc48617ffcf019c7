//! New files of a local mount, which reach its master after their `close` has returned.

use std::{
    fs::{self, File, FileTimes},
    io::Write,
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread::{self, sleep},
    time::{Duration, UNIX_EPOCH},
};

use larder_e2e::{Bucket, Mount};

use crate::programs::assert_flushed_bucket_matches;

fn facts(path: &Path) -> [i64; 8] {
    let it = fs::metadata(path).unwrap();
    [
        it.ino() as i64,
        it.mode().into(),
        it.gid().into(),
        it.size() as i64,
        it.mtime(),
        it.mtime_nsec(),
        it.ctime(),
        it.ctime_nsec(),
    ]
}

/// As tar does.
fn extract(path: &Path, number: u64) {
    let mut file = File::options().write(true).create_new(true).mode(0o440).open(path).unwrap();
    file.write_all(number.to_string().as_bytes()).unwrap();
    file.set_times(FileTimes::new().set_modified(UNIX_EPOCH + Duration::from_secs(number))).unwrap();
}

#[test]
fn what_stat_has_shown_is_what_a_crash_of_every_process_leaves() {
    let bucket = Bucket::new("small-crash");
    let mut mount = Mount::of(&bucket, &[]).started();
    for round in 0..5 {
        mount.sh(&format!("mkdir -m 2775 {round} && chgrp 7 {round}"));
        let mut paths = Vec::from_iter((0..40).map(|number| mount.path(&format!("{round}/{number}"))));
        let mut shown = Vec::new();
        for (path, number) in paths.iter().zip(0..) {
            extract(path, number);
            shown.push(facts(path));
        }
        paths.push(mount.path(&round.to_string()));
        shown.push(facts(&paths[40]));
        mount.crash();
        mount.start();
        assert_eq!(Vec::from_iter(paths.iter().map(|path| facts(path))), shown);
        assert_eq!(shown[39][1..5], [0o100440, 7, 2, 39]);
    }
    assert_flushed_bucket_matches(&bucket, &mount);
    assert_eq!(bucket.get("4/39").unwrap(), b"39");
}

#[test]
fn kills_of_the_server_fail_no_exclusive_create_and_bring_back_no_removed_file() {
    let bucket = Bucket::new("small-kills");
    let (mount, killing) = (Mount::of(&bucket, &["--write-mode", "cache"]).started(), AtomicBool::new(true));
    let path = |number: u64| mount.path(&number.to_string());
    let write = || {
        let mut count = 0;
        while killing.load(Relaxed) && count < 5000 {
            (count..count + 10).for_each(|number| extract(&path(number), number));
            fs::remove_file(path(count + 9)).unwrap();
            count += 10;
        }
        count
    };
    let count = thread::scope(|scope| {
        let writer = scope.spawn(write);
        for _ in 0..15 {
            sleep(Duration::from_millis(rand::random_range(20..120)));
            mount.kill_server();
        }
        killing.store(false, Relaxed);
        writer.join().unwrap()
    });
    assert_eq!(fs::read_dir(mount.root()).unwrap().count() as u64, count / 10 * 9);
    for number in (0..count).filter(|number| number % 10 != 9) {
        assert_eq!(fs::read_to_string(path(number)).unwrap(), number.to_string());
    }
}

#[test]
fn files_that_are_closed_just_before_an_unmount_are_uploaded() {
    let bucket = Bucket::new("small-unmount");
    let mut mount = Mount::of(&bucket, &[]).started();
    (0..20).for_each(|number| extract(&mount.path(&number.to_string()), number));
    rustix::mount::unmount(mount.root(), rustix::mount::UnmountFlags::DETACH).unwrap();
    assert!(mount.wait().success());
    assert_eq!(bucket.keys().len(), 20);
}
