//! One method per FUSE request. Nothing is decided here.

use std::{
    ffi::OsStr,
    io,
    os::unix::ffi::OsStrExt,
    path::Path,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::SystemTime,
};

use bytes::Bytes;
use fuser::{
    BsdFileFlags, Errno, FileHandle, Filesystem, INodeNo, InitFlags, KernelConfig, LockOwner, OpenFlags, Owner,
    RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory, ReplyDirectoryPlus, ReplyEmpty, ReplyEntry,
    ReplyLock, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, TimeOrNow, WriteFlags,
};
use rustix::thread::CapabilitySet;

use super::{
    Crew, Device, MAX_WRITE,
    convert::{self, caller, text},
    reply::{add, add_plus, created, data, done, entry, errno, opened, stat, written, xattr},
};
use crate::fs::{Change, Mount, NewFile};

const BLOCK: u32 = 4096;

pub struct Adapter {
    pub mount: Arc<Mount>,
    pub device: Arc<Device>,
    pub crew: Crew,
}

/// The name as text, or else the request is refused.
macro_rules! text {
    ($name:expr, $reply:ident) => {
        match text($name) {
            Ok(name) => name,
            Err(error) => return $reply.error(errno(error)),
        }
    };
}

impl Adapter {
    fn run<F: Future<Output = ()> + Send + 'static>(&self, work: impl FnOnce(Arc<Mount>) -> F) {
        self.crew.start(work(self.mount.clone()));
    }

    fn change<F: Future<Output = ()> + Send + 'static>(&self, work: impl FnOnce(Arc<Mount>) -> F) {
        self.crew.see_through(work(self.mount.clone()));
    }

    fn make(&self, request: &Request, parent: INodeNo, name: &OsStr, new: NewFile, reply: ReplyEntry) {
        let (caller, name) = (caller(request), text!(name, reply));
        self.run(|mount| async move { entry(reply, mount.make(caller, parent.0, &name, new).await) });
    }

    fn remove(&self, request: &Request, parent: INodeNo, name: &OsStr, directory: bool, reply: ReplyEmpty) {
        let (caller, name) = (caller(request), text!(name, reply));
        self.run(|mount| async move { done(reply, mount.remove(caller, parent.0, &name, directory).await) });
    }
}

impl Filesystem for Adapter {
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
        if self.mount.skips_open() {
            wanted -= InitFlags::FUSE_POSIX_LOCKS | InitFlags::FUSE_FLOCK_LOCKS | InitFlags::FUSE_ATOMIC_O_TRUNC;
        }
        let offered = config.capabilities();
        let privileged = rustix::thread::capabilities(None)?.effective.contains(CapabilitySet::SYS_ADMIN);
        if privileged && offered.contains(InitFlags::FUSE_PASSTHROUGH) && config.set_max_stack_depth(1).is_ok() {
            wanted |= InitFlags::FUSE_PASSTHROUGH;
            self.device.passthrough.store(true, Relaxed);
        }
        self.device.can_resend.store(offered.contains(InitFlags::FUSE_HAS_RESEND), Relaxed);
        let refused = |what| io::Error::other(format!("fuser refused our {what}"));
        config.add_capabilities(wanted & offered).map_err(|_| refused("capabilities"))?;
        config.set_max_write(MAX_WRITE).map_err(|_| refused("write size"))?;
        config.set_max_background(256).map(drop).map_err(|_| refused("queue length"))
    }

    fn lookup(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (caller, name) = (caller(request), text!(name, reply));
        self.run(|mount| async move { entry(reply, mount.lookup(caller, parent.0, &name).await) });
    }

    fn forget(&self, _: &Request, ino: INodeNo, _: u64) {
        self.mount.forget(ino.0);
    }

    fn getattr(&self, request: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let caller = caller(request);
        self.run(|mount| async move { stat(reply, mount.attributes(caller, ino.0).await) });
    }

    fn setattr(
        &self,
        request: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        handle: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        // A truncation sets the time by itself, with no call to the master.
        let mtime = mtime.filter(|time| size.is_none() || *time != TimeOrNow::Now);
        let (atime, mtime, handle) = (atime.map(convert::nanos), mtime.map(convert::nanos), handle.map(|id| id.0));
        let (caller, change) =
            (caller(request), Change { mode, uid, gid, size, atime, mtime, handle, drop_privileges });
        self.run(|mount| async move { stat(reply, mount.change(caller, ino.0, change).await) });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.run(|mount| async move { data(reply, mount.read_link(ino.0).await) });
    }

    fn mknod(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        rdev: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        self.make(request, parent, name, NewFile { mode, rdev, ..NewFile::default() }, reply);
    }

    fn mkdir(&self, request: &Request, parent: INodeNo, name: &OsStr, mode: u32, _: u32, _: Owner, reply: ReplyEntry) {
        self.make(request, parent, name, NewFile { mode: libc::S_IFDIR | mode & 0o7777, ..NewFile::default() }, reply);
    }

    fn symlink(&self, request: &Request, parent: INodeNo, name: &OsStr, target: &Path, _: Owner, reply: ReplyEntry) {
        let target = Bytes::copy_from_slice(target.as_os_str().as_bytes());
        self.make(request, parent, name, NewFile { mode: libc::S_IFLNK | 0o777, rdev: 0, target }, reply);
    }

    fn link(&self, request: &Request, ino: INodeNo, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let (caller, name) = (caller(request), text!(name, reply));
        self.run(|mount| async move { entry(reply, mount.link(caller, ino.0, parent.0, &name).await) });
    }

    fn unlink(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(request, parent, name, false, reply);
    }

    fn rmdir(&self, request: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(request, parent, name, true, reply);
    }

    fn rename(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        if !RenameFlags::RENAME_NOREPLACE.contains(flags) {
            return reply.error(Errno::EINVAL);
        }
        let (caller, name, new_name) = (caller(request), text!(name, reply), text!(new_name, reply));
        self.run(|mount| async move {
            done(reply, mount.rename(caller, (parent.0, &name), (new_parent.0, &new_name), !flags.is_empty()).await);
        });
    }

    fn open(&self, request: &Request, ino: INodeNo, flags: OpenFlags, drop_privileges: bool, reply: ReplyOpen) {
        if self.mount.skips_open() {
            return reply.error(Errno::ENOSYS);
        }
        let caller = caller(request);
        self.run(|mount| async move { opened(reply, mount.open(caller, ino.0, flags.0, drop_privileges).await) });
    }

    fn create(
        &self,
        request: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let (caller, name) = (caller(request), text!(name, reply));
        self.change(|mount| async move { created(reply, mount.create(caller, (parent.0, &name), mode, flags).await) });
    }

    fn read(
        &self,
        request: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let _context = self.crew.runtime.enter();
        if self.mount.skips_open() {
            return match self.mount.try_read_unopened(ino.0, offset, length) {
                Some(bytes) => reply.data(&bytes),
                None => self.run(|mount| async move { data(reply, mount.read_unopened(ino.0, offset, length).await) }),
            };
        }
        self.mount.follow_reader(request.pid(), handle.0, offset, length);
        match self.mount.try_read(handle.0, offset, length) {
            Some(bytes) => reply.data(&bytes),
            None => self.run(|mount| async move { data(reply, mount.read(handle.0, offset, length).await) }),
        }
    }

    fn write(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        bytes: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let _context = self.crew.runtime.enter();
        let append = flags.0 & libc::O_APPEND != 0 && !how.contains(WriteFlags::FUSE_WRITE_CACHE);
        let drop_privileges = how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) && self.mount.is_privileged(handle.0);
        if !append
            && !drop_privileges
            && let Some(result) = self.mount.try_write(handle.0, offset, bytes)
        {
            return written(reply, bytes.len(), result);
        }
        let (caller, offset, bytes) = (caller(request), (!append).then_some(offset), Bytes::copy_from_slice(bytes));
        self.change(|mount| async move {
            written(reply, bytes.len(), mount.write(caller, handle.0, offset, bytes, drop_privileges).await);
        });
    }

    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        self.run(|mount| async move { done(reply, mount.allocate(handle.0, offset, length, mode).await) });
    }

    fn flush(&self, _: &Request, _: INodeNo, handle: FileHandle, owner: LockOwner, reply: ReplyEmpty) {
        if self.mount.skips_open() {
            return reply.error(Errno::ENOSYS);
        }
        self.change(|mount| async move { done(reply, mount.flush(handle.0, owner.0).await) });
    }

    fn fsync(&self, _: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.run(|mount| async move { done(reply, mount.fsync(handle.0).await) });
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.run(|mount| async move {
            mount.release(handle.0).await;
            reply.ok();
        });
    }

    fn opendir(&self, _: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.mount.open_directory(ino.0);
        reply.opened(FileHandle(0), fuser::FopenFlags::empty());
    }

    fn releasedir(&self, _: &Request, ino: INodeNo, _: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.mount.release_directory(ino.0);
        reply.ok();
    }

    fn readdir(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        self.run(|mount| async move {
            match mount.list(ino.0, offset, |listed| add(&mut reply, listed)).await {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn readdirplus(&self, _: &Request, ino: INodeNo, _: FileHandle, offset: u64, mut reply: ReplyDirectoryPlus) {
        self.run(|mount| async move {
            match mount.list(ino.0, offset, |listed| add_plus(&mut reply, listed)).await {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.run(|mount| async move { done(reply, mount.sync_directory().await) });
    }

    fn statfs(&self, _: &Request, ino: INodeNo, reply: ReplyStatfs) {
        self.run(|mount| async move {
            let (blocks, files) = (|bytes: u64| bytes / u64::from(BLOCK), 1 << 40);
            match mount.space(ino.0).await.map(|space| (blocks(space.total), blocks(space.free))) {
                Ok((total, free)) => reply.statfs(total, free, free, files, files, BLOCK, 255, BLOCK),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn setxattr(
        &self,
        request: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let (caller, name, value) = (caller(request), text!(name, reply), Some(Bytes::copy_from_slice(value)));
        self.run(|mount| async move { done(reply, mount.set_xattr(caller, ino.0, name, value, flags).await) });
    }

    fn removexattr(&self, request: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let (caller, name) = (caller(request), text!(name, reply));
        self.run(|mount| async move { done(reply, mount.set_xattr(caller, ino.0, name, None, 0).await) });
    }

    fn getxattr(&self, request: &Request, ino: INodeNo, name: &OsStr, room: u32, reply: ReplyXattr) {
        let (caller, name) = (caller(request), text!(name, reply));
        self.run(|mount| async move { xattr(reply, room, mount.get_xattr(caller, ino.0, &name).await) });
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, room: u32, reply: ReplyXattr) {
        let caller = caller(request);
        self.run(|mount| async move { xattr(reply, room, mount.list_xattrs(caller, ino.0).await) });
    }

    fn getlk(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        end: u64,
        kind: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        self.run(|mount| async move {
            match mount.test_lock(handle.0, convert::lock(owner, start, end, kind, pid)).await {
                Ok(Some(held)) => {
                    reply.locked(
                        held.start,
                        held.end,
                        if held.exclusive { libc::F_WRLCK } else { libc::F_RDLCK },
                        held.pid,
                    );
                }
                Ok(None) => reply.locked(start, end, libc::F_UNLCK, 0),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn setlk(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        start: u64,
        end: u64,
        kind: i32,
        pid: u32,
        wait: bool,
        reply: ReplyEmpty,
    ) {
        let (caller, lock) = (caller(request), convert::lock(owner, start, end, kind, pid));
        self.run(|mount| async move {
            match kind {
                libc::F_UNLCK => done(reply, mount.unlock(handle.0, lock).await),
                _ => done(reply, mount.lock(caller, handle.0, lock, wait).await),
            }
        });
    }
}
