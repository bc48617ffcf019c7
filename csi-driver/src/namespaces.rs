//! Puts new mounts in place of dead ones in each mount namespace of the node: the containers', the kubelet's and ours.
//!
//! No path is without a mount for a moment, in which a container would write to the node's own disk. A container
//! chooses its paths, so everything is done on descriptors, which are checked against its mount table.

use std::{
    collections::HashSet,
    fs::{self, File},
    os::fd::{AsFd, AsRawFd, OwnedFd},
    path::{Path, PathBuf},
    thread,
    time::Duration,
};

use larder_protocol::{
    Error, Result,
    mount::{self, Entry, Line},
};
use rustix::{
    mount::{MountPropagationFlags, MoveMountFlags, UnmountFlags, mount_change, move_mount, unmount},
    thread::{LinkNameSpaceType, UnshareFlags, move_into_link_name_space},
};

use crate::bind;

/// The way to a mountpoint may lead through any other file system.
const TIMEOUT: Duration = Duration::from_secs(5);

/// Those that have no mount on or in them, which a new one would hide.
pub fn bare(lines: &[Line], wanted: impl Fn(&Entry) -> bool) -> impl Iterator<Item = &Line> {
    lines.iter().filter(move |line| wanted(&line.entry) && lines.iter().all(|other| other.parent != line.id))
}

/// Replaces each mount of `device` with the one that `make` gives for it. After a failure it goes on with the others.
pub fn replace(device: (u32, u32), make: impl Fn(&Line) -> Result<OwnedFd>) -> Result<()> {
    let mut outcome = Ok(());
    for process in one_process_each()? {
        // It may have ended.
        let lines = mount::lines_of(&process).unwrap_or_default();
        for line in bare(&lines, |entry| entry.is_larder() && entry.device == device) {
            let replaced = make(line).and_then(|new| attach(&process, line, &new));
            let place = format!("{} of {}", line.entry.mountpoint.display(), process.display());
            outcome = outcome.and(replaced.map_err(|error| error.context(place)));
        }
    }
    outcome
}

/// Newest first, and then this one. So a plugin that is killed halfway leaves dead mounts where the next one looks.
fn one_process_each() -> Result<Vec<PathBuf>> {
    let own = PathBuf::from("/proc/self");
    let namespace = |process: &Path, kind: &str| fs::read_link(process.join("ns").join(kind)).ok();
    let mut ids: Vec<u32> =
        fs::read_dir("/proc")?.filter_map(|item| item.ok()?.file_name().to_str()?.parse().ok()).collect();
    ids.sort_unstable();
    let (mut seen, users) = (HashSet::from([namespace(&own, "mnt"), None]), namespace(&own, "user"));
    let mut processes = vec![own];
    for process in ids.iter().map(|id| PathBuf::from(format!("/proc/{id}"))) {
        // The root of another user namespace could make the new mount writable.
        if namespace(&process, "user") == users && seen.insert(namespace(&process, "mnt")) {
            processes.push(process);
        }
    }
    processes.reverse();
    Ok(processes)
}

fn attach(process: &Path, dead: &Line, new: &OwnedFd) -> Result<()> {
    let (namespace, descriptors) = (File::open(process.join("ns/mnt"))?, File::open("/proc/self/fd")?);
    let old = bind::open_under(&process.join("root"), &dead.entry.mountpoint, TIMEOUT)?;
    let facts = fs::read_to_string(format!("/proc/self/fdinfo/{}", old.as_raw_fd()))?;
    if !facts.lines().any(|fact| fact.strip_prefix("mnt_id:").is_some_and(|id| id.trim().parse() == Ok(dead.id))) {
        return Err(Error::io("another mount hides it"));
    }
    let in_namespace = || {
        // SAFETY: this thread gets a root and a working directory of its own. It keeps sharing descriptors.
        #[allow(unsafe_code)]
        unsafe { rustix::thread::unshare_unsafe(UnshareFlags::FS) }?;
        move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Mount))?;
        // The /proc in there is not to be trusted.
        rustix::process::fchdir(&descriptors)?;
        // Or the new mount would also appear on its peers, which are other pods' and may be read-only.
        mount_change(old.as_raw_fd().to_string(), MountPropagationFlags::PRIVATE)?;
        let how = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
        // The kernel may drop a directory of the dead volume from its cache of names, and keeps no mount on such a one.
        // It never drops the root. Going beneath takes Linux 6.5.
        let is_part = dead.entry.root != Path::new("/");
        if is_part && move_mount(new, "", &old, "", how | MoveMountFlags::MOVE_MOUNT_BENEATH).is_ok() {
            unmount(old.as_raw_fd().to_string(), UnmountFlags::DETACH)?;
        } else {
            move_mount(new, "", &old, "", how)?;
        }
        // A runtime refuses `mountPropagation` from a private mount.
        if dead.propagates {
            mount_change(new.as_raw_fd().to_string(), MountPropagationFlags::SHARED)?;
        }
        Ok(())
    };
    thread::scope(|scope| {
        let thread = thread::Builder::new().name("restore".into()).spawn_scoped(scope, in_namespace)?;
        thread.join().map_err(|_| Error::io("a thread failed"))?
    })
}
