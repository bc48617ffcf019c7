//! Tunes glibc's allocator for a process that has a cache node. This is the crate's only unsafe code.
#![allow(unsafe_code)]

/// Has large buffers mapped afresh, so that they cost only the pages that are used.
///
/// Left to itself, glibc serves them from the heap once one has been freed, and clears them by hand. Smaller buffers
/// are still recycled without page faults.
pub fn map_large_buffers() {
    #[cfg(target_env = "gnu")]
    // SAFETY: these take no pointers, and lock the heap.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 4 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 32 << 20);
    }
}
