//! Decodes the kernel's requests. The layouts are those of `linux/fuse.h`, for the settings in `init.rs`.

use std::sync::LazyLock;

use bytes::Bytes;
use fuser::WriteFlags;
use larder_protocol::{now, pb::Lock};
use larder_vfs::volume::NewFile;

use crate::{
    Error, Result,
    kernel::{Caller, NodeId},
    mount::Change,
};

pub const HEADER: usize = 40;
/// In the id of a request that the kernel sends again.
const RESENT: u64 = 1 << 63;
const FORGET: u32 = 2;
const INTERRUPT: u32 = 36;
const BATCH_FORGET: u32 = 42;
/// In the flags of a read that goes past the page cache.
const READ_LOCKOWNER: u32 = 2;
const LK_FLOCK: u32 = 1;

#[derive(Clone, Copy)]
pub struct Header {
    /// Of the whole request.
    pub length: usize,
    opcode: u32,
    pub id: u64,
    pub node: NodeId,
    pub caller: Caller,
}

pub enum Operation<'a> {
    Lookup { name: String },
    Forget { nodes: Vec<NodeId> },
    GetAttributes,
    SetAttributes(Change),
    ReadLink,
    Make { name: String, new: NewFile },
    Link { target: NodeId, name: String },
    Remove { name: String, directory: bool },
    Rename { name: String, new_parent: NodeId, new_name: String, flags: u32 },
    Open { flags: i32, drop_privileges: bool },
    Create { name: String, mode: u32, flags: i32 },
    Read { handle: u64, offset: u64, length: u32, direct: bool },
    Write { handle: u64, offset: u64, how: WriteFlags, flags: i32, data: &'a [u8] },
    Allocate { handle: u64, offset: u64, length: u64, mode: i32 },
    Flush { handle: u64, owner: u64 },
    Sync { handle: u64 },
    Release { handle: u64 },
    OpenDirectory,
    List { after: u64, room: u32, with_attributes: bool },
    SyncDirectory,
    ReleaseDirectory,
    Space,
    SetXattr { name: String, value: Option<Bytes>, flags: i32 },
    GetXattr { name: String, room: u32 },
    ListXattrs { room: u32 },
    TestLock { handle: u64, lock: Lock },
    Lock { handle: u64, lock: Lock, wait: bool, is_flock: bool },
    Unlock { handle: u64, lock: Lock },
    Unsupported,
}

impl Header {
    pub fn decode(request: &[u8]) -> Result<Self> {
        let mut fields = Fields(request);
        let (length, opcode, id, node) = (fields.u32()? as usize, fields.u32()?, fields.u64()?, fields.u64()?);
        let (uid, gid, pid) = (fields.u32()?, fields.u32()?, fields.u32()?);
        let caller = Caller { request: id & !RESENT, repeat: id & RESENT != 0, pid, uid, gid };
        Ok(Self { length, opcode, id, node, caller })
    }

    /// For metrics and the log.
    pub fn name(&self) -> &'static str {
        // By opcode, from 1.
        const NAMES: &str = "lookup forget getattr setattr readlink symlink - mknod mkdir unlink rmdir rename link open \
            read write statfs release - fsync setxattr getxattr listxattr removexattr flush - opendir readdir releasedir \
            fsyncdir getlk setlk setlkw - create - - - - - - forget fallocate readdir rename";
        static BY_OPCODE: LazyLock<Vec<&str>> = LazyLock::new(|| NAMES.split(' ').collect());
        BY_OPCODE.get(self.opcode.wrapping_sub(1) as usize).filter(|name| **name != "-").unwrap_or(&"other")
    }

    /// Whether the kernel keeps it until it is answered. Only these come in the order of their ids.
    pub fn is_awaited(&self) -> bool {
        ![FORGET, BATCH_FORGET, INTERRUPT].contains(&self.opcode)
    }
}

impl<'a> Operation<'a> {
    pub fn decode(header: &Header, request: &'a [u8]) -> Result<Self> {
        let mut f = Fields(request);
        f.skip(HEADER)?;
        // A struct's fields are evaluated as written, which here is their order in the request.
        Ok(match header.opcode {
            1 => Self::Lookup { name: f.name()? },
            FORGET => Self::Forget { nodes: vec![header.node] },
            3 => Self::GetAttributes,
            4 => Self::SetAttributes(f.change()?),
            5 => Self::ReadLink,
            6 => {
                let (name, target) = (f.name()?, Bytes::copy_from_slice(f.string()?));
                Self::Make { name, new: NewFile { mode: libc::S_IFLNK | 0o777, rdev: 0, target } }
            }
            8 => {
                let new = NewFile { mode: f.u32()?, rdev: f.u32()?, ..NewFile::default() };
                Self::Make { new, name: f.skip(8)?.name()? }
            }
            9 => {
                let new = NewFile { mode: libc::S_IFDIR | f.u32()? & 0o7777, ..NewFile::default() };
                Self::Make { new, name: f.skip(4)?.name()? }
            }
            10 => Self::Remove { name: f.name()?, directory: false },
            11 => Self::Remove { name: f.name()?, directory: true },
            12 => Self::Rename { new_parent: f.u64()?, flags: 0, name: f.name()?, new_name: f.name()? },
            13 => Self::Link { target: f.u64()?, name: f.name()? },
            14 => Self::Open { flags: f.i32()?, drop_privileges: f.u32()? & 1 != 0 },
            15 => Self::Read {
                handle: f.u64()?,
                offset: f.offset()?,
                length: f.u32()?,
                direct: f.u32()? & READ_LOCKOWNER != 0,
            },
            16 => {
                let (handle, offset, length) = (f.u64()?, f.offset()?, f.u32()? as usize);
                let (how, flags) = (WriteFlags::from_bits_retain(f.u32()?), f.skip(8)?.i32()?);
                Self::Write { handle, offset, how, flags, data: f.skip(4)?.take(length)? }
            }
            17 => Self::Space,
            18 => Self::Release { handle: f.u64()? },
            20 => Self::Sync { handle: f.u64()? },
            21 => {
                let (length, flags, name) = (f.u32()? as usize, f.i32()?, f.name()?);
                Self::SetXattr { name, value: Some(Bytes::copy_from_slice(f.take(length)?)), flags }
            }
            22 => Self::GetXattr { room: f.u32()?, name: f.skip(4)?.name()? },
            23 => Self::ListXattrs { room: f.u32()? },
            24 => Self::SetXattr { name: f.name()?, value: None, flags: 0 },
            25 => Self::Flush { handle: f.u64()?, owner: f.skip(8)?.u64()? },
            27 => Self::OpenDirectory,
            28 | 44 => Self::List { after: f.skip(8)?.u64()?, room: f.u32()?, with_attributes: header.opcode == 44 },
            29 => Self::ReleaseDirectory,
            30 => Self::SyncDirectory,
            31..=33 => {
                let (handle, owner, start, end, kind) = (f.u64()?, f.u64()?, f.u64()?, f.u64()?, f.i32()?);
                let exclusive = kind == libc::F_WRLCK;
                let lock = Lock { node: String::new(), owner, pid: f.u32()?, start, end, exclusive };
                match (header.opcode, kind) {
                    (31, _) => Self::TestLock { handle, lock },
                    (_, libc::F_UNLCK) => Self::Unlock { handle, lock },
                    (opcode, _) => Self::Lock { handle, lock, wait: opcode == 33, is_flock: f.u32()? & LK_FLOCK != 0 },
                }
            }
            35 => Self::Create { flags: f.i32()?, mode: f.u32()?, name: f.skip(8)?.name()? },
            BATCH_FORGET => {
                let count = f.u32()?;
                f.skip(4)?;
                Self::Forget { nodes: (0..count).map(|_| Fields(f.take(16)?).u64()).collect::<Result<_>>()? }
            }
            43 => Self::Allocate { handle: f.u64()?, offset: f.offset()?, length: f.offset()?, mode: f.i32()? },
            45 => Self::Rename { new_parent: f.u64()?, flags: f.u32()?, name: f.skip(4)?.name()?, new_name: f.name()? },
            _ => Self::Unsupported,
        })
    }

    /// It may last for as long as another program keeps a lock or a mapping.
    pub fn is_open_ended(&self) -> bool {
        matches!(self, Self::Lock { wait: true, .. } | Self::Release { .. })
    }
}

/// What is left of a request.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.0.split_off(..length).ok_or(Error::ShortRequest)
    }

    fn skip(&mut self, length: usize) -> Result<&mut Self> {
        self.take(length)?;
        Ok(self)
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.take(N)?.try_into().map_err(|_| Error::ShortRequest)
    }

    fn u32(&mut self) -> Result<u32> {
        self.array().map(u32::from_ne_bytes)
    }

    fn i32(&mut self) -> Result<i32> {
        self.array().map(i32::from_ne_bytes)
    }

    fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_ne_bytes)
    }

    fn offset(&mut self) -> Result<u64> {
        u64::try_from(self.u64()? as i64).map_err(|_| Error::BadArgument)
    }

    fn string(&mut self) -> Result<&'a [u8]> {
        let length = self.0.iter().position(|byte| *byte == 0).ok_or(Error::ShortRequest)?;
        Ok(&self.take(length + 1)?[..length])
    }

    /// Keys in a bucket are UTF-8.
    fn name(&mut self) -> Result<String> {
        str::from_utf8(self.string()?).map(str::to_owned).map_err(|_| Error::BadName)
    }

    fn change(&mut self) -> Result<Change> {
        let (valid, handle, size) = (self.u32()?, self.skip(4)?.u64()?, self.u64()?);
        let (atime, mtime) = (self.skip(8)?.u64()?, self.u64()?);
        let (atime, mtime) = (nanos(atime, self.skip(8)?.u32()?), nanos(mtime, self.u32()?));
        let (mode, uid, gid) = (self.skip(4)?.u32()?, self.skip(4)?.u32()?, self.u32()?);
        let [has_mode, has_uid, has_gid, has_size, has_atime, has_mtime, has_handle, atime_now, mtime_now] =
            std::array::from_fn(|bit| valid >> bit & 1 == 1);
        Ok(Change {
            mode: has_mode.then_some(mode),
            uid: has_uid.then_some(uid),
            gid: has_gid.then_some(gid),
            size: has_size.then_some(size),
            atime: has_atime.then(|| if atime_now { now() } else { atime }),
            // A truncation sets the time by itself, with no call to the master.
            mtime: (has_mtime && !(has_size && mtime_now)).then(|| if mtime_now { now() } else { mtime }),
            handle: has_handle.then_some(handle),
            drop_privileges: valid >> 11 & 1 == 1,
        })
    }
}

/// Times beyond the years 1678 to 2262 are clamped, as a disk clamps to its own range.
fn nanos(seconds: u64, nanos: u32) -> i64 {
    let exact = i128::from(seconds as i64) * 1_000_000_000 + i128::from(nanos);
    exact.clamp((-i64::MAX).into(), i64::MAX.into()) as i64
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn times_before_1970_are_exact_and_distant_ones_are_clamped() {
        let times = [(-2, 500_000_000), (1, 2), (i64::MAX, 0), (i64::MIN, 0)];
        let expected = [-1_500_000_000, 1_000_000_002, i64::MAX, -i64::MAX];
        assert_eq!(times.map(|(seconds, part)| nanos(seconds as u64, part)), expected);
    }

    #[test]
    fn requests_are_named_by_their_opcodes() {
        let name =
            |opcode: u32| Header::decode(&[&[0; 4][..], &opcode.to_ne_bytes(), &[0; 32]].concat()).unwrap().name();
        assert_eq!([1, 15, 25, 35, 43, 45].map(name), ["lookup", "read", "flush", "create", "fallocate", "rename"]);
        assert_eq!([0, 7, 46].map(name), ["other"; 3]);
    }

    proptest! {
        #[test]
        fn a_malformed_request_is_refused_without_a_panic(opcode in 0..64u32, body in any::<Vec<u8>>()) {
            let request = [&[0; 4][..], &opcode.to_ne_bytes(), &[0; HEADER - 8], &body].concat();
            if let Err(error) = Operation::decode(&Header::decode(&request).unwrap(), &request) {
                prop_assert!([libc::EIO, libc::EINVAL, libc::EILSEQ].contains(&error.errno()));
            }
        }
    }
}
