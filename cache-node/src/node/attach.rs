//! Takes up the mounts that a holder offers.

use std::{
    collections::HashMap,
    fs::File,
    sync::{Arc, Weak},
    time::Duration,
};

use futures::future::join_all;
use larder_fuse::{
    handles::Inheritance,
    invalidation::Backlog,
    mount::Mount,
    server::{Device, Session},
};
use larder_protocol::{
    Result,
    handover::{Connection, Notifier, Server, new_journal},
};
use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    sync::watch,
    task::spawn_blocking,
    time::{Instant, sleep_until, timeout},
};

use super::CacheNode;

/// How long a starting node waits for a holder, whose mounts may have locks to claim.
const HOLDER_WAIT: Duration = Duration::from_secs(2);
/// A holder offers all its mounts at once.
const OFFER_GAP: Duration = Duration::from_millis(20);
/// A holder offers a mount that was refused again well within this time, unless it has given up.
const LAST_OFFER: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Default)]
struct Progress {
    offered: usize,
    synced: bool,
    /// The session is being opened, so locks can be claimed no longer.
    locks_claimed: bool,
    /// Offers in hand.
    attaching: usize,
    last_refusal: Option<Instant>,
}

/// Returns once a holder has said that it has no other mounts, and offers none that was refused any more.
async fn complete(mut progress: watch::Receiver<Progress>) {
    while let Ok(refusal) = progress.wait_for(|it| it.synced && it.attaching == 0).await.map(|it| it.last_refusal)
        && let Some(at) = refusal.filter(|at| at.elapsed() < LAST_OFFER)
    {
        sleep_until(at + LAST_OFFER).await;
    }
}

pub struct Attachments {
    node: Arc<CacheNode>,
    runtime: Handle,
    served: Arc<Mutex<HashMap<u64, Arc<Connection>>>>,
    sessions: Mutex<Vec<Weak<Session>>>,
    progress: watch::Sender<Progress>,
    notifier: Arc<Notifier>,
}

impl Attachments {
    pub fn new(node: Arc<CacheNode>) -> Arc<Self> {
        let (served, sessions, progress, notifier) = Default::default();
        Arc::new(Self { node, runtime: Handle::current(), served, sessions, progress, notifier })
    }

    /// Returns once the handle journals of waiting mounts have been read.
    pub async fn await_offers(&self) {
        let mut progress = self.progress.subscribe();
        loop {
            let Progress { offered, synced, .. } = *progress.borrow_and_update();
            if synced || timeout(if offered == 0 { HOLDER_WAIT } else { OFFER_GAP }, progress.changed()).await.is_err()
            {
                break;
            }
        }
        self.progress.send_modify(|progress| progress.locks_claimed = true);
    }

    /// Returns once those mounts are served.
    pub async fn serving(&self) {
        let _ = self.progress.subscribe().wait_for(|progress| progress.synced || progress.offered == 0).await;
    }

    /// Returns once every mount that has outlived the last process is served or given up.
    pub async fn complete(&self) {
        complete(self.progress.subscribe()).await;
    }

    /// Stops taking requests, and finishes those in hand.
    pub async fn stop(&self) {
        let sessions: Vec<_> = self.sessions.lock().iter().filter_map(Weak::upgrade).collect();
        join_all(sessions.into_iter().map(|session| spawn_blocking(move || session.stop()))).await;
    }

    pub fn any_alive(&self) -> bool {
        !self.connections().is_empty()
    }

    fn serve(&self, connection: &Arc<Connection>, journal: &Arc<File>) -> Result<()> {
        let id = connection.id();
        if self.served.lock().contains_key(&id) {
            return Ok(());
        }
        let state = connection.state.try_clone()?.into();
        let inheritance = {
            // The borrow keeps `await_offers` from ending halfway through.
            let progress = self.progress.borrow();
            Inheritance::read(state, (!progress.locks_claimed).then_some(&*self.node.locks))?
        };
        let (device, resumed) = (Arc::new(Device::new(connection.clone(), self.notifier.clone())), inheritance.resumed);
        let backlog = Arc::new(Backlog::new(connection.volume.clone(), device.clone()));
        self.node.starting.lock().push(Arc::downgrade(&backlog));
        self.progress.send_modify(|progress| progress.offered += 1);
        let mount = self.runtime.block_on(async {
            let volume = self.node.volume(&connection.volume).await?;
            if !resumed && volume.spec().skip_open {
                connection.skip_open()?;
            }
            let locks = self.node.locks.clone();
            let mount = Mount::start(volume, locks, device.clone(), inheritance, connection.skips_open()).await?;
            mount.invalidator.catch_up(&backlog).await;
            Result::<_>::Ok(mount)
        })?;
        drop(backlog);
        self.node.fence_lost_locks();

        self.served.lock().insert(id, connection.clone());
        let (served, closing, runtime) = (self.served.clone(), mount.clone(), self.runtime.clone());
        let ended = move || {
            served.lock().remove(&id);
            runtime.spawn(async move { closing.close().await });
        };
        let session = Session::start(device, mount, journal.clone(), resumed, self.runtime.clone(), ended)
            .inspect_err(|_| drop(self.served.lock().remove(&id)))?;
        let mut sessions = self.sessions.lock();
        sessions.retain(|session| session.strong_count() > 0);
        sessions.push(Arc::downgrade(&session));
        Ok(())
    }
}

impl Server for Attachments {
    fn attach(&self, connection: &Arc<Connection>) -> Result<()> {
        self.attach_with_journal(connection, &new_journal()?)
    }

    fn attach_with_journal(&self, connection: &Arc<Connection>, journal: &Arc<File>) -> Result<()> {
        self.progress.send_if_modified(|progress| {
            progress.attaching += 1;
            false
        });
        let outcome = self.serve(connection, journal);
        self.progress.send_modify(|progress| {
            progress.attaching -= 1;
            progress.last_refusal = outcome.is_err().then(Instant::now).or(progress.last_refusal);
        });
        outcome
    }

    fn connections(&self) -> Vec<Arc<Connection>> {
        self.served.lock().values().filter(|connection| connection.is_alive()).cloned().collect()
    }

    fn synced(&self) {
        self.progress.send_modify(|progress| progress.synced = true);
    }

    fn notifier(&self) -> Option<&Notifier> {
        Some(&self.notifier)
    }

    fn grace_period(&self) -> Duration {
        self.node.session.grace
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_mount_that_was_refused_is_waited_for_while_it_is_offered() {
        let progress =
            watch::Sender::new(Progress { synced: true, last_refusal: Some(Instant::now()), ..Progress::default() });
        let mut complete = Box::pin(complete(progress.subscribe()));
        assert!(timeout(LAST_OFFER / 2, &mut complete).await.is_err());
        progress.send_modify(|progress| progress.attaching = 1);
        assert!(timeout(10 * LAST_OFFER, &mut complete).await.is_err());
        progress.send_modify(|progress| progress.attaching = 0);
        timeout(LAST_OFFER, complete).await.unwrap();
    }
}
