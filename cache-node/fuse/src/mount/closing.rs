//! `close` and `fsync`, and which of them finish a file.
//!
//! A `close` that is wrongly taken for one of several costs little: the kernel's release then finishes the file.

use std::sync::atomic::Ordering::Relaxed;

use larder_protocol::pb::{Lock, WriteState};
use larder_vfs::{files::Access, frontend::Frontend};

use super::{
    Mount,
    last_close::{Close, CloseCheck},
};
use crate::{Result, handles::Handle, processes::Thread};

impl Mount {
    /// A `close` that is known to be the descriptor's last.
    pub async fn flush(&self, id: u64, owner: u64) -> Result<()> {
        self.flush_for(None, id, owner).await
    }

    /// `close` by a thread: publishes, and ends the closing process's locks.
    pub async fn flush_for(&self, closer: Option<u32>, id: u64, owner: u64) -> Result<()> {
        let handle = self.handles.get(id)?;
        // Only a kernel before Linux 5.16 reports a reader's `close`, which must not publish what others are writing.
        if handle.access == Access::Read {
            return Ok(());
        }
        let mut result = self.notice_mapped_writes(&handle).await;
        if handle.file.view().writes.has(id) {
            let how = self.judge_close(&handle, closer).await;
            handle.file.view().writes.close(id, how);
        }
        // Pages of a mapping are written back through any of the node's descriptors.
        let owed = handle.wrote.load(Relaxed) || handle.file.is_written();
        if result.is_ok() && owed {
            result = self.volume.commit_for_close(&handle.file, id).await.map(|()| self.record_idle(&handle));
        }
        let everything = Lock { owner, end: u64::MAX, ..Lock::default() };
        let holds_locks = self.locks.holds(handle.file.ino, &everything);
        if result.is_ok() && holds_locks && handle.file.is_written() {
            result = self.volume.publish(&handle.file).await;
        }
        Ok(result.and(self.locks.unlock(&self.volume.master, handle.file.ino, everything).await)?)
    }

    async fn judge_close(&self, handle: &Handle, closer: Option<u32>) -> WriteState {
        let (target, has_source) = (self.target([handle.file.ino, handle.node]), self.volume.policy.has_source());
        let (Some(closer), Some(target), true) = (closer, target, has_source) else {
            return self.ending(handle);
        };
        let (inode, writing, writer) = (handle.file.inode(), handle.writing(), *handle.writer.lock());
        let through = self.volume.policy.write_mode(&inode).await.is_synchronous();
        let (close, killed) = CloseCheck { target, writing, writer: writer.unwrap_or(0), closer, through }.run().await;
        // Not a child that has merely inherited what its parent writes.
        let writers = [writing.opener, handle.writer_process.load(Relaxed)];
        let is_writer = |it: Thread| writers.contains(&it.id) || writers.contains(&it.process);
        // Before the first write any child may be the one that was to make it. But SIGPIPE is how pipelines end.
        let was_to_write = |signal| writer.is_none() && signal != libc::SIGPIPE;
        if killed.is_some_and(|(killed, signal)| close == Close::Last || is_writer(killed) || was_to_write(signal)) {
            self.handles.amend_writing(handle, |writing| writing.killed = true);
        }
        // A shell closes a descriptor before anything is written through its copy.
        let may_be_last = close == Close::Unknown && writer.is_some();
        handle.may_be_closed.store(may_be_last, Relaxed);
        if close == Close::Last || may_be_last && through { self.ending(handle) } else { WriteState::Open }
    }

    /// How a descriptor that ends now leaves its changes.
    pub(super) fn ending(&self, handle: &Handle) -> WriteState {
        let cut_off = self.is_closed() && !handle.may_be_closed.load(Relaxed);
        if cut_off || handle.writing().killed { WriteState::Abandoned } else { WriteState::Finished }
    }

    pub async fn fsync(&self, id: u64) -> Result<()> {
        if self.skips_open() {
            return Ok(());
        }
        let handle = self.handles.get(id)?;
        if self.volume.policy.check_writable().is_err() && !handle.wrote.load(Relaxed) {
            return Ok(());
        }
        self.notice_mapped_writes(&handle).await?;
        let result = self.volume.fsync(&handle.file, handle.access != Access::Read).await;
        if handle.access == Access::Untracked {
            handle.file.view().writes.expect(id);
        }
        Ok(result.map(|()| self.record_idle(&handle))?)
    }

    fn record_idle(&self, handle: &Handle) {
        let was_idle = handle.writing().idle;
        if handle.access != Access::Read && !was_idle && !handle.file.view().writes.has(handle.id) {
            self.handles.amend_writing(handle, |writing| writing.idle = true);
        }
    }
}
