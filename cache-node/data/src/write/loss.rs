//! Finds out whether a dirty version can still be produced whole, and keeps synced ones from being lost.

use std::{collections::VecDeque, sync::Arc};

use larder_protocol::pb::{self, ContentId, Fate as ContentStatus, Loss};
use larder_source::same_version;
use larder_store::{BLOCK, DirtyState};
use parking_lot::Mutex;

use crate::read::{Fetcher, Role};
use crate::{Data, Error, FileRef, Result};

const MAX_SYNCED_EMPTY: usize = 1024;

#[derive(Default)]
pub struct Losses {
    /// The latest empty versions that were synced. They have no entry in the store to say so.
    synced_empty: Mutex<VecDeque<ContentId>>,
    /// Dirty versions that the masters don't know, as after a restore. They stay until their room is needed, because
    /// restoring a later backup would bring them back.
    unknown: Mutex<Vec<ContentId>>,
    /// Writers wait for the one that is setting those aside.
    moving: tokio::sync::Mutex<()>,
}

impl Data {
    pub fn set_unknown(&self, versions: Vec<ContentId>) {
        *self.losses.unknown.lock() = versions;
    }

    /// Moves one of those out of the cache and into `lost/`. Says whether there was one.
    pub(super) async fn set_aside_unknown(&self) -> bool {
        let _moving = self.losses.moving.lock().await;
        let Some(id) = self.losses.unknown.lock().pop() else { return false };
        tracing::warn!(%id, "making room: a file that the masters don't know goes to lost/; `larder recover` copies it out");
        self.note_upload_progress();
        self.set_lost(id).await;
        true
    }

    /// Whether this node is one of those that the master expects these bytes from.
    pub fn should_hold(&self, content: &pb::Content) -> bool {
        content.dirty && content.size > 0 && content.holders.iter().any(|holder| holder == self.node_id())
    }

    /// Whether a power cut may have taken some or all of it.
    pub fn may_be_torn(&self, content: &pb::Content) -> bool {
        let id = content.content_id();
        let is_torn = |held: DirtyState| held.suspect && !held.synced;
        self.should_hold(content) && self.store.dirty_state(id).map_or_else(|| !self.residency(id).complete, is_torn)
    }

    /// What is wrong with this node's own blocks, once those that can be are repaired. An error says nothing of them.
    pub async fn find_damage(self: &Arc<Self>, file: &FileRef) -> Result<Option<Loss>> {
        let id = file.content.content_id();
        let Some(held) = self.store.dirty_state(id) else {
            return Ok((!self.residency(id).complete).then_some(Loss::Missing));
        };
        let loss = if held.suspect && !held.synced { Loss::Torn } else { Loss::Damaged };
        // Only this finds bytes that no record accounts for, and ends the suspicion.
        let is_whole = || self.on_disk(id, move |store| held.suspect.then(|| store.is_file_whole(id)).flatten());
        if is_whole().await? == Some(true) {
            return Ok(None);
        }
        let (fetcher, mut from) = (Fetcher::new(self, file.clone(), Role::Load), 0);
        while let Some((index, lost)) = self.on_disk(id, move |store| store.next_bad_block(id, from)).await?? {
            match fetcher.repair(index, lost).await {
                Ok(_) => from = index + 1,
                Err(Error::Damaged | Error::Stale(_) | Error::NotFound(_)) => return Ok(Some(loss)),
                Err(error) => return Err(error),
            }
        }
        Ok((is_whole().await? == Some(false)).then_some(loss))
    }

    /// Whether it needs blocks of an object that is gone. Only an upload's content says for sure which object that is.
    pub async fn lacks_base(&self, file: &FileRef) -> Result<bool> {
        let id = file.content.content_id();
        let Some(held) = self.store.dirty_state(id) else { return Ok(false) };
        let (store, blocks) = (self.store.clone(), 0..held.inherited.div_ceil(BLOCK));
        if store.queue(None).spawn(move || store.absent(id, blocks).is_empty()).await? {
            return Ok(false);
        }
        let Some(base) = &file.content.object else { return Ok(true) };
        Ok(file.origin.source()?.stat(&base.key).await?.is_none_or(|there| !same_version(&there, base)))
    }

    /// Lets go of a version that the master has given up. If it can't be set aside it stays, until the next verdict.
    pub(crate) async fn set_lost(&self, id: ContentId) {
        self.in_store(self.store.queue_of(id), move |store| match store.set_aside(id) {
            Ok(()) => store.set_status(id, ContentStatus::Gone),
            Err(error) => tracing::warn!(%id, %error, "can't set aside what is left of a file yet"),
        })
        .await;
    }

    pub fn note_synced(&self, content: &pb::Content) {
        if content.dirty && content.size == 0 && !self.is_synced(content) {
            let mut synced = self.losses.synced_empty.lock();
            synced.truncate(MAX_SYNCED_EMPTY);
            synced.push_front(content.content_id());
        }
    }

    /// Whether it was synced and the source lacks it. Then what replaces it must be synced first, or a power cut would
    /// leave neither.
    pub fn is_synced(&self, content: &pb::Content) -> bool {
        let id = content.content_id();
        content.dirty
            && (self.store.dirty_state(id).is_some_and(|held| held.synced)
                || content.size == 0 && self.losses.synced_empty.lock().contains(&id))
    }
}
