//! Permissions: a user's, for commands on a subtree of which the kernel has checked only the top; and the source's.

use larder_protocol::{
    Ino,
    pb::{self, mutate_request::Change},
    policy::WriteMode,
};
use larder_source::Right;

use super::{Error, InodeRecord, Result, Txn, is_within, split_key};

const READ: u32 = 4;
const WRITE: u32 = 2;
const SEARCH: u32 = 1;

/// With the key of a directory.
pub type Need = (Right, String);

fn may(user: &pb::User, inode: &pb::Inode, bits: u32) -> bool {
    let shift = match user.uid {
        0 => return true,
        uid if uid == inode.uid => 6,
        _ if user.groups.contains(&inode.gid) => 3,
        _ => 0,
    };
    inode.mode >> shift & bits == bits
}

impl Txn<'_> {
    /// The last directory that exists on the way to `path`, unless one on the way does not give the user `bits`.
    fn reach(&self, user: &pb::User, path: &str, bits: u32) -> Result<Option<pb::Inode>> {
        let (mut directory, mut end) = (self.record(self.volume.root)?.inode, 0_usize);
        let mut names = path.split('/').peekable();
        while let Some(name) = names.next() {
            let here = &path[..end.saturating_sub(1)];
            let passed = here != user.reached && is_within(&user.reached, here);
            if !passed && !may(user, &directory, bits) {
                return Ok(None);
            }
            match self.child(directory.ino, name)? {
                Some(node) if node.inode.is_dir() && names.peek().is_some() => directory = node.inode,
                _ => break,
            }
            end += name.len() + 1;
        }
        Ok(Some(directory))
    }

    /// Whether the user could find `path` by listing directories. With a final slash, and list it too.
    pub fn may_see(&self, user: &pb::User, path: &str) -> Result<bool> {
        Ok(user.uid == 0 || self.reach(user, path, READ | SEARCH)?.is_some())
    }

    /// EACCES unless the user may make or remove the name `path`, for a file that belongs to `owner`.
    pub fn check_may_rename(&self, user: &pb::User, path: &str, owner: Option<u32>) -> Result<()> {
        if user.uid == 0 {
            return Ok(());
        }
        let directory = self.reach(user, path, SEARCH)?.ok_or_else(|| Error::Denied(user.reached.clone()))?;
        let owner = owner.unwrap_or(self.volume.spec.imported.uid);
        let sticks = directory.mode & libc::S_ISVTX != 0 && ![directory.uid, owner].contains(&user.uid);
        if may(user, &directory, WRITE | SEARCH) && !sticks { Ok(()) } else { Err(Error::Denied(path.into())) }
    }

    /// EACCES unless the user may write the file at `path`, or put another in its place.
    pub fn check_may_replace(&self, user: &pb::User, path: &str, file: &pb::Inode) -> Result<()> {
        if user.uid == 0 || may(user, file, WRITE) && self.reach(user, path, SEARCH)?.is_some() {
            return Ok(());
        }
        self.check_may_rename(user, path, Some(file.uid))
    }

    /// New data in `cache` mode is not promised to the source.
    fn rights_to_add(&self, directory: Ino) -> Result<Vec<Need>> {
        let uploads = self.volume.spec.write_mode != WriteMode::Cache;
        Ok(uploads.then_some((Right::Write, self.key_of(&self.record(directory)?)?)).into_iter().collect())
    }

    pub fn rights_to_write(&self, file: Ino) -> Result<Vec<Need>> {
        self.rights_to_add(self.record(file)?.inode.parent)
    }

    pub fn rights_to_rename_in(&self, directory: Ino) -> Result<Vec<Need>> {
        let key = self.key_of(&self.record(directory)?)?;
        Ok(vec![(Right::Write, key.clone()), (Right::Delete, key)])
    }

    /// What the source has never had can always be removed.
    pub fn rights_for(&self, change: &Change) -> Result<Vec<Need>> {
        let (parent, name, new_parent) = match change {
            Change::Create(new) if matches!(new.mode & libc::S_IFMT, libc::S_IFREG | libc::S_IFDIR) => {
                return self.rights_to_add(new.parent);
            }
            Change::Remove(old) => (old.parent, &old.name, self.volume.spec.soft_delete.then_some(old.parent)),
            Change::Rename(rename) => (rename.parent, &rename.name, Some(rename.new_parent)),
            _ => return Ok(Vec::new()),
        };
        let node = self.child(parent, name)?;
        let Some(node) = node.filter(InodeRecord::is_stored_kind) else { return Ok(Vec::new()) };
        let is_bare = node.inode.is_dir() && node.dir.stored == 0 && !node.dir.marked && !node.follows_spec;
        let Some(key) = self.source_key(&node)?.filter(|_| !is_bare) else {
            let renamed_to = new_parent.filter(|_| matches!(change, Change::Rename(_)));
            return renamed_to.map_or(Ok(Vec::new()), |directory| self.rights_to_add(directory));
        };
        let mut needs = vec![(Right::Delete, if node.inode.is_dir() { key } else { split_key(&key).0.into() })];
        if let Some(directory) = new_parent {
            needs.push((Right::Write, self.key_of(&self.record(directory)?)?));
        }
        Ok(needs)
    }
}
