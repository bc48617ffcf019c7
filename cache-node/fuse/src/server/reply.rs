//! Encodes our results for the kernel. The layouts are those of `linux/fuse.h`.

use std::sync::Arc;

use bytes::Bytes;
use fuser::FopenFlags;
use larder_data::Pieces;
use larder_protocol::pb::Lock;

use super::Device;
use crate::{
    Error, Result,
    handles::Io,
    mount::{Attributes, Listed, Opened},
};

/// What programs size their buffers by.
const IO_SIZE: u32 = 128 << 10;
const BLOCK: u32 = 4096;
const NANOS: i64 = 1_000_000_000;
const ENTRY_SIZE: usize = 128;
const DIRENT_SIZE: usize = 24;

/// The answer that a request is owed. Dropping it, as a panic does, answers EIO.
pub struct Reply {
    device: Arc<Device>,
    /// None once it is sent.
    id: Option<u64>,
}

impl Reply {
    pub fn new(device: Arc<Device>, id: u64) -> Self {
        Self { device, id: Some(id) }
    }

    pub fn send(mut self, result: Result<impl AsRef<[u8]>>) {
        match result {
            Ok(body) => self.write(0, &[body.as_ref()]),
            Err(error) => self.write(error.for_kernel(), &[]),
        }
    }

    pub fn send_pieces(mut self, result: Result<Pieces>) {
        match result {
            Ok(pieces) => self.write(0, &pieces.iter().map(AsRef::as_ref).collect::<Vec<_>>()),
            Err(error) => self.write(error.for_kernel(), &[]),
        }
    }

    /// The kernel will stop sending this kind of request.
    pub fn unsupported(mut self) {
        self.write(libc::ENOSYS, &[]);
    }

    fn write(&mut self, errno: i32, body: &[&[u8]]) {
        match self.id.take().map(|id| self.device.answer(id, errno, body)) {
            // The mount has ended.
            None | Some(Ok(()) | Err(rustix::io::Errno::NOENT | rustix::io::Errno::NODEV)) => {}
            Some(Err(error)) => tracing::error!(%error, "the kernel refused an answer"),
        }
    }
}

impl Drop for Reply {
    fn drop(&mut self) {
        self.write(libc::EIO, &[]);
    }
}

/// Every struct has its 64-bit fields first.
fn put(body: &mut Vec<u8>, wide: &[u64], narrow: &[u32]) {
    wide.iter().for_each(|field| body.extend_from_slice(&field.to_ne_bytes()));
    narrow.iter().for_each(|field| body.extend_from_slice(&field.to_ne_bytes()));
}

fn fields(wide: &[u64], narrow: &[u32]) -> Vec<u8> {
    let mut body = Vec::with_capacity(ENTRY_SIZE + 16);
    put(&mut body, wide, narrow);
    body
}

fn kind(mode: u32) -> u32 {
    match mode & libc::S_IFMT {
        kind @ (libc::S_IFDIR | libc::S_IFLNK | libc::S_IFIFO | libc::S_IFSOCK | libc::S_IFCHR | libc::S_IFBLK) => kind,
        _ => libc::S_IFREG,
    }
}

fn put_attributes(body: &mut Vec<u8>, ino: u64, Attributes { inode, size, mtime, ctime, .. }: &Attributes) {
    let times = [inode.atime, *mtime, *ctime];
    put(body, &[ino, *size, size.div_ceil(512)], &[]);
    put(body, &times.map(|time| time.div_euclid(NANOS) as u64), &times.map(|time| time.rem_euclid(NANOS) as u32));
    let mode = kind(inode.mode) | inode.mode & 0o7777;
    put(body, &[], &[mode, inode.nlink, inode.uid, inode.gid, inode.rdev, IO_SIZE, 0]);
}

/// The node id goes as `st_ino` too. An alias's attributes expire at once, so a `stat` comes back for the real one.
fn put_entry(body: &mut Vec<u8>, found: &Attributes) {
    let (seconds, nanos) = (found.ttl.as_secs(), found.ttl.subsec_nanos());
    put(body, &[found.node, 0, seconds, seconds], &[nanos, nanos]);
    put_attributes(body, found.node, found);
}

pub fn done((): ()) -> [u8; 0] {
    []
}

pub fn entry(found: Attributes) -> Vec<u8> {
    let mut body = fields(&[], &[]);
    put_entry(&mut body, &found);
    body
}

pub fn stat(found: Attributes) -> Vec<u8> {
    let mut body = fields(&[found.ttl.as_secs()], &[found.ttl.subsec_nanos(), 0]);
    put_attributes(&mut body, found.inode.ino, &found);
    body
}

pub fn opened(opened: Opened) -> Vec<u8> {
    let (mut flags, backing) = match opened.io {
        Io::Cached { keep: true } => (FopenFlags::FOPEN_KEEP_CACHE, 0),
        Io::Cached { keep: false } => (FopenFlags::empty(), 0),
        Io::Direct => (FopenFlags::FOPEN_DIRECT_IO, 0),
        Io::Passthrough { backing } => (FopenFlags::FOPEN_PASSTHROUGH, backing),
        Io::Joined { backing } => (FopenFlags::FOPEN_PASSTHROUGH | FopenFlags::FOPEN_DIRECT_IO, backing),
    };
    flags.set(FopenFlags::FOPEN_NOFLUSH, !opened.writable);
    fields(&[opened.handle], &[flags.bits(), backing])
}

pub fn opened_directory() -> Vec<u8> {
    fields(&[0], &[0, 0])
}

pub fn created((new, open): (Attributes, Opened)) -> Vec<u8> {
    [entry(new), opened(open)].concat()
}

/// Of a write, or of an extended attribute.
pub fn length(length: usize) -> Vec<u8> {
    fields(&[], &[length as u32, 0])
}

pub fn xattr(room: u32, value: Bytes) -> Result<Bytes> {
    match room as usize {
        0 => Ok(length(value.len()).into()),
        room if value.len() > room => Err(Error::BufferTooSmall),
        _ => Ok(value),
    }
}

pub fn space((total, free): (u64, u64)) -> Vec<u8> {
    let (total, free, files) = (total / u64::from(BLOCK), free / u64::from(BLOCK), 1 << 40);
    fields(&[total, free, free, files, files], &[BLOCK, 255, BLOCK, 0, 0, 0, 0, 0, 0, 0])
}

/// The lock that is in the way, if any.
pub fn conflict(held: Option<Lock>) -> Vec<u8> {
    let Some(held) = held else { return fields(&[0, 0], &[libc::F_UNLCK as u32, 0]) };
    let kind = if held.exclusive { libc::F_WRLCK } else { libc::F_RDLCK };
    fields(&[held.start, held.end], &[kind as u32, held.pid])
}

/// Adds an entry to a listing. False if there was no room.
pub fn add(listing: &mut Vec<u8>, room: u32, with_attributes: bool, listed: Listed) -> bool {
    let Listed { name, cookie, attributes } = listed;
    let size = if with_attributes { ENTRY_SIZE } else { 0 } + DIRENT_SIZE + name.len().next_multiple_of(8);
    let end = listing.len() + size;
    if end > room as usize {
        return false;
    }
    if with_attributes {
        put_entry(listing, &attributes);
    }
    let ino = if with_attributes { attributes.node } else { attributes.inode.ino };
    put(listing, &[ino, cookie], &[name.len() as u32, kind(attributes.inode.mode) >> 12]);
    listing.extend_from_slice(name.as_bytes());
    listing.resize(end, 0);
    true
}
