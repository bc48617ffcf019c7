//! What we write to the kernel: answers, and what we tell it unasked.

use std::{
    fs::File,
    io::IoSlice,
    ops::Range,
    os::fd::AsFd,
    sync::{
        Arc,
        atomic::{
            AtomicBool, AtomicU64, AtomicUsize,
            Ordering::{Relaxed, SeqCst},
        },
    },
    time::Duration,
};

use fuser::{BackingId, InitFlags};
use larder_protocol::handover::{Connection, Notifier};
use rustix::{
    event::{PollFd, PollFlags, Timespec, poll},
    io::Errno,
};

use crate::{
    kernel::{Kernel, NodeId},
    sys,
};

const INVAL_INODE: i32 = 2;
const INVAL_ENTRY: i32 = 3;
const RESEND: i32 = 7;
/// Added to a request's id, it names that request's interrupt.
const INTERRUPT: u64 = 1;

pub struct Device {
    pub(super) connection: Arc<Connection>,
    id: u64,
    notifier: Arc<Notifier>,
    pub(super) passthrough: AtomicBool,
    /// The flags of the kernel's INIT.
    pub(super) offered: AtomicU64,
    /// Threads in a notification that may wait for a request to us.
    notifying: AtomicUsize,
    stopping: AtomicBool,
}

fn header(code: i32, id: u64, length: usize) -> [u8; 16] {
    let mut header = [0; 16];
    header[..4].copy_from_slice(&(16 + length as u32).to_ne_bytes());
    header[4..8].copy_from_slice(&code.to_ne_bytes());
    header[8..].copy_from_slice(&id.to_ne_bytes());
    header
}

fn packet(code: i32, body: &[&[u8]]) -> Vec<u8> {
    let body = body.concat();
    [&header(code, 0, body.len())[..], &body].concat()
}

fn invalidation(node: NodeId, offset: i64, length: i64) -> Vec<u8> {
    packet(INVAL_INODE, &[&node.to_ne_bytes(), &offset.to_ne_bytes(), &length.to_ne_bytes()])
}

impl Device {
    pub fn new(connection: Arc<Connection>, notifier: Arc<Notifier>) -> Self {
        let (passthrough, offered, notifying, stopping) = Default::default();
        Self { id: connection.id(), connection, notifier, passthrough, offered, notifying, stopping }
    }

    pub(super) fn offers(&self, flag: InitFlags) -> bool {
        InitFlags::from_bits_retain(self.offered.load(Relaxed)).contains(flag)
    }

    /// ENOENT if the kernel does not wait for it.
    pub(super) fn answer(&self, id: u64, errno: i32, body: &[&[u8]]) -> Result<(), Errno> {
        let header = header(-errno, id, body.iter().map(|piece| piece.len()).sum());
        let slices: Vec<_> = [&header[..]].into_iter().chain(body.iter().copied()).map(IoSlice::new).collect();
        rustix::io::writev(&self.connection.fuse, &slices).map(drop)
    }

    /// Whether a request was taken and not answered. An empty answer to its interrupt asks that, and changes nothing.
    pub(super) fn awaits(&self, id: u64) -> bool {
        self.answer(id | INTERRUPT, 0, &[]).is_ok()
    }

    pub(super) fn has_request(&self) -> bool {
        let mut device = [PollFd::new(&self.connection.fuse, PollFlags::IN)];
        poll(&mut device, Some(&Timespec::default())).is_ok_and(|ready| ready > 0)
    }

    fn notify(&self, packet: &[u8]) -> Result<(), Errno> {
        rustix::io::write(&self.connection.fuse, packet).map(drop).inspect_err(|errno| {
            if ![Errno::NOENT, Errno::NODEV].contains(errno) {
                tracing::warn!(%errno, "the kernel refused a notification");
            }
        })
    }

    /// For a notification that may wait for a request to us.
    fn notify_through_holder(&self, packet: &[u8]) {
        while !self.notifier.deliver(self.id, packet) && self.connection.is_alive() {
            // With no holder, a crash would end the mount anyway.
            self.notifying.fetch_add(1, SeqCst);
            let written = (!self.stopping.load(SeqCst)).then(|| self.notify(packet)).is_some();
            self.notifying.fetch_sub(1, SeqCst);
            if written {
                return;
            }
            // Until a holder comes, or the process ends.
            std::thread::sleep(Duration::from_millis(20));
        }
    }

    /// Leaves such notifications to the holder from now on: one that waited for a request that nobody takes would keep
    /// the process from ending. True once none is under way.
    pub(super) fn stop_notifying(&self) -> bool {
        self.stopping.store(true, SeqCst);
        self.notifying.load(SeqCst) == 0
    }

    /// Has the kernel send again every request that an earlier process took and did not answer.
    pub(super) fn resend(&self) -> Result<(), Errno> {
        self.notify(&packet(RESEND, &[]))
    }
}

impl Kernel for Device {
    fn expire_attributes(&self, node: NodeId) -> bool {
        self.notify(&invalidation(node, -1, 0)).is_ok()
    }

    fn drop_pages(&self, node: NodeId, bytes: Range<u64>) {
        self.notify_through_holder(&invalidation(node, bytes.start as i64, (bytes.end - bytes.start) as i64));
    }

    fn drop_name(&self, parent: NodeId, name: &str) {
        let length = (name.len() as u32).to_ne_bytes();
        let body: [&[u8]; _] = [&parent.to_ne_bytes(), &length, &[0; 4], name.as_bytes(), &[0]];
        self.notify_through_holder(&packet(INVAL_ENTRY, &body));
    }

    fn device(&self) -> Option<(u32, u32)> {
        Some(self.connection.device)
    }

    fn can_pass_through(&self) -> bool {
        self.passthrough.load(Relaxed)
    }

    fn can_map_direct(&self) -> bool {
        self.offers(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP)
    }

    fn register(&self, file: &File) -> Option<u32> {
        let error = match BackingId::create_raw(&self.connection.fuse, file) {
            Ok(id) => return Some(id),
            Err(error) => error,
        };
        let lasting = matches!(error.raw_os_error(), Some(libc::EPERM | libc::ELOOP | libc::EOPNOTSUPP | libc::ENOTTY));
        if lasting && self.passthrough.swap(false, Relaxed) {
            tracing::warn!(%error, "passthrough is off: it needs CAP_SYS_ADMIN, and a cache that is not on overlayfs");
        }
        None
    }

    fn unregister(&self, backing: u32) {
        if let Err(error) = sys::close_backing(self.connection.fuse.as_fd(), backing) {
            tracing::debug!(%error, backing, "can't close a backing file");
        }
    }
}
