//! Real masters in this process, on Unix sockets, with a local folder as the source.

mod damage;
mod late_writes;
mod leases;
mod lifecycle;
mod node;
mod replicas;
mod sources;
mod upkeep;

use std::{
    collections::BTreeMap,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use larder_protocol::{
    Result,
    client::Masters,
    net::{Listener, Network},
    pb,
    policy::{SourceSpec, TtlChecker, VolumeSpec},
};
use tempfile::TempDir;
use tokio::{runtime::Runtime, task::JoinHandle, time::Instant};
use tokio_util::sync::CancellationToken;

use self::node::Node;
use crate::{Config, config::Limits};

pub const LIMITS: Limits = Limits {
    verified_at_start: 2 << 20,
    names_checked: 16,
    expansion: 2,
    index_slice: 4,
    index_search: 8,
    discard_detours: 1000,
    eviction_log_bytes: 4096,
    listing_linger: Duration::from_millis(300),
};

const PATIENCE: Duration = Duration::from_secs(120);
const VOLUME: &str = "v";

/// Has a runtime of its own, so that it can be ended as abruptly as a process.
struct Process {
    runtime: Option<Runtime>,
    stop: CancellationToken,
    ready: Arc<AtomicBool>,
    result: JoinHandle<Result<()>>,
}

impl Drop for Process {
    fn drop(&mut self) {
        let runtime = self.runtime.take();
        std::thread::spawn(|| drop(runtime)).join().unwrap();
    }
}

struct Cluster {
    running: BTreeMap<u64, Process>,
    dir: TempDir,
    lease: Duration,
    masters: Masters,
}

async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !condition().await {
        assert!(Instant::now() < deadline, "waited in vain until {what}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

fn address(dir: &TempDir, id: u64) -> String {
    format!("unix:{}/{id}.sock", dir.path().display())
}

impl Cluster {
    async fn new(replicas: u64) -> Self {
        Self::with_lease(replicas, Duration::from_secs(12)).await
    }

    async fn with_lease(replicas: u64, lease: Duration) -> Self {
        let dir = tempfile::tempdir().unwrap();
        std::fs::create_dir(dir.path().join("source")).unwrap();
        let masters = Masters::new(Network::default(), &Vec::from_iter((0..5).map(|id| address(&dir, id)))).unwrap();
        let mut cluster = Self { running: BTreeMap::new(), dir, lease, masters };
        (0..replicas).for_each(|id| cluster.start(id, replicas));
        cluster.await_voters(replicas).await;
        cluster
    }

    fn state_dir(&self, id: u64) -> PathBuf {
        self.dir.path().join(id.to_string())
    }

    fn source(&self) -> PathBuf {
        self.dir.path().join("source")
    }

    fn start(&mut self, id: u64, replicas: u64) {
        let (own, peers) = (address(&self.dir, id), (0..replicas).map(|id| (id, address(&self.dir, id))).collect());
        let often = Duration::from_millis(100);
        let ttl_checker =
            TtlChecker { interval: often, bucket_interval: often, retry_interval: often, ..Default::default() };
        let config =
            Config { id, peers, lease: self.lease, ttl_checker, ..Config::single(self.state_dir(id), own.clone()) };
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
        let stop = CancellationToken::new();
        let (stopped, ready) = (stop.clone(), config.ready.clone());
        let result =
            runtime.spawn(async move { crate::run_until(config, LIMITS, Listener::bind(&own).await?, stopped).await });
        self.running.insert(id, Process { runtime: Some(runtime), stop, ready, result });
    }

    fn crash(&mut self, id: u64) {
        self.running.remove(&id);
    }

    async fn stop(&mut self, id: u64) {
        let mut process = self.running.remove(&id).unwrap();
        process.stop.cancel();
        (&mut process.result).await.unwrap().unwrap();
    }

    async fn status(&self) -> pb::StatusReply {
        self.masters.admin(PATIENCE, async |mut admin| admin.status(pb::StatusRequest {}).await).await.unwrap()
    }

    async fn await_voters(&self, count: u64) {
        eventually("the voters are as wanted", async || u64::from(self.status().await.voters) == count).await;
        eventually("all are ready", async || {
            self.running.values().all(|process| process.ready.load(Ordering::Relaxed))
        })
        .await;
    }

    /// The local folder as the source.
    fn spec(&self) -> VolumeSpec {
        let source = SourceSpec { url: format!("file://{}", self.source().display()), ..Default::default() };
        VolumeSpec { source: Some(source), ..Default::default() }
    }

    async fn put_volume(&self, spec: &VolumeSpec) -> Result<pb::PutVolumeReply> {
        let request = pb::PutVolumeRequest { volume: VOLUME.into(), spec: spec.to_json(), credentials: None };
        self.masters.admin(PATIENCE, async |mut admin| admin.put_volume(request.clone()).await).await
    }

    /// Makes the volume, and a node to use it.
    async fn mount(&self, spec: &VolumeSpec) -> Node {
        assert_eq!(self.put_volume(spec).await.unwrap().source_failure, None);
        Node::join(self, "a").await
    }

    fn put_files(&self, paths: impl IntoIterator<Item = impl AsRef<str>>) {
        for path in paths {
            let path = self.source().join(path.as_ref());
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, "old").unwrap();
        }
    }
}
