//! `close` and `fsync`, and telling the master whether a file is finished, which is when the source may have it.

use std::time::Duration;

use larder_protocol::{
    Ino,
    pb::{self, Fate as ContentStatus, WriteState, mutate_request::Change},
    policy::WriteMode,
};
use tokio::time::{Instant, sleep};

use super::Volume;
use crate::{
    Error, Result,
    files::{Access, File, WriteLock, content_id},
};

/// For a frontend's word that a file is no longer open, which comes after the call that closed or unmapped it.
const RELEASE: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(5);

impl Volume {
    /// Does what `close` promises in this volume's write mode, and ends the edit of a synced file on disk. A power cut
    /// leaves a file whose edit is open as it reached the disk, so damage to it would pass for a write.
    pub async fn commit_for_close(&self, file: &File, by: u64) -> Result<()> {
        let mut lock = file.lock_interruptibly().await?;
        // An error that is reported only once is not for a child that closes its copy.
        if file.view().writes.has(by) {
            return if self.withholds(file) { Ok(()) } else { self.publish_and_verify(file, &mut lock, false).await };
        }
        let result = self.commit(file, &mut lock, false).await;
        let sync = {
            let view = file.view();
            view.draft.as_ref().filter(|_| view.writers <= 1 && view.untracked == 0).and_then(|it| it.sync_of_end())
        };
        let Some(sync) = sync.filter(|_| result.is_ok() && self.drop_draft(file)) else { return result };
        drop(lock);
        Ok(sync.await?)
    }

    /// The descriptor may not be the one that wrote: the file may have been closed long ago.
    pub async fn fsync(&self, file: &File, by_writer: bool) -> Result<()> {
        let mut lock = file.lock_interruptibly().await?;
        {
            let mut view = file.view();
            let dirty = view.inode.content.as_ref().is_some_and(|content| content.dirty);
            lock.unsynced |= dirty && view.draft.is_none();
            if dirty || view.written.is_some() {
                view.writes.sync(by_writer);
            }
        }
        self.commit(file, &mut lock, true).await?;
        let inode = file.inode();
        inode.content.iter().for_each(|content| self.data.note_synced(content));
        Ok(())
    }

    async fn commit(&self, file: &File, lock: &mut WriteLock, durable: bool) -> Result<()> {
        let published = match (self.withholds(file), durable) {
            (true, false) => Ok(()),
            (true, true) => self.sync(file).await,
            (false, _) => self.publish_and_verify(file, lock, durable).await,
        };
        let displaced = self.names.deferred.state().take_displaced(file.ino);
        let fenced = std::mem::take(&mut file.view().fenced) || displaced;
        published?;
        if fenced {
            return Err(Error::Conflict { copy: "a conflict copy".into() });
        }
        let (inode, state) = {
            let view = file.view();
            (view.inode.clone(), view.writes.state())
        };
        if state == WriteState::Failed && inode.nlink > 0 && self.policy.write_mode(&inode).await.is_synchronous() {
            return Err(Error::Unfinished { name: inode.name.clone(), reason: state.reason() });
        }
        if !lock.unsent || state != WriteState::Finished {
            return Ok(());
        }
        // It may be open on another node.
        let is_there = match self.uploads.wait_for(file.ino, "").await {
            Ok(is_there) => is_there,
            Err(error) => {
                let taken_back = file.view().taken_back;
                let outcome = self.take_back_write(file, error).await;
                lock.unsent = taken_back == file.view().taken_back;
                outcome.map(|()| true)?
            }
        };
        lock.unsent = false;
        if is_there {
            let id = content_id(&inode);
            self.data.set_status(id, ContentStatus::Clean).await;
            if self.policy.write_mode(&inode).await == WriteMode::Through
                && file.view().untracked == 0
                && self.drop_draft(file)
            {
                self.data.evict(id).await;
            }
        }
        Ok(())
    }

    /// The last process may have published this file and died before it had done the rest of `commit`.
    pub fn resume_commit(&self, file: &File, mode: WriteMode) {
        if let Ok(mut lock) = file.write_lock.try_lock() {
            (lock.unsynced, lock.unsent) = (true, mode.is_synchronous());
        }
    }

    /// Publishes the files under `top` that are being written, so that the master knows which of them are finished.
    pub async fn publish_below(&self, top: Ino) -> Result<()> {
        let deadline = Instant::now() + RELEASE;
        for file in self.files.all_current() {
            if Some(file.view()).is_some_and(|view| view.is_reported() && !view.writes.is_closing()) {
                continue;
            }
            // One that the master has lost is nowhere until publishing has made it again.
            let is_lost = matches!(self.names.inode(file.ino).await, Err(Error::NotFound(_)));
            if is_lost
                && !self.withholds(&file)
                && let Err(error) = self.publish(&file).await
            {
                tracing::warn!(volume = self.id, ino = file.ino, %error, "a file that the master has lost");
            }
            let mut ino = file.ino;
            while ino != top && ino != 0 {
                ino = self.names.inode(ino).await.map_or(0, |inode| inode.value.parent);
            }
            while ino == top && file.view().writes.is_closing() && Instant::now() < deadline {
                sleep(POLL).await;
            }
            if ino == top && !self.withholds(&file) && !file.view().is_reported() {
                self.publish(&file).await?;
            }
        }
        Ok(())
    }

    /// Publishes the drafts that the last process left and no descriptor has come back for.
    pub async fn abandon_inherited(&self) -> Result<()> {
        let mut left = self.files.all_current();
        left.retain(|file| file.view().writes.abandon_inherited());
        for file in left.iter().filter(|file| !self.withholds(file)) {
            self.publish(file).await?;
        }
        Ok(())
    }

    /// For a file that the master takes to be open here: says that it is not, unless it is.
    pub async fn abandon_if_closed(&self, ino: Ino) -> Result<()> {
        let file = self.files.enter(&self.names.inode(ino).await?.value, Access::Read);
        let tell = async {
            let _lock = file.lock_interruptibly().await?;
            if Some(file.view()).is_some_and(|it| !it.is_reported() || it.writes.state() != WriteState::Finished) {
                return Ok(());
            }
            let (node, state) = (self.data.node_id().into(), WriteState::Abandoned.into());
            let set =
                pb::SetWriteState { ino, writer: Some(pb::Writer { node, state, ..<_>::default() }), if_open: true };
            self.names.mutate(Change::SetWriteState(set), Default::default()).await.map(drop)
        };
        let told = tell.await;
        self.files.leave(&file, Access::Read);
        told
    }

    /// Whether the master would upload the file unfinished. Then it is published only where another node needs that.
    pub(super) fn withholds(&self, file: &File) -> bool {
        !self.session.holds_unfinished()
            && self.policy.has_source()
            && file.view().writes.state() != WriteState::Finished
    }

    /// Tells the master how the writers stand, if that is news. There is nothing else to publish.
    pub(super) async fn report_write_state(&self, file: &File, lock: &mut WriteLock) -> Result<()> {
        let (inode, writer, is_deleted) = {
            let view = file.view();
            if !view.writes.is_unreported() {
                return Ok(());
            }
            (view.inode.clone(), view.writes.report(self.data.node_id()), view.is_deleted())
        };
        let state = writer.state();
        if self.policy.has_source() && !is_deleted {
            if !self.session.holds_unfinished() {
                // It stays news: an earlier leader may have heard that it is open, and a later one would hold it back.
                return Ok(());
            }
            let set = pb::SetWriteState { ino: file.ino, writer: Some(writer), if_open: false };
            match self.names.mutate(Change::SetWriteState(set), Default::default()).await {
                Ok(_) | Err(Error::NotFound(_) | Error::Unsupported(_)) => {}
                Err(error) => return Err(error),
            }
            (lock.unsynced, lock.unsent) = (true, self.policy.write_mode(&inode).await.is_synchronous());
        }
        file.view().writes.note_reported(state);
        Ok(())
    }
}
