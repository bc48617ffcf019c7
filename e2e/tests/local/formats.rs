//! What an earlier version stored opens whole, and what a later one stored is left alone.
//!
//! Each folder in `e2e/fixtures` holds what `store` made with the formats of its day. With `LARDER_NEW_FIXTURE=DIR`, the
//! first test saves today's there.

use std::{
    fs::{self, File},
    io::Write,
    path::Path,
};

use larder_e2e::{Bucket, Mount, assert_same, pattern, run, sh, wait_until};

/// Has a volume's id depend on nothing but this.
const PREFIX: &str = "fixture";
const FLAGS: [&str; 4] = ["--ttl-action", "none", "--cache-size", "64Mi"];
const OBJECTS: [(&str, usize); 4] = [("cached", 300_000), ("edited", 600_000), ("dir/moved", 10), ("deleted", 20)];
/// The first fixture has not seen it.
const LARGE: (&str, usize) = ("large/file", 1_000_000);

fn object(size: usize) -> Vec<u8> {
    pattern(size as u64, size)
}

fn fresh_bucket() -> Bucket {
    let bucket = Bucket::new(PREFIX);
    bucket.keys().iter().for_each(|key| bucket.delete(key));
    OBJECTS.iter().chain([&LARGE]).for_each(|&(key, size)| bucket.put(key, &object(size)));
    bucket
}

fn archive(mount: &Mount, verb: &str, file: &Path) {
    let master = format!("unix:{}/master.sock", mount.cache_dir().display());
    run(mount.larder().args([verb, "--master", &master]).arg(file)).text();
}

/// Leaves a database, a log that is ahead of it, cached and dirty files, an unfinished write, and a full queue.
fn store(to: &Path) {
    let bucket = fresh_bucket();
    let mut mount = Mount::of(&bucket, &FLAGS).started();
    mount.sh("cat cached edited > /dev/null; ls dir; ln -s cached link; chmod 600 cached");
    rustix::fs::setxattr(mount.path("cached"), "user.colour", b"red", rustix::fs::XattrFlags::empty()).unwrap();
    archive(&mount, "backup", &to.join("backup"));
    // Only a larger file than the others has its checksums moved out of the manifest.
    mount.read(LARGE.0);
    let checksums = mount.cache_dir().join("data/checksums");
    wait_until("checksums on disk", || fs::metadata(&checksums).is_ok_and(|file| file.len() > 0));
    mount.stop();
    mount.start();
    bucket.outage(true);
    mount.sh("echo new > written; printf edit | dd of=edited conv=notrunc,fsync; mv dir renamed; rm deleted");
    let mut open = File::create(mount.path("unclosed")).unwrap();
    open.write_all(b"half").unwrap();
    mount.crash();
    bucket.outage(false);
    let leave_out = "--exclude '*.sock*' --exclude '*lock'";
    sh(&mount.cache_dir(), &format!("tar -Sczf {} --numeric-owner {leave_out} .", to.join("cache.tar.gz").display()));
}

fn unpacked(bucket: &Bucket, fixture: &Path) -> Mount {
    let mount = Mount::of(bucket, &FLAGS);
    sh(&mount.scratch(""), &format!("mkdir cache; tar -C cache -xf {}", fixture.join("cache.tar.gz").display()));
    mount
}

fn assert_attributes(mount: &Mount) {
    assert_eq!(mount.sh("readlink link; stat -c %a cached"), "cached\n600\n");
    let mut colour = [0; 3];
    rustix::fs::getxattr(mount.path("cached"), "user.colour", &mut colour).unwrap();
    assert_eq!(&colour, b"red");
}

fn assert_opens(fixture: &Path) {
    let bucket = fresh_bucket();
    let restored = Mount::of(&bucket, &FLAGS).started();
    archive(&restored, "restore", &fixture.join("backup"));
    let mut restored = restored;
    restored.crash();
    assert_attributes(&restored.started());

    let mount = unpacked(&bucket, fixture).started();
    assert_attributes(&mount);
    let edited = [b"edit", &object(600_000)[4..]].concat();
    let wanted = [
        ("cached", object(300_000)),
        ("edited", edited),
        ("renamed/moved", object(10)),
        ("unclosed", b"half".into()),
        ("written", b"new\n".into()),
    ];
    assert_same(&mount.read("cached"), &wanted[0].1, "the cached file");
    if !fixture.ends_with("format-1") {
        assert_same(&mount.read(LARGE.0), &object(LARGE.1), "the large file");
    }
    assert_eq!(mount.counter("backend_load_volume"), 0, "the cache is warm");
    assert_eq!(larder_e2e::finish_files(&mount.root()), ["unclosed"]);
    mount.flush();
    bucket.delete(LARGE.0);
    assert_eq!(bucket.keys(), wanted.each_ref().map(|(key, _)| *key));
    for (key, bytes) in wanted {
        assert_same(&mount.read(key), &bytes, key);
        assert_same(&bucket.get(key).unwrap(), &bytes, key);
    }
}

#[test]
fn every_fixture_opens_whole() {
    let today = tempfile::tempdir().unwrap();
    let today = std::env::var_os("LARDER_NEW_FIXTURE").map_or(today.path().into(), std::path::PathBuf::from);
    store(&today);
    assert_opens(&today);
    let kept = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures");
    let opened = fs::read_dir(kept).unwrap().map(|fixture| assert_opens(&fixture.unwrap().path())).count();
    assert!(opened > 0);
}

#[test]
fn a_newer_format_is_refused_and_left_untouched() {
    let bucket = Bucket::new("newer-format");
    for (part, change) in [
        ("data", "echo larder-store 99 > data/format"),
        ("master/log", "for file in master/log/0*; do printf c | dd of=$file conv=notrunc; done"),
        ("larder.json", "echo '{\"version\": 99}' > larder.json"),
    ] {
        let mut mount = Mount::of(&bucket, &[]).started();
        mount.write("file", b"bytes");
        mount.stop();
        sh(&mount.cache_dir(), change);
        let sums = || sh(&mount.cache_dir(), &format!("find {part} -type f | sort | xargs md5sum"));
        let before = sums();
        let line = mount.refusal();
        assert!(line.contains("newer"), "{line}");
        assert_eq!(sums(), before);
    }
}
