//! Files that lose their last name, or their version, while they are open.

use std::{collections::HashSet, sync::Arc, time::Duration};

use larder_protocol::{
    Ino,
    pb::{self, ContentId, Fate as ContentStatus, WriteState},
};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::{Edit, Volume};
use crate::{
    Result,
    files::{Access, File},
    rpc,
};

const POLL: Duration = Duration::from_millis(100);

/// The nameless files whose bytes the master keeps for this node.
#[derive(Default)]
pub struct Pins(Mutex<HashSet<Ino>>);

impl Pins {
    pub fn all(&self) -> Vec<Ino> {
        self.0.lock().iter().copied().collect()
    }
}

impl Volume {
    /// Whether it is open here and would break if its object or its copies on other nodes went.
    pub fn in_use(&self, ino: Ino) -> bool {
        let Some(file) = self.files.current(ino) else { return false };
        let view = file.view();
        view.opens > 0 && view.inode.size() > 0 && !self.data.residency(view.content_id()).complete
    }

    pub fn orphan(&self, file: &File) {
        let mut view = file.view();
        view.unlink();
        if view.opens > 0 && view.kept.is_none() {
            view.kept = Some(self.data.pin(view.content_id()));
        }
    }

    /// As `orphan`, for a file that the master does not know. A restore may have taken it, so its writes are kept.
    pub fn note_missing(&self, file: &File) {
        file.view().missing = true;
        self.orphan(file);
    }

    /// Another node is changing a name of `ino`. The master pins the file if that was its last.
    pub fn fetch_if_orphaned(self: &Arc<Self>, ino: Ino) {
        let volume = self.clone();
        tokio::spawn(async move {
            // The change may wait a lease for other nodes; until it is made, the inode can't be cached.
            let deadline = Instant::now() + volume.session.grace;
            while Instant::now() < deadline {
                match volume.names.inode_at_master(ino, false).await {
                    Ok(inode) if inode.value.nlink == 0 => break,
                    Ok(inode) if inode.ttl().is_zero() => sleep(POLL).await,
                    _ => return,
                }
            }
            volume.fetch_orphan(ino);
        });
    }

    /// The master holds `ino`'s bytes for us: fetch them, so that it need not for long.
    pub fn fetch_orphan(self: &Arc<Self>, ino: Ino) {
        if !self.pins.0.lock().insert(ino) {
            return;
        }
        let (volume, file) = (self.clone(), self.files.current(ino));
        tokio::spawn(async move {
            if let Some(file) = file {
                let closed = || async {
                    while file.view().opens > 0 {
                        sleep(POLL).await;
                    }
                };
                // Whatever its rule said, its descriptors will have nowhere else to read it.
                let whole = volume.file_ref(&file.inode(), Default::default());
                let id = whole.content.content_id();
                file.view().kept = Some(volume.data.pin(id));
                let fetched = async {
                    if volume.data.load(whole).await.is_err() || !volume.data.residency(id).complete {
                        closed().await;
                    }
                };
                tokio::select! {
                    () = closed() => {}
                    () = fetched => {}
                }
            }
            volume.pins.0.lock().remove(&ino);
            // Should this fail, the pin ends with the session.
            let _ = volume.session.call(rpc!(unpin, |session| pb::UnpinRequest { session, inodes: vec![ino] })).await;
        });
    }

    /// Passes on what the master says of dirty versions, but keeps what descriptors still read until they close.
    pub async fn set_statuses(&self, statuses: Vec<(ContentId, ContentStatus)>) {
        let mut gone: HashSet<_> =
            statuses.iter().filter(|(_, it)| *it == ContentStatus::Gone).map(|(id, _)| *id).collect();
        if !gone.is_empty() {
            for file in self.files.all() {
                let mut view = file.view();
                let id = view.content_id();
                if view.opens > 0 && gone.remove(&id) && !view.gone.contains(&id) {
                    view.gone.push(id);
                }
            }
        }
        for (id, status) in statuses {
            if status != ContentStatus::Gone || gone.contains(&id) {
                self.data.set_status(id, status).await;
            }
        }
    }

    /// Publishes what a descriptor has left since its last `close`, or what that `close` was not known to finish.
    pub async fn end_writes(self: &Arc<Self>, file: &Arc<File>, access: Access, by: u64, how: WriteState) {
        let untracked = access == Access::Untracked;
        let prepared = if untracked { self.edit(file, by, Edit::Prepare).await } else { Ok(()) };
        let owed = {
            let mut view = file.view();
            let owed = view.writes.has(by) || untracked;
            view.writes.close(by, how);
            owed
        };
        if owed && let Err(error) = prepared.and(self.publish_last(file, untracked).await) {
            tracing::warn!(volume = self.id, ino = file.ino, %error, "can't publish a closed file yet");
        }
    }

    /// Ends an open. The last writer ends the draft.
    pub async fn release(&self, file: &Arc<File>, access: Access) {
        let last_writer = access != Access::Read && file.view().writers == 1;
        if last_writer && let Err(error) = self.publish_last(file, access == Access::Untracked).await {
            tracing::warn!(volume = self.id, ino = file.ino, %error, "can't publish a closed file yet");
        }
        self.files.leave(file, access);
        self.free_unused(file).await;
    }

    async fn publish_last(&self, file: &File, untracked: bool) -> Result<()> {
        let mut lock = file.write_lock.lock().await;
        let still_mapped = file.view().untracked > u32::from(untracked);
        if !still_mapped {
            self.end_untracked(file);
        }
        if !self.withholds(file) {
            self.publish_under(file, &mut lock, false).await?;
        }
        if !still_mapped {
            self.drop_draft(file);
        }
        Ok(())
    }

    /// Frees what was kept for descriptors, once there are none.
    pub(super) async fn free_unused(&self, file: &Arc<File>) {
        let (draft, gone) = {
            let mut view = file.view();
            let nameless = view.is_deleted();
            if view.opens > 0 || (!nameless && view.gone.is_empty()) {
                return;
            }
            view.kept = None;
            view.written.take_if(|_| nameless);
            (view.draft.take_if(|_| nameless), std::mem::take(&mut view.gone))
        };
        if let Some(draft) = draft {
            draft.discard().await;
        }
        for id in gone {
            self.data.set_status(id, ContentStatus::Gone).await;
        }
        self.files.drop_if_idle(file);
    }
}
