//! Fetches the other small files of a directory that is being read through. For those, latency is all the cost.

mod plan;

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, Weak},
    time::Duration,
};

use larder_protocol::{Ino, pb::Inode, policy::AutoLoad};
use parking_lot::Mutex;
use plan::Plan;
use tokio::{sync::mpsc, task::JoinSet, time::timeout};

use crate::volume::Volume;

/// Larger files get a read-ahead of their own.
const SMALL: u64 = 4 << 20;
const PARALLEL: usize = 32;
/// Files tracked per volume: some tens of MiB.
const CAPACITY: usize = 500_000;
/// Plans are dropped after this long without a read.
const IDLE: Duration = Duration::from_secs(120);

pub struct Siblings {
    opened: mpsc::Sender<Arc<Inode>>,
    /// Guessed and not yet opened.
    guessed: Mutex<HashSet<Ino>>,
}

#[derive(Default)]
struct Directory {
    plan: Plan,
    /// The cookie up to which it is listed.
    after: u64,
}

fn is_small(inode: &Inode) -> bool {
    inode.is_file() && (1..=SMALL).contains(&inode.size())
}

impl Siblings {
    pub fn start(volume: Weak<Volume>) -> Self {
        let (opened, news) = mpsc::channel(1024);
        tokio::spawn(follow(volume, news));
        Self { opened, guessed: Mutex::default() }
    }

    /// Hears of each open for reading. `missed` is asked only if the answer matters.
    pub fn opened(&self, inode: &Arc<Inode>, missed: impl FnOnce() -> bool) {
        if is_small(inode) && (self.guessed.lock().remove(&inode.ino) || missed()) {
            // When the queue is full, a read earns no credit.
            let _ = self.opened.try_send(inode.clone());
        }
    }
}

async fn follow(volume: Weak<Volume>, mut news: mpsc::Receiver<Arc<Inode>>) {
    let mut directories = HashMap::<Ino, Directory>::new();
    // Those that may have guesses to make.
    let mut active = Vec::new();
    let (mut fetches, mut tracked) = (JoinSet::new(), 0);
    loop {
        let opened = tokio::select! {
            biased;
            opened = timeout(IDLE, news.recv()) => opened.map(|opened| opened.map(Some)),
            Some(_) = fetches.join_next() => Ok(Some(None)),
        };
        let Some(volume) = volume.upgrade() else { return };
        if opened.is_err() || tracked > CAPACITY {
            (directories, active, tracked) = Default::default();
            *volume.siblings.guessed.lock() = HashSet::new();
        }
        match opened {
            Ok(None) => return,
            Ok(Some(Some(inode)))
                if volume.spec().auto_load == AutoLoad::Adaptive && volume.spec().source.is_some() =>
            {
                let directory = directories.entry(inode.parent).or_default();
                let before = directory.plan.len();
                directory.plan.read(inode.ino, inode.size());
                list_more(&volume, inode.parent, directory).await;
                tracked += directory.plan.len() - before;
                active.retain(|other| *other != inode.parent);
                active.push(inode.parent);
            }
            _ => {}
        }
        while fetches.try_join_next().is_some() {}
        while fetches.len() < PARALLEL
            && let Some(parent) = active.pop()
        {
            let Some(ino) = directories.get_mut(&parent).and_then(|directory| directory.plan.guess()) else { continue };
            // Directories take turns, as their readers do.
            active.insert(0, parent);
            volume.siblings.guessed.lock().insert(ino);
            fetches.spawn(fetch(volume.clone(), ino));
        }
    }
}

async fn list_more(volume: &Volume, parent: Ino, directory: &mut Directory) {
    while directory.plan.wants_listing() {
        let page = volume.names.list(parent, directory.after).await.map(|page| page.value).unwrap_or_default();
        directory.plan.listed_all = page.is_empty();
        directory.after = page.last().map_or(directory.after, |last| last.cookie);
        for entry in page.iter().filter(|entry| is_small(&entry.inode)) {
            directory.plan.list(entry.inode.ino, entry.inode.size());
        }
    }
}

async fn fetch(volume: Arc<Volume>, ino: Ino) {
    let Ok(inode) = volume.names.inode(ino).await else { return };
    let file = volume.file_ref(&inode.value).await;
    if file.placement.cache == crate::data::CacheUse::Keep
        && let Err(error) = volume.data.prefetch(file).await
    {
        tracing::debug!(ino, %error, "a guess could not be fetched");
    }
}
