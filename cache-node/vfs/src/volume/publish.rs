//! Making a draft the file's content for every node, and giving the write token back.

use std::{sync::Arc, time::Duration};

use larder_protocol::pb::{self, Fate as ContentStatus, Inode, WriteState, mutate_request::Change};
use tokio::time::{Instant, sleep};

use super::{
    Volume,
    publication::{Outcome, Publication},
};
use crate::{
    Error, Result,
    files::{File, View, WriteLock, content_id},
    found,
    meta::MutateOptions,
};

/// How long an unused token is kept for the next write.
const IDLE: Duration = Duration::from_secs(2);
/// How long a recall waits for the rest of an append, which may have none.
const REST_OF_APPEND: Duration = Duration::from_secs(5);

impl Volume {
    pub(super) async fn publish_and_verify(&self, file: &File, lock: &mut WriteLock, durable: bool) -> Result<()> {
        self.publish_under(file, lock, durable).await?;
        // An earlier `close` may have failed to send it.
        self.await_published(file.ino).await?;
        if durable && lock.unsynced {
            self.sync(file).await?;
            lock.unsynced = false;
        }
        // Last, because one of those calls may have been the first to find the session gone.
        if self.is_lost_at_master(file).await? {
            {
                let mut view = file.view();
                (view.written, view.republish) = (view.written.or(Some(view.inode.mtime)), true);
            }
            self.publish_under(file, lock, durable).await?;
        }
        Ok(())
    }

    /// Whether the master has gone back to before this file's version, which is not in the source either.
    async fn is_lost_at_master(&self, file: &File) -> Result<bool> {
        let Some(ours) = Some(file.view()).filter(|view| view.unverified).map(|view| view.inode.clone()) else {
            return Ok(false);
        };
        let theirs = found(self.names.inode_at_master(file.ino, false).await)?.map(|theirs| theirs.value);
        let is_behind = theirs.is_none_or(|it| it.revision < ours.revision && content_id(&it) != content_id(&ours));
        file.view().unverified = false;
        Ok(is_behind && self.data.dirty().iter().any(|(_, id, _)| *id == content_id(&ours)))
    }

    /// Shows this node's writes to the others.
    pub async fn publish(&self, file: &File) -> Result<()> {
        self.publish_under(file, &mut *file.write_lock.lock().await, false).await
    }

    /// For a caller that may have an older version open, or none.
    pub async fn publish_current(&self, ino: u64) -> Result<()> {
        let Some(file) = self.files.current(ino).filter(|file| file.is_written()) else { return Ok(()) };
        self.publish(&file).await
    }

    pub(super) async fn publish_under(&self, file: &File, lock: &mut WriteLock, durable: bool) -> Result<()> {
        self.publish_content(file, lock, durable).await?;
        self.report_write_state(file, lock).await
    }

    async fn publish_content(&self, file: &File, lock: &mut WriteLock, durable: bool) -> Result<()> {
        let Some(publication) = Publication::begin(&file.view(), self.data.node_id()) else { return Ok(()) };
        let (state, through) = (publication.state, self.policy.write_mode(&publication.base).await.is_synchronous());
        // In a through mode the source is the second copy.
        let replicas = if through && state == WriteState::Finished { 1 } else { self.spec().replicas };
        let sealed = if let Some(draft) = &publication.draft { draft.seal(replicas, durable).await? } else { None };
        let sealed_draft = publication.draft.clone().filter(|_| sealed.is_some());
        let Some(request) = publication.into_request(sealed) else {
            file.view().written = None;
            return Ok(());
        };

        let (content, options) = (request.content.unwrap_or_default(), MutateOptions { durable, ..<_>::default() });
        let deferred = if durable || through { None } else { self.defer_publish(&request).await? };
        let reply = match deferred {
            Some(reply) => reply,
            None => match found(self.names.mutate(Change::Publish(request), options).await)? {
                Some((_, reply)) => reply.value,
                None => return self.confirm_deleted(file).await,
            },
        };
        if let Some(draft) = sealed_draft {
            draft.published(content).await?;
        }
        (lock.unsynced, lock.unsent) = (!durable, through);
        file.view().writes.note_reported(state);
        let outcome = Outcome::of(&reply, file.ino);
        let inode = match &outcome {
            Outcome::Accepted(Some(inode)) => inode.clone(),
            _ => self.names.inode_at_master(file.ino, false).await?.value,
        };
        self.published(file, inode, content).await;
        if found(self.await_published(file.ino).await)?.is_none() {
            return self.confirm_deleted(file).await;
        }
        let Outcome::Conflict { copy } = outcome else { return Ok(()) };
        // Under the write lock, so that no `close` slips by before it is set.
        let mut view = file.view();
        view.fenced = view.writers > 0;
        Err(Error::Conflict { copy })
    }

    /// The master does not know a file that was published, which it also says if it lacks the whole volume.
    async fn confirm_deleted(&self, file: &File) -> Result<()> {
        if let Err(error) = self.master.describe().await {
            let error = Error::VolumeLost { path: file.view().path.clone(), source: error.into() };
            tracing::warn!(volume = self.id, "{error}");
            return Err(error);
        }
        file.view().missing = false;
        self.orphan(file);
        Ok(())
    }

    async fn published(&self, file: &File, inode: Arc<Inode>, content: pb::ContentId) {
        let gone: Vec<_> = {
            let mut view = file.view();
            (view.missing, view.foreign, view.republish) = (false, false, false);
            if content_id(&inode) == content {
                (view.inode, view.written) = (inode, None);
            } else {
                view.follow(inode);
            }
            // The status of the last version often arrives before the answer that replaces it.
            let current = view.content_id();
            view.gone.extract_if(.., |id| *id != current).collect()
        };
        self.note_version(file);
        self.frontends.each(|frontend| frontend.expire(file.ino));
        for id in gone {
            self.data.set_status(id, ContentStatus::Gone).await;
        }
    }

    pub(super) async fn sync(&self, file: &File) -> Result<()> {
        let (inode, draft) = {
            let view = file.view();
            (view.inode.clone(), view.draft.clone())
        };
        match (draft, &inode.content) {
            (Some(draft), _) => draft.sync().await?,
            (None, Some(content)) if content.dirty => self.data.sync(content.content_id(), &content.holders).await?,
            _ => {}
        }
        self.sync_names().await
    }

    /// Has the next publication look for writes through a mapping for the last time.
    pub(super) fn end_untracked(&self, file: &File) {
        let mut view = file.view();
        if let Some(draft) = view.draft.clone().filter(|_| view.untracked > 0) {
            draft.untracked(false);
            view.written = Some(larder_protocol::now());
        }
    }

    /// Publishes, then gives the recalled token back through `release`.
    pub async fn yield_token(&self, file: &File, release: impl Future<Output = ()>) {
        let mut lock = file.write_lock.lock().await;
        let deadline = Instant::now() + REST_OF_APPEND;
        let mid_append = |view: &View| view.mid_append && view.writers > 0;
        while mid_append(&file.view()) && Instant::now() < deadline {
            drop(lock);
            sleep(Duration::from_millis(1)).await;
            lock = file.write_lock.lock().await;
        }
        file.view().mid_append = false;
        self.end_untracked(file);
        if let Err(error) = self.publish_under(file, &mut lock, false).await {
            tracing::warn!(volume = self.id, ino = file.ino, %error, "handing over a file with unpublished writes");
        }
        self.drop_draft(file);
        lock.token = None;
        release.await;
    }

    /// Publishes what no descriptor is left to publish, and returns the tokens that have been idle.
    pub async fn sweep(&self) -> Vec<pb::Released> {
        let mut released = Vec::new();
        for file in self.files.all_current() {
            let Ok(mut lock) = file.write_lock.try_lock() else { continue };
            if lock.used.elapsed() < IDLE {
                continue;
            }
            // With writers, only a report that could not be sent is left to this.
            let is_due = |view: &View| view.writers == 0 || view.written.is_none();
            if is_due(&file.view())
                && !self.withholds(&file)
                && let Err(error) = self.publish_under(&file, &mut lock, false).await
            {
                tracing::warn!(volume = self.id, ino = file.ino, %error, "can't publish a closed file yet");
                lock.used = Instant::now();
            }
            if file.view().untracked == 0 && self.drop_draft(&file) {
                let token = lock.token.take().map(|(_, token)| token);
                released.extend(token.map(|token| pb::Released { token: Some(token), ..Default::default() }));
            }
            // After a restart, the descriptors of a nameless file may come back as late as this.
            let abandoned = lock.used.elapsed() > self.session.grace;
            drop(lock);
            if abandoned {
                self.free_unused(&file).await;
            }
            self.files.drop_if_idle(&file);
        }
        released
    }

    /// After the lease has lapsed, others may have written: find out now, not at the next `close`.
    pub async fn publish_all(&self) {
        for file in self.files.all_current().into_iter().filter(|file| !self.withholds(file)) {
            if let Err(error) = self.publish_and_verify(&file, &mut *file.write_lock.lock().await, false).await {
                tracing::warn!(volume = self.id, ino = file.ino, %error, "writes were fenced");
            }
        }
    }
}
