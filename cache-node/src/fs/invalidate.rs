//! Takes names and attributes out of the kernel's caches.
//!
//! Dropping a name needs its directory's lock, which a local `create` or `rename` holds while it waits for the master,
//! which may be waiting for this very invalidation. So when the lock is not to be had, the file is put in *doubt*
//! until the name has gone: its attributes are expired, which takes no lock, and whoever then reaches it is told
//! ESTALE. That makes the kernel look the name up again.

use std::{collections::HashMap, sync::Arc, time::Duration};

use larder_protocol::{Error, Ino, pb};
use tokio::time::{Instant, timeout};

use super::{Caller, Mount, NodeId};

/// The longest wait for a lock that no known call holds.
const PATIENCE: Duration = Duration::from_secs(1);
/// Long enough for the kernel's one retry after ESTALE.
const REFUSAL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Doubts {
    /// Directories that a call waiting for the master has locked.
    busy: HashMap<Ino, u32>,
    doubted: HashMap<Ino, u32>,
    refused: HashMap<(u32, Ino), Instant>,
}

fn count_down(counts: &mut HashMap<Ino, u32>, ino: Ino) {
    match counts.get_mut(&ino) {
        Some(count) if *count > 1 => *count -= 1,
        _ => drop(counts.remove(&ino)),
    }
}

pub struct Busy<'a>(&'a Mount, Ino);

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        count_down(&mut self.0.doubts.lock().busy, self.1);
    }
}

impl Mount {
    pub(super) fn busy(&self, directory: Ino) -> Busy<'_> {
        *self.doubts.lock().busy.entry(directory).or_default() += 1;
        Busy(self, directory)
    }

    pub(super) fn in_doubt(&self, node: NodeId) -> bool {
        self.doubts.lock().doubted.contains_key(&node)
    }

    /// Sends the caller back to look the name up again. The kernel does that only once, so the caller is remembered.
    pub(super) fn refuse(&self, caller: Caller, ino: Ino) -> Error {
        let mut doubts = self.doubts.lock();
        doubts.refused.retain(|_, when| when.elapsed() < REFUSAL);
        doubts.refused.insert((caller.pid, ino), Instant::now());
        Error::from_errno(libc::ESTALE)
    }

    pub(super) fn was_refused(&self, caller: Caller, ino: Ino) -> bool {
        self.doubts.lock().refused.get(&(caller.pid, ino)).is_some_and(|when| when.elapsed() < REFUSAL)
    }

    pub(super) fn admit(&self, caller: Caller, ino: Ino) {
        self.doubts.lock().refused.remove(&(caller.pid, ino));
    }

    pub fn expire(&self, ino: Ino) {
        self.kernel.expire_attributes(self.node(ino));
    }

    pub async fn invalidate(self: &Arc<Self>, invalidation: &pb::Invalidation) {
        // The kernel caches no absent names.
        for link in invalidation.names.iter().filter(|link| link.ino != 0) {
            self.drop_name(link.parent, &link.name, Some(link.ino)).await;
        }
        for link in &invalidation.inodes {
            let known = self.kernel.expire_attributes(self.node(link.ino));
            let is_directory = invalidation.names.iter().any(|name| name.parent == link.ino)
                || self.volume.names.last_seen(link.ino).is_some_and(|inode| inode.is_dir());
            let followed = self.volume.files.current(link.ino).is_some_and(|file| file.view().writers > 0);
            // A reader may tie this node to the old version, so the name must be able to lead to an alias. And a node
            // that the kernel does not know may be in an answer that it has yet to read.
            if link.parent != 0 && !followed && !(known && is_directory) {
                self.drop_name(link.parent, &link.name, known.then_some(link.ino)).await;
            }
        }
    }

    async fn drop_name(self: &Arc<Self>, parent: Ino, name: &str, doubt_if_blocked: Option<Ino>) {
        let (kernel, node, name) = (self.kernel.clone(), self.node(parent), name.to_owned());
        let mut dropped = tokio::task::spawn_blocking(move || kernel.drop_name(node, &name));
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline && !self.doubts.lock().busy.contains_key(&parent) {
            if timeout(Duration::from_millis(1), &mut dropped).await.is_ok() {
                return;
            }
        }
        let Some(ino) = doubt_if_blocked else { return };
        *self.doubts.lock().doubted.entry(ino).or_default() += 1;
        self.expire(ino);
        let mount = self.clone();
        tokio::spawn(async move {
            let _ = dropped.await;
            count_down(&mut mount.doubts.lock().doubted, ino);
        });
    }

    /// Tells the volume's other mounts on this node of a change made through this one.
    pub(super) async fn tell_others(self: &Arc<Self>, reply: &pb::MutateReply) {
        for other in self.volume.mounts().iter().filter(|other| !Arc::ptr_eq(other, self)) {
            for name in &reply.names {
                other.drop_name(name.parent, &name.name, None).await;
            }
            reply.inodes.iter().for_each(|inode| other.expire(inode.ino));
        }
    }
}
