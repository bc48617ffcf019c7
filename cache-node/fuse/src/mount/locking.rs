//! `flock` and `fcntl` locks, and the coherence that comes with them: unlocking publishes, and locking refreshes.

use std::time::Duration;

use larder_protocol::pb::Lock;
use larder_vfs::{Error as VfsError, files::Access, frontend::Frontend};
use tokio::task::spawn_blocking;

use super::Mount;
use crate::{
    Error, Result,
    handles::Handle,
    kernel::{ALL_PAGES, Caller},
    processes::is_signalled,
};

/// The kernel reports the `close` that frees a lock only after `close` has returned.
const CLOSING: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

impl Mount {
    pub async fn test_lock(&self, handle: u64, wanted: Lock) -> Result<Option<Lock>> {
        Ok(self.locks.test(&self.volume.master, self.handles.get(handle)?.file.ino, wanted).await?)
    }

    /// A `flock` that can't be converted at once is given up first, or two upgrades would wait for each other.
    pub async fn flock(&self, caller: Caller, id: u64, wanted: Lock, wait: bool) -> Result<()> {
        if self.locks.holds(self.handles.get(id)?.file.ino, &wanted)
            && self.test_lock(id, wanted.clone()).await?.is_some()
        {
            self.unlock(id, wanted.clone()).await?;
        }
        self.lock(caller, id, wanted, wait).await
    }

    pub async fn lock(&self, caller: Caller, id: u64, wanted: Lock, wait: bool) -> Result<()> {
        let handle = self.handles.get(id)?;
        self.check_fence(&handle).await?;
        // A downgrade lets readers in.
        if !wanted.exclusive && self.locks.holds(handle.file.ino, &wanted) {
            self.publish_locked(&handle).await?;
        }
        let (ino, via) = (handle.file.ino, self.handles.descriptor(id));
        let attempt = |pause| self.locks.lock(&self.volume.master, ino, wanted.clone(), via.clone(), pause);
        // Other nodes' unlocks are not announced, so a waiter asks again, less often as time goes by.
        let mut pause = CLOSING;
        while !attempt(pause).await? {
            if pause.is_zero() {
                return Err(Error::Locked);
            }
            pause = if wait { (pause * 2).min(LONGEST_PAUSE) } else { Duration::ZERO };
            if !wait {
                // A holder that has been closed may still be publishing.
                drop(self.locks.releasing(handle.file.ino).await);
            }
            let signalled = async || spawn_blocking(move || is_signalled(caller.pid)).await;
            if self.is_closed() || (pause == LONGEST_PAUSE && signalled().await?) {
                return Err(Error::Interrupted);
            }
        }
        self.refresh(&handle).await
    }

    async fn refresh(&self, handle: &Handle) -> Result<()> {
        if handle.access == Access::Read {
            return Ok(());
        }
        self.volume.files.observe(&self.volume.inode(handle.file.ino).await?.value);
        let (epoch, node) = (handle.file.view().epoch, handle.node);
        if self.handles.table().nodes.get(&node).is_none_or(|open| open.epoch == epoch || open.backing.is_some()) {
            return Ok(());
        }
        let kernel = self.kernel.clone();
        spawn_blocking(move || kernel.drop_pages(node, ALL_PAGES)).await?;
        self.handles.table().nodes.entry(node).and_modify(|open| open.epoch = epoch);
        Ok(())
    }

    pub async fn unlock(&self, id: u64, range: Lock) -> Result<()> {
        let handle = self.handles.get(id)?;
        let ino = handle.file.ino;
        let published = if self.locks.holds(ino, &range) { self.publish_locked(&handle).await } else { Ok(()) };
        Ok(self.locks.unlock(&self.volume.master, ino, range).await.and(published)?)
    }

    async fn publish_locked(&self, handle: &Handle) -> Result<(), VfsError> {
        self.notice_mapped_writes(handle).await?;
        // The descriptor that has the lock may be a reader of an older version, while another one writes.
        self.volume.publish_current(handle.file.ino).await
    }

    pub(super) async fn release_locks(&self, handle: &Handle) {
        let (ino, via) = (handle.file.ino, self.handles.descriptor(handle.id));
        if !self.locks.any_via(ino, &via) {
            return;
        }
        let _releasing = self.locks.releasing(ino).await;
        if let Err(error) = self.volume.publish_current(ino).await {
            tracing::warn!(ino, %error, "freeing the locks of a file with unpublished writes");
        }
        if let Err(error) = self.locks.unlock_via(&self.volume.master, ino, &via).await {
            tracing::warn!(%error, "can't free a closed file's locks");
        }
    }
}
