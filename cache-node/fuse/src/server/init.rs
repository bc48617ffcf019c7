//! Agrees on a mount's settings with the kernel.

use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use fuser::{Config, Filesystem, InitFlags, KernelConfig, Request, Session, SessionACL};
use rustix::{
    io::Errno,
    net::{AddressFamily, SocketFlags, SocketType, socketpair},
    thread::CapabilitySet,
};

use super::{Device, MAX_BACKGROUND, MAX_WRITE};
use crate::{Error, Result};

struct Settings {
    device: Arc<Device>,
    skips_open: bool,
}

/// The kernel sends INIT once, so fuser gets the holder's copy over a socket.
fn reply(settings: Settings) -> io::Result<Vec<u8>> {
    let (ours, theirs) = socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
    rustix::io::write(&ours, &settings.device.connection.init)?;
    let _session = Session::from_fd(settings, theirs, SessionACL::All, Config::default())?;
    let mut reply = [0; 256];
    let length = rustix::io::read(&ours, &mut reply[..])?;
    Ok(reply[..length].to_vec())
}

/// Answers INIT, and tells `device` what the kernel offers.
pub fn negotiate(device: &Arc<Device>, skips_open: bool, resumed: bool) -> Result<()> {
    match rustix::io::write(&device.connection.fuse, &reply(Settings { device: device.clone(), skips_open })?) {
        Ok(_) => Ok(()),
        // An earlier process has answered it.
        Err(Errno::NOENT) if resumed => Ok(()),
        Err(errno) => Err(Error::SettingsRefused(errno)),
    }
}

impl Filesystem for Settings {
    /// A mount keeps what its first server asked for, so later versions may only add what they can do without.
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let mut wanted = InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS
            | InitFlags::FUSE_ATOMIC_O_TRUNC
            | InitFlags::FUSE_AUTO_INVAL_DATA
            | InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_READDIRPLUS_AUTO
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        // Locks need descriptors that we know, so the kernel keeps them to itself.
        if self.skips_open {
            wanted -= InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_FLOCK_LOCKS | InitFlags::FUSE_ATOMIC_O_TRUNC;
        }
        let offered = config.capabilities();
        let privileged = rustix::thread::capabilities(None)?.effective.contains(CapabilitySet::SYS_ADMIN);
        if privileged && offered.contains(InitFlags::FUSE_PASSTHROUGH) && config.set_max_stack_depth(1).is_ok() {
            wanted |= InitFlags::FUSE_PASSTHROUGH;
            self.device.passthrough.store(true, Relaxed);
        }
        self.device.offered.store(offered.bits(), Relaxed);
        let refused = |what| io::Error::other(format!("fuser refused our {what}"));
        config.add_capabilities(wanted & offered).map_err(|_| refused("capabilities"))?;
        config.set_max_write(MAX_WRITE).map_err(|_| refused("write size"))?;
        config.set_max_background(MAX_BACKGROUND).map(drop).map_err(|_| refused("queue length"))
    }
}
