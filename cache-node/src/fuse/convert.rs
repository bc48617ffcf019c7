//! From fuser's types to ours.

use std::{
    ffi::OsStr,
    time::{Duration, UNIX_EPOCH},
};

use fuser::{LockOwner, Request, TimeOrNow};
use larder_protocol::{Error, Result, now, pb::Lock};

use crate::fs::Caller;

const RESENT: u64 = 1 << 63;

pub fn caller(request: &Request) -> Caller {
    let (unique, nobody) = (request.unique().0, 65534);
    Caller {
        request: unique & !RESENT,
        repeat: unique & RESENT != 0,
        pid: request.pid(),
        uid: request.uid().unwrap_or(nobody),
        gid: request.gid().unwrap_or(nobody),
    }
}

/// Keys in a bucket are UTF-8.
pub fn text(name: &OsStr) -> Result<String> {
    name.to_str().map(str::to_owned).ok_or_else(|| Error::from_errno(libc::EILSEQ))
}

/// Times beyond the years 1678 to 2262 are clamped, as a disk clamps to its own range.
pub fn nanos(time: TimeOrNow) -> i64 {
    let clamp = |span: Duration| i64::try_from(span.as_nanos()).unwrap_or(i64::MAX);
    match time {
        TimeOrNow::Now => now(),
        TimeOrNow::SpecificTime(time) => {
            time.duration_since(UNIX_EPOCH).map_or_else(|early| -clamp(early.duration()), clamp)
        }
    }
}

pub fn lock(owner: LockOwner, start: u64, end: u64, kind: i32, pid: u32) -> Lock {
    Lock { node: String::new(), owner: owner.0, pid, start, end, exclusive: kind == libc::F_WRLCK }
}
