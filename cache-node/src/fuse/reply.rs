//! From our results to fuser's replies.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use bytes::Bytes;
use fuser::{
    Errno, FileAttr, FileHandle, FileType, FopenFlags, Generation, INodeNo, ReplyAttr, ReplyCreate, ReplyData,
    ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry, ReplyOpen, ReplyWrite, ReplyXattr,
};
use larder_protocol::{Error, Result};

use super::sys;
use crate::fs::{Attributes, Io, Listed, Opened};

/// What programs size their buffers by.
const IO_SIZE: u32 = 128 << 10;

/// Logs what an errno alone would not explain.
pub fn errno(error: Error) -> Errno {
    let grave = matches!(error.errno, libc::EIO | libc::ESTALE | libc::EACCES | libc::ENOSPC | libc::EINVAL);
    if grave && error != Error::from_errno(error.errno) {
        tracing::warn!(errno = error.errno, "{error}");
    }
    match error.errno {
        // The first would make the kernel stop sending that kind of request; the others speak of our network.
        libc::ENOSYS | Error::UNAVAILABLE | Error::NO_SESSION => Errno::EIO,
        errno => Errno::from_i32(errno),
    }
}

fn time(nanos: i64) -> SystemTime {
    let span = Duration::from_nanos(nanos.unsigned_abs());
    if nanos < 0 { UNIX_EPOCH - span } else { UNIX_EPOCH + span }
}

fn kind(mode: u32) -> FileType {
    match mode & libc::S_IFMT {
        libc::S_IFDIR => FileType::Directory,
        libc::S_IFLNK => FileType::Symlink,
        libc::S_IFIFO => FileType::NamedPipe,
        libc::S_IFSOCK => FileType::Socket,
        libc::S_IFCHR => FileType::CharDevice,
        libc::S_IFBLK => FileType::BlockDevice,
        _ => FileType::RegularFile,
    }
}

fn attr(attributes: &Attributes) -> FileAttr {
    let inode = &attributes.inode;
    FileAttr {
        ino: INodeNo(inode.ino),
        size: attributes.size,
        blocks: attributes.size.div_ceil(512),
        atime: time(inode.atime),
        mtime: time(attributes.mtime),
        ctime: time(attributes.ctime),
        crtime: UNIX_EPOCH,
        kind: kind(inode.mode),
        perm: (inode.mode & 0o7777) as u16,
        nlink: inode.nlink,
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.rdev,
        blksize: IO_SIZE,
        flags: 0,
    }
}

/// fuser sends one number as both node id and `st_ino`. An alias's attributes expire at once, so a `stat` always
/// comes back for the real one.
fn entry_attr(attributes: &Attributes) -> FileAttr {
    FileAttr { ino: INodeNo(attributes.node), ..attr(attributes) }
}

/// Also the backing id, if there is one.
fn open_flags(opened: &Opened) -> (FopenFlags, Option<u32>) {
    let (flags, backing) = match opened.io {
        Io::Cached { keep: true } => (FopenFlags::FOPEN_KEEP_CACHE, None),
        Io::Cached { keep: false } => (FopenFlags::empty(), None),
        Io::Direct => (FopenFlags::FOPEN_DIRECT_IO, None),
        Io::Passthrough { backing } => (FopenFlags::empty(), Some(backing)),
        Io::Joined { backing } => (FopenFlags::FOPEN_DIRECT_IO, Some(backing)),
    };
    (if opened.writable { flags } else { flags | FopenFlags::FOPEN_NOFLUSH }, backing)
}

pub fn done(reply: ReplyEmpty, result: Result<()>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn entry(reply: ReplyEntry, result: Result<Attributes>) {
    match result {
        Ok(found) => reply.entry(&found.ttl, &entry_attr(&found), Generation(0)),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn stat(reply: ReplyAttr, result: Result<Attributes>) {
    match result {
        Ok(found) => reply.attr(&found.ttl, &attr(&found)),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn opened(reply: ReplyOpen, result: Result<Opened>) {
    match result.map(|opened| (FileHandle(opened.handle), open_flags(&opened))) {
        Ok((handle, (flags, Some(backing)))) => sys::reply_passthrough(reply, handle, flags, backing),
        Ok((handle, (flags, None))) => reply.opened(handle, flags),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn created(reply: ReplyCreate, result: Result<(Attributes, Opened)>) {
    match result {
        Ok((new, opened)) => {
            reply.created(&new.ttl, &entry_attr(&new), Generation(0), FileHandle(opened.handle), open_flags(&opened).0);
        }
        Err(error) => reply.error(errno(error)),
    }
}

pub fn data(reply: ReplyData, result: Result<Bytes>) {
    match result {
        Ok(bytes) => reply.data(&bytes),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn written(reply: ReplyWrite, length: usize, result: Result<()>) {
    match result {
        Ok(()) => reply.written(length as u32),
        Err(error) => reply.error(errno(error)),
    }
}

pub fn xattr(reply: ReplyXattr, room: u32, result: Result<Bytes>) {
    match result {
        Ok(value) if room == 0 => reply.size(value.len() as u32),
        Ok(value) if value.len() > room as usize => reply.error(Errno::ERANGE),
        Ok(value) => reply.data(&value),
        Err(error) => reply.error(errno(error)),
    }
}

/// False if there was no room.
pub fn add(reply: &mut ReplyDirectory, Listed { name, cookie, attributes }: Listed) -> bool {
    !reply.add(INodeNo(attributes.inode.ino), cookie, kind(attributes.inode.mode), &*name)
}

/// False if there was no room.
pub fn add_plus(reply: &mut ReplyDirectoryPlus, Listed { name, cookie, attributes }: Listed) -> bool {
    !reply.add(INodeNo(attributes.node), cookie, &*name, &attributes.ttl, &entry_attr(&attributes), Generation(0))
}
