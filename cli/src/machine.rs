//! What this machine and this process allow.

use std::{fs, path::Path};

use larder_protocol::kernel::{Kernel, PASSTHROUGH};

const CAP_SYS_ADMIN: u32 = 21;

/// A hexadecimal field of /proc/self/status; 0 if it can't be read.
pub fn own_mask(field: &str) -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let value = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    value.and_then(|value| u64::from_str_radix(value.trim(), 16).ok()).unwrap_or(0)
}

pub fn may_mount() -> bool {
    own_mask("CapEff") & 1 << CAP_SYS_ADMIN != 0
}

pub fn host() -> String {
    rustix::system::uname().nodename().to_string_lossy().into()
}

/// Why the kernel can't read files in `cache` by itself, and the remedy.
pub fn passthrough_obstacle(cache: &Path) -> Option<String> {
    // Root of a user namespace, as in a rootless container, is not enough.
    let real_users = fs::read_to_string("/proc/self/uid_map").map_or(true, |map| map.contains("4294967295"));
    let file_system = rustix::fs::statfs(existing_ancestor(cache)).map(|stats| stats.f_type);
    let kernel = Kernel::running();
    if !kernel.has(PASSTHROUGH) {
        Some(format!("it needs Linux 6.9, built with CONFIG_FUSE_PASSTHROUGH, and this is {}", kernel.release))
    } else if !may_mount() || !real_users {
        Some("it needs root; use sudo for cached reads at the disk's own speed".into())
    } else if file_system == Ok(libc::OVERLAYFS_SUPER_MAGIC) {
        Some(format!("{} is on overlayfs; put the cache on a plain file system", cache.display()))
    } else {
        None
    }
}

pub fn existing_ancestor(path: &Path) -> &Path {
    path.ancestors().find(|path| path.exists()).unwrap_or(Path::new("."))
}

pub fn free_space(path: &Path) -> std::io::Result<u64> {
    let stats = rustix::fs::statvfs(existing_ancestor(path))?;
    Ok(stats.f_bavail.saturating_mul(stats.f_frsize))
}
