//! The FUSE adapter: requests in, calls on a [`Mount`] out.

mod adapter;
mod convert;
mod crew;
mod device;
mod reply;

use std::{
    io,
    os::fd::{AsFd, AsRawFd},
    sync::{Arc, atomic::Ordering::Relaxed},
};

use adapter::Adapter;
use crew::Crew;
pub use device::Device;
use fuser::{Config, Session, SessionACL};
use larder_protocol::{Error, Result, handover::Connection};
use rustix::net::{AddressFamily, SocketFlags, SocketType};
use tokio::runtime::Handle;

use crate::{fs::Mount, sys};

pub const MAX_WRITE: u32 = 1 << 20;

/// Starts answering the kernel, and calls `ended` once it has been unmounted. Blocks briefly.
///
/// fuser expects to see INIT, which the kernel sends once. So it is replayed to fuser over a socket, and the real
/// descriptor then takes the socket's place.
pub fn serve(
    connection: &Connection,
    device: Arc<Device>,
    mount: Arc<Mount>,
    resumed: bool,
    runtime: Handle,
    ended: impl FnOnce() + Send + 'static,
) -> Result<()> {
    let (ours, theirs) =
        rustix::net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
    rustix::io::write(&ours, &connection.init)?;
    let mut config = Config::default();
    // A clone of the descriptor would abort its requests when this process dies.
    config.clone_fd = false;
    let crew = Crew::hire(runtime);
    config.n_threads = Some(crew.threads);
    let session = Session::from_fd(Adapter { mount, device: device.clone(), crew }, theirs, SessionACL::All, config)?;

    let mut reply = [0; 256];
    let length = rustix::io::read(&ours, &mut reply[..])?;
    match rustix::io::write(&connection.fuse, &reply[..length]) {
        Ok(_) => {}
        // An earlier process has answered it.
        Err(rustix::io::Errno::NOENT) if resumed => {}
        Err(errno) => return Err(Error::from(errno).context("the kernel refused our FUSE settings")),
    }
    sys::replace_descriptor(connection.fuse.as_fd(), session.as_fd().as_raw_fd())?;
    if resumed && device.can_resend.load(Relaxed) {
        device.resend()?;
    } else if resumed {
        tracing::warn!("calls that were in flight at the restart stay blocked: resending them needs Linux 6.9");
    }
    let run = move || {
        match session.run() {
            Err(error) if error.kind() != io::ErrorKind::ConnectionAborted => tracing::error!(%error, "a mount failed"),
            _ => {}
        }
        ended();
    };
    std::thread::Builder::new().name("mount".into()).spawn(run)?;
    Ok(())
}
