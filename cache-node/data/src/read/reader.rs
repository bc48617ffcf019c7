//! Reading one version through one descriptor.

use std::{
    ops::Range,
    sync::{Arc, Once, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use larder_protocol::{observe::Stage, pb::ContentId, policy::AutoLoad};
use larder_store::{BLOCK, Urgency, covering};
use parking_lot::Mutex;

use super::{Fetcher, Intent, Joined, Pieces, Prefetcher, Role, concat, cut};
use crate::{CacheUse, Data, Error, FileRef, Format, Result};

/// A file up to this size takes about as long to fetch as any part of it.
pub(super) const SMALL: u64 = 1 << 20;
/// What a reader of columns asks for first.
const FOOTER: u64 = 64 << 10;
/// A read that comes later than this after a failed request makes its own.
const RECENT: Duration = Duration::from_secs(1);
const STREAM_CHUNK: u64 = 1 << 20;

pub struct Reader {
    pub(crate) fetcher: Arc<Fetcher>,
    ahead: Arc<Prefetcher>,
    used: Once,
    loading: Once,
    intent: Mutex<Intent>,
    /// What came of the request that `open` made in place of the first read.
    failure: Mutex<Option<(Instant, Error)>>,
}

impl Data {
    /// For one open descriptor. It does no I/O.
    pub fn reader(self: &Arc<Self>, file: FileRef) -> Reader {
        Reader::new(Fetcher::new(self, file, Role::Reader))
    }

    /// All of a version, for an upload. Later writes to the file don't affect it. [`Error::Stale`] if it is gone.
    pub fn stream(self: &Arc<Self>, file: FileRef) -> BoxStream<'static, Result<Bytes>> {
        let offsets = (0..file.content.size).step_by(STREAM_CHUNK as usize);
        let (data, reader) = (self.clone(), Arc::new(Reader::new(Fetcher::new(self, file, Role::Upload))));
        let read = move |offset| {
            let reader = reader.clone();
            async move { reader.read(offset, STREAM_CHUNK as u32).await }
        };
        stream::iter(offsets).then(read).inspect_ok(move |_| data.note_upload_progress()).boxed()
    }
}

impl Reader {
    fn new(fetcher: Arc<Fetcher>) -> Self {
        let (ahead, intent, failure) = (Prefetcher::new(fetcher.clone()), Mutex::default(), Mutex::default());
        Self { fetcher, ahead, used: Once::new(), loading: Once::new(), intent, failure }
    }

    pub fn content_id(&self) -> ContentId {
        self.fetcher.id
    }

    /// The reads are page faults.
    pub fn note_mapped(&self) {
        self.intent.lock().is_mapped = true;
    }

    /// The bytes, if they have been read ahead and are still in memory. Does not block.
    pub fn read_held(&self, offset: u64, len: u32) -> Option<Pieces> {
        let range = self.begin(offset, len);
        // The last read has to wait for the store.
        if range.end == self.fetcher.size {
            return None;
        }
        let held = self.ahead.held(covering(range.clone()));
        let piece = |index| Some(cut(&range, index, held.iter().find(|(at, _)| *at == index)?.1.bytes()?));
        let pieces = covering(range.clone()).map(piece).collect::<Option<_>>()?;
        self.advance(&range, &Joined::new());
        self.finish(&range, true);
        Some(pieces)
    }

    /// The bytes, if they are all here. Blocks.
    pub fn try_read(&self, offset: u64, len: u32) -> Option<Bytes> {
        let range = self.begin(offset, len);
        if let Some(bytes) = self.without_io(&range) {
            return Some(bytes);
        }
        let fetcher = &self.fetcher;
        if range.end == fetcher.size && fetcher.storing.try_write().is_err() {
            return None;
        }
        let wait = fetcher.placement.reads_cache().then(|| Stage::Disk.begin())?;
        let bytes = fetcher.data.store.read(fetcher.id, range.clone()).ok()?;
        drop(wait);
        let fetched = self.advance(&range, &Joined::new());
        self.finish(&range, fetched);
        Some(bytes)
    }

    /// If nothing of an object is cached, makes the request that reading it would begin with, and waits for the first
    /// block. Not where that would fetch what is neither kept nor sure to be read.
    pub async fn fetch_start(&self) -> Result<()> {
        let fetcher = &self.fetcher;
        let dirty = fetcher.content.lock().dirty;
        if dirty || !self.keeps() && fetcher.size > BLOCK || fetcher.data.residency(fetcher.id).cached_bytes > 0 {
            return Ok(());
        }
        let from_the_end = fetcher.placement.format == Format::Columns && fetcher.size > SMALL;
        // The use is counted now: once the file is in the store, it would count as a second one.
        let range = self.begin(if from_the_end { fetcher.size - FOOTER } else { 0 }, SMALL as u32);
        let blocks = covering(range.clone());
        let _permit = fetcher.data.admission.admit(fetcher.origin.volume(), blocks.end - blocks.start).await;
        let joined = fetcher.demand(blocks, Urgency::Demand);
        let Some((_, first)) = joined.first().cloned() else { return Ok(()) };
        first.wanted.store(true, Relaxed);
        self.ahead.keep(range.start, joined);
        let result = first.wait().await.map(drop);
        if first.from_source.load(Relaxed) {
            fetcher.note_miss();
        }
        result.inspect_err(|error| *self.failure.lock() = Some((Instant::now(), error.clone())))
    }

    fn keeps(&self) -> bool {
        self.fetcher.placement.cache == CacheUse::Keep && self.fetcher.placement.auto_load != AutoLoad::None
    }

    /// Short only at the end of the file.
    pub async fn read(&self, offset: u64, len: u32) -> Result<Bytes> {
        self.read_pieces(offset, len).await.map(concat)
    }

    /// As `read`, without joining the pieces.
    pub async fn read_pieces(&self, offset: u64, len: u32) -> Result<Pieces> {
        let range = self.begin(offset, len);
        if let Some(bytes) = self.without_io(&range) {
            return Ok(vec![bytes]);
        }
        let fetcher = &self.fetcher;
        if let Some((_, error)) = self.failure.lock().take().filter(|(when, _)| when.elapsed() < RECENT) {
            return Err(error);
        }
        let blocks = covering(range.clone());
        let cold = !fetcher.absent(blocks.clone()).is_empty();
        let whole = cold && self.keeps() && fetcher.size <= SMALL;
        let wanted = if whole { covering(0..fetcher.size) } else { blocks.clone() };
        // Uploads have a budget of their own.
        let _permit = match cold && fetcher.role == Role::Reader {
            true => fetcher.data.admission.admit(fetcher.origin.volume(), wanted.end - wanted.start).await,
            false => None,
        };
        let mut joined = fetcher.demand(wanted, Urgency::Demand);
        let fetched = self.advance(&range, &joined);
        joined.extend(self.ahead.held(blocks));
        let pieces = fetcher.read_pieces(range.clone(), joined).await?;
        // A file that has been read through is complete, so that the next open can pass through.
        if range.end == fetcher.size {
            drop(fetcher.storing.write().await);
        }
        self.finish(&range, fetched);
        Ok(pieces)
    }

    fn begin(&self, offset: u64, len: u32) -> Range<u64> {
        let fetcher = &self.fetcher;
        self.used.call_once(|| match (fetcher.role, fetcher.placement.cache) {
            (Role::Reader, CacheUse::Off) => fetcher.origin.counters().cache_disabled.add(1),
            (Role::Reader, _) => fetcher.data.store.touch(fetcher.id, fetcher.origin.volume(), &fetcher.placement.rule),
            _ => {}
        });
        offset.min(fetcher.size)..offset.saturating_add(len.into()).min(fetcher.size)
    }

    fn without_io(&self, range: &Range<u64>) -> Option<Bytes> {
        if range.is_empty() {
            return Some(Bytes::new());
        }
        let whole =
            self.fetcher.placement.reads_cache().then(|| self.fetcher.data.store.in_memory(self.fetcher.id))??;
        let bytes = whole.get(range.start as usize..range.end as usize).map(|part| whole.slice_ref(part))?;
        self.finish(range, self.fetcher.has_missed());
        Some(bytes)
    }

    /// Notes a read, and fetches ahead of it. Returns whether its bytes were fetched for this reader.
    fn advance(&self, range: &Range<u64>, joined: &Joined) -> bool {
        let Fetcher { placement, size, .. } = &*self.fetcher;
        let (foreseen, run_start) = self.ahead.follow(range, joined);
        if !joined.is_empty() && *size > SMALL && placement.cache == CacheUse::Keep {
            let mut intent = self.intent.lock();
            intent.observe(range, run_start, if foreseen { 0 } else { joined.len() as u64 }, *size);
            let whole = match placement.auto_load {
                AutoLoad::WholeFile => true,
                AutoLoad::Adaptive => intent.wants_whole(placement.format, *size),
                AutoLoad::None => false,
            };
            if whole {
                self.loading.call_once(|| self.fetcher.data.load_in_background(self.fetcher.file()));
            }
        }
        foreseen || !joined.is_empty()
    }

    fn finish(&self, range: &Range<u64>, fetched: bool) {
        let end = if range.end == self.fetcher.size { range.end.div_ceil(BLOCK) } else { range.end / BLOCK };
        self.ahead.release(range.start.div_ceil(BLOCK)..end);
        if !fetched && self.fetcher.role == Role::Reader {
            self.fetcher.origin.counters().cache_load.record(range.end - range.start);
        }
    }
}
