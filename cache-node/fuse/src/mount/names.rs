//! Looking up, listing, making and removing names.

use std::sync::Arc;

use larder_protocol::pb::{self, Inode, mutate_request::Change};
use larder_vfs::{Error as VfsError, volume::NewFile};

use super::{Attributes, Mount};
use crate::{
    Result,
    kernel::{Caller, NodeId},
};

pub struct Listed {
    pub name: Arc<str>,
    pub cookie: u64,
    pub attributes: Attributes,
}

impl Mount {
    pub async fn lookup(&self, caller: Caller, parent: NodeId, name: &str) -> Result<Attributes> {
        let found = self.volume.lookup(self.ino(parent), name).await?;
        let (ttl, inode) = (found.ttl(), found.value.ok_or(VfsError::NoSuchName)?);
        let avoided = self.recent_lookups.elsewhere(caller.pid, self.ino(parent), name);
        let entry = self.entry(caller, parent, inode, ttl, &avoided);
        self.recent_lookups.note(caller.pid, self.ino(parent), name, &entry);
        Ok(entry)
    }

    pub fn open_directory(&self, node: NodeId) {
        self.directories.add(node);
    }

    pub fn release_directory(&self, node: NodeId) {
        self.directories.remove(node);
    }

    /// Gives `take` the entries after a cookie, dots first, until it returns false or a page ends.
    pub async fn list(&self, node: NodeId, after: u64, mut take: impl FnMut(Listed) -> bool) -> Result<()> {
        let ino = self.ino(node);
        let page = self.invalidator.busy_while(ino, self.volume.names.list(ino, after.max(2))).await?;
        let own = if after < 2 { Some(self.volume.inode(ino).await?.value) } else { None };
        let dots = own.into_iter().flat_map(|own| {
            let above = Arc::new(Inode { ino: if own.parent == 0 { ino } else { own.parent }, ..(*own).clone() });
            [(".", 1, own), ("..", 2, above)].map(|(name, cookie, inode)| (name.into(), cookie, inode, <_>::default()))
        });
        let ttl = page.ttl();
        let entries = page.value.into_iter().map(|entry| (entry.name, entry.cookie, entry.inode, ttl));
        for (name, cookie, inode, ttl) in dots.skip(after.min(2) as usize).chain(entries) {
            if !take(Listed { name, cookie, attributes: self.entry(Caller::default(), node, inode, ttl, &[]) }) {
                break;
            }
        }
        Ok(())
    }

    /// Makes anything but an open file.
    pub async fn make(&self, caller: Caller, parent: NodeId, name: &str, new: NewFile) -> Result<Attributes> {
        let change = Change::Create(new.at(self.ino(parent), name, (caller.uid, caller.gid))?);
        let _busy = self.invalidator.busy(self.ino(parent));
        let made = self.volume.add_name(self.by(Some(caller)), change).await?;
        Ok(self.entry(caller, parent, made.value.clone(), made.ttl(), &[]))
    }

    pub async fn link(&self, caller: Caller, node: NodeId, parent: NodeId, name: &str) -> Result<Attributes> {
        let link = pb::HardLink { ino: self.ino(node), parent: self.ino(parent), name: name.into() };
        let _busy = self.invalidator.busy(link.parent);
        let made = self.volume.link(self.by(Some(caller)), link).await?;
        Ok(self.entry(caller, parent, made.value.clone(), made.ttl(), &[]))
    }

    pub async fn remove(&self, caller: Caller, parent: NodeId, name: &str, directory: bool) -> Result<()> {
        let remove = pb::Remove { parent: self.ino(parent), name: name.into(), directory };
        let _busy = self.invalidator.busy(remove.parent);
        let victim = self.volume.find(remove.parent, name).await?;
        let _also = victim.as_ref().map(|inode| self.invalidator.busy(inode.ino));
        Ok(self.volume.remove(self.by(Some(caller)), remove, victim.as_deref()).await?)
    }

    pub async fn rename(
        &self,
        caller: Caller,
        (parent, name): (NodeId, &str),
        (new_parent, new_name): (NodeId, &str),
        no_replace: bool,
    ) -> Result<()> {
        let (parent, new_parent) = (self.ino(parent), self.ino(new_parent));
        let _busy = (self.invalidator.busy(parent), self.invalidator.busy(new_parent));
        let rename = pb::Rename { parent, name: name.into(), new_parent, new_name: new_name.into(), no_replace };
        let follow = async {
            self.recent_lookups.forget(parent, name);
            self.invalidator.follow_rename((parent, name), (new_parent, new_name)).await;
        };
        Ok(self.volume.rename(self.by(Some(caller)), rename, follow).await?)
    }

    pub async fn sync_directory(&self) -> Result<()> {
        if self.volume.policy.check_writable().is_ok() { Ok(self.volume.sync_names().await?) } else { Ok(()) }
    }
}
