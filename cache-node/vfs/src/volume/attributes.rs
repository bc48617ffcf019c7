//! Attributes, plain and extended, and the size of the volume.

use std::sync::Arc;

use bytes::Bytes;
use larder_protocol::{
    Ino, now,
    pb::{self, mutate_request::Change},
};

use super::{Requester, Volume};
use crate::{Error, Result};

/// What a volume without a quota reports: a bucket has no size.
const BOUNDLESS: u64 = 1 << 50;

/// ACLs and capabilities would be stored but not obeyed.
fn is_kept(name: &str) -> bool {
    name.starts_with("user.") || name.starts_with("trusted.")
}

impl Volume {
    pub async fn set_attributes(self: &Arc<Self>, by: Requester<'_>, set: pb::SetAttributes) -> Result<()> {
        let file = self.files.current(set.ino);
        if let Some(mut view) = file.as_ref().map(|file| file.view()) {
            // The publication still to come must carry this time, not that of the last write.
            view.written = view.written.map(|written| set.mtime.unwrap_or(written));
            if view.inode.nlink == 0 {
                Arc::make_mut(&mut view.inode).set_attributes(&set, now());
                return Ok(());
            }
        }
        if let Some(reply) = self.defer_attributes(&set).await? {
            self.announce(by.frontend, &reply).await;
            return Ok(());
        }
        self.mutate(by, Change::SetAttributes(set), None).await.map(drop)
    }

    pub async fn xattr(&self, ino: Ino, name: &str) -> Result<Bytes> {
        let value = if is_kept(name) { self.inode(ino).await?.value.xattrs.get(name).cloned() } else { None };
        value.ok_or(Error::NoSuchAttribute)
    }

    /// Removes it if there is no value.
    pub async fn set_xattr(self: &Arc<Self>, by: Requester<'_>, set: pb::SetXattr) -> Result<()> {
        match set.value {
            _ if is_kept(&set.name) => self.mutate(by, Change::SetXattr(set), None).await.map(drop),
            Some(_) => Err(Error::AttributeNotKept),
            None => Err(Error::NoSuchAttribute),
        }
    }

    /// The total and the free bytes where an inode is.
    pub async fn space(&self, ino: Ino) -> Result<(u64, u64)> {
        let without_quota = || if self.policy.has_source() { (BOUNDLESS, BOUNDLESS) } else { self.data.space() };
        Ok(self.quota.at(ino).await?.unwrap_or_else(without_quota))
    }
}
