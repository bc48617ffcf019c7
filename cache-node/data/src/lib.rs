//! The bytes of files, wherever they are: in the store, on another node or in the source.
//!
//! A version is immutable and named by its content id. [`Reader`]s read versions; a [`Draft`] is the one mutable file
//! of the node that has the write token, and sealing it makes the next version.

pub mod counters;
mod error;
pub mod interrupt;
mod maintenance;
mod origin;
pub mod peer;
mod read;
mod service;
mod sys;
#[cfg(test)]
mod tests;
pub mod upload;
mod write;

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::future::join_all;
use larder_protocol::{
    Error as WireError, Ino,
    net::Network,
    pb::{self, ContentId, Fate as ContentStatus},
    policy::Tier,
};
pub use larder_store::{Backing, Label, Pin, Recovered, Residency, Rule};
use larder_store::{Base, Event, Queue, Settings, Store};
use tokio::{runtime::Handle, task::spawn_blocking};

pub use self::{
    error::{Cause, Error, Result, because},
    origin::{CacheUse, FileRef, Format, Origin, Origins, Placement},
    read::{Pieces, Reader},
    write::{Draft, Sealed, uploads_stalled},
};
use self::{
    origin::Volumes,
    peer::Peers,
    read::{Admission, InFlightBlocks, Loads},
    write::{Arrivals, Losses},
};

/// Writes that an earlier process, or a dropped [`Draft`], did not get published.
#[derive(Debug, Clone)]
pub struct Unpublished {
    pub label: Label,
    pub base: pb::Content,
    /// The master may have this already. If so, resume with it as the content.
    pub sealed: Option<ContentId>,
}

pub struct Data {
    pub store: Arc<Store>,
    peers: Peers,
    in_flight: InFlightBlocks,
    admission: Admission,
    loads: Loads,
    arriving: Arrivals,
    /// Grows while uploads are getting somewhere.
    upload_progress: AtomicU64,
    losses: Losses,
    volumes: Arc<Volumes>,
    runtime: Handle,
}

impl Data {
    pub async fn open(tiers: &[Tier], streaming_threshold: u64, network: Network) -> Result<Arc<Self>> {
        Self::open_with(tiers.to_vec(), streaming_threshold, network, Settings::DEFAULT).await
    }

    async fn open_with(tiers: Vec<Tier>, threshold: u64, network: Network, settings: Settings) -> Result<Arc<Self>> {
        let volumes = Arc::new(Volumes::default());
        let known = volumes.clone();
        let observer = Box::new(move |volume: &str, event| {
            known.get(volume).inspect(|origin| match event {
                Event::Deleted => origin.counters().cache_deletes.add(1),
                Event::Failed => origin.counters().cache_errors.add(1),
            });
        });
        let (store, disks) = spawn_blocking(move || Store::open(&tiers, threshold, settings, observer)).await??;
        let data = Arc::new(Self {
            peers: Peers::new(network, store.node_id()),
            store,
            in_flight: InFlightBlocks::new(),
            admission: Admission::new(),
            loads: Loads::new(),
            arriving: Arrivals::default(),
            upload_progress: 0.into(),
            losses: Losses::default(),
            volumes,
            runtime: Handle::current(),
        });
        maintenance::spawn(&data, disks);
        Ok(data)
    }

    pub fn node_id(&self) -> &str {
        self.store.node_id()
    }

    pub fn set_members(&self, members: Vec<pb::Member>) {
        self.peers.set_members(members);
    }

    /// How long I/O waits for a node that it can't do without.
    pub fn set_peer_timeout(&self, timeout: Duration) {
        self.peers.set_timeout(timeout);
    }

    pub fn set_rules(&self, volume: &str, rules: Vec<Rule>) {
        self.store.set_rules(volume, rules);
    }

    pub fn peer_routes(self: &Arc<Self>, origins: Arc<dyn Origins>) -> tonic::service::Routes {
        service::routes(self.clone(), origins)
    }

    /// The whole file for passthrough, if it is complete, can't be torn, is not a draft's, and would not be served
    /// sooner from memory. It counts as a use. If the file has vanished, an ordinary read finds it out and repairs it.
    pub async fn open_backing(&self, id: ContentId, ino: Ino) -> Option<(std::fs::File, Backing)> {
        let store = self.store.is_complete(id).then(|| self.store.clone())?;
        let queue = store.queue_of(id);
        let open = move || store.backing(id, ino).and_then(|backing| Some((backing.open().ok()?, backing)));
        queue.run(open).await.ok()?
    }

    /// For a file that the kernel has already.
    pub async fn is_cut_short(&self, backing: Backing) -> bool {
        let Some(queue) = backing.queue() else { return false };
        queue.run(move || backing.open().is_err()).await.unwrap_or(true)
    }

    /// For a file that the kernel got from an earlier process and still has open, whatever its state is now.
    pub fn backing_anyway(&self, id: ContentId, ino: Ino) -> Option<Backing> {
        self.store.backing_anyway(id, ino)
    }

    /// Counts a use that no [`Reader`] will see.
    pub fn note_use(&self, id: ContentId, volume: &str, placement: &Placement) {
        self.store.touch(id, volume, &placement.rule);
    }

    /// Puts a cached version under its present rule, which a rename or new settings may have changed.
    pub fn regroup(&self, id: ContentId, volume: &str, placement: &Placement) {
        self.store.regroup(id, volume, &placement.rule);
    }

    /// Keeps a version from being evicted once it is complete. A [`Reader`] does that too.
    pub fn pin(&self, id: ContentId) -> Pin {
        self.store.pin(id)
    }

    pub fn residency(&self, id: ContentId) -> Residency {
        self.store.residency(id)
    }

    /// The cached bytes of a volume.
    pub fn usage(&self, volume: &str) -> u64 {
        self.store.usage(volume)
    }

    /// The capacity, and what dirty data leaves of it.
    pub fn space(&self) -> (u64, u64) {
        self.store.space()
    }

    /// Drops a version from the cache, now or as soon as it is clean and not in use.
    pub async fn evict(&self, id: ContentId) {
        self.in_store(self.store.queue_of(id), move |store| store.evict(id)).await;
    }

    /// Evicts a volume's clean files: all, or those under a rule with `tag`.
    pub async fn invalidate(&self, volume: &str, tag: Option<&str>) {
        let (volume, tag) = (volume.to_owned(), tag.map(str::to_owned));
        self.on_each_disk(move |store, disk| store.invalidate(disk, &volume, tag.as_deref())).await;
        self.store.invalidate_memory();
    }

    pub fn unpublished(&self) -> Vec<Unpublished> {
        let content = |base: Base| pb::Content {
            id: Some(base.id),
            size: base.size,
            object: base.object,
            dirty: base.dirty,
            holders: Vec::new(),
        };
        let left = self.store.unpublished().into_iter();
        left.map(|(label, base, sealed)| Unpublished { label, base: content(base), sealed }).collect()
    }

    /// The versions that wait for the master's word, and since when.
    pub fn dirty(&self) -> Vec<(Label, ContentId, Duration)> {
        self.store.dirty()
    }

    pub async fn set_status(&self, id: ContentId, status: ContentStatus) {
        self.note_upload_progress();
        if status == ContentStatus::Lost {
            return self.set_lost(id).await;
        }
        self.in_store(self.store.queue_of(id), move |store| store.set_status(id, status)).await;
    }

    /// Tells `recover` the new path of a dirty version.
    pub async fn relabel(&self, id: ContentId, path: String) {
        self.in_store(self.store.queue_of(id), move |store| store.relabel(id, path)).await;
    }

    /// Saves what is only in memory. Nothing but the order of eviction depends on it.
    pub async fn close(&self) {
        self.on_each_disk(Store::flush).await;
    }

    /// Does `work` on a thread of the disk that has the version.
    async fn on_disk<T: Send + 'static>(
        &self,
        id: ContentId,
        work: impl FnOnce(&Arc<Store>) -> T + Send + 'static,
    ) -> Result<T> {
        let store = self.store.clone();
        Ok(store.queue_of(id).spawn(move || work(&store)).await?)
    }

    /// For work that is done for many files in a row. On a disk that has stalled it is done later, and not waited for.
    async fn in_store(&self, queue: Arc<Queue>, work: impl FnOnce(&Store) + Send + 'static) {
        let store = self.store.clone();
        let done = tokio::spawn(queue.clone().spawn(move || work(&store)));
        if let Some(Ok(Err(error))) = queue.unless_stalled(done).await {
            tracing::error!(%error, "the store failed");
        }
    }

    async fn on_each_disk(&self, work: impl Fn(&Store, usize) + Clone + Send + 'static) {
        let on_one = |disk| {
            let work = work.clone();
            self.in_store(self.store.queue(Some(disk)), move |store| work(store, disk))
        };
        join_all((0..self.store.disk_count()).map(on_one)).await;
    }

    fn note_upload_progress(&self) {
        self.upload_progress.fetch_add(1, Relaxed);
    }
}

/// Copies what never reached the source to `out/VOLUME/PATH`, as [`larder_store::recover`] does.
pub fn recover(cache_dir: &Path, out: &Path) -> Result<Vec<Recovered>, WireError> {
    Ok(larder_store::recover(cache_dir, out, false).map_err(Error::from)?)
}

/// As [`recover`], beside the process that has the cache.
pub fn recover_in_use(cache_dir: &Path, out: &Path) -> Result<Vec<Recovered>, WireError> {
    Ok(larder_store::recover(cache_dir, out, true).map_err(Error::from)?)
}
