//! Raft's view of the journal, and when that is made durable.

use std::{
    fmt::Debug,
    fs::File,
    io,
    ops::{Bound, RangeBounds},
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering},
    },
};

use openraft::{
    LogState, RaftLogReader,
    storage::{IOFlushed, RaftLogStorage},
};
use tokio::sync::{Mutex, MutexGuard};

use super::{Entry, LogId, Vote, bounds::Bounds, journal::Journal, segment::Record};
use crate::storage::{PAUSE, Reserve, Result, Types, block_in_place, blocking};

/// Keeps a message to a follower well below the RPC limit.
const READ_BYTES: usize = 2 << 20;

#[derive(Clone)]
pub struct Log(Arc<Shared>);

struct Shared {
    journal: Arc<Mutex<Journal>>,
    /// How many records are durable. Callers that queue here share the next fsync. `None` after a failed one,
    /// because a second try can succeed without having written anything.
    synced: Mutex<Option<u64>>,
    lazy: AtomicBool,
    reserve: Arc<Reserve>,
    /// The journal's, for those who can't wait for its lock.
    headroom: AtomicU64,
    bounds: parking_lot::Mutex<Arc<File>>,
    bounds_unsynced: AtomicBool,
}

impl Shared {
    fn bounds(&self) -> Arc<File> {
        self.bounds.lock().clone()
    }

    fn renew_headroom(&self, journal: &mut Journal) {
        journal.renew_headroom(&self.reserve);
        self.headroom.store(journal.headroom(), Ordering::Relaxed);
    }

    /// Bounds that lag are only less exact, so a full disk need not stop the master here. Blocks.
    fn note(&self, bounds: &Bounds) {
        if let Err(error) = bounds.write(&self.bounds()) {
            tracing::debug!(%error, "can't note how far the log is synced");
        }
        self.bounds_unsynced.store(true, Ordering::Relaxed);
    }
}

impl Log {
    /// `owner` is the incarnation of a log that is new.
    pub fn open(dir: &Path, owner: u64, reserve: Arc<Reserve>) -> Result<Self> {
        let journal = Journal::open(dir, owner)?;
        let bounds = journal.bounds();
        let shared = Shared {
            headroom: journal.headroom().into(),
            reserve,
            journal: Arc::new(Mutex::new(journal)),
            synced: Mutex::new(Some(0)),
            lazy: AtomicBool::new(false),
            bounds: Arc::new(Bounds::open(dir)?).into(),
            bounds_unsynced: AtomicBool::new(false),
        };
        shared.note(&bounds);
        Ok(Self(Arc::new(shared)))
    }

    /// Blocks.
    pub fn journal(&self) -> MutexGuard<'_, Journal> {
        self.0.journal.blocking_lock()
    }

    /// What it can still write on a disk that has no room at all.
    pub fn headroom(&self) -> u64 {
        self.0.headroom.load(Ordering::Relaxed)
    }

    /// Blocks.
    pub fn renew_headroom(&self) {
        self.0.renew_headroom(&mut self.journal());
    }

    /// Writes it again if it is not in place. Blocks.
    pub fn put_back(&self) -> Result<()> {
        let mut journal = self.journal();
        if !journal.is_in_place() {
            journal.put_back()?;
            *self.0.bounds.lock() = Arc::new(Bounds::open(&journal.dir)?);
            self.0.note(&journal.bounds());
        }
        Ok(())
    }

    pub async fn owner(&self) -> u64 {
        self.0.journal.lock().await.owner
    }

    /// Lets entries count before they are durable. Only for a lone voter, which has promised them to nobody.
    pub fn set_lazy(&self, lazy: bool) {
        self.0.lazy.store(lazy, Ordering::Relaxed);
    }

    /// Returns once all that was written before would survive a power cut.
    pub async fn sync(&self) -> Result<()> {
        let shared = self.0.clone();
        // Spawned, so that a caller who leaves can't lose the result.
        tokio::spawn(async move {
            let wanted = shared.journal.lock().await.written;
            let mut synced = shared.synced.lock().await;
            if synced.ok_or_else(|| io::Error::other("the master's log could not be written to disk"))? < wanted {
                let journal = shared.journal.lock().await;
                let (file, written, bounds) = (journal.file.clone(), journal.written, journal.bounds());
                drop(journal);
                *synced = None;
                let noting = shared.clone();
                blocking(move || file.sync_data().map(|()| noting.note(&bounds))).await??;
                *synced = Some(written);
            }
            Ok(())
        })
        .await
        .map_err(io::Error::other)?
    }

    /// As `sync`, and then damage to what was written is known for damage after a power cut too.
    pub async fn sync_with_bounds(&self) -> Result<()> {
        self.sync().await?;
        let shared = self.0.clone();
        if shared.bounds_unsynced.swap(false, Ordering::Relaxed)
            && let Err(error) = blocking(move || shared.bounds().sync_data()).await?
        {
            tracing::debug!(%error, "can't note how far the log is synced");
        }
        Ok(())
    }

    /// For when Raft has stopped, and a checkpoint has all up to `id`.
    pub async fn purge_at_close(&self, id: LogId) -> Result<()> {
        self.write([Record::Purge(id)].into_iter()).await?;
        self.sync_with_bounds().await
    }

    /// Raft stops at a failure, so on a disk with no room left this waits, as on a slow one.
    async fn write(&self, records: impl Iterator<Item = Record>) -> io::Result<()> {
        let (mut records, reserve) = (records.peekable(), self.0.reserve.clone());
        loop {
            let mut journal = self.0.journal.clone().lock_owned().await;
            let mut append = || {
                while let Some(record) = records.peek() {
                    let written = reserve.spend_on(|| journal.write(record));
                    self.0.renew_headroom(&mut journal);
                    written?;
                    records.next();
                }
                Ok(())
            };
            // A write to the page cache seldom waits. When it does, a lone master has no heartbeats to send, and every
            // answer waits for it in any case.
            match if self.0.lazy.load(Ordering::Relaxed) { append() } else { block_in_place(append) } {
                Err(error) if reserve.is_worth_waiting(&error) => drop(journal),
                Ok(()) if journal.is_due_to_rotate(&reserve) => {
                    return tokio::task::spawn_blocking(move || journal.rotate(&reserve)).await?;
                }
                written => return written,
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    async fn read(&self, range: (Bound<u64>, Bound<u64>), budget: usize) -> io::Result<Vec<Entry>> {
        let journal = self.0.journal.lock().await;
        let (mut entries, mut bytes) = (Vec::new(), 0);
        for (index, slot) in journal.slots.range((range.0, Bound::Unbounded)) {
            if bytes >= budget || !range.contains(index) {
                break;
            }
            bytes += slot.length;
            entries.push(journal.read(slot)?);
        }
        Ok(entries)
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<Entry>> {
        self.read((range.start_bound().cloned(), range.end_bound().cloned()), usize::MAX).await
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.read((Bound::Included(start), Bound::Excluded(end)), READ_BYTES).await
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(self.0.journal.lock().await.vote)
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let journal = self.0.journal.lock().await;
        let last_log_id = journal.slots.values().next_back().map(|slot| slot.id).or(journal.purged);
        Ok(LogState { last_purged_log_id: journal.purged, last_log_id })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.write([Record::Vote(*vote)].into_iter()).await?;
        self.sync().await.map_err(io::Error::from)
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        self.write(entries.into_iter().map(Record::Entry)).await?;
        if self.0.lazy.load(Ordering::Relaxed) {
            callback.io_completed(Ok(()));
        } else {
            let log = self.clone();
            tokio::spawn(async move { callback.io_completed(log.sync().await.map_err(io::Error::from)) });
        }
        Ok(())
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.write([Record::TruncateFrom(last.map_or(0, |id| id.index + 1))].into_iter()).await
    }

    async fn purge(&mut self, id: LogId) -> io::Result<()> {
        self.write([Record::Purge(id)].into_iter()).await
    }
}
