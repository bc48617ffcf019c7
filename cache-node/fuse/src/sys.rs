//! The crate's only unsafe code: calls on descriptors and ids that outlive the process, and so have no Rust owner,
//! and calls that no safe library offers.
#![allow(unsafe_code)]

use std::{
    fs::File,
    io,
    ops::{Deref, DerefMut},
    os::{
        fd::{AsRawFd, BorrowedFd},
        unix::thread::JoinHandleExt,
    },
    ptr::null_mut,
    sync::Once,
    thread::JoinHandle,
};

use rustix::mm::{self, MapFlags, ProtFlags};

/// Zeros to read requests into, resident from the start.
///
/// If the process is killed while the kernel faults such a page in, that request fails with EIO and never comes again.
pub(crate) struct Buffer {
    start: *mut u8,
    length: usize,
}

// SAFETY: it owns its mapping.
unsafe impl Send for Buffer {}

impl Buffer {
    const ACCESS: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);

    pub fn new(length: usize) -> io::Result<Self> {
        // SAFETY: the kernel picks an unused address.
        let start = unsafe { mm::mmap_anonymous(null_mut(), length, Self::ACCESS, MapFlags::PRIVATE) }?;
        Ok(Self { start: start.cast(), length }.resident())
    }

    /// The file must have these bytes, and nothing else may change them while this lasts.
    pub fn in_file(file: &File, offset: u64, length: usize) -> io::Result<Self> {
        // SAFETY: as above. The only caller gives each range of its own memory file to one thread.
        let start = unsafe { mm::mmap(null_mut(), length, Self::ACCESS, MapFlags::SHARED, file, offset) }?;
        Ok(Self { start: start.cast(), length }.resident())
    }

    fn resident(mut self) -> Self {
        self.fill(0);
        self
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: these bytes are mapped until the drop.
        unsafe { std::slice::from_raw_parts(self.start, self.length) }
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as above, and the borrow is exclusive.
        unsafe { std::slice::from_raw_parts_mut(self.start, self.length) }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // SAFETY: no borrow of the mapping is left.
        let _ = unsafe { mm::munmap(self.start.cast(), self.length) };
    }
}

/// Makes the system call that a thread waits in fail with EINTR. Nothing else ends a read of the FUSE device.
pub(crate) fn interrupt(thread: &JoinHandle<()>) {
    extern "C" fn nothing(_: libc::c_int) {}
    static HANDLER: Once = Once::new();
    // SAFETY: zeros are a valid action, here one without SA_RESTART, and its handler does nothing.
    HANDLER.call_once(|| unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = nothing as extern "C" fn(libc::c_int) as libc::sighandler_t;
        libc::sigaction(libc::SIGURG, &raw const action, null_mut());
    });
    // SAFETY: the handle keeps the thread's id valid, even if it has ended.
    unsafe { libc::pthread_kill(thread.as_pthread_t() as libc::pthread_t, libc::SIGURG) };
}

/// `_IOW(229, 2, uint32_t)`
const BACKING_CLOSE: libc::Ioctl = 0x4004_e502;

pub fn close_backing(device: BorrowedFd<'_>, id: u32) -> io::Result<()> {
    // SAFETY: the kernel reads one u32 through the pointer.
    let result = unsafe { libc::ioctl(device.as_raw_fd(), BACKING_CLOSE, &raw const id) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn a_request_buffer_is_resident() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(1 << 20).unwrap();
        let pages = std::fs::File::open("/proc/self/pagemap").unwrap();
        // SAFETY: it takes no pointers.
        let size = unsafe { libc::sysconf(libc::_SC_PAGESIZE) } as usize;
        let is_present = |byte: &u8| {
            let (mut entry, page) = ([0; 8], std::ptr::from_ref(byte).addr() / size);
            pages.read_exact_at(&mut entry, page as u64 * 8).unwrap();
            u64::from_ne_bytes(entry) >> 63 == 1
        };
        for buffer in [Buffer::new(1 << 20), Buffer::in_file(&file, 0, 1 << 20)] {
            assert!(buffer.unwrap().iter().step_by(512).all(is_present));
        }
    }
}
