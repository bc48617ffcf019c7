//! Does the steps on real nodes, and compares each answer with the model's.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    panic::AssertUnwindSafe,
    pin::pin,
    time::Duration,
};

use futures::FutureExt;
use larder_e2e::{DEADLINE, pattern};
use larder_protocol::{
    Error, Result,
    policy::{TtlAction, VolumeSpec, WriteMode},
    units::Span,
};
use tokio::time::{sleep, timeout};

use super::{
    history::History,
    steps::{NODES, Op, Place, Step},
    tree::Tree,
};
use crate::{client::Client, rig::Rig};

pub const POLICIES: usize = 6;
/// Those under which expiry changes nothing that a user sees.
const POLICY: [(WriteMode, Option<TtlAction>); POLICIES] = [
    (WriteMode::AsyncThrough, None),
    (WriteMode::AsyncThrough, Some(TtlAction::Evict)),
    (WriteMode::Cache, None),
    (WriteMode::Cache, Some(TtlAction::Flush)),
    (WriteMode::CacheThrough, Some(TtlAction::Delete)),
    (WriteMode::Through, None),
];
/// Operations between looks at the source.
const CHECK_EVERY: u64 = 20;
/// One write in so many.
const FLUSHED_WHILE_OPEN: u64 = 32;
const TTL: Duration = Duration::from_millis(300);

#[derive(Default)]
pub struct Tally {
    pub operations: u64,
    pub faults: u64,
    /// Operations that an outage made fail.
    pub refused: u64,
}

pub struct Failure {
    pub step: usize,
    pub message: String,
}

type Verdict = std::result::Result<(), String>;

struct World {
    rig: Rig,
    clients: BTreeMap<usize, Client>,
    tree: Tree,
    history: History,
    outage: bool,
    tally: Tally,
}

pub async fn run(seed: u64, steps: Vec<Step>) -> std::result::Result<Tally, Failure> {
    let (write_mode, ttl_action) = POLICY[seed as usize % POLICIES];
    let spec = VolumeSpec { write_mode, ttl_action, ttl: Span(TTL), ..VolumeSpec::default() };
    let (rig, clients) = Rig::with_kernels::<NODES>(Duration::from_secs(12), spec, true).await;
    let (tree, clients) = (Tree::first(), clients.into_iter().enumerate().collect());
    for (path, bytes) in &tree.0 {
        let path = rig.source.join(path);
        bytes.as_ref().map_or_else(|| fs::create_dir(&path), |bytes| fs::write(&path, bytes)).unwrap();
    }
    let history = History::new(&tree, write_mode == WriteMode::AsyncThrough);
    let mut world = World { rig, clients, tree, history, outage: false, tally: Tally::default() };
    for (index, step) in steps.into_iter().chain([Step::Flush(0)]).enumerate() {
        let verdict = match timeout(DEADLINE, AssertUnwindSafe(world.step(&step)).catch_unwind()).await {
            Ok(verdict) => verdict.unwrap_or(Err("it panicked".into())),
            Err(_) => Err("it hung".into()),
        };
        if let Err(why) = verdict {
            world.rig.stop().await;
            return Err(Failure { step: index, message: format!("{step:?}: {why}") });
        }
    }
    world.rig.stop().await;
    Ok(world.tally)
}

impl World {
    async fn step(&mut self, step: &Step) -> Verdict {
        match *step {
            Step::Call(node, ref op) => {
                self.call(node, op).await?;
                if !matches!(op, Op::Read(_) | Op::Size(_) | Op::List(_) | Op::Evict(_)) {
                    self.history.note(&self.tree);
                }
                if self.tally.operations.is_multiple_of(CHECK_EVERY) && !self.outage {
                    self.history.check(&self.rig.source)?;
                }
            }
            Step::RestartNode(node) => self.restart(node).await,
            Step::RestartMaster => {
                self.tally.faults += 1;
                self.rig.restart_master().await;
            }
            Step::Outage(on) => self.set_outage(on),
            Step::Flush(node) => {
                self.set_outage(false);
                self.flush(node).await?;
                self.history.note_flushed();
                let (found, wanted) = (self.rig.objects(), self.tree.files());
                if let Some(path) = found.keys().chain(wanted.keys()).find(|path| found.get(*path) != wanted.get(*path))
                {
                    let [found, wanted] = [&found, &wanted].map(|files| files.get(path).map(Vec::len));
                    return Err(format!("the source has other bytes at {path}: {found:?} of them, for {wanted:?}"));
                }
            }
        }
        Ok(())
    }

    /// Looks at the source all the while.
    async fn flush(&self, node: usize) -> Verdict {
        let mut flush = pin!(self.on(node, |client| async move { client.flush().await }));
        loop {
            tokio::select! {
                () = &mut flush => return self.history.check(&self.rig.source),
                () = sleep(Duration::from_millis(2)) => self.history.check(&self.rig.source)?,
            }
        }
    }

    fn set_outage(&mut self, on: bool) {
        self.tally.faults += u64::from(on);
        self.outage = on;
        self.rig.outage(on);
    }

    async fn restart(&mut self, node: usize) {
        self.tally.faults += 1;
        self.clients.remove(&node);
        self.clients.insert(node, self.rig.restart_node(node).await);
    }

    async fn on<F>(&self, node: usize, work: impl FnOnce(Client) -> F) -> F::Output
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        let client = &self.clients[&node];
        client.runtime.spawn(work(client.clone())).await.unwrap()
    }

    async fn call(&mut self, node: usize, op: &Op) -> Verdict {
        self.tally.operations += 1;
        let before = self.outage.then(|| self.tree.clone());
        let (wanted, found) = (self.tree.apply(op), self.perform(node, op.clone()).await);
        match (found, before) {
            (Ok(found), _) if wanted.as_ref() == Ok(&found) => Ok(()),
            (Err(error), _) if wanted == Err(error.errno) => Ok(()),
            (Err(error), Some(before)) if error.errno == libc::EIO => self.check_refused(node, op, before).await,
            (found, _) => Err(format!("got {:?}, and wanted {:?}", found.map(brief), wanted.map(brief))),
        }
    }

    /// An operation that failed for want of the source has had all of its effect or none. A write may have got as far
    /// as its open.
    async fn check_refused(&mut self, node: usize, op: &Op, before: Tree) -> Verdict {
        self.tally.refused += 1;
        self.set_outage(false);
        let found = self.on(node, read_tree).await.map_err(|error| format!("after the outage: {error}"))?;
        let (mut opened, mut open) = (before.clone(), op.clone());
        if let Op::Write { length, .. } = &mut open {
            *length = 0;
            let _ = opened.apply(&open);
        }
        let allowed = [&before, &opened, &self.tree].contains(&&found);
        self.tree = found;
        if allowed {
            return Ok(());
        }
        let paths = before.0.keys().chain(self.tree.0.keys());
        let changed = BTreeSet::from_iter(paths.filter(|path| before.0.get(*path) != self.tree.0.get(*path)));
        Err(format!("it failed in an outage, and left neither the old state nor the new; it changed {changed:?}"))
    }

    async fn perform(&mut self, node: usize, op: Op) -> Result<Vec<u8>> {
        let Op::Write { path, place, seed, length, killed } = op else {
            return self.on(node, |client| perform(client, op)).await;
        };
        let (flags, offset) = match place {
            Place::Instead => (libc::O_TRUNC, Some(0)),
            Place::End => (libc::O_APPEND, None),
            Place::At(offset) => (0, Some(offset as u64)),
        };
        let write = async move |client: Client| -> Result<_> {
            let handle = client.open(&path, libc::O_WRONLY | libc::O_CREAT | flags).await?;
            // The kernel passes on no empty write.
            Ok((
                handle,
                if length == 0 { Ok(()) } else { client.write_at(handle, offset, &pattern(seed, length)).await },
            ))
        };
        let (handle, written) = self.on(node, |client| async move { write(client).await }).await?;
        // What is still open must stay out of the source, whoever asks for it.
        if seed.is_multiple_of(FLUSHED_WHILE_OPEN) && !self.outage {
            self.flush(seed as usize % NODES).await.map_err(Error::invalid)?;
        }
        if killed {
            self.restart(node).await;
        }
        let closed = self.on(node, |client| async move { client.close(handle).await }).await;
        written.and(closed).map(|()| Vec::new())
    }
}

async fn perform(client: Client, op: Op) -> Result<Vec<u8>> {
    match op {
        Op::Read(path) => return client.read(&path).await,
        Op::Size(path) => return Ok(client.stat(&path).await?.size.to_string().into()),
        Op::List(path) => return Ok(client.list(&path).await?.join(" ").into()),
        Op::Write { .. } => unreachable!("it may span two processes"),
        Op::Truncate(path, size) => client.truncate(&path, size as u64).await?,
        Op::Evict(path) => {
            let content = client.stat(&path).await?.inode.content.clone().unwrap();
            client.mount.volume.data.evict(content.content_id()).await;
        }
        Op::Mkdir(path) => client.mkdir(&path).await?,
        Op::Unlink(path) => client.remove(&path, false).await?,
        Op::Rmdir(path) => client.remove(&path, true).await?,
        Op::Rename(from, to) => client.rename(&from, &to).await?,
    }
    Ok(Vec::new())
}

async fn read_tree(client: Client) -> Result<Tree> {
    let (mut tree, mut directories) = (Tree::default(), vec![String::new()]);
    while let Some(directory) = directories.pop() {
        for name in client.list(&directory).await? {
            let path = format!("{directory}{name}");
            let bytes = if name.starts_with('d') { None } else { Some(client.read(&path).await?) };
            directories.extend(bytes.is_none().then(|| format!("{path}/")));
            tree.0.insert(path, bytes);
        }
    }
    Ok(tree)
}

fn brief(bytes: Vec<u8>) -> String {
    format!("{} bytes: {}", bytes.len(), bytes[..bytes.len().min(40)].escape_ascii())
}
