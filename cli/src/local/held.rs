//! A descriptor for something in the cache folder, which is made again if someone deletes that.

use std::{
    fs::File,
    os::fd::OwnedFd,
    path::PathBuf,
    sync::{Arc, Mutex, PoisonError},
    thread,
    time::Duration,
};

use anyhow::Result;
use larder_protocol::disk::is_at;
use rustix::io::{DupFlags, dup3};

const CHECK_EVERY: Duration = Duration::from_millis(500);

/// Dropping it closes the descriptor.
pub struct Held {
    _descriptor: Arc<Mutex<OwnedFd>>,
}

impl Held {
    /// Whenever `path` no longer names it, what `reopen` gives takes its place, under the same number.
    pub fn new(open: OwnedFd, path: PathBuf, reopen: impl Fn() -> Result<File> + Send + 'static) -> Result<Self> {
        let descriptor = Arc::new(Mutex::new(open));
        let watched = Arc::downgrade(&descriptor);
        let watch = move || {
            let mut misses = 0u32;
            loop {
                thread::sleep(CHECK_EVERY);
                let Some(descriptor) = watched.upgrade() else { return };
                let mut descriptor = descriptor.lock().unwrap_or_else(PoisonError::into_inner);
                misses = if is_at(&*descriptor, &path) { 0 } else { misses.saturating_add(1) };
                // Not at the first look, which could make the `rm -r` that is under way fail.
                if misses > 1
                    && let Err(error) = reopen().and_then(|new| Ok(dup3(new, &mut descriptor, DupFlags::CLOEXEC)?))
                    && misses.is_power_of_two()
                {
                    tracing::warn!("{} was deleted: {error:#}", path.display());
                }
            }
        };
        thread::Builder::new().name("held".into()).spawn(watch)?;
        Ok(Self { _descriptor: descriptor })
    }
}
