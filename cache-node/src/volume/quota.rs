//! Tells a writer of a full quota at `write`. The master has the last word, at `close`.

use std::time::Duration;

use larder_protocol::{Error, Result};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Volume;

const TRUSTED: Duration = Duration::from_secs(1);

/// Bytes that may still be added, and when the master said so.
#[derive(Default)]
pub struct Room(Mutex<Option<(u64, Instant)>>);

impl Volume {
    pub(super) fn try_grow(&self, bytes: u64) -> bool {
        if bytes == 0 || self.settings.read().spec.quota.is_none() {
            return true;
        }
        match &mut *self.room.0.lock() {
            Some((room, asked)) if *room >= bytes && asked.elapsed() < TRUSTED => {
                *room -= bytes;
                true
            }
            _ => false,
        }
    }

    pub(super) async fn grow(&self, bytes: u64) -> Result<()> {
        if self.try_grow(bytes) {
            return Ok(());
        }
        let usage = self.usage(self.root).await?;
        let growth = |file: &std::sync::Arc<super::File>| {
            let view = file.view();
            let counted = view.inode.content.as_ref().filter(|content| content.dirty).map_or(0, |content| content.size);
            view.written.map_or(0, |_| view.size().saturating_sub(counted))
        };
        let unpublished: u64 = self.files.all_current().iter().map(growth).sum();
        let limit = if usage.quota == 0 { u64::MAX } else { usage.quota };
        let room = limit.saturating_sub(usage.quota_used + unpublished).checked_sub(bytes);
        *self.room.0.lock() = room.map(|room| (room, Instant::now()));
        room.map(drop).ok_or_else(|| Error::new(libc::ENOSPC, "the volume's quota is used up"))
    }
}
