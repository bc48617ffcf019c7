//! Making a new file and publishing it as one change at the master, which comes last.
//!
//! On a cluster `close` waits for that change, because a closed file must outlast its node. A node that is its master's
//! only one has nobody to outlast it or to look, so there nothing waits.

use std::sync::Arc;

use larder_protocol::{
    now,
    pb::{self, ContentId, Inode, TokenKind, WriteState, mutate_request::Change},
};

use super::{Requester, Volume};
use crate::{
    Result,
    deferred::{Carry, Made},
    files::content_id,
    meta::Leased,
};

/// A path of this many bytes is within the master's limit on depth.
const MAX_PATH: usize = 2000;

/// Names the empty content of the file that a request makes, so that a repeat of the request knows its own file.
fn first_content(request: pb::RequestId) -> ContentId {
    let spread = request.serial.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    ContentId {
        high: request.client ^ spread,
        low: (request.client ^ spread).swap_bytes().wrapping_add(request.client),
    }
}

/// As the master would answer.
fn creation(inode: &Inode) -> pb::MutateReply {
    let entry = pb::Entry { name: inode.name.clone(), cookie: 0, inode: Some(inode.clone()) };
    let names = vec![pb::NameChange { parent: inode.parent, name: inode.name.clone(), entry: Some(entry) }];
    pb::MutateReply { names, ..Default::default() }
}

impl Volume {
    /// Whether the master would take any new file whose name is free, and nobody is to wait for the source.
    pub(super) fn may_defer(&self) -> bool {
        let spec = self.spec();
        self.names.deferred.has_journal()
            && self.policy.check_writable().is_ok()
            && !(self.quota.has_quota() || spec.soft_delete || self.policy.checks_source())
            && !(spec.source.is_some() && spec.write_mode.is_synchronous())
    }

    fn is_alone(&self) -> bool {
        self.session.masters.is_within_process()
    }

    /// Makes a file that is about to be written. Also says which session the answer belongs to.
    pub async fn create(
        self: &Arc<Self>,
        by: Requester<'_>,
        mut create: pb::Create,
        exclusive: bool,
    ) -> Result<(u64, Leased<pb::MutateReply>)> {
        create.content = by.id.map(first_content).or(create.content);
        if by.repeat {
            let found = self.find(create.parent, &create.name).await?;
            if let Some(own) = found.filter(|inode| Some(content_id(inode)) == create.content) {
                return Ok((self.session.id(), Leased::uncached(creation(&own))));
            }
        }
        // Such a file may be a lock, which a node that is cut off must not get.
        let defers = self.may_defer() && !by.repeat && (!exclusive || self.is_alone());
        if defers && let Some((session, reply)) = self.defer_create(&create).await? {
            self.announce(by.frontend, &reply.value).await;
            return Ok((session, reply));
        }
        self.mutate_with(by, Change::Create(create), None, defers).await
    }

    async fn defer_create(&self, create: &pb::Create) -> Result<Option<(u64, Leased<pb::MutateReply>)>> {
        let (session, &pb::Create { parent, mode, uid, gid, .. }) = (self.session.id(), create);
        if !self.names.deferred.state().is_delegated(parent, session) {
            return Ok(None);
        }
        let directory = self.names.inode(parent).await?.value;
        let gid = if directory.mode & libc::S_ISGID == 0 { gid } else { directory.gid };
        // The master's clock may be ahead, and the directory's time must move.
        let made = now().max(directory.ctime.saturating_add(1));
        let content = Some(pb::Content { id: create.content, dirty: true, ..Default::default() });
        let inode = Inode { parent, name: create.name.clone(), mode, uid, gid, content, nlink: 1, ..Inode::default() };
        let inode = Inode { atime: made, mtime: made, ctime: made, revision: 1, ..inode };
        let path = self.names.path(&inode).await?;
        if !self.accepts(&path, &inode.name) || self.policy.write_mode(&inode).await.is_synchronous() {
            return Ok(None);
        }
        let writer = create.writer.clone();
        let file = pb::DeferredFile { inode: Some(inode), made, path, writer, writing: true, ..Default::default() };
        let Some(new) = self.names.make_deferred(session, file).await? else { return Ok(None) };
        self.secure(&new.value).await?;
        let token = pb::Token { ino: new.value.inode.ino, kind: TokenKind::Write.into(), grant: new.value.inode.ino };
        let inodes = vec![Inode { mtime: made, ctime: made, ..(*directory).clone() }];
        Ok(Some((session, new.map(|new| pb::MutateReply { inodes, token: Some(token), ..creation(&new.inode) }))))
    }

    /// If not, the master says what is wrong with it.
    fn accepts(&self, path: &str, name: &str) -> bool {
        let (settings, directory) = (self.policy.settings(), path.strip_suffix(name).unwrap_or_default());
        let fits = || settings.source.as_ref().is_ok_and(|source| source.check_name(directory, name).is_ok());
        path.len() < MAX_PATH && (settings.spec.source.is_none() || fits())
    }

    /// Makes sure that a change survives the crash of this process.
    async fn secure(&self, made: &Made) -> Result<()> {
        if made.is_recorded { Ok(()) } else { self.names.send_deferred(Carry::File(made.inode.ino)).await }
    }

    async fn amend(
        &self,
        ino: u64,
        due: bool,
        change: impl FnOnce(&mut pb::DeferredFile) -> Option<()>,
    ) -> Result<Option<pb::MutateReply>> {
        let change = |file: &mut pb::DeferredFile| self.may_defer().then(|| change(file))?;
        let Some(made) = self.names.deferred.amend((ino, self.session.id()), due, change).await else {
            return Ok(None);
        };
        self.secure(&made).await?;
        self.names.send_due();
        Ok(Some(pb::MutateReply { inodes: vec![Arc::unwrap_or_clone(made.inode)], ..Default::default() }))
    }

    /// None if the master must be asked, as it must if other nodes are to see this even when this one is cut off.
    pub(super) async fn defer_attributes(&self, set: &pb::SetAttributes) -> Result<Option<pb::MutateReply>> {
        if !self.is_alone() {
            return Ok(None);
        }
        self.amend(set.ino, false, |file| file.inode.as_mut().map(|inode| inode.set_attributes(set, now()))).await
    }

    /// Likewise. [`Self::await_published`] must follow.
    pub(super) async fn defer_publish(&self, publish: &pb::Publish) -> Result<Option<pb::MutateReply>> {
        let change = |file: &mut pb::DeferredFile| {
            // The master must hear of every version that is finished, or has bytes to free.
            let is_open = file.writer.as_ref().is_some_and(|writer| writer.state() == WriteState::Open);
            let inode =
                file.inode.as_mut().filter(|it| is_open && it.size() == 0 && Some(content_id(it)) == publish.base)?;
            let (id, size, holders) = (publish.content, publish.size, publish.holders.clone());
            inode.content = Some(pb::Content { id, size, holders, dirty: true, object: None });
            (inode.mtime, inode.ctime) = (publish.mtime, inode.ctime.max(publish.mtime.min(now())));
            (file.writer, file.published) = (publish.writer.clone(), true);
            Some(())
        };
        self.amend(publish.ino, self.is_alone(), change).await
    }

    pub(super) async fn await_published(&self, ino: u64) -> Result<()> {
        if self.is_alone() { Ok(()) } else { self.names.send_deferred(Carry::File(ino)).await }
    }

    /// For a caller that is about to ask the master how things stand. The next file is not deferred, so that it meets
    /// any refusal that the caller hears of.
    pub async fn end_deferral(&self) -> Result<()> {
        self.names.deferred.state().stop(|volume, _| volume == self.id);
        self.names.send_deferred(Carry::All).await
    }
}
