//! Getting the blocks of one version: from the store, else from a download that may be under way already.

mod admission;
mod download;
mod in_flight;
mod intent;
mod load;
mod pace;
mod prefetcher;
mod read_ahead;
mod reader;

use std::{
    ops::Range,
    sync::{
        Arc, Once, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use bytes::{Bytes, BytesMut};
use futures::TryStreamExt;
use larder_protocol::{
    Ino,
    pb::{self, ContentId},
};
use larder_source::Concurrency;
use larder_store::{BLOCK, Miss, Pin, Urgency, covering, span};
use parking_lot::Mutex;
use tokio::sync::RwLock;

pub use self::{
    admission::*, download::*, in_flight::*, intent::*, load::*, pace::*, prefetcher::*, read_ahead::*, reader::*,
};
use crate::peer::STRIPE;
use crate::{CacheUse, Data, Error, FileRef, Format, Origin, Placement, Result, because};

/// A block is fetched again only if it is evicted just as it arrives.
const ROUNDS: usize = 8;
/// Beside the requests for so many bytes, a few more at the start cost nothing.
const LARGE: u64 = 256 << 20;

/// Whom a fetcher works for.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Role {
    Reader,
    Load,
    Upload,
    /// Another node, so it asks no third one.
    Peer,
}

pub type Joined = Vec<(u64, Arc<InFlight>)>;

/// Consecutive bytes, in the buffers that they came in.
pub type Pieces = Vec<Bytes>;

pub struct Fetcher {
    data: Arc<Data>,
    origin: Arc<dyn Origin>,
    ino: Ino,
    id: ContentId,
    size: u64,
    placement: Placement,
    role: Role,
    /// Where the version was last known to be.
    content: Mutex<pb::Content>,
    missed: AtomicBool,
    noted: Once,
    /// The store took the last blocks, and will keep them.
    storable: AtomicBool,
    /// Held for reading while blocks that a reader may have already go to the store.
    storing: RwLock<()>,
    concurrency: OnceLock<Option<Arc<Concurrency>>>,
    _pin: Pin,
}

impl Fetcher {
    pub fn new(data: &Arc<Data>, file: FileRef, role: Role) -> Arc<Self> {
        let FileRef { origin, ino, content, mut placement } = file;
        let (id, size) = (content.content_id(), content.size);
        // A rule can send a read to the source only if the source has the bytes.
        if (content.dirty && !placement.reads_cache()) || role == Role::Upload {
            placement.cache = CacheUse::NoFill;
        } else if role == Role::Load {
            placement.cache = CacheUse::Keep;
        }
        data.volumes.register(&origin);
        let _pin = if role == Role::Upload { data.store.pin_bytes(id) } else { data.store.pin(id) };
        let (data, content, missed, noted) = (data.clone(), Mutex::new(content), false.into(), Once::new());
        let (storable, storing, concurrency) = Default::default();
        Arc::new(Self {
            data,
            origin,
            ino,
            id,
            size,
            placement,
            role,
            content,
            missed,
            noted,
            storable,
            storing,
            concurrency,
            _pin,
        })
    }

    /// None for what comes from the nodes that wrote it, and must not wait for the source.
    fn concurrency(&self) -> Option<&Arc<Concurrency>> {
        let of_source = || self.concurrency.get_or_init(|| Some(self.origin.source().ok()?.downloads().clone()));
        if self.needs_holders() { None } else { of_source().as_ref() }
    }

    fn pace(&self) -> Pace {
        let worth_haste = match self.placement.format {
            Format::Weights => true,
            Format::Columns => false,
            Format::Other => self.size >= LARGE,
        };
        Pace::at(self.concurrency().map_or(Some(u64::MAX), |concurrency| concurrency.speed()), worth_haste)
    }

    pub fn file(&self) -> FileRef {
        let content = self.content.lock().clone();
        FileRef { origin: self.origin.clone(), ino: self.ino, content, placement: self.placement.clone() }
    }

    /// It has needed bytes from the source.
    pub fn has_missed(&self) -> bool {
        self.missed.load(Relaxed)
    }

    fn note_miss(&self) {
        if !self.missed.swap(true, Relaxed) && self.role == Role::Reader {
            self.origin.counters().misses.add(1);
        }
    }

    /// Those of `blocks` that the store can't answer for.
    pub fn absent(&self, blocks: Range<u64>) -> Vec<u64> {
        if self.placement.reads_cache() { self.data.store.absent(self.id, blocks) } else { blocks.collect() }
    }

    /// Joins the downloads of `blocks`, and starts the others. They share `leave`.
    pub fn download(self: &Arc<Self>, blocks: &[u64], urgency: Urgency, mut leave: Leave) -> Joined {
        let pace = self.pace();
        // A reader gets its bytes sooner from several slow connections. A small file is not worth more requests.
        let splits = urgency == Urgency::Demand && self.size > SMALL && pace.is_slow;
        let longest = if splits { pace.shortest } else { STRIPE / BLOCK };
        if !blocks.is_empty() && matches!(self.placement.cache, CacheUse::Keep | CacheUse::Mirror) {
            self.noted.call_once(|| self.origin.caching(self.ino, self.id));
        }
        let mut joined = Vec::with_capacity(blocks.len());
        for stripe in blocks.chunk_by(|a, b| a * BLOCK / STRIPE == b * BLOCK / STRIPE) {
            let home = self.home(stripe[0]);
            let via_peer = home.is_some() || (self.role != Role::Peer && self.needs_holders());
            let found = self.data.in_flight.join(stripe.iter().map(|&index| Key { id: self.id, index, via_peer }));
            let runs = found.chunk_by(|a, b| a.0.index + 1 == b.0.index && a.2 == b.2).filter(|run| run[0].2);
            for run in runs.flat_map(|run| run.chunks(longest as usize)) {
                let pending = run.iter().map(|(_, block, _)| block.clone()).collect();
                let leave = Leave { room: leave.room.split(run.len() as u64 * BLOCK), slot: leave.slot.take() };
                let download = Download { fetcher: self.clone(), next: run[0].0.index, pending, urgency, pace, leave };
                self.data.runtime.spawn(download.run(home.clone()));
            }
            joined.extend(found.into_iter().map(|(key, pending, _)| (key.index, pending)));
        }
        joined
    }

    /// As `download`, for those of `blocks` that are absent and are needed whatever the budget says.
    pub fn demand(self: &Arc<Self>, blocks: Range<u64>, urgency: Urgency) -> Joined {
        let absent = self.absent(blocks);
        if absent.is_empty() {
            return Joined::new();
        }
        let room = self.data.in_flight.budget.force(absent.len() as u64 * BLOCK);
        self.download(&absent, urgency, Leave { room, slot: None })
    }

    fn needs_holders(&self) -> bool {
        let dirty = self.content.lock().dirty;
        dirty && self.data.store.inherited(self.id).is_none()
    }

    fn home(&self, index: u64) -> Option<pb::Member> {
        let shared = self.role != Role::Peer && self.placement.cache == CacheUse::Keep && !self.content.lock().dirty;
        shared.then(|| self.data.peers.home(self.id, index * BLOCK / STRIPE)).flatten()
    }

    /// Reads `range`, which ends within the file. `joined` may have the downloads of its absent blocks.
    pub async fn read_pieces(self: &Arc<Self>, range: Range<u64>, mut joined: Joined) -> Result<Pieces> {
        let blocks = covering(range.clone());
        let part = |index: u64| range.start.max(index * BLOCK)..range.end.min((index + 1) * BLOCK);
        let cut = |index, block| cut(&range, index, block);
        let mut parts: Vec<Option<Bytes>> = blocks.clone().map(|_| None).collect();
        for _ in 0..ROUNDS {
            joined.retain(|(index, _)| blocks.contains(index) && parts[(index - blocks.start) as usize].is_none());
            joined.iter().for_each(|(_, pending)| pending.wanted.store(true, Relaxed));
            for (index, pending) in &joined {
                parts[(index - blocks.start) as usize] = pending.wait().await?.map(|block| cut(*index, block));
                if pending.from_source.load(Relaxed) {
                    self.note_miss();
                }
            }
            if parts.iter().all(Option::is_none)
                && let Ok(whole) = self.read_store(range.clone()).await?
            {
                return Ok(vec![whole]);
            }
            for (index, slot) in blocks.clone().zip(&mut parts).filter(|(_, slot)| slot.is_none()) {
                *slot = match self.read_store(part(index)).await? {
                    Ok(bytes) => Some(bytes),
                    Err(Miss::Absent) => None,
                    Err(miss) => Some(cut(index, self.repair(index, matches!(miss, Miss::Lost(_))).await?)),
                };
            }
            if parts.iter().all(Option::is_some) {
                return Ok(parts.into_iter().flatten().collect());
            }
            joined = self.demand(blocks.clone(), Urgency::Demand);
        }
        Err(Error::Failed(because("the cache keeps dropping what was just fetched")))
    }

    async fn read_store(&self, range: Range<u64>) -> Result<Result<Bytes, Miss>> {
        let id = self.id;
        // Nothing that is absent waits for a disk.
        if !self.placement.reads_cache() || !self.data.store.absent(id, covering(range.clone())).is_empty() {
            return Ok(Err(Miss::Absent));
        }
        self.data.on_disk(id, move |store| store.read(id, range)).await
    }

    /// Gets a block that this node should have and has not: it is damaged, or was overwritten without a copy.
    pub(crate) async fn repair(&self, index: u64, lost: bool) -> Result<Bytes> {
        let range = index * BLOCK..index * BLOCK + span(index, self.size);
        let failure = if lost { Error::SUPERSEDED } else { Error::Damaged };
        if self.role == Role::Peer {
            return Err(failure);
        }
        // Without the master, the last known places are still worth a try.
        let _ = self.locate().await;
        let content = self.content.lock().clone();
        for holder in self.data.peers.others(&content.holders) {
            let stream = self.data.peers.read(&holder, self.request(&content, range.clone())).await;
            if let Ok(parts) = async { stream?.map_ok(|reply| reply.data).try_collect().await }.await
                && let bytes = concat(parts)
                && bytes.len() as u64 == range.end - range.start
                && (lost || self.rewrite(index, &bytes).await?)
            {
                return Ok(bytes);
            }
        }
        if let Some(object) = content.object.as_ref().filter(|_| !lost || !content.dirty) {
            let inherited = if content.dirty { self.data.store.inherited(self.id) } else { None };
            let end = range.end.min(object.size).min(inherited.unwrap_or(u64::MAX));
            if range.start < end {
                self.origin.counters().backend_load.record(end - range.start);
                let parts = self.origin.source()?.read(object, range.start..end).await?.try_collect().await?;
                let mut bytes = BytesMut::from(concat(parts));
                bytes.resize((range.end - range.start) as usize, 0);
                let bytes = bytes.freeze();
                if lost || self.rewrite(index, &bytes).await? {
                    return Ok(bytes);
                }
            }
        }
        Err(failure)
    }

    /// Whether `bytes` are what the damaged block should hold. If so, they replace it.
    async fn rewrite(&self, index: u64, bytes: &Bytes) -> Result<bool> {
        let (id, bytes) = (self.id, bytes.clone());
        self.data.on_disk(id, move |store| store.repair(id, index, &bytes)).await
    }

    /// Asks the master where the version is. Stale if it is nowhere any more.
    pub(crate) async fn locate(&self) -> Result<pb::Content> {
        let fresh = self.origin.locate(self.ino, self.id).await?.ok_or(Error::SUPERSEDED)?;
        *self.content.lock() = fresh.clone();
        Ok(fresh)
    }

    fn request(&self, content: &pb::Content, range: Range<u64>) -> pb::PeerReadRequest {
        pb::PeerReadRequest {
            volume: self.origin.volume().to_owned(),
            ino: self.ino,
            content: Some(content.clone()),
            start: range.start,
            end: range.end,
            rule: self.placement.rule.clone(),
            load: false,
        }
    }
}

/// What `range` has of a block.
fn cut(range: &Range<u64>, index: u64, block: Bytes) -> Bytes {
    let start = index * BLOCK;
    block.slice(range.start.saturating_sub(start) as usize..(range.end - start).min(BLOCK) as usize)
}

pub fn concat(mut parts: Pieces) -> Bytes {
    if parts.len() == 1 { parts.swap_remove(0) } else { parts.concat().into() }
}
