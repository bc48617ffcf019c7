//! Where the bytes are once `close` has returned, in each mode.

use larder_e2e::{Bucket, MIB, Mount, assert_same, pattern, wait_until};

/// One that is served from memory, and one that is uploaded in parts.
fn files() -> [(&'static str, Vec<u8>); 2] {
    [("small", pattern(1, 5000)), ("large", pattern(2, 9 * MIB))]
}

fn mount(mode: &str) -> (Bucket, Mount) {
    let bucket = Bucket::new(&format!("mode-{mode}"));
    let mount = Mount::of(&bucket, &["--write-mode", mode]).started();
    (bucket, mount)
}

#[track_caller]
fn assert_status(mount: &Mount, name: &str, cached: usize, dirty: usize) {
    let status = mount.status(name);
    assert!(status["cached_bytes"] == cached && status["dirty_bytes"] == dirty, "{name}: {status}");
}

#[test]
fn cache_mode_uploads_only_on_flush() {
    let (bucket, mut mount) = mount("cache");
    for (name, bytes) in files() {
        mount.write(name, &bytes);
        assert_status(&mount, name, bytes.len(), bytes.len());
    }
    // Stopping would upload whatever was queued.
    mount.stop();
    assert_eq!(bucket.keys(), [""; 0]);
    mount.start();
    mount.flush();
    for (name, bytes) in files() {
        assert_same(&bucket.get(name).unwrap(), &bytes, name);
        assert_status(&mount, name, bytes.len(), 0);
        assert_same(&mount.read(name), &bytes, name);
    }
    assert_eq!(bucket.downloaded(), 0);
}

#[test]
fn async_through_returns_first_and_uploads_by_itself() {
    let (bucket, mount) = mount("asyncThrough");
    mount.sh("ls");
    bucket.outage(true);
    for (name, bytes) in files() {
        mount.write(name, &bytes);
        assert_status(&mount, name, bytes.len(), bytes.len());
    }
    bucket.outage(false);
    wait_until("the uploads", || mount.status("")["dirty_bytes"] == 0);
    for (name, bytes) in files() {
        assert_same(&bucket.get(name).unwrap(), &bytes, name);
        assert_status(&mount, name, bytes.len(), 0);
        assert_same(&mount.read(name), &bytes, name);
    }
    assert_eq!(bucket.downloaded(), 0);
}

#[test]
fn cache_through_is_in_the_bucket_and_the_cache() {
    let (bucket, mount) = mount("cacheThrough");
    for (name, bytes) in files() {
        mount.write(name, &bytes);
        assert_same(&bucket.get(name).unwrap(), &bytes, name);
        assert_status(&mount, name, bytes.len(), 0);
        assert_same(&mount.read(name), &bytes, name);
    }
    assert_eq!(bucket.downloaded(), 0);
    assert_eq!(mount.counter("backend_store_volume"), files().iter().map(|file| file.1.len() as u64).sum::<u64>());
}

#[test]
fn through_is_in_the_bucket_alone() {
    let (bucket, mount) = mount("through");
    for (name, bytes) in files() {
        mount.write(name, &bytes);
        assert_same(&bucket.get(name).unwrap(), &bytes, name);
        // The kernel tells the server of the last close only after the call has returned.
        wait_until("the cached copy to go", || mount.status(name)["cached_bytes"] == 0);
        assert_status(&mount, name, 0, 0);
        assert_same(&mount.read(name), &bytes, name);
    }
    mount.sh("mkdir dir; mv small dir/moved; rm large");
    assert_eq!(bucket.keys(), ["dir/moved"]);
}
