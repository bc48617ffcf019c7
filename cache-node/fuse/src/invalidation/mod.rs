//! Takes names and attributes out of the kernel's caches.
//!
//! Dropping a name needs its directory's lock, which a local `create` or `rename` holds while it waits for the master,
//! which may be waiting for this very invalidation. So when the lock is not to be had, the invalidation is *pending*
//! until the name has gone: the file's attributes are expired, which takes no lock, and whoever then reaches it is told
//! ESTALE. That makes the kernel look the name up again.

mod pending;

use std::{
    collections::{HashMap, HashSet},
    pin::pin,
    sync::{Arc, Weak},
    task::Poll,
    time::Duration,
};

use larder_protocol::{Ino, pb};
use parking_lot::{Mutex, MutexGuard};
use pending::PendingInvalidations;
use tokio::time::{Instant, timeout};

use crate::{
    Error, Result,
    kernel::{Caller, Kernel, NodeId, ROOT},
};

/// The longest wait for a lock that no known call holds.
const LOCK_TIMEOUT: Duration = Duration::from_secs(1);
/// The longest wait for all the names of one change. The lease is not renewed meanwhile.
const TOTAL_TIMEOUT: Duration = Duration::from_secs(2);

/// Invalidations that arrive while a restarted process is still taking up a mount. Until it answers the kernel, expired
/// attributes are enough to stop every caller.
pub struct Backlog {
    volume: String,
    kernel: Arc<dyn Kernel>,
    links: Mutex<Vec<pb::Link>>,
}

impl Backlog {
    pub fn new(volume: String, kernel: Arc<dyn Kernel>) -> Self {
        Self { volume, kernel, links: Mutex::default() }
    }

    pub fn add(&self, invalidation: &pb::Invalidation) {
        let links = invalidation.names.iter().chain(&invalidation.inodes);
        for link in links.filter(|_| invalidation.volume == self.volume) {
            let known = self.kernel.expire_attributes(if link.parent == 0 { ROOT } else { link.ino });
            if known && link.parent != 0 && !has_new_names(invalidation, link.ino) {
                self.links.lock().push(link.clone());
            }
        }
    }
}

fn has_new_names(invalidation: &pb::Invalidation, ino: Ino) -> bool {
    invalidation.names.iter().any(|name| name.parent == ino)
}

/// A count for each inode that has one.
#[derive(Default)]
pub(crate) struct Counts(Mutex<HashMap<Ino, u32>>);

impl Counts {
    pub fn add(&self, ino: Ino) {
        *self.0.lock().entry(ino).or_default() += 1;
    }

    pub fn remove(&self, ino: Ino) {
        let mut counts = self.0.lock();
        match counts.get_mut(&ino) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(counts.remove(&ino)),
        }
    }

    pub fn has(&self, ino: Ino) -> bool {
        self.0.lock().contains_key(&ino)
    }
}

/// How much longer the names of one change may wait for their directories' locks.
struct Deadline {
    until: Instant,
    /// Directories that have been waited for in vain.
    locked: HashSet<Ino>,
}

impl Deadline {
    fn new() -> Self {
        Self { until: Instant::now() + TOTAL_TIMEOUT, locked: HashSet::new() }
    }
}

pub struct Invalidator {
    kernel: Arc<dyn Kernel>,
    root: Ino,
    pending: Arc<Mutex<PendingInvalidations>>,
    /// Directories that a call waiting for the master has locked.
    busy: Counts,
    /// Names of one directory are dropped one at a time, so that a locked directory keeps only one thread waiting.
    turns: Mutex<HashMap<Ino, Weak<tokio::sync::Mutex<()>>>>,
}

impl Invalidator {
    pub(crate) fn new(kernel: Arc<dyn Kernel>, root: Ino) -> Self {
        Self { kernel, root, pending: Arc::default(), busy: Counts::default(), turns: Mutex::default() }
    }

    pub(crate) fn node(&self, ino: Ino) -> NodeId {
        if ino == self.root { ROOT } else { ino }
    }

    pub(crate) fn pending(&self) -> MutexGuard<'_, PendingInvalidations> {
        self.pending.lock()
    }

    pub(crate) fn busy(&self, directory: Ino) -> impl Drop {
        self.busy.add(directory);
        scopeguard::guard(directory, |directory| self.busy.remove(directory))
    }

    /// The directory is busy only if `call` has to wait.
    pub(crate) async fn busy_while<T>(&self, directory: Ino, call: impl Future<Output = T>) -> T {
        let mut call = pin!(call);
        if let Poll::Ready(answer) = futures::poll!(&mut call) {
            return answer;
        }
        let _busy = self.busy(directory);
        call.await
    }

    /// Sends the caller back to look the name up again.
    pub(crate) fn refuse(&self, caller: Caller, ino: Ino) -> Error {
        self.pending().refuse(caller.pid, ino, Instant::now());
        Error::StaleName
    }

    pub(crate) fn was_refused(&self, caller: Caller, ino: Ino) -> bool {
        self.pending().is_retrying(caller.pid, ino, Instant::now())
    }

    pub(crate) fn check_name(&self, caller: Caller, node: NodeId) -> Result<()> {
        let refused = self.pending().must_refuse(caller.pid, node, Instant::now());
        if refused { Err(self.refuse(caller, node)) } else { Ok(()) }
    }

    /// False if the kernel does not know the file.
    pub(crate) fn expire(&self, ino: Ino) -> bool {
        self.kernel.expire_attributes(self.node(ino))
    }

    pub(crate) async fn apply(&self, invalidation: &pb::Invalidation, was_directory: impl Fn(Ino) -> bool) {
        let deadline = &mut Deadline::new();
        // The kernel caches no absent names.
        for link in invalidation.names.iter().filter(|link| link.ino != 0) {
            self.drop_name(link.parent, &link.name, Some(link.ino), deadline).await;
        }
        for link in &invalidation.inodes {
            let known = self.expire(link.ino);
            let is_directory = has_new_names(invalidation, link.ino) || was_directory(link.ino);
            // A reader may tie this node to the old version, so the name must be able to lead to an alias. And a node
            // that the kernel does not know may be in an answer that it has yet to read.
            if link.parent != 0 && !(known && is_directory) {
                self.drop_name(link.parent, &link.name, known.then_some(link.ino), deadline).await;
            }
        }
    }

    /// For a change that was made through another mount on this node.
    pub(crate) async fn apply_local(&self, reply: &pb::MutateReply) {
        let deadline = &mut Deadline::new();
        for name in &reply.names {
            self.drop_name(name.parent, &name.name, None, deadline).await;
        }
        reply.inodes.iter().for_each(|inode| _ = self.expire(inode.ino));
    }

    /// Call before the first request is served.
    pub async fn catch_up(&self, backlog: &Backlog) {
        let links = std::mem::take(&mut *backlog.links.lock());
        for link in links {
            // A request that the last process left unanswered may hold the lock.
            let _busy = self.busy(link.parent);
            self.drop_name(link.parent, &link.name, Some(link.ino), &mut Deadline::new()).await;
        }
    }

    /// Call before answering a rename. The kernel moves the entry that it has, and a stale one would escape its drop.
    pub(crate) async fn follow_rename(&self, from: (Ino, &str), to: (Ino, &str)) {
        let stale = self.pending().behind(from);
        for ino in stale {
            self.drop_name(to.0, to.1, Some(ino), &mut Deadline::new()).await;
        }
    }

    /// If that has to wait, it goes on in the background, and meanwhile the invalidation of `leads_to` is pending.
    async fn drop_name(&self, parent: Ino, name: &str, leads_to: Option<Ino>, deadline: &mut Deadline) {
        let (kernel, node, owned) = (self.kernel.clone(), self.node(parent), name.to_owned());
        let turn = {
            let mut turns = self.turns.lock();
            turns.retain(|_, turn| turn.strong_count() > 0);
            let turn = turns.get(&parent).and_then(Weak::upgrade).unwrap_or_default();
            turns.insert(parent, Arc::downgrade(&turn));
            turn
        };
        let mut dropped = tokio::spawn(async move {
            let _turn = turn.lock().await;
            tokio::task::spawn_blocking(move || kernel.drop_name(node, &owned)).await
        });
        let wait = if deadline.locked.contains(&parent) { Duration::ZERO } else { LOCK_TIMEOUT };
        let until = deadline.until.min(Instant::now() + wait);
        while Instant::now() < until && !self.busy.has(parent) {
            if timeout(Duration::from_millis(1), &mut dropped).await.is_ok() {
                return;
            }
        }
        deadline.locked.insert(parent);
        let Some(ino) = leads_to else { return };
        let (stale, pending) = ((parent, name.to_owned()), self.pending.clone());
        pending.lock().add(ino, stale.clone());
        self.expire(ino);
        tokio::spawn(async move {
            let _ = dropped.await;
            pending.lock().remove(ino, &stale);
        });
    }
}
