//! What the master must know of this cache, and what it asks of it: the start of TTLs, evictions and loads.

use std::time::Duration;

use larder_protocol::{
    Error, Ino, Result,
    pb::{self, lifecycle_client::LifecycleClient},
};
use tonic::{Response, Status, transport::Channel};

use super::Volume;

/// While the master is away, files beyond this get their TTL only when they are next cached.
const MAX_UNREPORTED: usize = 100_000;
const REPORT_BATCH: usize = 4096;
/// A read that wants the rest of its file does without a job rather than wait longer.
const GUESS_PATIENCE: Duration = Duration::from_secs(5);

impl Volume {
    pub async fn lifecycle<T, F>(&self, send: impl Fn(LifecycleClient<Channel>) -> F) -> Result<T>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let answer = self.session.masters.lifecycle(self.session.grace, send).await;
        answer.map_err(|error| if error.errno == Error::UNAVAILABLE { Error::io(error.message) } else { error })
    }

    pub(super) fn note_cached(&self, ino: Ino, content: pb::ContentId) {
        let mut unreported = self.unreported.lock();
        if unreported.len() < MAX_UNREPORTED {
            unreported.push(pb::FileVersion { ino, content: Some(content) });
        }
    }

    /// Starts the TTL of what has been cached since the last call.
    pub async fn report_cached(&self) {
        let files = std::mem::take(&mut *self.unreported.lock());
        for files in files.chunks(REPORT_BATCH) {
            let request = &pb::NoteCachedRequest { volume: self.id.clone(), files: files.to_vec() };
            if let Err(error) =
                self.lifecycle(|mut master| async move { master.note_cached(request.clone()).await }).await
            {
                tracing::debug!(volume = self.id, %error, "can't tell the master what is cached");
                return files.iter().for_each(|file| self.note_cached(file.ino, file.content.unwrap_or_default()));
            }
        }
    }

    /// Loads a file or a subtree into the shared tier, or with `guess` a file into this node.
    pub async fn start_load(&self, ino: Ino, guess: bool) -> Result<pb::Load> {
        let (volume, id) = (self.id.clone(), format!("{:012x}", rand::random::<u64>() >> 16));
        let reader = if guess { self.data.node_id().to_owned() } else { String::new() };
        let request = &pb::StartLoadRequest { volume, id, ino, reader, ..Default::default() };
        let start = |mut master: LifecycleClient<_>| async move { master.start_load(request.clone()).await };
        if guess { self.session.masters.lifecycle(GUESS_PATIENCE, start).await } else { self.lifecycle(start).await }
    }

    /// The kernel's pages go with the next open.
    pub fn distrust_pages(&self, evict: &pb::Evict) {
        for mount in self.mounts() {
            mount.distrust_pages(evict.files.iter().map(|file| file.ino));
        }
    }
}
