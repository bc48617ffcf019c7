//! Looking up, making, removing and renaming names.

use std::sync::Arc;

use bytes::Bytes;
use larder_protocol::{
    Ino,
    pb::{self, ContentId, Inode, mutate_request::Change},
};

use super::Volume;
use crate::{
    Error, Result, found,
    frontend::Frontend,
    meta::{Leased, MutateOptions},
};

const MAX_NAME: usize = 255;

/// Who asks for a change.
#[derive(Clone, Copy)]
pub struct Requester<'a> {
    pub frontend: &'a dyn Frontend,
    /// The same when a request is sent again. Random if absent.
    pub id: Option<pb::RequestId>,
    /// The last process may have acted on it.
    pub repeat: bool,
}

#[derive(Clone, Default)]
pub struct NewFile {
    /// Type and permissions, with the umask applied.
    pub mode: u32,
    pub rdev: u32,
    pub target: Bytes,
}

impl NewFile {
    pub fn at(self, parent: Ino, name: &str, (uid, gid): (u32, u32)) -> Result<pb::Create> {
        let (Self { mode, rdev, target }, name) = (self, checked(name)?.into());
        let content = (mode & libc::S_IFMT == libc::S_IFREG).then(ContentId::random);
        Ok(pb::Create { parent, name, mode, uid, gid, rdev, target, content, writing: false, writer: None })
    }
}

fn checked(name: &str) -> Result<&str> {
    if name.len() > MAX_NAME { Err(Error::NameTooLong) } else { Ok(name) }
}

/// The inode that a change gave a name to.
pub fn created_inode(reply: &pb::MutateReply) -> Result<Arc<Inode>> {
    reply.names.iter().find_map(|name| name.entry.as_ref()?.inode.clone()).map(Arc::new).ok_or(Error::BadAnswer)
}

impl Volume {
    pub async fn lookup(&self, parent: Ino, name: &str) -> Result<Leased<Option<Arc<Inode>>>> {
        let known = self.names.lookup(parent, checked(name)?, false).await?;
        // A file that is there gets checked when it is opened.
        let asks_source = known.value.is_none() && self.policy.checks_source();
        if asks_source { self.names.lookup(parent, name, true).await } else { Ok(known) }
    }

    /// As `lookup`, but it takes the master's word.
    pub async fn find(&self, parent: Ino, name: &str) -> Result<Option<Arc<Inode>>> {
        Ok(self.names.lookup(parent, checked(name)?, false).await?.value)
    }

    /// The inode now, or as last seen if it has lost its name since the caller found it.
    pub async fn inode(&self, ino: Ino) -> Result<Leased<Arc<Inode>>> {
        let open = self.files.current(ino);
        if let Some(inode) = open.as_ref().map(|file| file.inode()).filter(|inode| inode.nlink == 0) {
            return Ok(Leased::uncached(inode));
        }
        if let Some(inode) = found(self.names.inode(ino).await)?.filter(|inode| inode.value.nlink > 0) {
            return Ok(inode);
        }
        if let Some(file) = open {
            self.note_missing(&file);
            return Ok(Leased::uncached(file.inode()));
        }
        let last = self.names.last_seen(ino).ok_or(Error::Gone)?;
        Ok(Leased::uncached(Arc::new(Inode { nlink: 0, ..(*last).clone() })))
    }

    /// `victim` is the file that loses a name by it. Also says which session the answer belongs to.
    pub async fn mutate(
        self: &Arc<Self>,
        by: Requester<'_>,
        change: Change,
        victim: Option<&Inode>,
    ) -> Result<(u64, Leased<pb::MutateReply>)> {
        let makes_directory = matches!(&change, Change::Create(create) if create.mode & libc::S_IFMT == libc::S_IFDIR);
        self.mutate_with(by, change, victim, makes_directory && self.may_defer()).await
    }

    pub(super) async fn mutate_with(
        self: &Arc<Self>,
        Requester { frontend, id, repeat }: Requester<'_>,
        change: Change,
        victim: Option<&Inode>,
        wants_delegation: bool,
    ) -> Result<(u64, Leased<pb::MutateReply>)> {
        self.policy.check_writable()?;
        let _removal = victim.map(|inode| self.removals.begin(inode.ino));
        let in_use = victim.iter().map(|inode| inode.ino).filter(|ino| self.in_use(*ino)).collect();
        if let Some(victim) = victim.filter(|victim| victim.is_dir()) {
            self.names.deferred.state().stop(|_, directory| directory == victim.ino);
        }
        let options = MutateOptions { id, repeat, in_use, wants_delegation, durable: false };
        let (session, reply) = self.names.mutate(change, options).await?;
        self.announce(frontend, &reply.value).await;
        Ok((session, reply))
    }

    /// Tells the open files and the frontends of a change that was made through `frontend`.
    pub(super) async fn announce(self: &Arc<Self>, frontend: &dyn Frontend, reply: &pb::MutateReply) {
        for inode in &reply.inodes {
            // The requester may have reached it by only one of several ways.
            frontend.expire(inode.ino);
            match self.files.current(inode.ino) {
                Some(file) if inode.nlink == 0 => self.orphan(&file),
                Some(_) => drop(self.files.observe(&Arc::new(inode.clone()))),
                None => {}
            }
        }
        reply.pinned.iter().for_each(|ino| self.fetch_orphan(*ino));
        for other in self.frontends.all() {
            if !std::ptr::addr_eq(&*other, frontend) {
                other.invalidate_local(reply).await;
            }
        }
    }

    pub async fn link(self: &Arc<Self>, by: Requester<'_>, link: pb::HardLink) -> Result<Leased<Arc<Inode>>> {
        checked(&link.name)?;
        self.add_name(by, Change::Link(link)).await
    }

    /// Makes anything but an open file.
    pub async fn add_name(self: &Arc<Self>, by: Requester<'_>, change: Change) -> Result<Leased<Arc<Inode>>> {
        let (_, reply) = self.mutate(by, change, None).await?;
        let made = created_inode(&reply.value)?;
        let content = made.content.as_ref().and_then(|content| content.id);
        self.send(by, &reply.value, pb::FailedCall { content, ..Default::default() }, None).await?;
        Ok(reply.map(|_| made))
    }

    /// `victim` is what `find` has given for that name.
    pub async fn remove(self: &Arc<Self>, by: Requester<'_>, remove: pb::Remove, victim: Option<&Inode>) -> Result<()> {
        let (_, reply) = self.mutate(by, Change::Remove(remove), victim).await?;
        self.send(by, &reply.value, pb::FailedCall::default(), victim).await
    }

    /// `follow` is awaited once the master has made the change, and before the source is waited for.
    pub async fn rename(
        self: &Arc<Self>,
        by: Requester<'_>,
        rename: pb::Rename,
        follow: impl Future<Output = ()>,
    ) -> Result<()> {
        // Programs rename a file into place before closing it, and others must not find it empty under that name.
        let moved = self.find(rename.parent, &rename.name).await?;
        if let Some(moved) = &moved {
            self.publish_current(moved.ino).await?;
        }
        let victim = self.find(rename.new_parent, &rename.new_name).await?;
        // Or a power cut could take both the synced file and the one that replaces it.
        if victim.iter().flat_map(|victim| &victim.content).any(|content| self.data.is_synced(content))
            && let Some(moved) = self.find(rename.parent, &rename.name).await?
            && let Some(content) = moved.content.as_ref().filter(|content| content.dirty && content.size > 0)
        {
            self.data.sync(content.content_id(), &content.holders).await?;
        }
        let (_, reply) = self.mutate(by, Change::Rename(rename.clone()), victim.as_deref()).await?;
        follow.await;
        if let Some(moved) = &moved {
            self.relabel(moved, rename.new_parent, &rename.new_name).await;
        }
        let call = pb::FailedCall { rename: Some(rename), ino: moved.map_or(0, |it| it.ino), ..Default::default() };
        self.send(by, &reply.value, call, victim.as_deref()).await
    }

    /// In the through modes, waits until the source has the change, or takes it back. `victim` lost its name by it.
    async fn send(
        &self,
        by: Requester<'_>,
        reply: &pb::MutateReply,
        call: pb::FailedCall,
        victim: Option<&Inode>,
    ) -> Result<()> {
        let stamp = reply.inodes.iter().map(|inode| inode.revision).min().unwrap_or(0);
        let sent = self.send_or_take_back(&reply.names, pb::FailedCall { stamp, ..call }).await;
        if let Some(Inode { parent, name, ino, .. }) = victim.filter(|_| sent.is_err()) {
            // The requester keeps its names when a call fails, and this one may be back with another inode.
            let names = vec![pb::Link { parent: *parent, name: name.clone(), ino: *ino }];
            by.frontend.invalidate(&pb::Invalidation { names, ..Default::default() }).await;
        }
        sent
    }

    pub async fn sync_names(&self) -> Result<()> {
        let durable = MutateOptions { durable: true, ..Default::default() };
        self.names.mutate(Change::Sync(pb::Empty {}), durable).await.map(drop)
    }
}
