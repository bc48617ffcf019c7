//! Bringing whole files into the cache, behind the reads that somebody waits for.

use std::{collections::HashSet, ops::Range, sync::Arc};

use futures::{StreamExt, TryStreamExt, stream};
use larder_protocol::{
    memory::Buffers,
    pb::{self, ContentId},
    units::Size,
};
use larder_source::Slot;
use larder_store::{BLOCK, Budget, Reservation, Urgency, covering};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{Fetcher, Leave, Role, SMALL};
use crate::peer::STRIPE;
use crate::{Cause, Data, Error, FileRef, Result, because};

/// Of one file, in a load that the homes share.
const STRIPES_AT_ONCE: usize = 8;

pub struct Loads {
    /// Bounds the memory of all loads together, in blocks.
    blocks: Semaphore,
    /// Versions that are being loaded because reads showed that they are wanted whole.
    running: Mutex<HashSet<ContentId>>,
}

impl Loads {
    pub fn new() -> Self {
        Self { blocks: Semaphore::new((Buffers::Loads.size() / BLOCK) as usize), running: Mutex::default() }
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
        fetcher.load(0..fetcher.size, urgency).await
    }

    /// From the loads' own budget, or from the half of read-ahead's that readers leave unused.
    async fn load_memory(&self, bytes: u64) -> (Option<SemaphorePermit<'_>>, Reservation) {
        let (readers, blocks) = (&self.in_flight.budget, (bytes / BLOCK) as u32);
        let mut borrowed = readers.reservation();
        let own = match self.loads.blocks.try_acquire_many(blocks) {
            Ok(own) => Some(own),
            Err(_) if readers.free() > readers.capacity() / 2 && borrowed.ensure(bytes) => None,
            Err(_) => self.loads.blocks.acquire_many(blocks).await.ok(),
        };
        (own, borrowed)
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
    /// Caches `range`, with as many requests at once as the source's concurrency allows.
    pub async fn load(self: &Arc<Self>, range: Range<u64>, urgency: Urgency) -> Result<()> {
        // One request at a time waits for its turn, and its size is chosen when that has come.
        let requests = stream::unfold(covering(range), async |mut left| {
            loop {
                let next = |left: &Range<u64>| {
                    left.start..(left.start + 1).next_multiple_of(self.pace().request).min(left.end)
                };
                if left.is_empty() {
                    return None;
                }
                if self.absent(next(&left)).is_empty() {
                    left.start = next(&left).end;
                    tokio::task::consume_budget().await;
                    continue;
                }
                let slot = match self.concurrency().filter(|_| self.size > SMALL) {
                    Some(concurrency) => Some(concurrency.acquire_in_background().await),
                    None => None,
                };
                let blocks = next(&left);
                let memory = self.data.load_memory(self.pace().memory((blocks.end - blocks.start) as usize)).await;
                left.start = blocks.end;
                return Some((Ok((blocks, slot, memory)), left));
            }
        });
        let load = |(blocks, slot, memory)| async move {
            let _memory = memory;
            self.load_blocks(blocks, slot, urgency).await
        };
        requests.try_for_each_concurrent(None, load).await
    }

    async fn load_blocks(self: &Arc<Self>, blocks: Range<u64>, mut slot: Option<Slot>, urgency: Urgency) -> Result<()> {
        // A download that this one joins may be a reader's, which keeps less.
        for _ in 0..2 {
            let leave = Leave { room: Budget::new(0).reservation(), slot: slot.take() };
            for (_, pending) in self.download(&self.absent(blocks.clone()), urgency, leave) {
                pending.wait().await?;
            }
            if self.absent(blocks.clone()).is_empty() {
                return Ok(());
            }
        }
        Err(Error::Full(because("the cache has no room for the file, or its disk fails")))
    }
}
