//! Fetches the other small files of a directory that is being read through. For those, latency is all the cost.

mod plan;
mod plans;
#[cfg(test)]
mod tests;

use std::{
    collections::HashSet,
    sync::{Arc, Weak},
    time::Instant,
};

use larder_protocol::{Ino, pb::Inode, policy::AutoLoad};
use parking_lot::Mutex;
use plans::{IDLE, Plans};
use tokio::{sync::mpsc, task::JoinSet, time::timeout};

use super::Volume;

/// Larger files get a read-ahead of their own.
const SMALL: u64 = 4 << 20;
const PARALLEL: usize = 32;
/// Files tracked per volume: some tens of MiB.
const CAPACITY: usize = 500_000;

pub struct DirPrefetch {
    opened: mpsc::Sender<Arc<Inode>>,
    /// Guessed and not yet opened.
    guessed: Mutex<HashSet<Ino>>,
}

fn is_small(inode: &Inode) -> bool {
    inode.is_file() && (1..=SMALL).contains(&inode.size())
}

impl DirPrefetch {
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
    let (mut plans, mut fetches) = (Plans::default(), JoinSet::new());
    loop {
        let opened = tokio::select! {
            biased;
            opened = timeout(IDLE, news.recv()) => opened.map(|opened| opened.map(Some)),
            Some(_) = fetches.join_next() => Ok(Some(None)),
        };
        let Some(volume) = volume.upgrade() else { return };
        match opened {
            Err(_idle) => (plans, *volume.dir_prefetch.guessed.lock()) = Default::default(),
            Ok(None) => return,
            Ok(Some(Some(inode))) if volume.spec().auto_load == AutoLoad::Adaptive && volume.policy.has_source() => {
                // It may have been guessed while this news waited.
                volume.dir_prefetch.guessed.lock().remove(&inode.ino);
                plans.read(inode.parent, inode.ino, inode.size(), Instant::now());
                list_more(&volume, inode.parent, &mut plans).await;
                for ino in plans.trim(CAPACITY, Instant::now()) {
                    volume.dir_prefetch.guessed.lock().remove(&ino);
                }
            }
            _ => {}
        }
        while fetches.try_join_next().is_some() {}
        while fetches.len() < PARALLEL
            && let Some(ino) = plans.guess()
        {
            volume.dir_prefetch.guessed.lock().insert(ino);
            fetches.spawn(fetch(volume.clone(), ino));
        }
    }
}

async fn list_more(volume: &Volume, parent: Ino, plans: &mut Plans) {
    while let Some(after) = plans.wants_page(parent) {
        let page = volume.names.list(parent, after).await.map(|page| page.value).unwrap_or_default();
        let small = page.iter().map(|entry| &entry.inode).filter(|inode| is_small(inode));
        plans.list(parent, small.map(|inode| (inode.ino, inode.size())), page.last().map(|last| last.cookie));
    }
}

async fn fetch(volume: Arc<Volume>, ino: Ino) {
    let Ok(inode) = volume.names.inode(ino).await else { return };
    let file = volume.file_ref(&inode.value, volume.policy.placement(&inode.value).await);
    if file.placement.cache == larder_data::CacheUse::Keep
        && let Err(error) = volume.data.prefetch(file).await
    {
        tracing::debug!(ino, %error, "a guess could not be fetched");
    }
}
