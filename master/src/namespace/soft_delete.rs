//! Soft deletion: a rename to `NAME.del`, a name that nodes are not shown.
//!
//! A directory that holds only such names is removed in the same way, so that `rm -r` works and can be undone.

use larder_protocol::{Ino, now, pb};
use rustix::io::Errno;

use super::{Error, MAX_NAME, Place, Result, Txn, check_name, refuse_if};

const SUFFIX: &str = ".del";
const SLICE: usize = 256;
/// In 2025.
const FIRST_STAMP: u64 = 1_750_000_000_000_000_000;

/// Of a hidden name without its suffix. A tree that `soft_delete` has moved aside for a later one has a stamp there.
fn is_last_removed(name: &str) -> bool {
    // Stamps are nanoseconds since 1970, which tells them from most names that end in a hash.
    let is_stamp = |text: &str| {
        text.len() == 16 && u64::from_str_radix(text, 16).is_ok_and(|time| (FIRST_STAMP..=now() as u64).contains(&time))
    };
    check_name(name).is_ok() && !name.ends_with(SUFFIX) && !name.rsplit_once('.').is_some_and(|(_, end)| is_stamp(end))
}

impl Txn<'_> {
    pub fn is_hidden(&self, name: &str) -> bool {
        self.volume.spec.soft_delete && name.ends_with(SUFFIX)
    }

    /// As nodes see it.
    pub fn shown(&self, inode: pb::Inode) -> pb::Inode {
        pb::Inode { nlink: if self.is_hidden(&inode.name) { 0 } else { inode.nlink }, ..inode }
    }

    /// As `resolve`, for nodes.
    pub fn resolve_shown(&self, parent: Ino, name: &str) -> Result<Option<Place>> {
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
        let above = self.record(parent)?;
        let checked = self.check_source_name(&above, &new_name);
        let checked = checked.and_then(|()| self.check_keys_below(place.ino, &above, &new_name));
        checked.map_err(|error| Error::Context("soft deletion", error.into()))?;
        let rename = pb::Rename { parent, name: name.into(), new_parent: parent, new_name, no_replace: true };
        self.move_name(&rename, place, None)
    }

    pub(super) fn soft_delete(&mut self, parent: Ino, name: &str, place: Place) -> Result<()> {
        let hidden = format!("{name}{SUFFIX}");
        if let Some(earlier) = self.resolve(parent, &hidden)? {
            if self.record(earlier.ino)?.inode.is_dir() {
                // Replacing it would destroy a whole tree.
                let suffix = format!(".{:x}{SUFFIX}", self.stamp());
                let aside = format!("{}{suffix}", &name[..name.floor_char_boundary(MAX_NAME - suffix.len())]);
                self.rename_in(parent, &hidden, earlier, aside)?;
            } else {
                self.unlink(parent, &hidden, earlier)?;
            }
        }
        self.rename_in(parent, name, place, hidden)
    }

    fn check_undeletable(&self) -> Result<()> {
        self.check_writable()?;
        if !self.volume.spec.soft_delete {
            let why = "this volume deletes for good; turn softDelete on to keep what is removed";
            return Err(Error::Invalid(why.into()));
        }
        Ok(())
    }

    /// One step of a walk that restores all under `top` whose name is free.
    pub fn undelete_below(&mut self, top: Ino, from: pb::Cursor, user: &pb::User) -> Result<pb::UndeleteBelowReply> {
        self.check_undeletable()?;
        let directory = self.directory(from.directory)?;
        let (ino, key) = (directory.inode.ino, self.key_of(&directory)?);
        refuse_if(!key.starts_with(&self.key_of(&self.directory(top)?)?), Error::Moved)?;
        let mut reply = pb::UndeleteBelowReply { stamp: self.stamp(), ..Default::default() };
        let children = match self.may_see(user, &key)? {
            true if directory.dir.partial => return Err(Error::NeedsListing(ino)),
            true => self.children(ino, from.after, SLICE)?,
            false => Vec::new(),
        };
        if children.is_empty() && ino != top {
            let pb::Inode { parent, name, .. } = directory.inode;
            reply.next = self.place(parent, &name)?.map(|place| pb::Cursor { directory: parent, after: place.cookie });
        }
        // What is restored gets a later cookie, so the walk comes to it again under its own name.
        for (name, place) in children {
            reply.next = Some(pb::Cursor { directory: ino, after: place.cookie });
            let inode = self.record(place.ino)?.inode;
            match name.strip_suffix(SUFFIX) {
                Some(old) if is_last_removed(old) && self.place(ino, old)?.is_none() => {
                    self.check_may_rename(user, &format!("{key}{old}"), Some(inode.uid))?;
                    self.rename_in(ino, &name, place, old.to_owned())?;
                    reply.restored += 1;
                }
                None if inode.is_dir() => {
                    reply.next = Some(pb::Cursor { directory: place.ino, after: 0 });
                    break;
                }
                _ => {}
            }
        }
        Ok(reply)
    }

    pub fn undelete(&mut self, mut directory: Ino, path: &str) -> Result<()> {
        self.check_undeletable()?;
        // The caller's permission was checked for `directory` alone, so the path may not lead through others that exist.
        for name in path.split('/') {
            let hidden = format!("{name}{SUFFIX}");
            refuse_if(self.resolve(directory, name)?.is_some(), Errno::EXIST)?;
            let missing = || Error::Missing(format!("there is no deleted {name} to restore"));
            let place = self.resolve(directory, &hidden)?.ok_or_else(missing)?;
            self.rename_in(directory, &hidden, place, name.to_owned())?;
            directory = place.ino;
        }
        Ok(())
    }
}
