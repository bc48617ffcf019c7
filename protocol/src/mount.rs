//! Makes and ends FUSE mounts, apart from serving them.
//!
//! A mount may have no server at any moment, and then whatever asks it a question hangs. So nothing here touches
//! a mount, except [`probe`], which has a deadline. Every call blocks.

pub mod control;
mod fusermount;
pub mod handover;
pub mod kernel;
pub mod plugin;
mod socket;
pub(crate) mod table;

use std::{
    ffi::CString,
    fs, io,
    os::fd::{AsRawFd, OwnedFd},
    path::{Path, PathBuf},
    sync::mpsc,
    thread,
    time::Duration,
};

use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    fs::{MemfdFlags, Mode, OFlags, StatVfs},
    io::{Errno, retry_on_intr},
    mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, MountFlags, UnmountFlags},
};
pub use table::{Entry, Line, at, lines_of, table};

use crate::{Error, Result};

const FILE_SYSTEM: &str = "fuse.larder";
const READ_AHEAD_KB: &str = "1024";
const FUSE_INIT: u32 = 26;

/// The kernel's end of one mount. It stays usable for as long as any process has these descriptors.
#[derive(Debug)]
pub struct Connection {
    pub volume: String,
    pub fuse: OwnedFd,
    /// A memfd, empty at first, in which the server keeps what its successor must know.
    pub state: OwnedFd,
    /// The kernel's INIT request, which it sends only once.
    pub init: Vec<u8>,
    /// In the holder's view.
    pub mountpoint: PathBuf,
    /// Major and minor. The kernel gives them to the next mount as soon as this one ends; see [`Connection::id`].
    pub device: (u32, u32),
}

impl Connection {
    /// The same in every process that has this connection, and not reused by a later one.
    pub fn id(&self) -> u64 {
        rustix::fs::fstat(&self.state).map_or(0, |stat| stat.st_ino)
    }

    /// Records for good that the kernel will open files without asking. The sticky bit of `state` says so, as holders
    /// must know and don't read its bytes.
    pub fn skip_open(&self) -> Result<()> {
        Ok(rustix::fs::fchmod(&self.state, Mode::SVTX | Mode::RUSR | Mode::WUSR)?)
    }

    /// If so, only a read-only mount keeps a writable mapping from changing the pages that everyone reads.
    pub fn skips_open(&self) -> bool {
        rustix::fs::fstat(&self.state).is_ok_and(|stat| Mode::from_raw_mode(stat.st_mode).contains(Mode::SVTX))
    }

    /// False once it has been unmounted everywhere, or aborted.
    pub fn is_alive(&self) -> bool {
        // Never wait in this poll: the kernel would wake us for every request.
        let mut fds = [PollFd::new(&self.fuse, PollFlags::empty())];
        let polled = retry_on_intr(|| poll(&mut fds, Some(&Timespec::default())));
        polled.is_err() || !fds[0].revents().contains(PollFlags::ERR)
    }

    /// Fails every request, now and later. Closing the last copy of `fuse` does the same.
    pub fn abort(&self) -> Result<()> {
        let switch = control_file(self.device, "abort", OFlags::WRONLY);
        // Asked after the open, because an ended connection's number may by now be someone else's.
        if self.is_alive() {
            rustix::io::write(switch?, b"1")?;
        }
        Ok(())
    }

    /// How many requests the kernel has that are not answered, whether or not a server has taken them.
    pub fn waiting(&self) -> Result<u64> {
        let text = io::read_to_string(fs::File::from(control_file(self.device, "waiting", OFlags::RDONLY)?))?;
        text.trim().parse().map_err(|_| Error::io(format!("the kernel counts {text:?} requests")))
    }

    /// Needs root. Call it after INIT has been answered, because that lowers the value again.
    pub fn raise_read_ahead(&self) -> Result<()> {
        let (major, minor) = self.device;
        Ok(fs::write(format!("/sys/class/bdi/{major}:{minor}/read_ahead_kb"), READ_AHEAD_KB)?)
    }
}

/// As [`Connection::abort`], for a mount whose descriptor only others have.
pub fn abort(entry: &Entry) -> Result<()> {
    abort_if(entry.device, || {
        Ok(at(&entry.mountpoint)?.is_some_and(|now| now.is_larder() && now.device == entry.device))
    })
}

/// `is_same` is asked once the number can no longer pass to another mount.
pub(crate) fn abort_if(device: (u32, u32), is_same: impl FnOnce() -> Result<bool>) -> Result<()> {
    let switch = control_file(device, "abort", OFlags::WRONLY)?;
    if is_same()? {
        rustix::io::write(switch, b"1")?;
    }
    Ok(())
}

fn control_file((major, minor): (u32, u32), file: &str, access: OFlags) -> rustix::io::Result<OwnedFd> {
    let (name, flags) = (format!("{}/{file}", major << 20 | minor), access | OFlags::CLOEXEC);
    rustix::fs::open(format!("/sys/fs/fuse/connections/{name}"), flags, Mode::empty())
        .or_else(|_| rustix::fs::openat(private_fusectl()?, &name, flags, Mode::empty()))
}

/// Containers seldom have the control file system mounted.
fn private_fusectl() -> rustix::io::Result<OwnedFd> {
    let context = rustix::mount::fsopen("fusectl", FsOpenFlags::FSOPEN_CLOEXEC)?;
    rustix::mount::fsconfig_create(&context)?;
    rustix::mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())
}

/// Mounts `volume` on an existing directory. Whoever uses the mount waits until a server answers `init`.
pub fn mount(volume: &str, mountpoint: &Path, read_only: bool) -> Result<Connection> {
    mount_labelled(volume, mountpoint, read_only, None)
}

/// As [`mount`], with an SELinux label for every file. That takes root.
pub fn mount_labelled(volume: &str, mountpoint: &Path, read_only: bool, label: Option<&str>) -> Result<Connection> {
    let context = |error: Error| error.context(format!("can't mount on {}", mountpoint.display()));
    let mountpoint = resolve(mountpoint).map_err(context)?;
    let fuse = match mount_directly(volume, &mountpoint, read_only, label) {
        Ok(fuse) => Ok(fuse),
        Err(Errno::PERM | Errno::ACCESS) if label.is_none() => fusermount::mount(volume, &mountpoint, read_only),
        Err(Errno::NOENT | Errno::NODEV) => Err(Error::new(
            libc::ENODEV,
            "there is no /dev/fuse; run `modprobe fuse`, or give the container that device",
        )),
        Err(errno) => Err(errno.into()),
    }
    .map_err(context)?;
    connect(volume, &mountpoint, fuse).map_err(context).inspect_err(|_| drop(unmount(&mountpoint)))
}

fn mount_directly(
    volume: &str,
    mountpoint: &Path,
    read_only: bool,
    label: Option<&str>,
) -> rustix::io::Result<OwnedFd> {
    let fuse = rustix::fs::open("/dev/fuse", OFlags::RDWR | OFlags::CLOEXEC, Mode::empty())?;
    let options = format!(
        "fd={},rootmode=40000,user_id={},group_id={},default_permissions,allow_other{}",
        fuse.as_raw_fd(),
        rustix::process::geteuid().as_raw(),
        rustix::process::getegid().as_raw(),
        label.map(|label| format!(",context={label:?}")).unwrap_or_default(),
    );
    let options = CString::new(options).map_err(|_| Errno::INVAL)?;
    let mut flags = MountFlags::NOSUID | MountFlags::NODEV;
    flags.set(MountFlags::RDONLY, read_only);
    rustix::mount::mount(volume, mountpoint, FILE_SYSTEM, flags, options.as_c_str())?;
    Ok(fuse)
}

fn connect(volume: &str, mountpoint: &Path, fuse: OwnedFd) -> Result<Connection> {
    let entry = at(mountpoint)?.filter(Entry::is_larder).ok_or_else(|| Error::io("the new mount has vanished"))?;
    Ok(Connection {
        volume: volume.to_owned(),
        state: rustix::fs::memfd_create("larder-state", MemfdFlags::CLOEXEC)?,
        init: read_init(&fuse)?,
        fuse,
        mountpoint: entry.mountpoint,
        device: entry.device,
    })
}

fn read_init(fuse: &OwnedFd) -> Result<Vec<u8>> {
    let timeout = Timespec { tv_sec: 10, tv_nsec: 0 };
    let mut request = vec![0; 64 << 10];
    let length = match retry_on_intr(|| poll(&mut [PollFd::new(fuse, PollFlags::IN)], Some(&timeout)))? {
        0 => 0,
        _ => retry_on_intr(|| rustix::io::read(fuse, &mut request[..]))?,
    };
    if length < 8 || request[4..8] != FUSE_INIT.to_ne_bytes() {
        return Err(Error::io("the kernel did not begin with FUSE_INIT"));
    }
    Ok(request[..length].to_vec())
}

/// Takes the topmost mount off `mountpoint` at once. Files that are open in it stay open.
pub fn unmount(mountpoint: &Path) -> Result<()> {
    match rustix::mount::unmount(mountpoint, UnmountFlags::DETACH | UnmountFlags::NOFOLLOW) {
        Ok(()) => Ok(()),
        Err(Errno::PERM) => fusermount::unmount(mountpoint),
        Err(errno) => Err(errno.into()),
    }
    .map_err(|error| error.context(format!("can't unmount {}", mountpoint.display())))
}

/// The path as the mount table spells it. Unlike `canonicalize`, it asks nothing of a mount on `path` itself.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let handle = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
    Ok(fs::read_link(path_of(&handle))?)
}

/// A short path that leads to exactly this open file, for as long as it is open.
pub fn path_of(handle: &impl AsRawFd) -> PathBuf {
    format!("/proc/self/fd/{}", handle.as_raw_fd()).into()
}

/// Asks the server for its statistics: `ENOTCONN` if the connection has ended, `ETIMEDOUT` if nobody answers.
/// After a timeout a thread waits on until the mount is served or aborted.
pub fn probe(path: &Path, timeout: Duration) -> Result<StatVfs> {
    let path = path.to_owned();
    match within(timeout, move || rustix::fs::statvfs(path))?.ok_or(Errno::TIMEDOUT)? {
        Err(Errno::CONNABORTED) => Err(Errno::NOTCONN.into()),
        statistics => Ok(statistics?),
    }
}

/// Makes a call that asks a mount on a thread of its own. None if it has not ended in time.
pub fn within<T: Send + 'static>(timeout: Duration, call: impl FnOnce() -> T + Send + 'static) -> Result<Option<T>> {
    let (sender, answer) = mpsc::sync_channel(1);
    thread::Builder::new().name("probe".into()).spawn(move || drop(sender.send(call())))?;
    Ok(answer.recv_timeout(timeout).ok())
}
