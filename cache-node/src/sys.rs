//! The crate's only unsafe code: calls on descriptors and ids that outlive the process, and so have no Rust owner,
//! and calls that no safe library offers.
#![allow(unsafe_code)]

use std::{
    alloc::{GlobalAlloc, Layout, System},
    io,
    ops::Range,
    os::fd::{AsRawFd, BorrowedFd, RawFd},
};

use fuser::{FileHandle, FopenFlags, ReplyOpen};

use crate::fuse::MAX_WRITE;

/// fuser takes this many zeros, and a page more, as each of its threads' buffer for requests.
const FUSER_BUFFER: usize = 16 << 20;
const PAGE: usize = 4096;

/// The system's, but the part of fuser's buffers that requests can reach is there from the start.
///
/// If the process is killed while the kernel faults such a page in, that request fails with EIO and is never resent.
struct Allocator;

#[global_allocator]
static ALLOCATOR: Allocator = Allocator;

// SAFETY: each call is passed on as it came. The writes are of zeros, within a new block of zeros.
unsafe impl GlobalAlloc for Allocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { System.dealloc(block, layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        unsafe { System.realloc(block, layout, size) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        let block = unsafe { System.alloc_zeroed(layout) };
        if layout.size() >= FUSER_BUFFER && !block.is_null() {
            (0..=MAX_WRITE as usize + PAGE).step_by(PAGE).for_each(|at| unsafe { block.add(at).write_volatile(0) });
        }
        block
    }
}

/// `_IOW(229, 2, uint32_t)`
const BACKING_CLOSE: libc::Ioctl = 0x4004_e502;

/// Makes `target`, which its owner must not be using yet, refer to what `source` does.
pub fn replace_descriptor(source: BorrowedFd<'_>, target: RawFd) -> io::Result<()> {
    // SAFETY: `target` stays open throughout, and its owner closes it as before.
    let result = unsafe { libc::dup3(source.as_raw_fd(), target, libc::O_CLOEXEC) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

pub fn close_backing(device: BorrowedFd<'_>, id: u32) -> io::Result<()> {
    // SAFETY: the kernel reads one u32 through the pointer.
    let result = unsafe { libc::ioctl(device.as_raw_fd(), BACKING_CLOSE, &raw const id) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

pub fn reply_passthrough(reply: ReplyOpen, handle: FileHandle, flags: FopenFlags, id: u32) {
    // SAFETY: the id stays registered until the handle is released, and the wrapper is defused before it can close it.
    let backing = unsafe { reply.wrap_backing(id) };
    reply.opened_passthrough(handle, flags, &backing);
    backing.into_raw();
}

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

/// Has large buffers mapped afresh, so that they cost only the pages that are used.
///
/// Left to itself, glibc serves fuser's from the heap once one has been freed, and clears them by hand. Smaller buffers
/// are still recycled without page faults.
pub fn map_large_buffers() {
    #[cfg(target_env = "gnu")]
    // SAFETY: these take no pointers, and lock the heap.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 4 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 32 << 20);
    }
}

/// Returns the heap's free pages to the kernel. glibc does that unasked only at the heap's end. Blocks.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: as above.
    unsafe {
        libc::malloc_trim(0);
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn a_request_buffer_is_resident_as_far_as_a_request_reaches() {
        let buffer = std::hint::black_box(vec![0u8; FUSER_BUFFER + PAGE]);
        let pages = std::fs::File::open("/proc/self/pagemap").unwrap();
        // SAFETY: it takes no pointers.
        let size = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let is_present = |at: usize| {
            let (mut entry, page) = ([0; 8], (buffer.as_ptr().addr() + at) / size);
            pages.read_exact_at(&mut entry, page as u64 * 8).unwrap();
            u64::from_ne_bytes(entry) >> 63 == 1
        };
        assert!((0..MAX_WRITE as usize + PAGE).step_by(512).all(is_present));
    }
}
