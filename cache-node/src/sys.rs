//! The crate's only unsafe code: a call that no safe library offers.
#![allow(unsafe_code)]

/// Returns the heap's free pages to the kernel. glibc does that unasked only at the heap's end. Blocks.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointers, and locks the heap.
    unsafe {
        libc::malloc_trim(0);
    }
}
