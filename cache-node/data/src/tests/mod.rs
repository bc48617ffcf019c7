//! Real stores, a real directory as the source, and real peers on Unix sockets. Only the master is a stand-in.

mod caching;
mod checksums;
mod faults;
mod model;
mod peers;
mod reading;
mod writing;

use std::{
    collections::HashMap,
    fs,
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use futures::{FutureExt, TryStreamExt, future::BoxFuture};
use larder_protocol::{
    Ino, Result,
    net::{Listener, Network},
    pb::{self, Content, ContentId, Fate as ContentStatus},
    policy::{Medium, SourceSpec, Tier},
    units::Size,
};
use larder_source::Source;
use larder_store::{BLOCK, Settings};
use parking_lot::Mutex;
use rand::{Rng, SeedableRng, rngs::SmallRng};
use tempfile::TempDir;
use tokio_util::sync::CancellationToken;

use super::{Data, Draft, FileRef, Label, Origin, Origins, Placement};
use crate::counters::Counters;

const MIB: u64 = 1 << 20;
const VOLUME: &str = "volume";

/// Bytes that are a function of `seed`, and differ from block to block.
fn pattern(seed: u64, len: u64) -> Vec<u8> {
    let mut unit = vec![0; len.min(4099) as usize];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut unit);
    let mut bytes = unit.repeat(len.div_ceil(4099) as usize);
    bytes.truncate(len as usize);
    bytes
}

fn label() -> Label {
    Label { cluster: "cluster".into(), volume: VOLUME.into(), ino: 7, path: "dir/file".into() }
}

fn empty() -> Content {
    Content { id: Some(ContentId::random()), dirty: true, ..Content::default() }
}

async fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let wait = async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait).await.unwrap_or_else(|_| panic!("never happened: {what}"));
}

fn files_under(dir: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(dir).into_iter().flatten().map(|item| item.unwrap().path());
    paths.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect()
}

fn flip(path: &Path, offset: u64) {
    let file = fs::OpenOptions::new().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, offset).unwrap();
    file.write_all_at(&[!byte[0]], offset).unwrap();
}

/// The source, and what a master would know.
struct World {
    dir: TempDir,
    source: Source,
    down: Mutex<bool>,
    contents: Mutex<HashMap<ContentId, Content>>,
}

impl World {
    fn new() -> Arc<Self> {
        let dir = tempfile::tempdir().unwrap();
        fs::create_dir(dir.path().join("source")).unwrap();
        let spec = SourceSpec { url: format!("file://{}/source", dir.path().display()), ..SourceSpec::default() };
        let source = Source::new(&spec, &pb::Credentials::default()).unwrap();
        Arc::new(Self { dir, source, down: Mutex::default(), contents: Mutex::default() })
    }

    fn object_path(&self, content: &Content) -> PathBuf {
        self.dir.path().join("source").join(&content.object.as_ref().unwrap().key)
    }

    /// Puts a version in the source, under a key of its own.
    async fn store(&self, id: ContentId, bytes: &[u8]) -> Content {
        let key = ContentId::random().to_string();
        fs::write(self.dir.path().join("source").join(&key), bytes).unwrap();
        let object = self.source.stat(&key).await.unwrap();
        self.know(Content { id: Some(id), size: bytes.len() as u64, object, ..Content::default() })
    }

    async fn object(&self, seed: u64, len: u64) -> (Content, Vec<u8>) {
        let bytes = pattern(seed, len);
        (self.store(ContentId::random(), &bytes).await, bytes)
    }

    fn know(&self, content: Content) -> Content {
        self.contents.lock().insert(content.content_id(), content.clone());
        content
    }

    fn tier(&self, name: &str, medium: Medium, size: u64) -> Tier {
        let path = if medium == Medium::Memory { PathBuf::new() } else { self.dir.path().join(name) };
        Tier { medium, path, size: Size(size) }
    }

    async fn node(self: &Arc<Self>, name: &str, size: u64) -> Node {
        self.node_with(vec![self.tier(name, Medium::Ssd, size)]).await
    }

    async fn node_with(self: &Arc<Self>, tiers: Vec<Tier>) -> Node {
        Node::start(self.clone(), tiers, "first boot").await
    }

    /// Nodes that know each other, each on a host of its own.
    async fn cluster(self: &Arc<Self>, count: usize, size: u64) -> Vec<Node> {
        let mut nodes = Vec::new();
        for at in 0..count {
            nodes.push(self.node(&format!("node{at}"), size).await);
        }
        connect(&nodes);
        nodes
    }
}

fn connect(nodes: &[Node]) {
    nodes.iter().for_each(|node| node.data.set_members(nodes.iter().map(Node::member).collect()));
}

struct Volume {
    world: Arc<World>,
    counters: Counters,
}

impl Origin for Volume {
    fn volume(&self) -> &str {
        VOLUME
    }

    fn counters(&self) -> &Counters {
        &self.counters
    }

    fn source(&self) -> crate::Result<Source> {
        if *self.world.down.lock() {
            return Err(larder_protocol::Error::io("the source is down").temporary().into());
        }
        Ok(self.world.source.clone())
    }

    fn locate(&self, _: Ino, id: ContentId) -> BoxFuture<'_, crate::Result<Option<Content>>> {
        async move { Ok(self.world.contents.lock().get(&id).cloned()) }.boxed()
    }
}

impl Origins for Arc<Volume> {
    fn origin(&self, _: &str) -> BoxFuture<'_, crate::Result<Arc<dyn Origin>>> {
        async { Ok(self.clone() as _) }.boxed()
    }
}

impl Data {
    fn backing(&self, id: ContentId, ino: Ino) -> Option<crate::Backing> {
        self.store.backing(id, ino)
    }

    /// Checks every file now, at full speed. Damaged clean files are dropped, and dirty ones repaired from a replica.
    async fn scrub(self: &Arc<Self>) {
        let mut scrub = self.store.begin_scrub();
        while let Some((rest, _)) = self.scrub_next(scrub).await {
            scrub = rest;
        }
    }
}

struct Node {
    data: Arc<Data>,
    volume: Arc<Volume>,
    tiers: Vec<Tier>,
    boot: &'static str,
    serving: CancellationToken,
}

impl Node {
    async fn start(world: Arc<World>, tiers: Vec<Tier>, boot: &'static str) -> Self {
        let settings = Settings { boot: Some(boot.into()), ..Settings::EAGER };
        let data = Data::open_with(tiers.clone(), MIB, Network::default(), settings).await.unwrap();
        // However busy the machine is, a home is not given up on.
        *data.peers.home_silence.lock() = Duration::from_secs(60);
        let volume = Arc::new(Volume { world, counters: Counters::default() });
        let node = Self { data, volume, tiers, boot, serving: CancellationToken::new() };
        let listener = Listener::bind(&node.member().address).await.unwrap();
        let (routes, stop) = (node.data.peer_routes(Arc::new(node.volume.clone())), node.serving.clone());
        tokio::spawn(async move { Network::default().serve(listener, routes, stop).await });
        node
    }

    /// Ends it as `kill -9` would, but for drafts: see [`kill`].
    async fn stop(self) -> (Arc<World>, Vec<Tier>) {
        let Self { data, volume, tiers, serving, .. } = self;
        serving.cancel();
        let store = Arc::downgrade(&data.store);
        drop(data);
        eventually("the store is closed", || store.strong_count() == 0).await;
        (volume.world.clone(), tiers)
    }

    async fn restart(self) -> Self {
        let boot = self.boot;
        let (world, tiers) = self.stop().await;
        Self::start(world, tiers, boot).await
    }

    fn dir(&self) -> PathBuf {
        self.tiers.iter().find(|tier| tier.medium != Medium::Memory).unwrap().path.clone()
    }

    fn member(&self) -> pb::Member {
        let (id, address) = (self.data.node_id().to_owned(), format!("unix:{}.sock", self.dir().display()));
        pb::Member { host: id.clone(), id, address, ..pb::Member::default() }
    }

    fn counters(&self) -> &Counters {
        &self.volume.counters
    }

    fn downloaded(&self) -> u64 {
        self.counters().backend_load.volume.get()
    }

    fn data_files(&self) -> Vec<PathBuf> {
        files_under(&self.dir().join("data"))
    }

    /// What the file system says that the cache's data takes.
    fn on_disk(&self) -> u64 {
        let files = self.data_files().into_iter().chain([self.dir().join("undo")]);
        files.filter_map(|path| fs::metadata(path).ok()).map(|metadata| metadata.blocks() * 512).sum()
    }

    fn file(&self, content: &Content) -> FileRef {
        FileRef { origin: self.volume.clone(), ino: 7, content: content.clone(), placement: Placement::default() }
    }

    async fn read(&self, content: &Content) -> Result<Vec<u8>> {
        self.read_file(self.file(content)).await
    }

    /// As a FUSE thread would.
    async fn read_file(&self, file: FileRef) -> Result<Vec<u8>> {
        let (size, reader, mut bytes) = (file.content.size, self.data.reader(file), Vec::new());
        for offset in (0..size).step_by(MIB as usize) {
            bytes.extend_from_slice(&match reader.try_read(offset, MIB as u32) {
                Some(part) => part,
                None => reader.read(offset, MIB as u32).await?,
            });
        }
        Ok(bytes)
    }

    async fn stream(&self, content: &Content) -> Result<Vec<u8>> {
        Ok(self.data.stream(self.file(content)).try_collect::<Vec<_>>().await?.concat())
    }

    fn passthrough(&self, content: &Content) -> Option<Vec<u8>> {
        let backing = self.data.backing(content.content_id(), label().ino)?;
        let mut bytes = Vec::new();
        std::io::Read::read_to_end(&mut backing.open().ok()?, &mut bytes).unwrap();
        Some(bytes)
    }

    fn has_whole(&self, content: &Content) -> bool {
        self.data.residency(content.content_id()).complete
    }

    async fn edit(&self, content: &Content) -> Draft {
        self.data.edit(self.file(content), label(), content.size).await.unwrap()
    }

    /// Seals and publishes. The master goes on knowing `base`, until the test says otherwise.
    async fn publish(&self, draft: &Draft, base: &Content, copies: u32, durable: bool) -> Content {
        let sealed = draft.seal(copies, durable).await.unwrap().unwrap();
        let (object, holders) = (base.object.clone(), sealed.holders);
        let content = Content { id: Some(sealed.id), size: sealed.size, object, dirty: true, holders };
        self.volume.world.know(content.clone());
        draft.published(sealed.id).await.unwrap();
        content
    }

    async fn write_new(&self, bytes: &[u8], copies: u32) -> Content {
        let (base, bytes) = (empty(), Bytes::copy_from_slice(bytes));
        let draft = self.edit(&base).await;
        draft.write(0, bytes).await.unwrap();
        self.publish(&draft, &base, copies, false).await
    }

    async fn upload(&self, content: &Content) -> Content {
        let clean = self.volume.world.store(content.content_id(), &self.stream(content).await.unwrap()).await;
        self.data.set_status(content.content_id(), ContentStatus::Clean).await;
        clean
    }
}

fn kill(draft: Draft) {
    draft.kill();
}

/// `assert_eq!` would print megabytes.
#[track_caller]
fn assert_same(actual: &[u8], expected: &[u8]) {
    if actual != expected {
        let at = actual.iter().zip(expected).position(|(a, b)| a != b);
        panic!("{} bytes for {}, differing at {at:?} (a block has {BLOCK})", actual.len(), expected.len());
    }
}

/// What a failure is to an application, or to another node.
fn errno(error: impl Into<larder_protocol::Error>) -> i32 {
    error.into().errno
}
