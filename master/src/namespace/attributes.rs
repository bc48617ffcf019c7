//! Owners, modes, times and extended attributes. The source never sees them.

use larder_protocol::{
    pb,
    policy::{TTL_ACTION_ATTRIBUTE, TTL_ATTRIBUTE, Ttl},
};
use rustix::io::Errno;

use super::{Error, Result, Txn, refuse, refuse_if};

const MAX_XATTR_NAME: usize = 255;
const MAX_XATTR_VALUE: usize = 64 << 10;
/// Names and values of one inode together. They travel with every listing.
const MAX_XATTR_BYTES: usize = 128 << 10;
/// The most that `listxattr` can return.
const MAX_XATTR_LIST: usize = 64 << 10;

impl Txn<'_> {
    pub(super) fn set_attributes(&mut self, set: &pb::SetAttributes) -> Result<()> {
        let mut node = self.record(set.ino)?;
        node.follows_spec &= set.mode.or(set.uid).or(set.gid).is_none();
        node.inode.set_attributes(set, self.now);
        self.put(node)
    }

    pub(super) fn set_xattr(&mut self, set: &pb::SetXattr) -> Result<()> {
        let mut node = self.record(set.ino)?;
        refuse_if(set.name.is_empty() || set.name.len() > MAX_XATTR_NAME, Errno::RANGE)?;
        set.value.iter().try_for_each(|value| Ttl::check_attribute(&self.volume.spec, &set.name, value))?;
        let xattrs = &mut node.inode.xattrs;
        match (&set.value, xattrs.remove(&set.name)) {
            (None, None) => return refuse(Errno::NODATA),
            (None, Some(_)) => {}
            (Some(value), _) if value.len() > MAX_XATTR_VALUE => return refuse(Errno::TOOBIG),
            (Some(_), Some(_)) if set.flags & libc::XATTR_CREATE != 0 => return refuse(Errno::EXIST),
            (Some(_), None) if set.flags & libc::XATTR_REPLACE != 0 => return refuse(Errno::NODATA),
            (Some(value), _) => drop(xattrs.insert(set.name.clone(), value.clone())),
        }
        let names: usize = xattrs.keys().map(|name| name.len() + 1).sum();
        if names > MAX_XATTR_LIST || names + xattrs.values().map(|value| value.len()).sum::<usize>() > MAX_XATTR_BYTES {
            return Err(Error::XattrsTooLarge);
        }
        node.inode.ctime = self.now;
        if [TTL_ATTRIBUTE, TTL_ACTION_ATTRIBUTE].contains(&&*set.name) {
            self.note_new_ttl(&mut node)?;
        }
        self.put(node)
    }
}
