//! Soft deletion: a rename to `NAME.del`, a name that nodes are not shown.
//!
//! A directory that holds only such names is removed in the same way, so that `rm -r` works and can be undone.

use larder_protocol::{Error, Ino, Result, pb};

use super::{Plan, Txn, records::Place, refuse, tree::MAX_NAME};

const SUFFIX: &str = ".del";
const SLICE: usize = 256;

impl Txn<'_> {
    pub fn is_hidden(&self, name: &str) -> bool {
        self.volume.spec.soft_delete && name.ends_with(SUFFIX)
    }

    /// As nodes see it.
    pub fn shown(&self, inode: pb::Inode) -> pb::Inode {
        pb::Inode { nlink: if self.is_hidden(&inode.name) { 0 } else { inode.nlink }, ..inode }
    }

    /// As `resolve`, for nodes.
    pub fn resolve_shown(&self, parent: Ino, name: &str) -> Plan<Option<Place>> {
        if self.is_hidden(name) { Ok(None) } else { self.resolve(parent, name) }
    }

    /// As `children`, for nodes.
    pub fn shown_children(&self, directory: Ino, mut after: u64, limit: usize) -> Result<Vec<(String, Place)>> {
        let mut shown = Vec::new();
        let slice = if self.volume.spec.soft_delete { limit.max(SLICE) } else { limit };
        while shown.len() < limit {
            let children = self.children(directory, after, slice)?;
            let last = children.get(slice - 1).map(|(_, place)| place.cookie);
            shown.extend(children.into_iter().filter(|(name, _)| !self.is_hidden(name)));
            let Some(last) = last else { break };
            after = last;
        }
        shown.truncate(limit);
        Ok(shown)
    }

    fn rename_in(&mut self, parent: Ino, name: &str, place: Place, new_name: String) -> Result<()> {
        self.check_source_name(&self.node(parent)?, &new_name).map_err(|error| error.context("soft deletion"))?;
        let rename = pb::Rename { parent, name: name.into(), new_parent: parent, new_name, no_replace: true };
        self.move_name(&rename, place, None)
    }

    pub(super) fn bury(&mut self, parent: Ino, name: &str, place: Place) -> Plan<()> {
        let grave = format!("{name}{SUFFIX}");
        if let Some(earlier) = self.resolve(parent, &grave)? {
            if self.node(earlier.ino)?.inode.is_dir() {
                // Replacing it would destroy a whole tree.
                let suffix = format!(".{:x}{SUFFIX}", self.stamp());
                let aside = format!("{}{suffix}", &name[..name.floor_char_boundary(MAX_NAME - suffix.len())]);
                self.rename_in(parent, &grave, earlier, aside)?;
            } else {
                self.unlink(parent, &grave, earlier)?;
            }
        }
        Ok(self.rename_in(parent, name, place, grave)?)
    }

    pub fn undelete(&mut self, mut directory: Ino, path: &str) -> Plan<()> {
        self.check_writable()?;
        if !self.volume.spec.soft_delete {
            return Err(
                Error::invalid("this volume deletes for good; turn softDelete on to keep what is removed").into()
            );
        }
        // The caller's permission was checked for `directory` alone, so the path may not lead through others that exist.
        for name in path.split('/') {
            let grave = format!("{name}{SUFFIX}");
            if self.resolve(directory, name)?.is_some() {
                return refuse(libc::EEXIST);
            }
            let missing = || Error::new(libc::ENOENT, format!("there is no deleted {name} to restore"));
            let place = self.resolve(directory, &grave)?.ok_or_else(missing)?;
            self.rename_in(directory, &grave, place, name.to_owned())?;
            directory = place.ino;
        }
        Ok(())
    }
}
