//! The running node: its volumes, and the loops that keep it in the cluster.

mod attach;
mod audit;
mod evictions;
mod keep_alive;
mod loads;
mod maintenance;
mod metrics;
mod tasks;

use std::{
    collections::HashMap,
    path::PathBuf,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::future::BoxFuture;
use larder_data::{Data, Origin, Origins};
use larder_fuse::invalidation::Backlog;
use larder_protocol::{
    Result,
    client::Masters,
    handover,
    net::{Listener, Network},
    pb,
    policy::{Medium, Tier},
};
use larder_vfs::{
    deferred::Deferred,
    locks::Locks,
    rpc,
    session::Session,
    volume::{Shared, Volume},
};
use parking_lot::Mutex;
use tokio::sync::{Notify, OnceCell, watch};
use tokio_util::sync::CancellationToken;

use crate::{folders, footprint};

pub struct Config {
    pub masters: Vec<String>,
    pub network: Network,
    pub tiers: Vec<Tier>,
    pub streaming_threshold: u64,
    /// The socket on which holders offer mounts. A worker has none.
    pub handover: Option<PathBuf>,
    /// Where the peer service listens, and the address that others reach it by.
    pub peers: Option<(Listener, String)>,
    pub host: String,
    pub grace_period: Duration,
    /// Set once the node has a session and has taken up the mounts that were waiting.
    pub ready: Arc<AtomicBool>,
}

pub struct CacheNode {
    pub session: Arc<Session>,
    pub data: Arc<Data>,
    pub locks: Arc<Locks>,
    member: pb::Member,
    shared: Shared,
    /// The master's name for its database. Empty before the first session.
    cluster: watch::Sender<String>,
    volumes: Mutex<HashMap<String, Arc<OnceCell<Arc<Volume>>>>>,
    /// Set once the drafts that the last process left have their volumes.
    recovered: watch::Sender<bool>,
    recheck: Notify,
    running: tasks::Running,
    /// Held while evictions are carried out.
    eviction_cursor: tokio::sync::Mutex<evictions::Cursor>,
    /// Mounts that a kernel has and this process does not serve yet.
    starting: Mutex<Vec<Weak<Backlog>>>,
}

/// Runs until `stop`, finishes the requests in hand, and leaves its mounts to a successor. The caller then ends the process.
#[inline(never)]
pub fn run(config: Config, stop: CancellationToken) -> larder_protocol::Running {
    Box::pin(run_until(config, None, stop))
}

/// As [`run`], but each tier shrinks to what its disk has room for. Each of `kubelet_disks` is a path on a disk where
/// enough must stay free that the kubelet evicts no pod.
#[inline(never)]
pub fn run_fitted(config: Config, kubelet_disks: Vec<PathBuf>, stop: CancellationToken) -> larder_protocol::Running {
    Box::pin(run_until(config, Some(kubelet_disks), stop))
}

async fn run_until(mut config: Config, kubelet_disks: Option<Vec<PathBuf>>, stop: CancellationToken) -> Result<()> {
    let node = CacheNode::open(&config).await?;
    if let Some(kubelet_disks) = kubelet_disks {
        node.data.fit_disks(kubelet_disks).await;
    }
    metrics::publish(&node);
    let (kept, ended) = (node.clone(), stop.child_token());
    let _end_on_return = ended.clone().drop_guard();
    let keep = move || footprint::keep(&kept.data.store, &kept.shared.names, || kept.volumes.lock().len(), &ended);
    std::thread::Builder::new().name("footprint".into()).spawn(keep)?;
    let attachments = attach::Attachments::new(node.clone());
    let serve = |socket: &PathBuf| handover::serve(socket, attachments.clone());
    let serving = config.handover.as_ref().map(serve).transpose()?;
    let peers = config.peers.take().map(|(listener, _)| listener);
    let work = async {
        if serving.is_some() {
            attachments.await_offers().await;
        }
        let readiness = async {
            node.until_recovered().await;
            attachments.serving().await;
            config.ready.store(true, Relaxed);
            attachments.complete().await;
            node.abandon_lost_writers().await;
            std::future::pending().await
        };
        tokio::select! {
            result = node.work(&config.network, peers) => result,
            result = folders::watch(&config.tiers) => result,
            never = readiness => never,
        }
    };
    // The work goes on meanwhile, as requests need the session.
    let drained = async {
        stop.cancelled().await;
        config.ready.store(false, Relaxed);
        attachments.stop().await;
    };
    let result = tokio::select! {
        result = work => result,
        () = drained => Ok(()),
    };
    config.ready.store(false, Relaxed);
    drop(serving);
    node.close(attachments.any_alive()).await;
    result
}

impl CacheNode {
    pub async fn open(config: &Config) -> Result<Arc<Self>> {
        let data = Data::open(&config.tiers, config.streaming_threshold, config.network.clone()).await?;
        data.set_peer_timeout(config.grace_period);
        let member = pb::Member {
            id: data.node_id().into(),
            address: config.peers.as_ref().map(|(_, address)| address.clone()).unwrap_or_default(),
            worker: config.handover.is_none(),
            host: config.host.clone(),
            ..Default::default()
        };
        let masters = Masters::new(config.network.clone(), &config.masters)?;
        let eviction_cursor = evictions::Cursor::read(&config.tiers).await.into();
        let session = Arc::new(Session::new(masters, config.grace_period));
        let first_disk = config.tiers.iter().find(|tier| tier.medium != Medium::Memory);
        let upload_records = first_disk.map(|tier| tier.path.join("uploads"));
        let deferred = match first_disk {
            Some(tier) => Arc::new(Deferred::open(tier.path.join("deferred")).await),
            None => Arc::default(),
        };
        let names = Arc::default();
        Ok(Arc::new(Self {
            shared: Shared { session: session.clone(), data: data.clone(), names, deferred, upload_records },
            locks: Arc::new(Locks::new(member.id.clone())),
            session,
            data,
            member,
            cluster: watch::Sender::default(),
            volumes: Mutex::default(),
            recovered: watch::Sender::default(),
            recheck: Notify::new(),
            running: tasks::Running::default(),
            eviction_cursor,
            starting: Mutex::default(),
        }))
    }

    /// Keeps the session, serves peers and runs uploads. Ends only if one of those fails.
    pub async fn work(self: &Arc<Self>, network: &Network, peers: Option<Listener>) -> Result<()> {
        // Tasks of their own, so that nothing else can delay a renewal of the lease.
        let mut loops = tokio::task::JoinSet::new();
        loops.spawn(self.clone().keep_alive());
        loops.spawn(self.clone().run_tasks());
        loops.spawn(self.clone().run_loads());
        loops.spawn(self.clone().report_cached());
        loops.spawn(self.clone().sweep());
        loops.spawn(self.clone().check_contents());
        loops.spawn(self.clone().audit());
        let stop = CancellationToken::new();
        let _stop_on_drop = stop.clone().drop_guard();
        let serving = async {
            match peers {
                Some(listener) => network.serve(listener, self.data.peer_routes(self.clone()), stop).await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            result = serving => result,
            Some(ended) = loops.join_next() => Ok(ended?),
        }
    }

    pub async fn close(&self, restarting: bool) {
        // The journal has what is left.
        let has_deferred = tokio::time::timeout(Duration::from_secs(2), self.send_deferred(|_| true)).await != Ok(true);
        if !restarting {
            self.check_before_stop().await;
        }
        let request = pb::CloseSessionRequest { session: self.session.id(), restarting, has_deferred };
        if request.session != 0
            && let Err(error) = self.session.masters.call(Duration::from_secs(1), rpc!(close_session, request)).await
        {
            tracing::debug!(%error, "the session will end with its lease");
        }
        self.data.close().await;
    }

    pub async fn volume(&self, id: &str) -> Result<Arc<Volume>> {
        Ok(self.find_volume(id).await?)
    }

    /// Opens it if it is not open.
    async fn find_volume(&self, id: &str) -> larder_vfs::Result<Arc<Volume>> {
        let cell = self.volumes.lock().entry(id.into()).or_default().clone();
        let open = || async {
            self.session.leased().await?;
            let cluster = self.cluster.borrow().clone();
            Volume::open(id, cluster, &self.shared).await
        };
        let opened = cell.get_or_try_init(open).await.cloned();
        if opened.is_err() {
            self.volumes.lock().retain(|_, other| !Arc::ptr_eq(other, &cell) || Arc::strong_count(other) > 2);
        }
        opened
    }

    fn open_volume(&self, id: &str) -> Option<Arc<Volume>> {
        self.volumes.lock().get(id)?.get().cloned()
    }

    fn open_volumes(&self) -> Vec<Arc<Volume>> {
        self.volumes.lock().values().filter_map(|cell| cell.get().cloned()).collect()
    }

    async fn until_recovered(&self) {
        let _ = self.recovered.subscribe().wait_for(|recovered| *recovered).await;
    }

    async fn reload(self: Arc<Self>, id: String) {
        // One that is being opened may have read the old settings.
        let known = self.volumes.lock().contains_key(&id);
        let Some(volume) = (if known { self.volume(&id).await.ok() } else { None }) else { return };
        match volume.reload().await {
            Ok(true) => {}
            Ok(false) => {
                self.volumes.lock().remove(&id);
                self.shared.deferred.state().forget(&id);
                volume.files.abandon();
            }
            Err(error) => tracing::warn!(volume = id, %error, "keeping the last good settings"),
        }
    }
}

impl Drop for CacheNode {
    fn drop(&mut self) {
        self.open_volumes().iter().for_each(|volume| volume.files.abandon());
    }
}

impl Origins for CacheNode {
    fn origin(&self, volume: &str) -> BoxFuture<'_, larder_data::Result<Arc<dyn Origin>>> {
        let id = volume.to_owned();
        Box::pin(async move { Ok(self.volume(&id).await? as Arc<dyn Origin>) })
    }
}
