//! Mounting without privilege, through libfuse's setuid helper.

use std::{
    io,
    os::fd::OwnedFd,
    path::Path,
    process::{Command, Stdio},
};

use super::socket::Socket;
use crate::{Error, Result};

pub fn mount(volume: &str, mountpoint: &Path, read_only: bool) -> Result<OwnedFd> {
    let name = volume.replace('\\', r"\\").replace(',', r"\,");
    let access = if read_only { "ro" } else { "rw" };
    let options = format!("{access},nosuid,nodev,default_permissions,subtype=larder,fsname={name}");
    let (ours, theirs) = Socket::pair()?;
    run(&["-o", &options], mountpoint, theirs.0.into())?;
    let fuse = ours.receive()?.and_then(|(_, mut fds)| fds.pop());
    fuse.ok_or_else(|| Error::io("fusermount3 sent no descriptor"))
}

pub fn unmount(mountpoint: &Path) -> Result<()> {
    run(&["-u", "-z"], mountpoint, Stdio::null())
}

fn run(options: &[&str], mountpoint: &Path, socket: Stdio) -> Result<()> {
    let mut helper = Command::new("fusermount3");
    // The helper sends the descriptor over the socket that this variable names.
    helper.args(options).arg("--").arg(mountpoint).env("_FUSE_COMMFD", "0").stdin(socket);
    let output = helper.output().map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => {
            Error::new(libc::EPERM, "that needs root or fusermount3; install the fuse3 package, or use sudo")
        }
        _ => Error::from(error).context("can't run fusermount3"),
    })?;
    if output.status.success() {
        return Ok(());
    }
    let complaint = String::from_utf8_lossy(&output.stderr).trim().replace('\n', "; ");
    Err(Error::new(libc::EPERM, format!("{complaint}; see `larder doctor`")))
}
