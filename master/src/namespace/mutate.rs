//! The changes that nodes ask for, with the errors that POSIX gives them.

use larder_protocol::{
    Ino,
    pb::{self, mutate_request::Change},
};
use rustix::io::Errno;

use super::{Error, InodeRecord, MAX_NAME, Place, Result, Txn, check_name, refuse, refuse_if};

const MAX_LINKS: u32 = 1000;
const MAX_TARGET: usize = 4095;
/// A change reads all the directories above it. A source has a limit of its own, on the length of a path.
const MAX_DEPTH: usize = 1024;
const MAX_HOLDERS: usize = 16;

pub(super) fn check_content(size: u64, holders: &[String]) -> Result<()> {
    refuse_if(holders.len() > MAX_HOLDERS || i64::try_from(size).is_err(), Errno::INVAL)
}

impl Txn<'_> {
    pub(super) fn check_writable(&self) -> Result<()> {
        let unwritable = self.volume.source.as_ref().is_ok_and(|source| !source.can_write());
        refuse_if(self.volume.spec.read_only || unwritable, Errno::ROFS)
    }

    pub fn mutate(&mut self, change: &Change) -> Result<pb::MutateReply> {
        if !matches!(change, Change::Sync(_)) {
            self.check_writable()?;
        }
        match change {
            Change::Create(create) => self.create(create)?,
            Change::Remove(remove) => self.remove(remove)?,
            Change::Rename(rename) => self.rename(rename)?,
            Change::Link(link) => self.hard_link(link)?,
            Change::SetAttributes(set) => self.set_attributes(set)?,
            Change::SetXattr(set) => self.set_xattr(set)?,
            Change::Publish(publish) if self.has_lost(publish)? => {
                let at_path = self.recreate(publish, "was open while the masters lost it")?;
                self.publish(publish)?;
                return Ok(pb::MutateReply { conflict: !at_path, ..self.reply()? });
            }
            Change::Publish(publish) => return self.publish(publish),
            Change::SetWriteState(set) => self.set_write_state(set.ino, set.writer.as_ref(), set.if_open)?,
            Change::Sync(_) => {}
        }
        self.reply()
    }

    fn check_new_name(&self, parent: &InodeRecord, name: &str) -> Result<()> {
        refuse_if(self.is_hidden(&parent.inode.name), Errno::NOENT)?;
        if self.is_hidden(name) {
            return Err(Error::Invalid(format!("{name:?} is the name of a deleted file, while softDelete is on")));
        }
        if !self.volume.has_source() && self.ancestors(parent)?.len() + 1 >= MAX_DEPTH {
            return Err(Error::TooDeep(MAX_DEPTH));
        }
        self.check_source_name(parent, name)
    }

    pub(super) fn check_source_name(&self, parent: &InodeRecord, name: &str) -> Result<()> {
        check_name(name)?;
        if self.volume.has_source() {
            self.volume.source()?.check_name(&self.key_of(parent)?, name)?;
        }
        Ok(())
    }

    pub(super) fn create(&mut self, create: &pb::Create) -> Result<()> {
        let parent = self.directory(create.parent)?;
        self.check_new_name(&parent, &create.name)?;
        refuse_if(self.resolve(create.parent, &create.name)?.is_some(), Errno::EXIST)?;
        self.create_as(self.sequence.next_ino(), &parent, create)
    }

    /// The name must be free.
    pub(super) fn create_as(&mut self, ino: Ino, parent: &InodeRecord, create: &pb::Create) -> Result<()> {
        let mut node = self.new_record(ino, create.mode & (libc::S_IFMT | 0o7777), self.now);
        let inode = &mut node.inode;
        (inode.parent, inode.name, inode.uid, inode.gid) = (create.parent, create.name.clone(), create.uid, create.gid);
        match create.mode & libc::S_IFMT {
            libc::S_IFREG => {
                let id = create.content.unwrap_or_else(pb::ContentId::random);
                inode.content = Some(pb::Content { id: Some(id), dirty: true, ..Default::default() });
                node.unpublished = create.writing;
                node.took_free_name = true;
            }
            libc::S_IFDIR => node.dir.made = true,
            libc::S_IFLNK if create.target.is_empty() => return refuse(Errno::NOENT),
            libc::S_IFLNK if create.target.len() > MAX_TARGET => return refuse(Errno::NAMETOOLONG),
            libc::S_IFLNK => inode.target = create.target.clone(),
            libc::S_IFIFO | libc::S_IFSOCK | libc::S_IFCHR | libc::S_IFBLK => inode.rdev = create.rdev,
            _ => return refuse(Errno::INVAL),
        }
        if parent.inode.mode & libc::S_ISGID != 0 {
            inode.gid = parent.inode.gid;
            inode.mode |= if inode.is_dir() { libc::S_ISGID } else { 0 };
        }
        let writer = create.writer.as_ref().filter(|_| node.unpublished);
        self.note_writer(&mut node, writer)?;
        self.add(node)
    }

    pub(super) fn add(&mut self, mut node: InodeRecord) -> Result<()> {
        self.attach(node.inode.parent, &node.inode.name, &node, None)?;
        self.enqueue(&mut node, self.stamp());
        self.restart_clock(&mut node)?;
        self.put(node)
    }

    /// Whether what is at `place` may be removed by a call that means a directory, or by one that doesn't.
    fn check_removable(&self, place: Place, directory: bool) -> Result<()> {
        let node = self.record(place.ino)?;
        match (directory, node.inode.is_dir()) {
            (false, false) => Ok(()),
            (false, true) => refuse(Errno::ISDIR),
            (true, false) => refuse(Errno::NOTDIR),
            (true, true) if !self.shown_children(place.ino, 0, 1)?.is_empty() => refuse(Errno::NOTEMPTY),
            (true, true) if node.dir.partial => Err(Error::NeedsListing(place.ino)),
            (true, true) => Ok(()),
        }
    }

    fn remove(&mut self, remove: &pb::Remove) -> Result<()> {
        let Some(place) = self.resolve_shown(remove.parent, &remove.name)? else { return refuse(Errno::NOENT) };
        self.check_removable(place, remove.directory)?;
        let node = self.record(place.ino)?;
        if self.volume.spec.soft_delete && (node.inode.is_file() || !self.children(place.ino, 0, 1)?.is_empty()) {
            return self.soft_delete(remove.parent, &remove.name, place);
        }
        self.unlink(remove.parent, &remove.name, place)?;
        self.keep_if_empty(remove.parent)
    }

    fn rename(&mut self, rename: &pb::Rename) -> Result<()> {
        let Some(place) = self.resolve_shown(rename.parent, &rename.name)? else { return refuse(Errno::NOENT) };
        let (is_dir, new_parent) = (self.record(place.ino)?.inode.is_dir(), self.directory(rename.new_parent)?);
        self.check_new_name(&new_parent, &rename.new_name)?;
        let victim = self.resolve(rename.new_parent, &rename.new_name)?;
        refuse_if(victim.is_some() && rename.no_replace, Errno::EXIST)?;
        if is_dir && self.ancestors(&new_parent)?.iter().chain([&new_parent]).any(|dir| dir.inode.ino == place.ino) {
            return Err(Error::Invalid("a directory can't be moved into itself".into()));
        }
        let (mut was_free, mut replaced) = (true, None);
        self.check_keys_below(place.ino, &new_parent, &rename.new_name)?;
        if let Some(victim) = victim {
            if victim.ino == place.ino {
                return Ok(());
            }
            let old = self.record(victim.ino)?;
            was_free = self.lacks_earlier_version(&old)?;
            replaced = old.object_or_marker().map(Box::new);
            self.check_removable(victim, is_dir)?;
            if is_dir && !self.children(victim.ino, 0, 1)?.is_empty() {
                self.soft_delete(rename.new_parent, &rename.new_name, victim)?;
            } else {
                self.note_replaced(victim.ino)?;
                self.unlink(rename.new_parent, &rename.new_name, victim)?;
            }
        }
        self.move_name(rename, place, victim.map(|victim| victim.cookie))?;
        self.update(place.ino, |node| {
            node.took_free_name = was_free;
            node.renamed_over = match is_dir {
                true => replaced,
                false => node.renamed_over.take().or(replaced).filter(|_| node.own_object().is_some()),
            };
        })?;
        self.keep_if_empty(rename.parent)
    }

    /// The new name must be free.
    pub fn move_name(&mut self, rename: &pb::Rename, place: Place, cookie: Option<u64>) -> Result<()> {
        self.detach(rename.parent, &rename.name, place)?;
        let mut node = self.record(place.ino)?;
        self.attach(rename.new_parent, &rename.new_name, &node, cookie)?;
        let old_ttl = (rename.parent != rename.new_parent).then(|| self.ttl_of(&node)).transpose()?;
        let moved = (rename.new_parent, rename.new_name.clone());
        match node.links.iter_mut().find(|link| link.parent == rename.parent && link.name == rename.name) {
            Some(link) => (link.parent, link.name) = moved,
            None => (node.inode.parent, node.inode.name) = moved,
        }
        (node.inode.ctime, node.conflict) = (self.now, None);
        if let Some(old_ttl) = old_ttl
            && old_ttl != self.ttl_of(&node)?
        {
            self.note_new_ttl(&mut node)?;
        }
        self.displace(node, self.stamp())
    }

    /// As `move_name`, for the first name of `node`.
    pub fn move_record(&mut self, node: &InodeRecord, new_parent: Ino, new_name: String) -> Result<()> {
        let (parent, name) = (node.inode.parent, node.inode.name.clone());
        let Some(place) = self.place(parent, &name)? else { return Ok(()) };
        self.move_name(&pb::Rename { parent, name, new_parent, new_name, no_replace: true }, place, None)
    }

    fn hard_link(&mut self, link: &pb::HardLink) -> Result<()> {
        let mut node = self.record(link.ino)?;
        refuse_if(self.resolve(link.parent, &link.name)?.is_some(), Errno::EXIST)?;
        refuse_if(self.volume.has_source(), Error::HardLink)?;
        refuse_if(node.inode.is_dir(), Errno::PERM)?;
        refuse_if(node.inode.nlink >= MAX_LINKS, Errno::MLINK)?;
        self.attach(link.parent, &link.name, &node, None)?;
        node.links.push(pb::Link { parent: link.parent, name: link.name.clone(), ino: link.ino });
        (node.inode.nlink, node.inode.ctime) = (node.inode.nlink + 1, self.now);
        self.put(node)
    }

    fn publish(&mut self, publish: &pb::Publish) -> Result<pb::MutateReply> {
        let node = self.record(publish.ino)?;
        refuse_if(self.is_hidden(&node.inode.name), Errno::NOENT)?;
        let (Some(old), Some(id)) = (node.content().cloned(), publish.content) else { return refuse(Errno::INVAL) };
        check_content(publish.size, &publish.holders)?;
        if old.id == Some(id) && !node.unpublished {
            self.set_write_state(publish.ino, publish.writer.as_ref(), false)?;
            return Ok(pb::MutateReply { inodes: vec![node.inode], ..Default::default() });
        }
        let holders = publish.holders.clone();
        let content =
            pb::Content { id: Some(id), size: publish.size, object: publish.base_object.clone(), dirty: true, holders };
        if old.id != publish.base && old.id != Some(id) {
            // Its writes are not in this file, so it no longer holds the file back.
            let left = publish.writer.as_ref().map(|it| pb::Writer { node: it.node.clone(), ..Default::default() });
            self.set_write_state(publish.ino, left.as_ref(), false)?;
            return self.publish_beside(&node, content, publish.mtime);
        }
        self.check_quota(&node, content.size.saturating_sub(node.dirty_bytes()))?;
        let content = pb::Content { object: old.object, ..content };
        self.replace_content(node, content, publish.mtime, publish.writer.as_ref())?;
        Ok(pb::MutateReply { inodes: vec![self.record(publish.ino)?.inode], ..Default::default() })
    }

    pub(super) fn replace_content(
        &mut self,
        mut node: InodeRecord,
        content: pb::Content,
        mtime: i64,
        writer: Option<&pb::Writer>,
    ) -> Result<()> {
        self.note_writer(&mut node, writer)?;
        node.inode.content = Some(content);
        // The time of the last write, as the writer's `fstat` has shown it: git takes a later one for a change.
        node.inode.ctime = node.inode.ctime.max(mtime.min(self.now));
        (node.inode.mtime, node.unpublished) = (mtime, false);
        self.enqueue(&mut node, self.stamp());
        self.restart_clock(&mut node)?;
        self.put(node)
    }

    fn publish_beside(&mut self, original: &InodeRecord, content: pb::Content, mtime: i64) -> Result<pb::MutateReply> {
        let id = content.content_id();
        if let Some(Ok(copy)) = self.read::<Ino>(&self.keys.alias(id))?.map(|ino| self.record(ino)) {
            self.names.insert((copy.inode.parent, copy.inode.name), copy.inode.ino);
        } else {
            self.check_quota(original, content.size)?;
            let (ino, name) = (self.sequence.next_ino(), self.conflict_name(original, id)?);
            let (content, ctime) = (Some(content), self.now);
            let inode = pb::Inode { ino, name, nlink: 1, mtime, ctime, content, ..original.inode.clone() };
            self.notice_conflict_copy(&self.key_of(original)?, "changed while a node was writing it", &inode.name)?;
            self.write(self.keys.alias(id), &ino);
            self.add(InodeRecord { inode, root: original.root, alias: Some(id), foreign: true, ..Default::default() })?;
            self.mark_conflict(ino, &original.inode.name)?;
        }
        Ok(pb::MutateReply { conflict: true, ..self.reply()? })
    }

    /// A free name beside `node`.
    pub fn conflict_name(&self, node: &InodeRecord, content: pb::ContentId) -> Result<String> {
        let mut id = content.low as u32;
        loop {
            let (name, suffix) = (&node.inode.name, format!(".conflict-{id:08x}"));
            let name = format!("{}{suffix}", &name[..name.floor_char_boundary(MAX_NAME - suffix.len())]);
            if self.place(node.inode.parent, &name)?.is_none() {
                return Ok(name);
            }
            id = id.wrapping_add(1);
        }
    }
}
