//! Work that may wait for the disk, from async code.
//!
//! Waking another thread and being woken by it costs more than a small file's disk work does. So a thread that is not
//! the runtime's, and has nothing else to do, may offer to do that work itself.

use std::cell::Cell;

thread_local! {
    static ALLOWED: Cell<bool> = const { Cell::new(false) };
}

/// Futures that are polled within `work` do their disk work on this thread.
pub fn allow<T>(work: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            ALLOWED.set(self.0);
        }
    }
    let _restore = Restore(ALLOWED.replace(true));
    work()
}

pub fn is_allowed() -> bool {
    ALLOWED.get()
}
