//! Shows a directory of a mounted volume at a pod's path.

use std::{
    fs,
    os::fd::OwnedFd,
    path::{Path, PathBuf},
    time::Duration,
};

use larder_protocol::{
    Error, Result,
    mount::{self, path_of},
};
use rustix::{
    fs::{Mode, OFlags, ResolveFlags},
    io::Errno,
    mount::{MountFlags, MountPropagationFlags, OpenTreeFlags},
};

/// Opens `subdir`, making what is missing of it. The volume's users can put symbolic links there, so none is followed.
pub fn open_subdir(root: &Path, subdir: &[String], timeout: Duration) -> Result<OwnedFd> {
    let (root, names) = (root.to_owned(), subdir.to_vec());
    let opened = within(timeout, move || walk(&root, &names)).and_then(|walked| {
        walked.map_err(|errno| match errno {
            Errno::NOTDIR | Errno::LOOP => Error::new(libc::ENOTDIR, "it leads through a file or a symbolic link"),
            Errno::ROFS => Error::new(libc::EROFS, "it does not exist, and the volume is read-only"),
            errno => errno.into(),
        })
    });
    opened.map_err(|error| error.context(format!("can't open the volume's directory /{}", subdir.join("/"))))
}

/// For a call that asks a mount, whose cache node may be gone by now.
fn within<T: Send + 'static>(timeout: Duration, call: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    mount::within(timeout, call)?.ok_or_else(|| Error::new(Error::UNAVAILABLE, "the cache node does not answer"))
}

/// Opens `path` as if `root` were the root, and follows no symbolic link in it.
pub fn open_under(root: &Path, path: &Path, timeout: Duration) -> Result<OwnedFd> {
    let (root, path, flags) = (root.to_owned(), Path::new(".").join(path), OFlags::PATH | OFlags::CLOEXEC);
    let how = ResolveFlags::IN_ROOT | ResolveFlags::NO_SYMLINKS;
    let open =
        move || rustix::fs::openat2(rustix::fs::open(root, flags, Mode::empty())?, path, flags, Mode::empty(), how);
    Ok(within(timeout, open)??)
}

fn walk(root: &Path, names: &[String]) -> rustix::io::Result<OwnedFd> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let everyone = Mode::from_raw_mode(0o777);
    names.iter().try_fold(rustix::fs::open(root, flags, Mode::empty())?, |parent, name| {
        let open = || rustix::fs::openat(&parent, name, flags, Mode::empty());
        match open() {
            Err(Errno::NOENT) => {}
            opened => return opened,
        }
        match rustix::fs::mkdirat(&parent, name, everyone) {
            Err(Errno::EXIST) => open(),
            Err(errno) => Err(errno),
            // Undo the umask: we don't know which user the pod runs as.
            Ok(()) => open().and_then(|made| rustix::fs::chmod(path_of(&made), everyone).map(|()| made)),
        }
    })
}

/// A change of flags reaches no other mount namespace, so they are set at `staging`, and the result is bound again.
/// A crash thus never leaves a writable mount where a read-only one was asked for.
pub fn bind(directory: &OwnedFd, flags: MountFlags, staging: &Path, target: &Path) -> Result<()> {
    fs::create_dir_all(staging)?;
    let bound = rustix::mount::mount_bind(path_of(directory), staging)
        .and_then(|()| rustix::mount::mount_remount(staging, MountFlags::BIND | flags, ""))
        .and_then(|()| rustix::mount::mount_bind(staging, target));
    remove(staging)?;
    bound.map_err(|errno| Error::from(errno).context(format!("can't mount on {}", target.display())))
}

/// A mount of the file or directory `path` in the volume at `base`. It is attached nowhere, and has no peers.
pub fn detached(base: &Path, path: &Path, flags: MountFlags, staging: &Path, timeout: Duration) -> Result<OwnedFd> {
    fs::create_dir_all(staging)?;
    let clone = || {
        rustix::mount::mount_bind(base, staging)?;
        rustix::mount::mount_change(staging, MountPropagationFlags::PRIVATE)?;
        rustix::mount::mount_remount(staging, MountFlags::BIND | flags, "")?;
        let how = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC | OpenTreeFlags::AT_EMPTY_PATH;
        Result::<_>::Ok(rustix::mount::open_tree(open_under(staging, path, timeout)?, "", how)?)
    };
    let cloned = clone().map_err(|error| error.context(format!("can't open the volume's /{}", path.display())));
    remove(staging)?;
    cloned
}

/// Takes our mounts off a resolved path, and removes the directory if it is there.
pub fn remove(path: &Path) -> Result<()> {
    while mount::at(path)?.is_some_and(|entry| entry.is_larder()) {
        mount::unmount(path)?;
    }
    match rustix::fs::rmdir(path) {
        Ok(()) | Err(Errno::NOENT) => Ok(()),
        Err(Errno::NOTEMPTY) => {
            tracing::warn!(path = %path.display(), "leaving files that were written beneath a mount");
            Ok(())
        }
        Err(errno) => Err(Error::from(errno).context(format!("can't remove {}", path.display()))),
    }
}

/// As the mount table spells it, whether or not `path` itself exists.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) if path.is_absolute() => {
            Ok(mount::resolve(parent).map_err(|error| error.context(parent.display()))?.join(name))
        }
        _ => Err(Error::invalid(format!("{} is not an absolute path to a directory", path.display()))),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::{PermissionsExt, symlink};

    use super::*;

    const LONG: Duration = Duration::from_secs(60);

    #[test]
    fn a_missing_subdir_is_made_for_any_user() {
        let root = tempfile::tempdir().unwrap();
        let opened = open_subdir(root.path(), &["a".into(), "b".into()], LONG).unwrap();
        let made = root.path().canonicalize().unwrap().join("a/b");
        assert_eq!(fs::read_link(path_of(&opened)).unwrap(), made);
        assert_eq!(made.metadata().unwrap().permissions().mode() & 0o777, 0o777);
    }

    #[test]
    fn a_symbolic_link_does_not_lead_out_of_the_volume() {
        let (root, outside) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        symlink(outside.path(), root.path().join("link")).unwrap();
        for subdir in [&["link".to_owned()][..], &["link".into(), "new".into()]] {
            assert_eq!(open_subdir(root.path(), subdir, LONG).unwrap_err().errno, libc::ENOTDIR);
        }
        assert_eq!(fs::read_dir(outside.path()).unwrap().count(), 0);
    }
}
