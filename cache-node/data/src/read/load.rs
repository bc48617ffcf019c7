//! Bringing whole files into the cache, behind the reads that somebody waits for.

use std::{collections::HashSet, ops::Range, sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, stream};
use larder_protocol::{
    memory::Buffers,
    pb::{self, ContentId},
    units::Size,
};
use larder_store::{BLOCK, Budget, Urgency, covering};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::{Fetcher, Role};
use crate::peer::STRIPE;
use crate::{Cause, Data, Error, FileRef, Result, because};

const STRIPES_AT_ONCE: usize = 8;
/// How long each request of a load yields to a busy reader.
const YIELD: Duration = Duration::from_millis(250);

pub struct Loads {
    /// Bounds the blocks that all loads together have under way.
    blocks: Semaphore,
    most_blocks: usize,
    /// Versions that are being loaded because reads showed that they are wanted whole.
    running: Mutex<HashSet<ContentId>>,
}

impl Loads {
    pub fn new() -> Self {
        let most_blocks = (Buffers::Loads.size() / BLOCK) as usize;
        Self { blocks: Semaphore::new(most_blocks), most_blocks, running: Mutex::default() }
    }
}

fn stripes(size: u64) -> impl Iterator<Item = Range<u64>> {
    (0..size).step_by(STRIPE as usize).map(move |start| start..size.min(start + STRIPE))
}

impl Data {
    /// Caches the whole file on this node, whatever has to go for it. [`Error::Full`] if it can't fit.
    pub async fn load(self: &Arc<Self>, file: FileRef) -> Result<()> {
        self.store.touch(file.content.content_id(), file.origin.volume(), &file.placement.rule);
        self.load_as(file, Urgency::Load).await
    }

    /// As `load`, for a file that nobody has asked for yet: it displaces no more than a first read would.
    pub async fn prefetch(self: &Arc<Self>, file: FileRef) -> Result<()> {
        if self.store.status(file.content.content_id()).is_none() && !self.store.accepts_prefetch(file.content.size) {
            return Err(Error::Full(because("the cache is too full to keep a guess until it is read")));
        }
        self.load_as(file, Urgency::Ahead).await
    }

    /// Caches each part of the file at its home. Dirty content is on the nodes that keep it, and is left there.
    pub async fn load_shared(self: &Arc<Self>, file: FileRef) -> Result<()> {
        let size = if file.content.dirty { 0 } else { file.content.size };
        let (content, fetcher) = (&file.content.clone(), &Fetcher::new(self, file, Role::Load));
        let load = |range: Range<u64>| async move {
            let Some(home) = self.peers.home(fetcher.id, range.start / STRIPE) else {
                return fetcher.load(range, Urgency::Load).await;
            };
            let request = pb::PeerReadRequest { load: true, ..fetcher.request(content, range) };
            self.peers.read(&home, request).await?.try_for_each(async |_| Ok(())).await
        };
        stream::iter(stripes(size)).map(Ok).try_for_each_concurrent(STRIPES_AT_ONCE, load).await
    }

    async fn load_as(self: &Arc<Self>, file: FileRef, urgency: Urgency) -> Result<()> {
        let fetcher = &Fetcher::new(self, file, Role::Load);
        let fit = self.store.largest_fit(fetcher.origin.volume(), &fetcher.placement.rule);
        if fetcher.size > fit && self.store.inherited(fetcher.id).is_none() && !self.residency(fetcher.id).complete {
            let (size, fit) = (Size(fetcher.size), Size(fit));
            let message = format!("the file has {size} bytes, and the cache has room for {fit}");
            return Err(Error::Full(Cause::Message(message.into())));
        }
        let load = |range| fetcher.load(range, urgency);
        stream::iter(stripes(fetcher.size)).map(Ok).try_for_each_concurrent(STRIPES_AT_ONCE, load).await
    }

    pub(super) fn load_in_background(self: &Arc<Self>, file: FileRef) {
        let (data, id) = (self.clone(), file.content.content_id());
        if self.loads.running.lock().insert(id) {
            self.runtime.spawn(async move {
                let (volume, ino) = (file.origin.volume().to_owned(), file.ino);
                let job = file.origin.load_as_job(ino).await;
                tracing::info!(volume, ino, job, "loading the whole file");
                if job.is_none()
                    && let Err(error) = data.prefetch(file).await
                {
                    tracing::info!(volume, ino, %error, "stopped loading");
                }
                data.loads.running.lock().remove(&id);
            });
        }
    }
}

impl Fetcher {
    /// Caches `range`, which lies in one stripe.
    pub async fn load(self: &Arc<Self>, range: Range<u64>, urgency: Urgency) -> Result<()> {
        let blocks = covering(range);
        // A download that this one joins may be a reader's, which keeps less.
        for _ in 0..2 {
            let count = self.absent(blocks.clone()).len();
            if count == 0 {
                return Ok(());
            }
            let _permit = self.data.loads.blocks.acquire_many(count.min(self.data.loads.most_blocks) as u32).await;
            let readers = &self.data.in_flight.budget;
            if readers.used() > readers.capacity() / 4 {
                tokio::time::sleep(YIELD).await;
            }
            let room = Budget::new(0).force(count as u64 * BLOCK);
            for (_, pending) in self.download(&self.absent(blocks.clone()), urgency, room) {
                pending.wait().await?;
            }
        }
        let kept = self.absent(blocks).is_empty();
        if kept { Ok(()) } else { Err(Error::Full(because("the cache has no room for the file, or its disk fails"))) }
    }
}
