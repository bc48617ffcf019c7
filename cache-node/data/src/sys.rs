//! The crate's only unsafe code: a call that no safe library offers.
#![allow(unsafe_code)]

use std::{
    io,
    ops::Range,
    os::fd::{AsRawFd, BorrowedFd},
};

/// Starts writing dirty pages to the disk, without waiting for them.
pub fn start_writeback(file: BorrowedFd<'_>, bytes: Range<u64>) -> io::Result<()> {
    // A length of 0 would mean the rest of the file.
    if bytes.is_empty() {
        return Ok(());
    }
    let (offset, len) = (bytes.start as i64, (bytes.end - bytes.start) as i64);
    // SAFETY: it takes no pointers.
    let result = unsafe { libc::sync_file_range(file.as_raw_fd(), offset, len, libc::SYNC_FILE_RANGE_WRITE) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
