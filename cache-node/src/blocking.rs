//! Work that may wait for the disk, from async code.
//!
//! Waking another thread and being woken by it costs more than a small file's disk work does. So a thread that is not
//! the runtime's, and has nothing else to do, may offer to do that work itself.

use std::cell::Cell;

use larder_protocol::Result;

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

pub async fn run<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T> {
    if ALLOWED.get() { Ok(work()) } else { Ok(tokio::task::spawn_blocking(work).await?) }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[test]
    fn work_leaves_the_thread_unless_that_may_block() {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let worker = || runtime.block_on(run(|| thread::current().id())).unwrap();
        assert_eq!(allow(worker), thread::current().id());
        assert_ne!(worker(), thread::current().id());
    }
}
