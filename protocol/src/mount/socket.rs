//! A Unix socket that carries whole packets, with descriptors.

use std::{
    io::{IoSlice, IoSliceMut},
    mem::MaybeUninit,
    os::fd::{BorrowedFd, OwnedFd},
    path::Path,
    time::Duration,
};

use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    fs::{Mode, OFlags},
    io::{Errno, retry_on_intr},
    net::{
        self, AddressFamily, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, ReturnFlags, SendAncillaryBuffer,
        SendAncillaryMessage, SendFlags, Shutdown, SocketAddrUnix, SocketFlags, SocketType, sockopt,
    },
};

use crate::{Error, Result, mount::path_of};

const MAX_PACKET: usize = 64 << 10;
const MAX_FDS: usize = 8;
const SEND_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Socket(pub OwnedFd);

impl Socket {
    fn new(fd: OwnedFd) -> Result<Self> {
        sockopt::set_socket_timeout(&fd, sockopt::Timeout::Send, Some(SEND_TIMEOUT))?;
        Ok(Self(fd))
    }

    fn unconnected() -> Result<Self> {
        Self::new(net::socket_with(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?)
    }

    pub fn pair() -> Result<(Self, Self)> {
        let (one, other) = net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::CLOEXEC, None)?;
        Ok((Self::new(one)?, Self::new(other)?))
    }

    /// Replaces a socket file that an earlier process left behind.
    pub fn listen(path: &Path) -> Result<Self> {
        let socket = Self::unconnected()?;
        crate::disk::replace_socket(path, || with_address(path, |address| net::bind(&socket.0, address)))?;
        // Nobody can connect before `listen`, so there is no moment at which others could.
        rustix::fs::chmod(path, Mode::RUSR | Mode::WUSR)?;
        net::listen(&socket.0, 16)?;
        Ok(socket)
    }

    pub fn connect(path: &Path) -> Result<Self> {
        let socket = Self::unconnected()?;
        with_address(path, |address| net::connect(&socket.0, address))?;
        Ok(socket)
    }

    pub fn accept(&self) -> Result<Self> {
        Self::new(retry_on_intr(|| net::accept_with(&self.0, SocketFlags::CLOEXEC))?)
    }

    /// Wakes whoever waits on it, at either end.
    pub fn close(&self) {
        let _ = net::shutdown(&self.0, Shutdown::Both);
    }

    pub fn send(&self, packet: &[u8], fds: &[BorrowedFd<'_>]) -> Result<()> {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_FDS))];
        let mut control = SendAncillaryBuffer::new(&mut space);
        if !fds.is_empty() && !control.push(SendAncillaryMessage::ScmRights(fds)) {
            return Err(Errno::MSGSIZE.into());
        }
        retry_on_intr(|| net::sendmsg(&self.0, &[IoSlice::new(packet)], &mut control, SendFlags::NOSIGNAL))?;
        Ok(())
    }

    /// Whether `receive` would return at once.
    pub fn is_ready(&self, timeout: Duration) -> bool {
        let timeout = Timespec::try_from(timeout).unwrap_or_default();
        poll(&mut [PollFd::new(&self.0, PollFlags::IN)], Some(&timeout)).is_ok_and(|ready| ready > 0)
    }

    /// None once the other end has gone.
    pub fn receive(&self) -> Result<Option<(Vec<u8>, Vec<OwnedFd>)>> {
        let mut packet = vec![0; MAX_PACKET];
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(MAX_FDS))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = retry_on_intr(|| {
            net::recvmsg(&self.0, &mut [IoSliceMut::new(&mut packet)], &mut control, RecvFlags::CMSG_CLOEXEC)
        })?;
        let mut fds = Vec::new();
        for message in control.drain() {
            if let RecvAncillaryMessage::ScmRights(rights) = message {
                fds.extend(rights);
            }
        }
        if received.flags.intersects(ReturnFlags::TRUNC | ReturnFlags::CTRUNC) {
            return Err(Error::new(libc::EMFILE, "a message was cut short; is this process out of descriptors?"));
        }
        packet.truncate(received.bytes);
        Ok((received.bytes > 0).then_some((packet, fds)))
    }
}

/// An address holds only 107 bytes, so the socket is named through a descriptor of its directory.
fn with_address(path: &Path, action: impl FnOnce(&SocketAddrUnix) -> rustix::io::Result<()>) -> std::io::Result<()> {
    let name = path.file_name().ok_or(Errno::INVAL)?;
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let directory = rustix::fs::open(parent, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
    Ok(action(&SocketAddrUnix::new(path_of(&directory).join(name))?)?)
}
