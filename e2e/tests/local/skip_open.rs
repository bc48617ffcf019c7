//! `skipOpen`: the kernel opens files by itself, and still never mixes two versions.

use std::{
    fs::{self, File},
    io::ErrorKind,
    os::unix::fs::FileExt,
};

use larder_e2e::{Bucket, MIB, Mount, assert_same, pattern, wait_until};

const FLAGS: [&str; 4] = ["--read-only", "--skip-open", "--refresh-interval", "1s"];

#[test]
fn files_are_read_without_opens_and_across_a_crash() {
    let (bucket, big) = (Bucket::new("skip-open"), pattern(1, 24 * MIB + 5));
    bucket.put("small", b"small");
    bucket.put("big", &big);
    let mount = Mount::of(&bucket, &FLAGS).started();
    for _ in 0..5 {
        assert_eq!(mount.read("small"), b"small");
    }
    assert_eq!(mount.counter("cache_hits") + mount.counter("cache_misses"), 1);

    let (file, mut read) = (File::open(mount.path("big")).unwrap(), vec![0; big.len()]);
    file.read_exact_at(&mut read[..MIB], 0).unwrap();
    mount.kill_server();
    file.read_exact_at(&mut read[MIB..], MIB as u64).unwrap();
    assert_same(&read, &big, "through one descriptor");
    file.sync_all().unwrap();

    file.lock().unwrap();
    assert!(File::open(mount.path("big")).unwrap().try_lock().is_err());
    let writing = File::options().write(true).open(mount.path("small"));
    assert_eq!(writing.unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
}

#[test]
fn a_replaced_object_shows_by_name_and_never_through_an_old_descriptor() {
    let (bucket, old, new) = (Bucket::new("skip-open-replaced"), pattern(1, 32 * MIB), pattern(2, 32 * MIB));
    bucket.put("file", &old);
    let mount = Mount::of(&bucket, &FLAGS).started();
    let (file, mut page) = (File::open(mount.path("file")).unwrap(), [0; 4096]);
    file.read_exact_at(&mut page, 0).unwrap();

    bucket.put("file", &new);
    wait_until("the new version", || fs::read(mount.path("file")).is_ok_and(|bytes| bytes == new));
    for at in [0, 30 * MIB] {
        match file.read_exact_at(&mut page, at as u64) {
            Ok(()) => assert_same(&page, &old[at..at + 4096], "the old descriptor"),
            Err(error) => assert_eq!(error.kind(), ErrorKind::StaleNetworkFileHandle),
        }
    }
}

#[test]
fn it_needs_settings_that_do_without_opens() {
    let bucket = Bucket::new("skip-open-refused");
    for (flags, need) in [
        (&["--skip-open"][..], "readOnly"),
        (&["--skip-open", "--read-only", "--consistency", "always"], "consistency: none"),
        (&["--skip-open", "--read-only", "--rule", "a/**:cache=mirror"], "rules without off or mirror"),
    ] {
        let refusal = Mount::of(&bucket, flags).refusal();
        assert!(refusal.contains(&format!("skipOpen: it needs {need}")), "{refusal}");
    }
}

#[test]
fn it_changes_between_mounts() {
    let bucket = Bucket::new("skip-open-changed");
    let mut mount = Mount::of(&bucket, &[]).started();
    mount.write("file", b"written");
    for skips in [true, false] {
        mount.stop();
        mount.flags.retain(|flag| !flag.starts_with("--skip-open") && !flag.starts_with("--read-only"));
        mount.flags.extend([format!("--skip-open={skips}"), format!("--read-only={skips}")]);
        mount.start();
        assert_eq!([mount.read("file"), mount.read("file")], [b"written"; 2]);
        assert_eq!(mount.counter("cache_hits"), if skips { 1 } else { 2 });
    }
}
