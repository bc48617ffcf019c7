//! A master, and nodes whose cable to it can be pulled.

use std::{
    collections::BTreeMap,
    fs::File,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use larder_cache_node::{
    Config, Node,
    fs::{Inheritance, Kernel, Mount, NodeId},
};
use larder_e2e::DEADLINE;
use larder_protocol::{
    client::Masters,
    net::{Listener, Network},
    pb,
    policy::{SourceSpec, VolumeSpec},
};
use tempfile::TempDir;
use tokio::{
    net::{UnixListener, UnixStream},
    sync::watch,
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use crate::client::Client;

const VOLUME: &str = "volume";

/// A kernel that caches nothing, so that every call reaches the node.
struct Forgetful;

impl Kernel for Forgetful {
    fn expire_attributes(&self, _: NodeId) -> bool {
        true
    }
    fn drop_pages(&self, _: NodeId, _: std::ops::Range<u64>) {}
    fn drop_name(&self, _: NodeId, _: &str) {}
    fn is_mapped(&self, _: u64) -> bool {
        false
    }
    fn may_map(&self, _: u32, _: u64) -> bool {
        false
    }
    fn can_pass_through(&self) -> bool {
        false
    }
    fn register(&self, _: &File) -> Option<u32> {
        None
    }
    fn unregister(&self, _: u32) {}
}

pub struct Rig {
    pub source: PathBuf,
    masters: Masters,
    cables: Vec<watch::Sender<bool>>,
    nodes: Vec<CancellationToken>,
    tasks: JoinSet<()>,
    dir: TempDir,
}

impl Rig {
    pub async fn start(lease: Duration, settings: VolumeSpec) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let (source, address) = (dir.path().join("source"), format!("unix:{}/master.sock", dir.path().display()));
        std::fs::create_dir(&source).unwrap();
        let config = larder_master::Config::single(dir.path().join("master"), address.clone());
        let listener = Listener::bind(&address).await.unwrap();
        let mut tasks = JoinSet::new();
        let master = larder_master::run(larder_master::Config { lease, ..config }, listener, CancellationToken::new());
        tasks.spawn(async { master.await.unwrap() });

        let url = format!("file://{}", source.display());
        let spec = VolumeSpec { source: Some(SourceSpec { url, ..SourceSpec::default() }), ..settings };
        let request = &pb::PutVolumeRequest { volume: VOLUME.into(), spec: spec.to_json(), credentials: None };
        let masters = Masters::new(Network::default(), &[address]).unwrap();
        masters.admin(DEADLINE, |mut admin| async move { admin.put_volume(request.clone()).await }).await.unwrap();
        Self { source, masters, cables: Vec::new(), nodes: Vec::new(), tasks, dir }
    }

    pub async fn with_nodes<const N: usize>(lease: Duration, settings: VolumeSpec) -> (Self, [Client; N]) {
        let mut rig = Self::start(lease, settings).await;
        let mut clients = Vec::new();
        for _ in 0..N {
            clients.push(rig.add_node().await);
        }
        (rig, clients.try_into().ok().unwrap())
    }

    async fn add_node(&mut self) -> Client {
        let name = format!("node{}", self.nodes.len());
        let (socket, cable) = (self.dir.path().join(format!("{name}.sock")), watch::Sender::new(true));
        let master = self.dir.path().join("master.sock");
        self.tasks.spawn(relay(UnixListener::bind(&socket).unwrap(), master, cable.subscribe()));
        self.cables.push(cable);

        let listener = Listener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.tcp_address().unwrap().to_string();
        let config = Config {
            masters: vec![format!("unix:{}", socket.display())],
            network: Network::default(),
            tiers: vec![format!("ssd:{}/{name}:1Gi", self.dir.path().display()).parse().unwrap()],
            streaming_threshold: 1 << 20,
            handover: Some(PathBuf::new()),
            peers: Some((listener, address)),
            host: name,
            grace_period: DEADLINE,
            ready: Arc::default(),
        };
        let (node, crash) = (Node::open(&config).await.unwrap(), CancellationToken::new());
        self.nodes.push(crash.clone());
        let working = node.clone();
        self.tasks.spawn(async move {
            let work = working.work(&config.network, config.peers.map(|(listener, _)| listener));
            crash.run_until_cancelled(work).await.transpose().unwrap();
        });
        let ledger = Inheritance::read(tempfile::tempfile().unwrap(), Some(&node.locks)).unwrap();
        let volume = node.volume(VOLUME).await.unwrap();
        Client::new(Mount::start(volume, node.locks.clone(), Arc::new(Forgetful), ledger, false).await.unwrap())
    }

    pub fn plug(&self, node: usize, plugged: bool) {
        self.cables[node].send_replace(plugged);
    }

    pub fn crash(&self, node: usize) {
        self.nodes[node].cancel();
        self.plug(node, false);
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

async fn relay(listener: UnixListener, master: PathBuf, plugged: watch::Receiver<bool>) {
    let mut connections = JoinSet::new();
    while let Ok((mut near, _)) = listener.accept().await {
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
