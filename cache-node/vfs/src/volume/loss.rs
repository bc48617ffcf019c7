//! Has a file fall back when this node can't produce its dirty version.

use std::{collections::HashSet, path::Path, sync::Arc, time::Duration};

use larder_protocol::{
    Ino,
    pb::{self, ContentId, Fate as ContentStatus, Inode, Loss},
};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::Volume;
use crate::{Error, Result, found, rpc};

const POLL: Duration = Duration::from_millis(50);
/// For an upload of an earlier version to end, or another node to return its token.
const BUSY_TIMEOUT: Duration = Duration::from_secs(5);

/// The files whose loss is being reported. None is opened meanwhile, as writes to it would have nowhere to go.
#[derive(Default)]
pub struct Reports(Mutex<HashSet<Ino>>);

impl Reports {
    /// The one before it ends with its calls to the master.
    async fn begin(&self, ino: Ino) -> impl Drop {
        while !self.0.lock().insert(ino) {
            sleep(POLL).await;
        }
        scopeguard::guard(ino, |ino| _ = self.0.lock().remove(&ino))
    }
}

impl Volume {
    /// Before an open: has the file fall back if a power cut took its content. Says whether it may have changed.
    pub async fn check_before_open(self: &Arc<Self>, inode: &Inode, truncates: bool) -> bool {
        let Some(content) = inode.content.as_ref().filter(|content| content.dirty) else { return false };
        if !truncates && self.data.may_be_torn(content) {
            if let Err(error) = self.check_torn(inode).await {
                tracing::debug!(volume = self.id, ino = inode.ino, %error, "opening a file that may be torn");
            }
        } else if !self.losses.0.lock().contains(&inode.ino) {
            return false;
        }
        drop(self.losses.begin(inode.ino).await);
        true
    }

    pub async fn check_torn(self: &Arc<Self>, inode: &Inode) -> Result<()> {
        let file = self.file_ref(inode, Default::default());
        if self.data.may_be_torn(&file.content)
            && let Some(loss) = self.data.find_damage(&file).await?
        {
            self.fall_back(inode.ino, file.content.content_id(), loss).await?;
        }
        Ok(())
    }

    pub(super) async fn fall_back(&self, ino: Ino, id: ContentId, loss: Loss) -> Result<ContentStatus> {
        let _report = self.losses.begin(ino).await;
        let content = found(self.names.inode_at_master(ino, false).await)?.and_then(|it| it.value.content.clone());
        let Some(content) = content.filter(|content| content.dirty && content.id == Some(id)) else {
            return Ok(ContentStatus::Unknown);
        };
        if let Some(file) = self.files.current(ino)
            && (file.view().writers > 0 || !self.drop_draft(&file))
        {
            return Err(Error::OpenForWriting);
        }
        let (store, volume) = (self.data.store.clone(), self.id.clone());
        let keep = move || {
            // With no other holder the answer is known, and the file is there before its event. A failure is repeated then.
            if content.holders.len() == 1 {
                let _ = store.set_aside(id);
            }
            store.place_in_lost(&volume, ino, id).unwrap_or_default()
        };
        let kept = self.data.store.queue_of(id).spawn(keep).await?;
        let status = self.send_loss(ino, id, loss, &kept).await?;
        if status == ContentStatus::Lost {
            self.data.store.take_unreported(|path| path == kept);
            self.data.set_status(id, status).await;
        }
        Ok(status)
    }

    async fn send_loss(&self, ino: Ino, id: ContentId, loss: Loss, kept: &Path) -> Result<ContentStatus> {
        let request = |session| pb::ReportLossRequest {
            session,
            content: Some(pb::ContentRef { volume: self.id.clone(), ino, content: Some(id) }),
            loss: loss.into(),
            kept: kept.display().to_string(),
        };
        let deadline = Instant::now() + BUSY_TIMEOUT;
        loop {
            match self.session.call(rpc!(report_loss, |session| request(session))).await {
                Err(Error::Busy(_)) if Instant::now() < deadline => sleep(POLL).await,
                reply => return Ok(reply?.fate()),
            }
        }
    }

    /// Whether the master has a later version of an edit than the manifest does. Then what reached the disk is set aside,
    /// as it could only become a conflict copy that looks whole.
    pub(super) async fn is_torn_edit(&self, ino: Ino, at_master: Option<&pb::Content>) -> bool {
        let is_unknown =
            |it: &pb::Content| self.data.should_hold(it) && self.data.store.status(it.content_id()).is_none();
        let (store, volume) = (self.data.store.clone(), self.id.clone());
        at_master.is_some_and(is_unknown)
            && store
                .queue_to_resume(&volume, ino)
                .spawn(move || store.set_aside_untracked_edit(&volume, ino))
                .await
                .unwrap_or(false)
    }
}
