//! A failing cache is only slow.

use std::{
    fs::{self, File},
    io::Read,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use larder_e2e::{Bucket, MIB, Mount, assert_same, pattern, sh, wait_until};

const SIZE: usize = 6 * MIB + 5;
const FILES: u64 = 6;

/// A mount whose cache is on a small file system of its own, with the first file cached.
struct Rig {
    // Dropped first, so that the disk is no longer in use.
    mount: Mount,
    disk: Disk,
}

struct Disk(tempfile::TempDir);

impl Drop for Disk {
    fn drop(&mut self) {
        let _ = rustix::mount::unmount(self.0.path(), rustix::mount::UnmountFlags::DETACH);
    }
}

impl Rig {
    fn new(name: &str, flags: &[&str]) -> Self {
        let (bucket, disk) = (Bucket::new(name), Disk(tempfile::tempdir().unwrap()));
        (0..FILES).for_each(|at| bucket.put(&at.to_string(), &pattern(at, SIZE)));
        sh(disk.0.path(), "mount -t tmpfs -o size=64m cache \"$PWD\"");
        let tier = format!("ssd:{}/cache:1Gi", disk.0.path().display());
        let rig = Self { mount: Mount::of(&bucket, &[&["--tier", &tier], flags].concat()).started(), disk };
        rig.read(0);
        rig
    }

    fn sh(&self, script: &str) -> String {
        sh(self.disk.0.path(), script)
    }

    /// From the server, not from the kernel's pages.
    fn read(&self, at: u64) {
        self.mount.sh(&format!("dd if={at} iflag=nocache count=0 status=none"));
        assert_same(&self.mount.read(&at.to_string()), &pattern(at, SIZE), "a file");
    }

    fn reads_right_and_says_so(&self) {
        (0..FILES).chain(0..FILES).for_each(|at| self.read(at));
        assert!(self.mount.counter("cache_errors") > 0);
        assert!(self.mount.log().contains("cache"), "{}", self.mount.log());
    }

    fn flip_a_bit(&self) {
        let path = data_files(&self.disk.0.path().join("cache")).remove(0);
        File::options().write(true).open(path).unwrap().write_all_at(&[pattern(0, SIZE)[MIB] ^ 1], MIB as u64).unwrap();
    }
}

fn data_files(store: &Path) -> Vec<PathBuf> {
    sh(store, "find \"$PWD/data\" -type f").lines().map(PathBuf::from).collect()
}

#[test]
fn a_full_disk() {
    let mut rig = Rig::new("disk-full", &[]);
    rig.sh("cat /dev/zero > filler 2>/dev/null || true");
    rig.reads_right_and_says_so();
    rig.mount.stop();
    rig.mount.start();
    rig.reads_right_and_says_so();
    // A write takes the place of cached data.
    rig.mount.write("new", &pattern(9, MIB));
    assert_same(&rig.mount.read("new"), &pattern(9, MIB), "new");
}

#[test]
fn a_read_only_disk() {
    let mut rig = Rig::new("disk-read-only", &[]);
    // A file system with files open for writing can't be remounted, so it is covered by a read-only view of itself.
    rig.sh("mount --bind -o ro cache/data cache/data");
    rig.reads_right_and_says_so();
    rig.mount.stop();
    rig.sh("umount cache/data; mount -o remount,ro \"$PWD\"");
    rig.mount.start();
    rig.reads_right_and_says_so();
    assert!(!rig.mount.try_write("new", b"bytes").success);
}

#[test]
fn a_cache_that_is_deleted_under_us() {
    let rig = Rig::new("disk-deleted", &[]);
    rig.sh("mv cache old; rm -r old");
    rig.reads_right_and_says_so();
    wait_until("the cache to work again", || {
        rig.read(0);
        rig.mount.status("0")["cached_bytes"] == SIZE && rig.disk.0.path().join("cache/format").exists()
    });
}

#[test]
fn a_flipped_bit_with_passthrough_off() {
    let rig = Rig::new("flipped", &["--passthrough=false"]);
    rig.flip_a_bit();
    rig.reads_right_and_says_so();
}

#[test]
fn a_flipped_bit_after_a_scrub() {
    let rig = Rig::new("scrubbed", &[]);
    rig.flip_a_bit();
    rig.sh("touch -d '2 days ago' cache/scrubbed");
    wait_until("the scrub", || rig.mount.counter("cache_errors") > 0);
    rig.reads_right_and_says_so();
}

#[test]
fn a_crash_in_a_download_leaves_no_orphan_and_serves_no_partial_file() {
    let (bucket, bytes) = (Bucket::new("crash-in-download"), pattern(1, 200 * MIB));
    bucket.put("big", &bytes);
    let mut mount = Mount::of(&bucket, &[]).started();
    let mut file = File::open(mount.path("big")).unwrap();
    file.read_exact(&mut vec![0; 8 * MIB]).unwrap();
    mount.crash();
    drop(file);
    let store = mount.cache_dir().join("data");
    let kept = data_files(&store);
    // What a crash between making a file and recording it leaves. The next slot may belong in another folder.
    fs::write(kept[0].with_file_name(format!("{:016x}", slot(&kept[0]) ^ 1)), "orphan").unwrap();

    mount.start();
    let cached = mount.status("big")["cached_bytes"].as_u64().unwrap();
    assert!((8 * MIB as u64..bytes.len() as u64).contains(&cached), "{cached}");
    wait_until("the orphan to be deleted", || data_files(&store) == kept);
    wait_until("the unrecorded blocks to be freed", || {
        sh(&store, "du -sB1 data | cut -f1").trim().parse::<u64>().unwrap() < cached + (64 << 10)
    });
    assert_same(&mount.read("big"), &bytes, "after the crash");
    assert_eq!(
        (mount.counter("passthrough_opens"), mount.counter("backend_load_volume")),
        (0, bytes.len() as u64 - cached)
    );
}

fn slot(path: &Path) -> u64 {
    u64::from_str_radix(path.file_name().unwrap().to_str().unwrap(), 16).unwrap()
}
