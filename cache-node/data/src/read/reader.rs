//! Reading one version through one descriptor.

use std::{
    ops::Range,
    sync::{Arc, Once, OnceLock, atomic::Ordering::Relaxed},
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

use super::{Fetcher, InFlight, Joined, ReadAhead, Role};
use crate::{CacheUse, Data, Error, FileRef, Result};

/// A file up to this size takes about as long to fetch as any part of it.
const SMALL: u64 = 1 << 20;
/// After this many reads that had to wait, a file of which a quarter has been fetched is taken to be wanted whole.
const MANY_MISSES: u64 = 32;
/// A read that comes later than this after a failed request makes its own.
const RECENT: Duration = Duration::from_secs(1);
const STREAM_CHUNK: u64 = 1 << 20;

pub struct Reader {
    pub(crate) fetcher: Arc<Fetcher>,
    used: Once,
    /// How far to read ahead.
    window: OnceLock<u64>,
    progress: Mutex<Progress>,
}

#[derive(Default)]
struct Progress {
    ahead: ReadAhead<Arc<InFlight>>,
    /// Reads that nothing had foreseen, and their blocks.
    misses: u64,
    missed_blocks: u64,
    loading: bool,
    /// What came of the request that `open` made in place of the first read.
    failure: Option<(Instant, Error)>,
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
        Self { fetcher, used: Once::new(), window: OnceLock::new(), progress: Mutex::default() }
    }

    pub fn content_id(&self) -> ContentId {
        self.fetcher.id
    }

    /// The bytes, if they are all here. Blocks.
    pub fn try_read(&self, offset: u64, len: u32) -> Option<Bytes> {
        let range = self.begin(offset, len);
        if let Some(bytes) = self.without_io(&range) {
            return Some(bytes);
        }
        let fetcher = &self.fetcher;
        let wait = fetcher.placement.reads_cache().then(|| Stage::Disk.begin())?;
        let bytes = fetcher.data.store.read(fetcher.id, range.clone()).ok()?;
        drop(wait);
        let fetched = self.advance(&range, &Joined::new());
        self.finish(&range, fetched);
        Some(bytes)
    }

    /// If nothing of an object is cached, makes the request that reading it from the start would begin with, and waits
    /// for the first block. Not where that would fetch what is neither kept nor sure to be read.
    pub async fn fetch_start(&self) -> Result<()> {
        let fetcher = &self.fetcher;
        let dirty = fetcher.content.lock().dirty;
        if dirty || !self.keeps() && fetcher.size > BLOCK || fetcher.data.residency(fetcher.id).cached_bytes > 0 {
            return Ok(());
        }
        // The use is counted now: once the file is in the store, it would count as a second one.
        let blocks = covering(self.begin(0, SMALL as u32));
        let _permit = fetcher.data.admission.admit(fetcher.origin.volume(), blocks.end).await;
        let joined = fetcher.demand(blocks, Urgency::Demand);
        let Some((_, first)) = joined.first().cloned() else { return Ok(()) };
        first.wanted.store(true, Relaxed);
        self.progress.lock().ahead.observe(&(0..0)).kept.extend(joined);
        let result = first.wait().await.map(drop);
        if first.from_source.load(Relaxed) {
            fetcher.note_miss();
        }
        result.inspect_err(|error| self.progress.lock().failure = Some((Instant::now(), error.clone())))
    }

    fn keeps(&self) -> bool {
        self.fetcher.placement.cache == CacheUse::Keep && self.fetcher.placement.auto_load != AutoLoad::None
    }

    /// Short only at the end of the file.
    pub async fn read(&self, offset: u64, len: u32) -> Result<Bytes> {
        let range = self.begin(offset, len);
        if let Some(bytes) = self.without_io(&range) {
            return Ok(bytes);
        }
        let fetcher = &self.fetcher;
        if let Some((_, error)) = self.progress.lock().failure.take().filter(|(when, _)| when.elapsed() < RECENT) {
            return Err(error);
        }
        let blocks = covering(range.clone());
        let cold = !fetcher.absent(blocks.clone()).is_empty();
        let wanted = if cold && self.keeps() && fetcher.size <= SMALL { covering(0..fetcher.size) } else { blocks };
        // Uploads have a budget of their own.
        let _permit = match cold && fetcher.role == Role::Reader {
            true => fetcher.data.admission.admit(fetcher.origin.volume(), wanted.end - wanted.start).await,
            false => None,
        };
        let joined = fetcher.demand(wanted, Urgency::Demand);
        let fetched = self.advance(&range, &joined);
        let bytes = fetcher.read(range.clone(), joined).await?;
        self.finish(&range, fetched);
        Ok(bytes)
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
        let (fetcher, mut progress) = (&self.fetcher, self.progress.lock());
        let budget = &fetcher.data.in_flight.budget;
        let run = progress.ahead.observe(range);
        let foreseen = run.kept.contains_key(&(range.start / BLOCK));
        // If the store does not take them, the next read finds the rest of a block here.
        if !budget.is_overfull() {
            run.kept.extend(joined.iter().cloned());
        }
        let modest = fetcher.placement.auto_load == AutoLoad::None;
        while let Some(blocks) = run.next(fetcher.size, self.window(), modest) {
            let (absent, mut room) = (fetcher.absent(blocks.clone()), budget.reservation());
            if !room.ensure(absent.len() as u64 * BLOCK) {
                break;
            }
            run.kept.extend(fetcher.download(&absent, Urgency::Ahead, room));
            run.requested(blocks.end);
        }
        if !foreseen && !joined.is_empty() {
            progress.misses += 1;
            progress.missed_blocks += joined.len() as u64;
            let scattered = progress.misses >= MANY_MISSES && progress.missed_blocks * BLOCK >= fetcher.size / 4;
            let whole = match fetcher.placement.auto_load {
                AutoLoad::WholeFile => true,
                AutoLoad::Adaptive => scattered,
                AutoLoad::None => false,
            };
            let worth = whole && fetcher.size > SMALL && fetcher.placement.cache == CacheUse::Keep;
            if worth && !std::mem::replace(&mut progress.loading, true) {
                fetcher.data.load_in_background(fetcher.file());
            }
        }
        foreseen || !joined.is_empty()
    }

    /// What the store can't keep waits in memory, so one reader of it gets only part of the budget.
    fn window(&self) -> u64 {
        let Fetcher { data, origin, placement, size, .. } = &*self.fetcher;
        let most = data.in_flight.budget.capacity() / 9 * 8;
        *self.window.get_or_init(|| match placement.cache {
            _ if *size <= most / 2 => most,
            CacheUse::Keep if *size <= data.store.largest_fit(origin.volume(), &placement.rule) => most,
            _ => most / 2,
        })
    }

    fn finish(&self, range: &Range<u64>, fetched: bool) {
        let end = if range.end == self.fetcher.size { range.end.div_ceil(BLOCK) } else { range.end / BLOCK };
        self.progress.lock().ahead.release(range.start.div_ceil(BLOCK)..end);
        if !fetched && self.fetcher.role == Role::Reader {
            self.fetcher.origin.counters().cache_load.record(range.end - range.start);
        }
    }
}
