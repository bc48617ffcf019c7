//! Reading and writing through a descriptor.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use larder_data::{CacheUse, Pieces};
use larder_protocol::pb::WriteState;
use larder_vfs::{Error as VfsError, files::Access, frontend::Frontend, volume::Edit};
use tokio::{task::spawn_blocking, time::sleep};

use super::Mount;
use crate::{
    Error, Result,
    handles::{Handle, io_mode::Flags},
    kernel::{Caller, is_alias},
    processes::{self, Thread},
};

/// Every size of page is a multiple of it.
const PAGE: u64 = 4096;

impl Mount {
    /// Reads at once if the bytes are on this node. Blocks on the disk.
    pub fn try_read(&self, handle: u64, offset: u64, length: u32) -> Option<Bytes> {
        let handle = self.handles.get(handle).ok()?;
        self.volume.try_read(&handle.file, &handle.reads, offset, length)
    }

    /// Reads at once if the bytes have just been downloaded. Does not block.
    pub fn read_held(&self, handle: u64, offset: u64, length: u32) -> Option<Pieces> {
        let handle = self.handles.get(handle).ok()?;
        self.volume.read_held(&handle.file, &handle.reads, offset, length)
    }

    pub async fn read(&self, handle: u64, offset: u64, length: u32) -> Result<Pieces> {
        let handle = self.handles.get(handle)?;
        Ok(self.volume.read(&handle.file, &handle.reads, offset, length).await?)
    }

    /// Call for each read that the kernel asks for, with the process that it asks for.
    pub fn follow_read(&self, pid: u32, handle: u64, offset: u64, length: u32) {
        let Ok(handle) = self.handles.get(handle) else { return };
        if handle.jumps.lock().follow(offset, length)
            && let Some(target) = self.target([handle.file.ino; 2])
        {
            let handle = handle.clone();
            spawn_blocking(move || processes::maps(pid, target).then(|| handle.reads.note_mapped()));
        }
        self.drop_behind(pid, handle, offset, length);
    }

    fn drop_behind(&self, pid: u32, handle: Arc<Handle>, offset: u64, length: u32) {
        // It stays locked during a drop.
        let Ok(mut behind) = handle.drop_behind.clone().try_lock_owned() else { return };
        let Some(bytes) = behind.follow(offset, length).filter(|_| self.has_second_copy(&handle)) else { return };
        let (kernel, target) = (self.kernel.clone(), self.target([handle.file.ino; 2]));
        spawn_blocking(move || {
            // A mapping comes back to its pages.
            if !target.is_some_and(|target| processes::may_map(pid, target)) {
                kernel.drop_pages(handle.node, bytes);
            }
            drop(behind);
        });
    }

    fn has_second_copy(&self, handle: &Handle) -> bool {
        let alone = self.handles.table().nodes.get(&handle.node).is_some_and(|node| node.opens.len() == 1);
        alone
            && handle.reads.placement.cache == CacheUse::Keep
            && self.passes_through()
            && handle.access == Access::Read
    }

    /// Writes at once if nothing has to be waited for. Blocks on the disk.
    pub fn try_write(&self, pid: u32, handle: u64, offset: u64, data: &[u8]) -> Option<Result<()>> {
        let handle = self.handles.get(handle).ok().filter(|handle| handle.check_fence().is_ok())?;
        self.volume.policy.check_writable().ok()?;
        handle.wrote.store(true, Relaxed);
        let result = self.volume.try_write(&handle.file, handle.id, offset, data)?;
        self.note_write(&handle, pid, Some(offset), data.len() as u64, result.is_ok());
        self.expire_twin(&handle);
        Some(result.map_err(Error::from))
    }

    /// Keeps track of who writes, and of what failed writes leave out.
    fn note_write(&self, handle: &Handle, pid: u32, offset: Option<u64>, length: u64, succeeded: bool) {
        let is_another = handle.writer.lock().replace(pid) != Some(pid);
        if is_another && handle.writing().rewrites {
            handle.writer_process.store(Thread::find(pid).map_or(0, |thread| thread.process), Relaxed);
        }
        handle.may_be_closed.store(false, Relaxed);
        // One that can never write again, and has left nothing half done, must not hold up the others.
        let is_fenced = !succeeded && handle.check_fence().is_err();
        {
            let mut view = handle.file.view();
            if succeeded {
                view.writes.succeeded(handle.id, offset, length);
            } else if !is_fenced || view.writes.has(handle.id) {
                let start = offset.or(view.writes.missing(handle.id).map(|it| it.start)).unwrap_or(view.size());
                view.writes.failed(handle.id, start..start.saturating_add(length));
            }
        }
        self.record_change(handle);
    }

    fn record_change(&self, handle: &Handle) {
        let (missing, idle) = {
            let writes = &handle.file.view().writes;
            (writes.missing(handle.id).map(|bytes| (bytes.start, bytes.end)), !writes.has(handle.id))
        };
        let recorded = handle.writing();
        if (recorded.missing, recorded.idle, recorded.killed) != (missing, idle, false) {
            self.handles.amend_writing(handle, |it| (it.missing, it.idle, it.killed) = (missing, idle, false));
        }
    }

    /// Appends if there is no offset.
    pub async fn write(
        &self,
        caller: Caller,
        handle: u64,
        offset: Option<u64>,
        data: Bytes,
        drop_privileges: bool,
    ) -> Result<()> {
        let handle = self.handles.get(handle)?;
        if drop_privileges {
            self.drop_privileges(handle.file.ino).await?;
        }
        let earlier = handle.record().append.filter(|(request, _)| *request == caller.request).map(|(_, at)| at);
        let note =
            |at: Option<u64>| Ok(self.handles.amend(&handle, |it| it.append = at.map(|at| (caller.request, at)))?);
        let length = data.len() as u64;
        let edit = match offset {
            Some(offset) => Edit::Write { offset, data },
            None => Edit::Append { data, earlier, note: Box::new(note) },
        };
        let result = self.edit(&handle, edit).await;
        self.note_write(&handle, caller.pid, offset, length, result.is_ok());
        Ok(result?)
    }

    pub fn caches_appends(&self, flags: i32) -> bool {
        Flags(flags).caches_appends(self.kernel.can_map_direct())
    }

    /// The kernel may cut such an append in two where its first page ends, and no other node may come between the parts.
    /// `offset` is where the kernel thinks that the file ends.
    pub async fn append_cached(
        &self,
        caller: Caller,
        handle: u64,
        offset: u64,
        data: Bytes,
        drop_privileges: bool,
    ) -> Result<()> {
        let file = self.handles.get(handle)?.file.clone();
        let cut = !offset.is_multiple_of(PAGE) && (offset + data.len() as u64).is_multiple_of(PAGE);
        file.view().mid_append |= cut;
        let result = self.write(caller, handle, None, data, drop_privileges).await;
        file.view().mid_append = cut && result.is_ok();
        result
    }

    /// Whether a stranger's write would have a set-id bit to clear.
    pub fn is_privileged(&self, handle: u64) -> bool {
        self.handles
            .get(handle)
            .is_ok_and(|handle| handle.file.view().inode.mode & (libc::S_ISUID | libc::S_ISGID) != 0)
    }

    pub async fn allocate(&self, handle: u64, offset: u64, length: u64, mode: i32) -> Result<()> {
        let zero = libc::FALLOC_FL_PUNCH_HOLE | libc::FALLOC_FL_ZERO_RANGE;
        if mode & !(zero | libc::FALLOC_FL_KEEP_SIZE) != 0 {
            return Err(Error::UnknownMode);
        }
        let (zero, keep_size) = (mode & zero != 0, mode & libc::FALLOC_FL_KEEP_SIZE != 0);
        self.resize(&*self.handles.get(handle)?, Edit::Allocate { offset, length, zero, keep_size }).await
    }

    /// A failure changes nothing. But a program that has emptied a file and finds no room to fill it has not finished it.
    pub(super) async fn resize(&self, handle: &Handle, edit: Edit<'_>) -> Result<()> {
        let result = self.edit(handle, edit).await;
        let rewrites = handle.writing().rewrites;
        if rewrites && result.as_ref().is_err_and(VfsError::is_out_of_space) {
            let mut view = handle.file.view();
            if view.size() == 0 && view.writes.has(handle.id) {
                view.writes.failed(handle.id, 0..0);
            }
        }
        self.record_change(handle);
        Ok(result?)
    }

    pub(super) async fn edit(&self, handle: &Handle, edit: Edit<'_>) -> Result<(), VfsError> {
        self.check_fence(handle).await?;
        handle.wrote.store(true, Relaxed);
        if let Err(error) = self.volume.edit_if(&handle.file, handle.id, edit, || handle.check_fence()).await {
            return Err(self.volume.uploads.blame_outage(error).await);
        }
        self.expire_twin(handle);
        Ok(())
    }

    /// Waits for the lease first, as only its renewal tells whether the locks were lost.
    pub(super) async fn check_fence(&self, handle: &Handle) -> Result<(), VfsError> {
        self.volume.session.leased().await?;
        handle.check_fence()
    }

    /// The kernel updates only the node that was written through.
    fn expire_twin(&self, handle: &Handle) {
        if is_alias(handle.node) {
            self.expire(handle.file.ino);
        }
    }

    /// A mapping of the cache file does not keep its descriptor open, and the kernel does not say when it ends.
    pub(super) async fn outlast_mappings(&self, handle: &Handle) {
        let (ino, Some(target)) = (handle.file.ino, self.target([handle.file.ino; 2])) else { return };
        let is_mapped = |for_writing| spawn_blocking(move || processes::is_mapped(target, for_writing));
        for round in 0u64.. {
            if self.is_closed() || !is_mapped(false).await.unwrap_or(false) {
                return;
            }
            // A reader's mapping does not keep the file from being finished.
            let was_open = handle.file.view().writes.has(handle.id);
            let is_open = was_open && is_mapped(true).await.unwrap_or(true);
            // As often as the kernel would write a mapping back.
            if round % 30 == 0 || is_open != was_open {
                self.release_locks(handle).await;
                let noticed = self.notice_mapped_writes(handle).await;
                let how = if is_open { WriteState::Open } else { self.ending(handle) };
                handle.file.view().writes.close(handle.id, how);
                if let Err(error) = noticed.and(self.volume.publish(&handle.file).await) {
                    tracing::warn!(ino, %error, "can't publish a mapped file yet");
                }
            }
            sleep(Duration::from_secs(1)).await;
        }
    }

    pub(super) async fn notice_mapped_writes(&self, handle: &Handle) -> Result<(), VfsError> {
        if handle.access == Access::Untracked { self.edit(handle, Edit::Prepare).await } else { Ok(()) }
    }
}
