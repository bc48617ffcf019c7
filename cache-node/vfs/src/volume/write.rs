//! Changing a file: the write token, then the draft.

use std::sync::Arc;

use bytes::Bytes;
use larder_data::Draft;
use larder_protocol::{
    now,
    pb::{self, Inode, TokenKind},
};
use tokio::time::Instant;

use super::Volume;
use crate::{
    Error, Result,
    deferred::Carry,
    files::{Access, File, WriteLock, content_id},
};

/// Stands for the descriptor of a call that has none.
const BY_PATH: u64 = 0;
/// The largest object that S3 takes.
const MAX_FILE_SIZE: u64 = 5 << 40;

pub enum Edit<'a> {
    Write {
        offset: u64,
        data: Bytes,
    },
    /// `note` is told the offset before anything is written, and a repeat of the request passes that as `earlier`.
    /// It is told None if nothing was written after all.
    Append {
        data: Bytes,
        earlier: Option<u64>,
        note: Box<dyn Fn(Option<u64>) -> Result<()> + Send + 'a>,
    },
    Truncate {
        size: u64,
    },
    Allocate {
        offset: u64,
        length: u64,
        zero: bool,
        keep_size: bool,
    },
    /// Changes nothing yet.
    Prepare,
}

fn end_of(offset: u64, length: u64) -> Result<u64> {
    offset.checked_add(length).filter(|end| *end <= MAX_FILE_SIZE).ok_or(Error::FileTooLarge)
}

impl Volume {
    /// Writes at once if nothing has to be waited for. Blocks on the disk.
    pub fn try_write(&self, file: &File, by: u64, offset: u64, data: &[u8]) -> Option<Result<()>> {
        let mut lock = file.write_lock.try_lock().ok().filter(|lock| self.has_token(lock))?;
        let end = end_of(offset, data.len() as u64).ok()?;
        let draft = {
            let mut view = file.view();
            let draft = view.draft.clone()?;
            self.quota.try_grow(file, end.saturating_sub(draft.size())).then_some(())?;
            view.written = Some(now());
            view.writes.begin(by);
            draft
        };
        lock.used = Instant::now();
        Some(draft.try_write(offset, data)?.map_err(Error::from))
    }

    /// `file` must have been entered for writing, and `by` names the descriptor.
    pub async fn edit(self: &Arc<Self>, file: &Arc<File>, by: u64, edit: Edit<'_>) -> Result<()> {
        self.edit_if(file, by, edit, || Ok(())).await
    }

    /// `check` runs once this node has the token, as the wait for that can outlast the lease and its locks.
    pub async fn edit_if(
        self: &Arc<Self>,
        file: &Arc<File>,
        by: u64,
        edit: Edit<'_>,
        check: impl FnOnce() -> Result<()>,
    ) -> Result<()> {
        self.policy.check_writable()?;
        let taken_back = file.view().taken_back;
        let mut lock = file.lock_interruptibly().await?;
        if file.view().taken_back != taken_back {
            return Err(Error::TakenBack);
        }
        lock.used = Instant::now();
        self.take_token(file, &mut lock).await?;
        check()?;
        let size = if let Edit::Truncate { size } = edit { Some(end_of(size, 0)?) } else { None };
        let (writes, prepares) =
            (matches!(edit, Edit::Write { .. } | Edit::Append { .. }), matches!(edit, Edit::Prepare));
        let was_written = file.view().written;
        let draft = self.draft(file, size.unwrap_or(u64::MAX)).await?;
        let result = self.change(file, &draft, edit).await;
        let mut view = file.view();
        match size {
            // Any part of a write that fails may have been made.
            _ if writes => view.writes.begin(by),
            _ if result.is_err() => view.written = was_written.or(view.written.filter(|_| draft.changed())),
            _ if prepares => view.writes.expect(by),
            Some(size) => view.writes.truncated(by, size),
            None => view.writes.begin(by),
        }
        result
    }

    async fn change(&self, file: &File, draft: &Draft, edit: Edit<'_>) -> Result<()> {
        let grow = async |offset, length| {
            self.quota.grow(&self.files, file, end_of(offset, length)?.saturating_sub(draft.size())).await
        };
        match edit {
            Edit::Write { offset, data } => {
                grow(offset, data.len() as u64).await?;
                Ok(draft.write(offset, data).await?)
            }
            Edit::Append { data, earlier, note } => {
                let mut offset = draft.size();
                // The first try may have written all, part or nothing, and other nodes may have appended since.
                if let Some(earlier) = earlier.filter(|earlier| *earlier < offset)
                    && data.starts_with(&draft.read(earlier, data.len() as u32).await?)
                {
                    offset = earlier;
                }
                note(Some(offset))?;
                let write = async {
                    grow(offset, data.len() as u64).await?;
                    Ok::<_, Error>(draft.write(offset, data).await?)
                };
                let written = write.await;
                // Else a repeat would take the same bytes from another writer for its own.
                if written.is_err() && draft.size() == offset {
                    note(None)?;
                }
                written
            }
            Edit::Truncate { size } => {
                grow(size, 0).await?;
                Ok(draft.truncate(size).await?)
            }
            Edit::Allocate { offset, length, zero, keep_size } => {
                let end = end_of(offset, length)?;
                let grows = !keep_size && end > draft.size();
                if grows {
                    grow(offset, length).await?;
                }
                // The size changes last, as finding room is what may fail.
                if zero { draft.zero(offset, length).await } else { draft.reserve(offset, length).await }?;
                if grows { Ok(draft.truncate(end).await?) } else { Ok(()) }
            }
            Edit::Prepare => Ok(()),
        }
    }

    /// For a caller that has no descriptor.
    pub async fn truncate(self: &Arc<Self>, inode: &Arc<Inode>, size: u64) -> Result<()> {
        let file = self.files.enter(inode, Access::Write);
        let mut result = self.edit(&file, BY_PATH, Edit::Truncate { size }).await;
        file.view().writes.close(BY_PATH, pb::WriteState::Finished);
        if result.is_ok() {
            result = self.commit_for_close(&file, BY_PATH).await;
        }
        self.release(&file, Access::Write).await;
        result
    }

    /// Records that this node made `file`, and so has its token and owes a publication.
    pub async fn created(&self, file: &File, by: u64, session: u64, token: Option<pb::Token>) {
        let mut lock = file.write_lock.lock().await;
        file.view().writes.resume(by);
        if token.is_some_and(|token| self.session.was_recalled(token.grant)) {
            return;
        }
        lock.token = token.map(|token| (session, token));
        let mut view = file.view();
        view.written = view.written.or(Some(view.inode.mtime));
    }

    /// Takes the grant that a new session has in place of the old one's.
    pub fn regrant(&self, session: u64, token: pb::Token) {
        if let Some(file) = self.files.current(token.ino)
            && let Ok(mut lock) = file.write_lock.try_lock()
        {
            lock.token = Some((session, token));
        }
    }

    fn has_token(&self, lock: &WriteLock) -> bool {
        lock.token.is_some_and(|(session, _)| session == self.session.id()) && self.session.deadline() > Instant::now()
    }

    async fn take_token(self: &Arc<Self>, file: &Arc<File>, lock: &mut WriteLock) -> Result<()> {
        self.session.leased().await?;
        if self.has_token(lock) || file.view().inode.nlink == 0 {
            return Ok(());
        }
        self.names.send_deferred(Carry::File(file.ino)).await?;
        let (session, granted) = self.master.acquire(file.ino, TokenKind::Write).await?;
        lock.token = granted.token.map(|token| (session, token));
        let Some(inode) = granted.inode.map(Arc::new) else {
            self.note_missing(file);
            return Ok(());
        };
        self.files.observe(&inode);
        let moved_on = content_id(&inode) != file.view().content_id();
        if moved_on {
            // Unpublished writes from under a token that was lost. They become a conflict copy, unless the
            // newer version is their own.
            self.publish_under(file, lock, false).await?;
        }
        Ok(())
    }
}
