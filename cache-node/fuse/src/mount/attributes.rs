//! `stat`, `chmod` and their kin, and extended attributes, through which `larder` sends its commands.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use larder_protocol::{
    Ino, control, now,
    pb::{self, Inode},
};
use larder_vfs::{Error as VfsError, commands::User, files::File, meta::Leased, volume::Edit};
use tokio::{task::spawn_blocking, time::Instant};

use super::Mount;
use crate::{
    Result,
    kernel::{Caller, NodeId, is_alias},
    processes,
};

/// An inode as the kernel is to see it, with this node's unpublished writes.
#[derive(Clone, Debug)]
pub struct Attributes {
    pub node: NodeId,
    pub inode: Arc<Inode>,
    pub size: u64,
    pub mtime: i64,
    pub ctime: i64,
    /// How long the kernel may keep the attributes, and the name that led to them.
    pub ttl: Duration,
}

#[derive(Clone, Default)]
pub struct Change {
    pub mode: Option<u32>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<i64>,
    pub mtime: Option<i64>,
    /// Set for `ftruncate`.
    pub handle: Option<u64>,
    pub drop_privileges: bool,
}

impl Attributes {
    fn new(node: NodeId, inode: Arc<Inode>, file: Option<&Arc<File>>, ttl: Duration) -> Self {
        let (mut size, mut mtime, mut ctime) = (inode.size(), inode.mtime, inode.ctime);
        if let Some(view) = file.map(|file| file.view()) {
            size = view.size();
            mtime = view.written.unwrap_or(view.inode.mtime);
            ctime = ctime.max(view.written.unwrap_or(0).min(now()));
        }
        Self { node, inode, size, mtime, ctime, ttl: if is_alias(node) { Duration::ZERO } else { ttl } }
    }
}

/// The mode that is left when a stranger changes a set-id file.
fn without_privileges(mode: u32) -> u32 {
    mode & !(libc::S_ISUID | if mode & libc::S_IXGRP == 0 { 0 } else { libc::S_ISGID })
}

impl Mount {
    /// The answer to a lookup in `parent`, which leads to none of the `avoided` nodes.
    pub(super) fn entry(
        &self,
        caller: Caller,
        parent: NodeId,
        inode: Arc<Inode>,
        ttl: Duration,
        avoided: &[NodeId],
    ) -> Attributes {
        let file = self.volume.files.observe(&inode);
        let avoid_plain = self.invalidator.pending().look_up(caller.pid, inode.ino, Instant::now);
        let avoid = |node| (avoid_plain && !is_alias(node)) || avoided.contains(&node);
        let node = self.handles.table().choose(inode.ino, file.as_ref(), avoid);
        Attributes::new(node, inode, file.as_ref(), if is_alias(parent) { Duration::ZERO } else { ttl })
    }

    pub async fn attributes(&self, caller: Caller, node: NodeId) -> Result<Attributes> {
        // An open node may be asked about by `fstat`, which has no name to go back to.
        if self.has_stale_name(node) && self.handles.file_of(node).is_none() && !self.directories.has(node) {
            self.invalidator.check_name(caller, node)?;
        }
        self.describe(node).await
    }

    fn has_stale_name(&self, node: NodeId) -> bool {
        self.invalidator.pending().has_stale_name(node)
    }

    async fn describe(&self, node: NodeId) -> Result<Attributes> {
        let inode = match self.volume.inode(self.ino(node)).await {
            Err(VfsError::Gone) => Leased::uncached(self.handles.file_of(node).ok_or(VfsError::Gone)?.inode()),
            inode => inode?,
        };
        let current = self.volume.files.observe(&inode.value);
        let ttl = if self.has_stale_name(node) { Duration::ZERO } else { inode.ttl() };
        Ok(Attributes::new(node, inode.value, self.handles.file_of(node).or(current).as_ref(), ttl))
    }

    pub async fn change(&self, caller: Caller, node: NodeId, mut change: Change) -> Result<Attributes> {
        self.volume.policy.check_writable()?;
        let ino = self.ino(node);
        let _busy = self.invalidator.busy(ino);
        let inode = self.volume.inode(ino).await?.value;
        match (change.size, change.handle) {
            (Some(size), Some(handle)) => self.resize(&*self.handles.get(handle)?, Edit::Truncate { size }).await?,
            (Some(size), None) => self.volume.truncate(&inode, size).await?,
            (None, _) => {}
        }
        if change.drop_privileges && without_privileges(inode.mode) != inode.mode {
            change.mode = Some(without_privileges(change.mode.unwrap_or(inode.mode)));
        }
        let Change { mode, uid, gid, atime, mtime, .. } = change;
        let set = pb::SetAttributes { ino, mode: mode.map(|mode| mode & 0o7777), uid, gid, atime, mtime };
        if set != (pb::SetAttributes { ino, ..Default::default() }) {
            self.volume.set_attributes(self.by(Some(caller)), set).await?;
        }
        // The kernel takes this answer even if an invalidation has overtaken it, so it may not keep it.
        Ok(Attributes { ttl: Duration::ZERO, ..self.describe(node).await? })
    }

    pub(super) async fn drop_privileges(&self, ino: Ino) -> Result<(), VfsError> {
        let mode = self.volume.inode(ino).await?.value.mode;
        let set = pb::SetAttributes { ino, mode: Some(without_privileges(mode) & 0o7777), ..Default::default() };
        if without_privileges(mode) == mode { Ok(()) } else { self.volume.set_attributes(self.by(None), set).await }
    }

    pub async fn read_link(&self, node: NodeId) -> Result<Bytes> {
        Ok(self.volume.inode(self.ino(node)).await?.value.target.clone())
    }

    /// The total and the free bytes.
    pub async fn space(&self, node: NodeId) -> Result<(u64, u64)> {
        Ok(self.volume.space(self.ino(node)).await?)
    }

    pub async fn get_xattr(&self, caller: Caller, node: NodeId, name: &str) -> Result<Bytes> {
        let Some(command) = name.strip_prefix(control::PREFIX) else {
            return Ok(self.volume.xattr(self.ino(node), name).await?);
        };
        let user = async {
            let groups = spawn_blocking(move || processes::groups(caller.pid)).await.unwrap_or_default();
            User { uid: caller.uid, groups: groups.into_iter().chain([caller.gid]).collect() }
        };
        Ok(self.commands.run(user, self.ino(node), command, self.passes_through()).await?.into())
    }

    /// Each name ends with a zero byte.
    pub async fn list_xattrs(&self, caller: Caller, node: NodeId) -> Result<Bytes> {
        let inode = self.volume.inode(self.ino(node)).await?.value;
        let visible = inode.xattrs.keys().filter(|name| caller.uid == 0 || !name.starts_with("trusted."));
        Ok(visible.flat_map(|name| name.bytes().chain([0])).collect())
    }

    /// Removes it if there is no value.
    pub async fn set_xattr(
        &self,
        caller: Caller,
        node: NodeId,
        name: String,
        value: Option<Bytes>,
        flags: i32,
    ) -> Result<()> {
        let ino = self.ino(node);
        if name == control::CONFIRM {
            return Ok(self.commands.confirm_discard(caller.uid, ino, &value.unwrap_or_default())?);
        }
        let _busy = self.invalidator.busy(ino);
        Ok(self.volume.set_xattr(self.by(Some(caller)), pb::SetXattr { ino, name, value, flags }).await?)
    }
}
