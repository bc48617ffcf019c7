//! Renames that the source can't follow, for an object is archived or a path gets too long: refused, or taken back.

use larder_protocol::{Error as WireError, Ino, pb};

use super::{InodeRecord, PARKED, Result, Txn};

impl Txn<'_> {
    /// Gives an archived file its object's path again. Directories are made, and what is in the way gets another name.
    pub fn move_back(&mut self, node: InodeRecord) -> Result<()> {
        let Some(object) = node.own_object().cloned() else { return Ok(()) };
        if node.inode.nlink == 0 {
            // It was kept for those who have it open, and they can't read it.
            self.put(InodeRecord { foreign: true, ..node })?;
            return self.discard(object, self.stamp());
        }
        self.undo_rename(&node, &object.key, "its object is archived; restore it, and then rename it again")
    }

    /// `key` is where the source has it.
    pub(super) fn undo_rename(&mut self, node: &InodeRecord, key: &str, why: &str) -> Result<()> {
        let (ino, renamed, model) = (node.inode.ino, self.key_of(node)?, self.record(node.inode.parent)?);
        if renamed == key {
            return Ok(());
        }
        let path = key.trim_end_matches('/');
        let (directories, name) = path.rsplit_once('/').unwrap_or(("", path));
        let (mut parent, last_ino) = (self.volume.root, self.sequence.counters().last_ino);
        for name in directories.split_terminator('/') {
            parent = match self.child(parent, name)? {
                Some(node) if node.inode.is_dir() => node.inode.ino,
                _ => self.make_again(parent, name, &model)?,
            };
        }
        self.make_way(parent, name)?;
        self.move_file(ino, parent, name.into())?;
        self.omit_names_after(last_ino);
        self.notice("RenameUndone", path, format!("{renamed} is back at {key}: {why}"), Vec::new())
    }

    /// A directory with the owner and mode of `model`.
    fn make_again(&mut self, parent: Ino, name: &str, model: &InodeRecord) -> Result<Ino> {
        self.make_way(parent, name)?;
        let ino = self.sequence.next_ino();
        let mut node = self.new_record(ino, model.inode.mode, self.now);
        let inode = &mut node.inode;
        (inode.parent, inode.name, inode.uid, inode.gid) = (parent, name.into(), model.inode.uid, model.inode.gid);
        (node.follows_spec, node.dir.made) = (model.follows_spec, true);
        self.add(node).map(|()| ino)
    }

    fn make_way(&mut self, parent: Ino, name: &str) -> Result<()> {
        let Some(node) = self.child(parent, name)? else { return Ok(()) };
        let aside = self.copy_name(&node)?;
        let key = self.key_of(&node)?;
        self.notice_conflict_copy(key.trim_end_matches('/'), "is needed by an object that can't move", &aside)?;
        self.move_file(node.inode.ino, parent, aside)?;
        self.mark_conflict(node.inode.ino, name)
    }

    pub(super) fn move_file(&mut self, ino: Ino, new_parent: Ino, new_name: String) -> Result<()> {
        let node = self.record(ino)?;
        self.move_record(&node, new_parent, new_name)?;
        self.keep_if_empty(node.inode.parent)
    }

    fn refusal_of(&self, key: &str) -> Option<WireError> {
        let path = key.trim_end_matches('/');
        let (directory, name) = path.rsplit_once('/').unwrap_or(("", path));
        let checked = self.volume.source.as_ref().ok()?.check_name(directory, name);
        checked.err().filter(|error| error.errno == libc::ENAMETOOLONG)
    }

    /// ENAMETOOLONG if something that is known to be under `ino` would not fit once that has its new name.
    pub(super) fn check_keys_below(&self, ino: Ino, new_parent: &InodeRecord, new_name: &str) -> Result<()> {
        let node = self.record(ino)?;
        if !node.inode.is_dir() || !self.volume.has_source() {
            return Ok(());
        }
        let prefix = format!("{}{new_name}/", self.key_of(new_parent)?);
        let mut left = if prefix.len() > self.key_of(&node)?.len() { self.nodes.limits().names_checked } else { 0 };
        let mut directories = vec![(ino, prefix)];
        while let Some((directory, prefix)) = directories.pop() {
            for (name, place) in self.children(directory, 0, left)? {
                let (child, key) = (self.record(place.ino)?, format!("{prefix}{name}"));
                if let Some(refusal) = self.refusal_of(&key).filter(|_| child.is_stored_kind()) {
                    return Err(refusal.context(format!("the rename would make {key}")).into());
                }
                directories.extend(child.inode.is_dir().then(|| (place.ino, key + "/")));
                left -= 1;
            }
        }
        Ok(())
    }

    /// `key` is where `node` belongs. What the source has there already does fit.
    pub fn is_too_long(&self, node: &InodeRecord, key: &str) -> bool {
        node.stored_at() != Some(key) && self.refusal_of(key).is_some()
    }

    /// Gives what does not fit the path that the source has it at, or else a name in the nearest directory with room.
    pub fn shorten_path(&mut self, ino: Ino) -> Result<()> {
        const WHY: &str = "a directory was renamed, and the path became too long for the source";
        let Some(node) = self.find_named(ino)? else { return Ok(()) };
        let key = self.key_of(&node)?;
        if !self.is_too_long(&node, &key) {
            return Ok(());
        }
        if let Some(old) = node.stored_at().filter(|old| !old.starts_with(PARKED)) {
            return self.undo_rename(&node, old, WHY);
        }
        let above = self.ancestors(&node)?.into_iter().rev().map(|directory| directory.inode.ino);
        for parent in above.chain([self.volume.root]) {
            let mut moved = InodeRecord { inode: pb::Inode { parent, ..node.inode.clone() }, ..InodeRecord::default() };
            if self.record(parent)?.dir.partial || self.place(parent, &moved.inode.name)?.is_some() {
                moved.inode.name = self.conflict_name(&moved, pb::ContentId { high: 0, low: ino })?;
            }
            let shorter = self.key_of(&moved)?;
            if self.refusal_of(&shorter).is_none() {
                self.move_file(ino, parent, moved.inode.name)?;
                let kept = vec![pb::Kept { host: String::new(), path: shorter.clone() }];
                return self.notice("PathTooLong", &key, format!("{key} is now {shorter}: {WHY}"), kept);
            }
        }
        Ok(())
    }
}
