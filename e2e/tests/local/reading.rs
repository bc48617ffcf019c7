//! Reading a bucket: what is downloaded, and when.

use std::{fs, io::ErrorKind, os::unix::fs::FileExt, path::Path, thread};

use larder_e2e::{Bucket, MIB, Mount, assert_same, pattern, sh, wait_until};

#[derive(Clone, Copy, PartialEq, Debug)]
enum Way {
    Passthrough,
    Ordinary,
    WithoutRoot,
}

fn mount(bucket: &Bucket, way: Way, flags: &[&str]) -> Mount {
    match way {
        Way::Passthrough => Mount::of(bucket, flags),
        Way::Ordinary => Mount::of(bucket, &[flags, &["--passthrough=false"]].concat()),
        Way::WithoutRoot => Mount::of(bucket, flags).as_nobody(),
    }
    .started()
}

fn downloads_once(way: Way) {
    let (bucket, bytes) = (Bucket::new(&format!("once-{way:?}")), pattern(1, 64 * MIB + 123));
    bucket.put("dir/big", &bytes);
    let mut mount = mount(&bucket, way, &[]);
    assert_same(&mount.read("dir/big"), &bytes, "cold");
    wait_until("the file to be cached", || mount.status("dir/big")["cached_bytes"] == bytes.len());
    let first = bucket.downloaded();
    assert!((bytes.len() as u64..=bytes.len() as u64 * 105 / 100).contains(&first), "downloaded {first}");

    mount.stop();
    mount.start();
    assert_same(&mount.read("dir/big"), &bytes, "after a restart");
    assert_eq!(bucket.downloaded(), first);
    assert_eq!((mount.counter("cache_hits"), mount.counter("cache_misses")), (1, 0));
    assert_eq!(mount.counter("passthrough_opens"), u64::from(way == Way::Passthrough));
    if way == Way::WithoutRoot {
        assert!(mount.log().contains("passthrough is off"));
    }
}

fn outgrows_the_cache(way: Way) {
    let (bucket, bytes) = (Bucket::new(&format!("outgrow-{way:?}")), pattern(2, 80 * MIB + 1));
    bucket.put("big", &bytes);
    let mount = mount(&bucket, way, &["--cache-size", "24Mi", "--memory-size", "4Mi"]);
    assert_same(&mount.read("big"), &bytes, "cold");
    let first = bucket.downloaded();
    assert!(first <= bytes.len() as u64 * 105 / 100, "downloaded {first}");
    assert_same(&mount.read("big"), &bytes, "again");
    let used: u64 = sh(&mount.cache_dir(), "du -sm data | cut -f1").trim().parse().unwrap();
    assert!(used <= 26, "the cache takes {used} MiB");
}

#[test]
fn a_file_is_downloaded_once_with_passthrough() {
    downloads_once(Way::Passthrough);
}

#[test]
fn a_file_is_downloaded_once_without_passthrough() {
    downloads_once(Way::Ordinary);
}

#[test]
fn a_file_is_downloaded_once_without_root() {
    downloads_once(Way::WithoutRoot);
}

#[test]
fn a_file_larger_than_the_cache_reads_with_passthrough() {
    outgrows_the_cache(Way::Passthrough);
}

#[test]
fn a_file_larger_than_the_cache_reads_without_passthrough() {
    outgrows_the_cache(Way::Ordinary);
}

#[test]
fn a_file_larger_than_the_cache_reads_without_root() {
    outgrows_the_cache(Way::WithoutRoot);
}

#[test]
fn concurrent_readers_share_one_download() {
    let (bucket, bytes) = (Bucket::new("shared"), pattern(3, 40 * MIB));
    bucket.put("big", &bytes);
    let mount = Mount::of(&bucket, &[]).started();
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| assert_same(&mount.read("big"), &bytes, "one of four"));
        }
    });
    assert!(bucket.downloaded() <= bytes.len() as u64 * 105 / 100, "downloaded {}", bucket.downloaded());
}

#[test]
fn a_real_tree_reads_the_same_from_a_bucket_and_from_a_directory() {
    let (bucket, tree) = (Bucket::new("tree"), Path::new("/usr/include/linux/netfilter"));
    let sums = |dir: &Path| sh(dir, "find . -type f | sort | xargs sha256sum");
    bucket.upload(tree);
    for mount in [Mount::of(&bucket, &["--read-only"]), Mount::new(tree.to_str().unwrap(), &["--read-only"])] {
        let mount = mount.started();
        assert_eq!(sums(&mount.root()), sums(tree));
        assert_eq!(fs::create_dir(mount.path("new")).unwrap_err().kind(), ErrorKind::ReadOnlyFilesystem);
    }
}

#[test]
fn an_open_file_never_mixes_two_versions() {
    let (bucket, old, new) = (Bucket::new("versions"), pattern(4, 48 * MIB), pattern(5, 48 * MIB));
    bucket.put("big", &old);
    let mount = Mount::of(&bucket, &["--auto-load", "none", "--refresh-interval", "0"]).started();
    let (file, mut page) = (fs::File::open(mount.path("big")).unwrap(), [0; 4096]);
    file.read_exact_at(&mut page, 0).unwrap();
    assert_same(&page, &old[..4096], "before the change");

    bucket.put("big", &new);
    assert_eq!(file.read_exact_at(&mut page, 47 * MIB as u64).unwrap_err().raw_os_error(), Some(libc::ESTALE));
    drop(file);
    assert_same(&mount.read("big"), &new, "the next open");
}

#[test]
fn outside_changes_show_at_the_next_open_or_the_next_refresh() {
    let bucket = Bucket::new("outside");
    bucket.put("edited", b"old");
    bucket.put("deleted", b"old");
    let always = Mount::of(&bucket, &["--consistency", "always", "--refresh-interval", "0"]).started();
    let refreshed = Mount::of(&bucket, &["--refresh-interval", "1s"]).started();
    for mount in [&always, &refreshed] {
        assert_eq!(mount.sh("ls; cat edited"), "deleted\nedited\nold");
    }
    bucket.put("edited", b"new");
    bucket.delete("deleted");
    bucket.put("added", b"added");
    assert_eq!(always.read("edited"), b"new");
    wait_until("the refresh", || refreshed.sh("ls; cat edited") == "added\nedited\nnew");
}

#[test]
fn an_aws_profile_gives_the_keys_and_the_endpoint() {
    let bucket = Bucket::new("profile");
    bucket.put("a", b"a");
    let mut mount = Mount::new(&bucket.url(), &[]);
    let keys = "aws_access_key_id = test\naws_secret_access_key = testsecret";
    fs::create_dir(mount.scratch(".aws")).unwrap();
    fs::write(mount.scratch(".aws/credentials"), format!("[default]\n{keys}\n")).unwrap();
    fs::write(mount.scratch(".aws/config"), format!("[default]\nendpoint_url = {}\n", bucket.endpoint())).unwrap();
    mount.keys = None;
    assert_eq!(mount.started().read("a"), b"a");
}
