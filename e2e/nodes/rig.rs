//! A master and nodes that can be killed, with cables that can be pulled.

use std::{
    collections::BTreeMap,
    fs::File,
    path::{Path, PathBuf},
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use larder_cache_node::{CacheNode, Config};
use larder_e2e::DEADLINE;
use larder_fuse::{handles::Inheritance, mount::Mount};
use larder_protocol::{
    client::Masters,
    net::{Listener, Network},
    pb,
    policy::{SourceSpec, TtlChecker, VolumeSpec},
};
use tempfile::TempDir;
use tokio::{
    net::{UnixListener, UnixStream},
    sync::watch,
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use crate::{client::Client, kernel::TestKernel, process::Process};

const VOLUME: &str = "volume";

pub struct Rig {
    pub source: PathBuf,
    lease: Duration,
    master: Process,
    pub masters: Masters,
    nodes: Vec<Host>,
    relays: JoinSet<()>,
    dir: TempDir,
}

/// A node's process, and what outlives it.
struct Host {
    process: Process,
    cable: watch::Sender<bool>,
    journal: File,
    kernel: Arc<TestKernel>,
    requests: Arc<AtomicU64>,
}

impl Rig {
    pub async fn with_nodes<const N: usize>(lease: Duration, settings: VolumeSpec) -> (Self, [Client; N]) {
        Self::with_kernels(lease, settings, false).await
    }

    /// Kernels that cache know only of what is done through the methods of [`Client`].
    pub async fn with_kernels<const N: usize>(
        lease: Duration,
        settings: VolumeSpec,
        cache: bool,
    ) -> (Self, [Client; N]) {
        let dir = tempfile::tempdir().unwrap();
        let (source, socket) = (dir.path().join("source"), dir.path().join("master.sock"));
        std::fs::create_dir(&source).unwrap();
        let url = format!("file://{}", source.display());
        let masters = Masters::new(Network::default(), &[format!("unix:{}", socket.display())]).unwrap();
        let mut rig =
            Self { source, lease, master: Process::new(), masters, nodes: Vec::new(), relays: JoinSet::new(), dir };
        rig.restart_master().await;

        let spec =
            VolumeSpec { source: settings.source.or(Some(SourceSpec { url, ..SourceSpec::default() })), ..settings };
        let request = &pb::PutVolumeRequest { volume: VOLUME.into(), spec: spec.to_json(), credentials: None };
        rig.masters.admin(DEADLINE, |mut admin| async move { admin.put_volume(request.clone()).await }).await.unwrap();

        let mut clients = Vec::new();
        for node in 0..N {
            let (cable, journal) = (watch::Sender::new(true), tempfile::tempfile().unwrap());
            let listener = UnixListener::bind(rig.dir.path().join(format!("node{node}.sock"))).unwrap();
            rig.relays.spawn(relay(listener, socket.clone(), cable.subscribe()));
            let kernel = Arc::new(TestKernel::new(cache));
            rig.nodes.push(Host { process: Process::new(), cable, journal, kernel, requests: Arc::default() });
            clients.push(rig.restart_node(node).await);
        }
        (rig, clients.try_into().ok().unwrap())
    }

    pub async fn restart_master(&mut self) {
        self.master.kill().await;
        self.master = Process::new();
        let address = format!("unix:{}/master.sock", self.dir.path().display());
        let often = Duration::from_millis(100);
        let config = larder_master::Config {
            lease: self.lease,
            ttl_checker: TtlChecker { interval: often, bucket_interval: often, ..TtlChecker::default() },
            ..larder_master::Config::single(self.dir.path().join("master"), address.clone())
        };
        self.master.handle.spawn(async move {
            let listener = Listener::bind(&address).await.unwrap();
            larder_master::run(config, listener, CancellationToken::new()).await.unwrap();
        });
    }

    /// The master loses its disk, and with it the volume.
    pub async fn replace_master(&mut self) {
        self.master.kill().await;
        std::fs::remove_dir_all(self.dir.path().join("master")).unwrap();
        self.restart_master().await;
    }

    /// Its mount lives on, open files included. Drop its old client first, which keeps the cache locked.
    pub async fn restart_node(&mut self, node: usize) -> Client {
        let host = &mut self.nodes[node];
        host.process.kill().await;
        host.process = Process::new();
        let (journal, kernel) = (host.journal.try_clone().unwrap(), host.kernel.clone());
        let started = start_node(self.dir.path().to_owned(), format!("node{node}"), journal, kernel.clone());
        let mount = host.process.handle.spawn(started).await.unwrap();
        Client { mount, kernel, requests: host.requests.clone(), runtime: host.process.handle.clone() }
    }

    /// Its mount ends, and it gets a new one.
    pub async fn reboot_node(&mut self, node: usize) -> Client {
        self.nodes[node].journal = tempfile::tempfile().unwrap();
        self.nodes[node].kernel = Arc::new(TestKernel::new(self.nodes[node].kernel.caches));
        self.restart_node(node).await
    }

    pub fn plug(&self, node: usize, plugged: bool) {
        self.nodes[node].cable.send_replace(plugged);
    }

    pub async fn crash(&mut self, node: usize) {
        self.nodes[node].process.kill().await;
    }

    /// While it lasts, every call to the source fails.
    pub fn outage(&self, on: bool) {
        let away = self.source.with_extension("away");
        if on != away.exists() {
            let (from, to) = if on { (&self.source, &away) } else { (&away, &self.source) };
            std::fs::rename(from, to).unwrap();
        }
    }

    /// Ends every process before the folders go.
    pub async fn stop(mut self) {
        for node in 0..self.nodes.len() {
            self.crash(node).await;
        }
        self.master.kill().await;
    }

    /// The master's counts of the calls that applications cause.
    pub async fn calls(&self) -> BTreeMap<String, u64> {
        let status = self.masters.admin(DEADLINE, |mut admin| async move { admin.status(pb::StatusRequest {}).await });
        let mut calls = status.await.unwrap().calls;
        calls.retain(|name, _| ["Lookup", "GetInode", "List", "Mutate", "Acquire"].contains(&name.as_str()));
        assert!(!calls.is_empty());
        calls
    }

    /// Every file in the source, by path.
    pub fn objects(&self) -> BTreeMap<String, Vec<u8>> {
        fn walk(dir: &Path, prefix: &str, found: &mut BTreeMap<String, Vec<u8>>) {
            for entry in std::fs::read_dir(dir).unwrap().map(Result::unwrap) {
                let path = format!("{prefix}{}", entry.file_name().to_str().unwrap());
                if entry.path().is_dir() {
                    walk(&entry.path(), &format!("{path}/"), found);
                } else {
                    found.insert(path, std::fs::read(entry.path()).unwrap());
                }
            }
        }
        let mut found = BTreeMap::new();
        walk(&self.source, "", &mut found);
        found
    }
}

async fn start_node(dir: PathBuf, name: String, journal: File, kernel: Arc<TestKernel>) -> Arc<Mount> {
    let listener = Listener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.tcp_address().unwrap().to_string();
    let config = Config {
        masters: vec![format!("unix:{}/{name}.sock", dir.display())],
        network: Network::default(),
        tiers: vec![format!("ssd:{}/{name}:1Gi", dir.display()).parse().unwrap()],
        streaming_threshold: 1 << 20,
        handover: Some(PathBuf::new()),
        peers: Some((listener, address)),
        host: name,
        grace_period: DEADLINE,
        ready: Arc::default(),
    };
    let node = CacheNode::open(&config).await.unwrap();
    let journal = Inheritance::read(journal, Some(&node.locks)).unwrap();
    let working = node.clone();
    tokio::spawn(async move { working.work(&config.network, config.peers.map(|peers| peers.0)).await.unwrap() });
    let volume = node.volume(VOLUME).await.unwrap();
    let mount = Mount::start(volume, node.locks.clone(), kernel, journal, false).await.unwrap();
    node.abandon_lost_writers().await;
    mount
}

async fn relay(listener: UnixListener, master: PathBuf, plugged: watch::Receiver<bool>) {
    let mut connections = JoinSet::new();
    while let Ok((mut near, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        let (master, mut plugged) = (master.clone(), plugged.clone());
        connections.spawn(async move {
            let mut far = UnixStream::connect(master).await.ok()?;
            tokio::select! {
                biased;
                _ = plugged.wait_for(|plugged| !plugged) => None,
                result = tokio::io::copy_bidirectional(&mut near, &mut far) => result.ok(),
            }
        });
    }
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    let poll = async {
        while !holds().await {
            sleep(Duration::from_millis(20)).await;
        }
    };
    timeout(DEADLINE, poll).await.unwrap_or_else(|_| panic!("gave up waiting until {what}"));
}
