//! A boot id of the calling thread's own, which its programs inherit.

use std::fs;

use rustix::{
    mount::{UnmountFlags, mount_bind, unmount},
    thread::{UnshareFlags, unshare_unsafe},
};
use tempfile::NamedTempFile;

pub struct Boot(NamedTempFile);

impl Boot {
    /// From now on the thread has mounts of its own.
    pub fn private() -> Self {
        // SAFETY: descriptors stay shared.
        #[allow(unsafe_code)]
        unsafe { unshare_unsafe(UnshareFlags::NEWNS) }.unwrap();
        // Copies would keep the other tests' mounts alive.
        let (table, scratch) = (fs::read_to_string("/proc/thread-self/mountinfo").unwrap(), std::env::temp_dir());
        let places = table.lines().filter_map(|line| line.split(' ').nth(4));
        for place in places.filter(|place| place.starts_with(&format!("{}/.tmp", scratch.display()))) {
            let _ = unmount(place, UnmountFlags::DETACH);
        }
        let boot = Self(NamedTempFile::new().unwrap());
        mount_bind(boot.0.path(), "/proc/sys/kernel/random/boot_id").unwrap();
        boot
    }

    pub fn set(&self, id: &str) {
        fs::write(&self.0, id).unwrap();
    }
}
