//! Aborts mounts that nobody answers and that no cache node hands back.
//!
//! While the plugin is away, a cache node drops names and pages from the kernel itself. If it is killed in such a call, it
//! can't end, and keeps its mounts' descriptors open. It and every caller then wait until the mount is aborted.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use larder_protocol::mount::{self, Entry};

/// A live cache node hands its mounts back within seconds, whatever else it waits for.
const UNCLAIMED: Duration = Duration::from_secs(45);
const UNANSWERED: Duration = Duration::from_secs(10);

/// Since when each device has been unclaimed.
#[derive(Default)]
pub struct Stuck(HashMap<(u32, u32), Instant>);

impl Stuck {
    /// Takes one mount of each device that this plugin does not hold. It blocks.
    pub fn maintain(&mut self, unclaimed: &[&Entry]) {
        self.0.retain(|device, _| unclaimed.iter().any(|entry| entry.device == *device));
        let mut due = unclaimed.to_vec();
        due.retain(|entry| self.0.entry(entry.device).or_insert_with(Instant::now).elapsed() > UNCLAIMED);
        due.iter().for_each(|entry| _ = self.0.remove(&entry.device));
        std::thread::scope(|scope| {
            for entry in due {
                if let Err(error) = std::thread::Builder::new().spawn_scoped(scope, || abort_if_silent(entry)) {
                    tracing::warn!(%error, "can't look at a mount");
                }
            }
        });
    }
}

fn abort_if_silent(entry: &Entry) {
    if mount::probe(&entry.mountpoint, UNANSWERED).is_err_and(|error| error.errno == libc::ETIMEDOUT) {
        tracing::error!(volume = entry.source, "a mount is neither served nor handed back: aborting it");
        if let Err(error) = mount::abort(entry) {
            tracing::warn!(%error, volume = entry.source, "can't abort a mount");
        }
    }
}
