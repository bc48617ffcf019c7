//! One ranged request: where it goes, and passing its blocks to the store and to readers as they arrive.

use std::{
    collections::VecDeque,
    ops::Range,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use bytes::{Bytes, BytesMut};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use larder_protocol::pb;
use larder_source::Slot;
use larder_store::{BLOCK, Filled, Item, Reservation, Urgency, span};
use tokio::time::sleep;

use super::{Fetcher, InFlight, Outcome, Pace, Role};
use crate::peer::keep_retryable;
use crate::{CacheUse, Data, Error, Result, because};

/// An upload replaces the object a moment before the master hears of it, and tells the holders a moment after.
const STATUS_LAG: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_millis(100);

/// Decides what to do when a version was not where it was thought to be.
pub struct Search {
    lag_ends: tokio::time::Instant,
    deadline: tokio::time::Instant,
}

impl Search {
    pub fn new(data: &Data) -> Self {
        Self { lag_ends: tokio::time::Instant::now() + STATUS_LAG, deadline: data.peers.deadline() }
    }

    /// Returns once it is worth trying again, with the fetcher's content brought up to date.
    pub async fn after(&self, fetcher: &Fetcher, tried: &pb::Content, error: Error) -> Result<()> {
        let moved = matches!(error, Error::Stale(_) | Error::NotFound(_));
        if !moved && !tried.dirty {
            return Err(error);
        }
        let (fresh, now) = (fetcher.locate().await?, tokio::time::Instant::now());
        if fresh != *tried && now < self.deadline.max(self.lag_ends) {
            return Ok(());
        }
        let away = matches!(error, Error::Unreachable(_));
        if fresh.dirty && ((away && now < self.deadline) || (moved && now < self.lag_ends)) {
            sleep(PAUSE).await;
            return Ok(());
        }
        Err(match error {
            Error::NotFound(_) if !fresh.dirty => Error::SUPERSEDED,
            Error::NotFound(_) => Error::Failed(because(
                "a file's data is no longer on the nodes that had it; unless their disks return, overwrite or remove it",
            )),
            Error::Unreachable(_) => Error::Failed(error.during("no node that has this file answers")),
            _ => error,
        })
    }
}

/// What a download was allowed.
pub struct Leave {
    /// For all of its blocks, or only for its buffers if the store is expected to take them.
    pub room: Reservation,
    pub slot: Option<Slot>,
}

pub(super) struct Download {
    pub fetcher: Arc<Fetcher>,
    /// The first block that is still in flight. Blocks leave as they are completed.
    pub next: u64,
    pub pending: VecDeque<Arc<InFlight>>,
    pub urgency: Urgency,
    pub pace: Pace,
    pub leave: Leave,
}

impl Drop for Download {
    fn drop(&mut self) {
        self.pending.iter().for_each(|block| block.complete(Outcome::Released));
    }
}

impl Download {
    pub async fn run(mut self, home: Option<pb::Member>) {
        // Another download may have stored these between the caller's look and its joining.
        let absent = self.fetcher.absent(self.next..self.next + self.pending.len() as u64);
        while absent.last().is_none_or(|last| self.next + self.pending.len() as u64 > last + 1) {
            let Some(block) = self.pending.pop_back() else { return };
            block.complete(Outcome::Released);
        }
        while absent.first().is_some_and(|first| self.next < *first) {
            self.pending.pop_front().inspect(|block| block.complete(Outcome::Released));
            self.next += 1;
        }
        if let Err(error) = self.fetch(home).await {
            self.pending.drain(..).for_each(|block| block.complete(Outcome::Failed(error.clone())));
        }
    }

    async fn fetch(&mut self, home: Option<pb::Member>) -> Result<()> {
        let fetcher = self.fetcher.clone();
        if let Some(home) = home {
            let content = fetcher.content.lock().clone();
            match self.ask_peer(&home, &content).await {
                Ok(()) => return Ok(()),
                Err(error) => tracing::debug!(home = home.address, %error, "going to the source instead"),
            }
        }
        let search = Search::new(&fetcher.data);
        loop {
            let content = fetcher.content.lock().clone();
            let inherited = if content.dirty { fetcher.data.store.inherited(fetcher.id) } else { Some(fetcher.size) };
            let attempt = match inherited {
                Some(inherited) => self.ask_source(&content, inherited).await,
                None if fetcher.role == Role::Peer => return Err(Error::NOT_HERE),
                None => self.ask_holders(&content).await,
            };
            match attempt {
                Ok(()) => return Ok(()),
                Err(error) => search.after(&fetcher, &content, error).await?,
            }
        }
    }

    fn range(&self) -> Range<u64> {
        self.next * BLOCK..((self.next + self.pending.len() as u64) * BLOCK).min(self.fetcher.size)
    }

    /// Bytes from `inherited` on are zeros.
    async fn ask_source(&mut self, content: &pb::Content, inherited: u64) -> Result<()> {
        let (origin, range) = (self.fetcher.origin.clone(), self.range());
        let end = inherited.clamp(range.start, range.end);
        let object = content.object.as_ref().filter(|object| object.size >= end).ok_or(Error::SUPERSEDED)?;
        let source = origin.source()?;
        self.fetcher.note_miss();
        origin.counters().backend_load.calls.add(1);
        let bytes = source.read(object, range.start..end).await?;
        let bytes = bytes.err_into().inspect_ok(|bytes| origin.counters().backend_load.volume.add(bytes.len() as u64));
        let zeros = stream::iter([Ok(Bytes::from(vec![0; (range.end - end) as usize]))]);
        self.take(bytes.chain(zeros).map_ok(|data| pb::PeerReadReply { data, from_source: true })).await
    }

    async fn ask_holders(&mut self, content: &pb::Content) -> Result<()> {
        let mut failure = self.fetcher.data.peers.absence(&content.holders);
        for holder in self.fetcher.data.peers.others(&content.holders) {
            match self.ask_peer(&holder, content).await {
                Ok(()) => return Ok(()),
                Err(error) => keep_retryable(&mut failure, error),
            }
        }
        Err(failure)
    }

    async fn ask_peer(&mut self, peer: &pb::Member, content: &pb::Content) -> Result<()> {
        let fetcher = self.fetcher.clone();
        let replies = fetcher.data.peers.read(peer, fetcher.request(content, self.range())).await?;
        let traffic = &fetcher.origin.counters().peer_load;
        traffic.calls.add(1);
        self.take(replies.inspect_ok(|reply| traffic.volume.add(reply.data.len() as u64))).await
    }

    /// Cuts a stream into blocks, copying only those that span two of its chunks.
    async fn take(&mut self, mut chunks: impl Stream<Item = Result<pb::PeerReadReply>> + Unpin) -> Result<()> {
        let (mut batch, mut partial) = (Vec::new(), BytesMut::new());
        while !self.pending.is_empty() {
            let reply = chunks.try_next().await?.ok_or(Error::Failed(because("a download ended early")))?;
            let mut chunk = reply.data;
            if reply.from_source {
                self.fetcher.note_miss();
                self.leave.slot.iter_mut().for_each(|slot| slot.moved(chunk.len() as u64));
            }
            while !chunk.is_empty() && batch.len() < self.pending.len() {
                let len = span(self.next + batch.len() as u64, self.fetcher.size) as usize;
                self.pending[batch.len()].from_source.fetch_or(reply.from_source, Relaxed);
                if partial.is_empty() && chunk.len() >= len {
                    batch.push(chunk.split_to(len));
                    continue;
                }
                partial.reserve(len - partial.len());
                partial.extend_from_slice(&chunk.split_to(chunk.len().min(len - partial.len())));
                if partial.len() == len {
                    batch.push(std::mem::take(&mut partial).freeze());
                }
            }
            let wanted = |at: usize| self.pending.get(at).is_some_and(|block| block.is_wanted());
            let urgent = !batch.is_empty() && wanted(0) && !wanted(batch.len());
            if urgent || batch.len() >= self.pending.len().min(self.pace.batch as usize) {
                self.deliver(std::mem::take(&mut batch)).await?;
            }
        }
        // Reading to the end lets the connection be used again.
        let _ = chunks.next().await;
        Ok(())
    }

    async fn deliver(&mut self, blocks: Vec<Bytes>) -> Result<()> {
        let fetcher = self.fetcher.clone();
        // A reader that is going through the file need not wait for the store.
        let early = self.urgency == Urgency::Ahead && fetcher.role == Role::Reader;
        let _storing = if early { Some(fetcher.storing.read().await) } else { None };
        for (block, bytes) in self.pending.iter().zip(&blocks).filter(|(block, _)| early && block.is_wanted()) {
            let _room = fetcher.data.in_flight.budget.reservation();
            block.complete(Outcome::Held { bytes: bytes.clone(), since: Instant::now(), copy: false, _room });
        }
        let filled = self.store(&blocks).await?;
        let findable = filled.lasting && fetcher.placement.reads_cache();
        fetcher.storable.store(findable, Relaxed);
        self.next += blocks.len() as u64;
        let mut has_room = true;
        for bytes in blocks {
            let Some(block) = self.pending.pop_front() else { break };
            let room = self.room_for(&block, findable);
            has_room &= findable || room.is_some();
            let held = |_room| Outcome::Held { bytes, since: Instant::now(), copy: findable, _room };
            block.complete(room.map_or(Outcome::Released, held));
        }
        // The rest would be neither kept nor read.
        if !filled.stored && (!has_room || self.pending.iter().all(|block| Arc::strong_count(block) == 1)) {
            self.pending.drain(..).for_each(|block| block.complete(Outcome::Released));
        }
        Ok(())
    }

    /// The memory in which a block waits for its reader, if it is to.
    fn room_for(&mut self, block: &Arc<InFlight>, findable: bool) -> Option<Reservation> {
        let (budget, own) = (&self.fetcher.data.in_flight.budget, &mut self.leave.room);
        // It has room for every block, or has come to its last ones.
        let mut room = own.split(if own.bytes() > self.pending.len() as u64 * BLOCK { BLOCK } else { 0 });
        // With fast connections the processor is the limit, so it pays not to read a block back.
        let is_read_soon = !self.pace.is_slow && self.fetcher.role == Role::Reader && self.urgency == Urgency::Ahead;
        // Copies leave half of the budget to downloads.
        let worth =
            !findable || (is_read_soon && Arc::strong_count(block) > 1 && budget.free() > budget.capacity() / 2);
        if block.is_wanted() && room.bytes() == 0 {
            return Some(budget.force(BLOCK));
        }
        (block.is_wanted() || (worth && room.ensure(BLOCK))).then_some(room)
    }

    async fn store(&self, blocks: &[Bytes]) -> Result<Filled> {
        let fetcher = &self.fetcher;
        let keep = matches!(fetcher.placement.cache, CacheUse::Keep | CacheUse::Mirror)
            || (fetcher.role == Role::Upload && fetcher.data.store.inherited(fetcher.id).is_some());
        let mut filled = Filled::default();
        if keep {
            let (volume, rule) = (fetcher.origin.volume().to_owned(), fetcher.placement.rule.clone());
            let prefetched = fetcher.role == Role::Load && self.urgency == Urgency::Ahead;
            let foreign = fetcher.content.lock().dirty;
            let item = Item { id: fetcher.id, size: fetcher.size, volume, rule, foreign, prefetched };
            let (store, first, urgency, blocks) =
                (fetcher.data.store.clone(), self.next, self.urgency, blocks.to_vec());
            let disk = store.disk_to_fill(&item, urgency);
            let queue = store.queue(disk);
            let fill = queue.clone().spawn(move || store.fill(&item, disk, first, &blocks, urgency));
            // A download holds memory and a permit, which readers of the other disks need too.
            filled = queue.unless_stalled(fill).await.transpose()?.unwrap_or_default();
        }
        if filled.written > 0 {
            fetcher.origin.counters().cache_store.record(filled.written);
        }
        Ok(filled)
    }
}
