//! The dirty versions that nodes hold: which they may let go of, and which they should have and can't produce.

use std::{sync::Arc, time::Duration};

use larder_protocol::pb::{Loss, event::Kind};
use prost::Message;

use crate::leader::{Error, Leader, Result, State, now, prelude::*};

/// Contents checked under one hold of the lock.
const SLICE: usize = 256;
const STAT_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_NOTICE: usize = 16 << 10;
const MAX_PATH: usize = libc::PATH_MAX as usize;

/// The file, if `content` is still what it has, and `holder` one of those that keep it.
fn held_by(txn: &Txn, content: &pb::ContentRef, holder: &str) -> Plan<Option<InodeRecord>> {
    let ino = txn.read(&txn.keys.alias(content.content.unwrap_or_default()))?.unwrap_or(content.ino);
    let is_held = |dirty: &pb::Content| dirty.id == content.content && dirty.holders.iter().any(|id| id == holder);
    Ok(txn.find_named(ino)?.filter(|node| node.dirty_content().is_some_and(is_held)))
}

impl State {
    /// Whether `node` has said that it can't do this upload, and a holder that has not is there to try.
    pub fn has_better_holder(&self, job: &Job, node: &str) -> bool {
        let holders = job.holders();
        holders.len() > 1
            && self.locate(job.ino).ok().flatten().is_some_and(|(_, file)| {
                file.is_lost_on(node) && holders.iter().any(|id| self.leases.is_live(id) && !file.is_lost_on(id))
            })
    }

    /// Fails while something is going on that the file must not fall back under.
    fn check_quiet(&self, file: &InodeRecord, reporter: &str) -> Result<()> {
        let other_version = |job: &Job| job.content().map(|put| put.id) != file.content().map(|content| content.id);
        let task = self.dispatch.get(file.task);
        if task.is_some_and(|open| open.runner.is_some() && other_version(&open.job))
            || self.tokens.writer(file.inode.ino).is_some_and(|writer| **writer != *reporter)
            || self.leases.is_recovering()
        {
            return Err(Error::TryAgain("the file is being written or uploaded"));
        }
        Ok(())
    }

    fn content_status(&self, volume: &str, ino: Ino, id: pb::ContentId) -> Result<ContentStatus> {
        let (cluster, last_ino) = (self.cluster(), self.db.sequence().counters().last_ino);
        let uncertain = ino <= cluster.restored_up_to || cluster.has_lost(ino) || ino > last_ino;
        let gone = if uncertain { ContentStatus::Unknown } else { ContentStatus::Gone };
        let Ok(volume) = self.volume(volume) else {
            let deleted = self.db.get::<()>(&keys::tombstones().text(volume))?.is_some();
            return Ok(if deleted { gone } else { ContentStatus::Unknown });
        };
        let node = self.read(&volume, |txn| txn.find_record(txn.read(&txn.keys.alias(id))?.unwrap_or(ino)))?;
        let is_it = |content: &pb::Content| content.id == Some(id);
        Ok(match node.as_ref().and_then(|node| node.content()) {
            Some(content) if is_it(content) && !content.dirty => ContentStatus::Clean,
            _ if node.iter().flat_map(InodeRecord::dirty_versions).any(is_it) => ContentStatus::Dirty,
            _ if self.read(&volume, |txn| txn.status_of_replaced(id))? == ContentStatus::Lost => ContentStatus::Lost,
            // Copies are made before the writer publishes.
            Some(_) if self.is_writing(ino) => ContentStatus::Dirty,
            _ if self.dispatch.of_volume(&volume.id).filter_map(|open| open.job.content()).any(is_it) => {
                ContentStatus::Dirty
            }
            _ => gone,
        })
    }
}

impl Leader {
    pub async fn list_held(&self, request: pb::ListHeldRequest) -> Result<pb::ListHeldReply> {
        let state = self.lock()?;
        let node = state.leases.node(request.session)?;
        // The queue is the index of dirty files, and its keys begin with their volume's root.
        let mut volumes = state.volumes();
        volumes.sort_by_key(|volume| volume.root);
        let (mut reply, from) = (pb::ListHeldReply::default(), Key::of(&request.from));
        for (volume, lane) in volumes.iter().flat_map(|volume| [(volume, Lane::Moves), (volume, Lane::Writes)]) {
            state.read(volume, |txn| {
                for (key, subject) in txn.queued(lane, &from, u64::MAX, SLICE)? {
                    reply.next = Key::after(&key).into();
                    let Subject::Inode(ino) = subject else { continue };
                    let Some(file) = txn.find_record(ino)? else { continue };
                    let Some(content) = file.content() else { continue };
                    let named = || pb::ContentRef { volume: volume.id.clone(), ino, content: content.id };
                    reply.contents.extend(content.holders.iter().any(|holder| **holder == *node).then(named));
                    reply.open.extend(file.is_open_on(&node).then(named));
                }
                Ok(())
            })?;
            if !reply.next.is_empty() {
                break;
            }
        }
        Ok(reply)
    }

    pub async fn report_loss(&self, request: pb::ReportLossRequest) -> Result<pb::ReportLossReply> {
        let unknown = |_| Error::Unsupported("this master knows no such loss");
        let (loss, content) = (Loss::try_from(request.loss).map_err(unknown)?, request.content.unwrap_or_default());
        if request.kept.len() > MAX_PATH {
            return Err(Error::Invalid(format!("a path may have at most {MAX_PATH} bytes")));
        }
        let id = content.content.unwrap_or_default();
        let (volume, report, key) = {
            let state = self.lock()?;
            let (holder, volume) = (state.leases.node(request.session)?, state.volume(&content.volume)?);
            let (host, path) = (state.leases.host(&holder), request.kept);
            let kept = (!path.is_empty()).then_some(pb::Kept { host, path });
            let Some(file) = state.read(&volume, |txn| held_by(txn, &content, &holder))? else {
                let status = state.read(&volume, |txn| txn.status_of_replaced(id))?;
                let status = if status == ContentStatus::Lost { status } else { ContentStatus::Unknown };
                return Ok(pb::ReportLossReply { fate: status.into() });
            };
            if loss == Loss::Missing && !state.has_its_folders(&holder, file.queued)? {
                return Err(Error::FolderMissing);
            }
            state.check_quiet(&file, &holder)?;
            let report = LossReport { content: id, holder: holder.to_string(), loss: loss.into(), kept };
            (volume.clone(), report, state.read(&volume, |txn| txn.key_of(&file))?)
        };
        // The object may have changed outside, or by an upload whose end went unrecorded.
        let stat = tokio::time::timeout(STAT_TIMEOUT, async { volume.source().ok()?.stat(&key).await.ok() }).await;
        let stat = stat.ok().flatten().map(|object| SourceStat { key, object });
        let note = |state: &State, txn: &mut Txn| {
            let Some(file) = held_by(txn, &content, &report.holder)? else { return Ok(ContentStatus::Unknown) };
            state.check_quiet(&file, &report.holder)?;
            Ok(txn.note_loss(file, report.clone(), stat.as_ref())?)
        };
        let status = self.change(&volume.id, note).await?;
        if status == ContentStatus::Dirty {
            // It may be a copy short now.
            self.lock()?.recount_copies();
        }
        self.make_durable().await?;
        Ok(pb::ReportLossReply { fate: status.into() })
    }

    pub async fn record_notice(&self, request: pb::RecordNoticeRequest) -> Result<pb::Empty> {
        let is_sound = |notice: &pb::Notice| !notice.reason.is_empty() && notice.encoded_len() <= MAX_NOTICE;
        let unsound = || Error::Invalid(format!("a notice needs a reason, and may have at most {MAX_NOTICE} bytes"));
        let pb::Notice { reason, path, message, kept, .. } = request.notice.filter(is_sound).ok_or_else(unsound)?;
        self.lock()?.leases.node(request.session)?;
        let record = |_: &State, txn: &mut Txn| {
            // The call may be a repeat.
            let known = txn.notices_at(&path)?.last().is_some_and(|last| last.message == message);
            if known { Ok(()) } else { Ok(txn.notice(&reason, &path, message.clone(), kept.clone())?) }
        };
        self.change(&request.volume, record).await?;
        self.make_durable().await.map(|()| pb::Empty {})
    }

    /// A node that misses the news learns it by `check_contents`.
    pub async fn announce_statuses(self: Arc<Self>) {
        loop {
            self.signals.statuses.notified().await;
            let statuses = self.state().take_statuses();
            if self.make_durable().await.is_err() {
                return;
            }
            let mut state = self.state();
            for (status, nodes) in statuses {
                nodes.iter().for_each(|node| state.leases.send(node, Kind::Settled(status.clone()), now()));
            }
        }
    }

    pub async fn check_contents(&self, request: pb::CheckContentsRequest) -> Result<pb::CheckContentsReply> {
        let mut reply = pb::CheckContentsReply::default();
        for slice in request.contents.chunks(SLICE) {
            {
                let state = self.lock()?;
                for it in slice {
                    let volume = state.volume(&it.volume).ok();
                    if volume.map_or(Ok(false), |volume| state.read(&volume, |txn| txn.is_reserved(it.ino)))? {
                        reply.push_fates(ContentStatus::Unknown);
                        reply.reserved.push(it.ino);
                    } else {
                        reply.push_fates(state.content_status(&it.volume, it.ino, it.content.unwrap_or_default())?);
                    }
                }
            }
            tokio::task::yield_now().await;
        }
        self.make_durable().await?;
        Ok(reply)
    }
}
