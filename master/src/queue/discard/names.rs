//! Gives files and directories the names that they have in the source.

use larder_protocol::{Ino, pb};
use larder_source::same_version;

use super::{Discard, Result, Stage, Tasks, drop_task};
use crate::{
    namespace::{InodeRecord, Txn, marker_object, split_key},
    queue::{Waiting, What},
};

/// Directories looked at in one step.
const SLICE: usize = 128;

/// Whether it has its name from the source, in the directory that it has there. That may itself have moved.
fn is_back(txn: &Txn, node: &InodeRecord) -> Result<bool> {
    let (Some(key), parent) = (txn.source_key(node)?, txn.record(node.inode.parent)?) else { return Ok(false) };
    let (above, name) = split_key(&key);
    let origin = txn.origin(&parent)?;
    Ok(name == node.inode.name && [origin, parent.dir.prefix].iter().any(|key| key.as_deref() == Some(above)))
}

/// Ends the claim on a key, and leaves what is there alone.
fn release(txn: &mut Txn, tasks: Tasks, key: &str) -> Result<()> {
    drop_task(txn, tasks, txn.claim(key)?.map_or(0, |claim| claim.task))?;
    Ok(txn.unclaim(key)?)
}

impl Discard {
    /// Earlier steps of the same slice may have changed it.
    pub(super) fn take_back(&mut self, txn: &mut Txn, tasks: Tasks, waiting: &Waiting) -> Result<()> {
        match &waiting.what {
            What::Inode(node) => self.put_back(txn, tasks, node.inode.ino),
            What::Removal(key, _) => self.restore(txn, tasks, key),
            What::Leftover => drop_task(txn, tasks, waiting.task),
        }
    }

    /// A write that stays would replace the source's object if it went back there. Unless it is the rename that failed.
    fn may_go_back(&self, txn: &Txn, node: &InodeRecord) -> Result<bool> {
        let failed_on_names = self.request.failed.as_ref().is_some_and(|call| call.content.is_none());
        Ok((node.dirty_content().is_none() || failed_on_names) && txn.source_key(node)?.is_some())
    }

    pub(super) fn put_back(&mut self, txn: &mut Txn, tasks: Tasks, ino: Ino) -> Result<()> {
        let Some(node) = txn.find_named(ino)? else { return Ok(()) };
        if node.dirty_content().is_some() && !self.may_go_back(txn, &node)? {
            return Ok(());
        }
        drop_task(txn, tasks, node.task)?;
        let Some(key) = txn.source_key(&node)? else {
            if node.inode.is_file() {
                // It was to be a copy of an object that is no longer ours.
                return self.forget(txn, tasks, ino);
            }
            self.emptied.entry(ino).or_default();
            return Ok(txn.update(ino, |node| node.queued = 0)?);
        };
        if ino == txn.volume.root || is_back(txn, &node)? {
            if node.inode.is_dir() && node.dir.origin.is_none() && !txn.is_claimed(&key)? {
                self.emptied.entry(ino).or_default();
            }
        } else if !self.move_back(txn, tasks, &node, &key)? {
            return Ok(());
        }
        if let Some(origin) = txn.origin(&node)?
            && !self.regain(txn, tasks, ino, origin)?
        {
            return Ok(());
        }
        self.conclude(txn, ino)
    }

    /// Says whether it is there now.
    fn move_back(&mut self, txn: &mut Txn, tasks: Tasks, node: &InodeRecord, key: &str) -> Result<bool> {
        let (ino, (above, name)) = (node.inode.ino, split_key(key));
        let parent = self.directory_for(txn, tasks, above)?;
        let mut path = [txn.ancestors(&txn.record(parent)?)?, vec![txn.record(parent)?]].concat();
        if path.iter().any(|directory| directory.inode.ino == ino) {
            // The directory that it came from has been moved into it, and must come out first.
            while let Some(directory) = path.pop().filter(|directory| directory.inode.ino != ino) {
                if !is_back(txn, &directory)? {
                    self.urgent.extend([ino, directory.inode.ino]);
                    return Ok(false);
                }
            }
            // It has taken the place of a directory that was above it, and must let go of that.
            if !self.aside.contains_key(&ino) {
                self.put_aside(txn, tasks, node)?;
            }
            txn.expand(txn.record(ino)?)?;
            self.urgent.push(ino);
            return Ok(false);
        }
        let is_there = txn.place(parent, name)?.is_some_and(|place| place.ino == ino);
        if !is_there && !self.make_way(txn, tasks, parent, key)? {
            return self.forget(txn, tasks, ino).map(|()| false);
        }
        if !is_there {
            let left = txn.key_of(node)?;
            self.rename(txn, tasks, ino, parent, name)?;
            // The file that it was renamed over would else be deleted, with nothing in its place.
            if node.inode.is_file() && !node.took_free_name && !self.covers(&left) {
                self.restore(txn, tasks, &left)?;
            }
            // That one is at another key if the name, or a directory above it, has moved again.
            if node.inode.is_dir() {
                self.replaced.extend(node.renamed_over.as_ref().map(|old| (node.inode.parent, old.key.clone())));
            } else if let Some(old) = node.renamed_over.as_ref().filter(|old| !self.covers(&old.key))
                && txn.claim(&old.key)?.and_then(|claim| claim.garbage).is_some_and(|it| same_version(&it, old))
            {
                self.restore(txn, tasks, &old.key)?;
            }
            txn.update(ino, |node| node.renamed_over = None)?;
        }
        if node.inode.is_dir() && !self.covers(key) {
            self.paths.push(key.trim_end_matches('/').to_owned());
        }
        Ok(true)
    }

    /// Gives a directory its old prefix again. Says whether that is done.
    fn regain(&mut self, txn: &mut Txn, tasks: Tasks, ino: Ino, origin: String) -> Result<bool> {
        self.moved = true;
        let node = txn.record(ino)?;
        if let Some(prefix) = node.dir.prefix.clone().filter(|prefix| *prefix != origin) {
            // What has reached its new place in the source is queued by this, and so goes back there.
            txn.expand(InodeRecord { queued: self.stamp_for(&node), ..node })?;
            if txn.record(ino)?.dir.prefix.is_some() {
                self.urgent.push(ino);
                return Ok(false);
            }
            release(txn, tasks, &prefix)?;
        }
        release(txn, tasks, &origin)?;
        txn.update(ino, |InodeRecord { dir, .. }| {
            (dir.prefix, dir.origin, dir.made) = (Some(origin), None, false);
            dir.marked |= std::mem::take(&mut dir.marked_at_origin);
        })?;
        Ok(true)
    }

    /// One that keeps it among the changes that are meant.
    fn stamp_for(&self, node: &InodeRecord) -> u64 {
        if node.queued == 0 { self.request.mark } else { node.queued.min(self.request.mark) }
    }

    /// Takes an inode that is back out of the queue, unless a directory above it has moved or it is dirty.
    fn conclude(&mut self, txn: &mut Txn, ino: Ino) -> Result<()> {
        let node = txn.record(ino)?;
        self.check_later(&node.inode);
        let (key, stamp) = (txn.key_of(&node)?, self.stamp_for(&node));
        if txn.source_key(&node)?.as_ref() != Some(&key) || node.dirty_content().is_some() {
            return if node.queued == 0 { Ok(txn.displace(node, stamp)?) } else { Ok(()) };
        }
        if txn.claim(&key)?.is_some_and(|claim| claim.owner == ino) {
            txn.unclaim(&key)?;
        }
        Ok(txn.update(ino, |node| (node.queued, node.again, node.dir.expanded) = (0, 0, 0))?)
    }

    fn rename(&mut self, txn: &mut Txn, tasks: Tasks, ino: Ino, new_parent: Ino, new_name: &str) -> Result<()> {
        let node = txn.record(ino)?;
        drop_task(txn, tasks, node.task)?;
        txn.move_record(&node, new_parent, new_name.into())?;
        let stamp = self.stamp_for(&node);
        txn.update(ino, |node| node.queued = node.queued.min(stamp))?;
        self.note_left(&node.inode);
        Ok(())
    }

    /// Call when `inode` loses the name that it has there.
    fn note_left(&mut self, inode: &pb::Inode) {
        self.check_later(inode);
        self.emptied.entry(inode.parent).or_default();
        self.moved = true;
    }

    fn put_aside(&mut self, txn: &mut Txn, tasks: Tasks, node: &InodeRecord) -> Result<()> {
        let name = txn.copy_name(node)?;
        self.aside.entry(node.inode.ino).or_insert_with(|| node.inode.name.clone());
        self.rename(txn, tasks, node.inode.ino, node.inode.parent, &name)
    }

    /// Takes the name of a file or an empty directory, and leaves what it has in the source alone.
    pub(super) fn forget(&mut self, txn: &mut Txn, tasks: Tasks, ino: Ino) -> Result<()> {
        let node = txn.record(ino)?;
        drop_task(txn, tasks, node.task)?;
        if let Some(key) = node.stored_at()
            && txn.claim(key)?.is_some_and(|claim| claim.owner == ino)
        {
            txn.unclaim(key)?;
        }
        txn.update(ino, |node| (node.foreign, node.dir.prefix) = (true, None))?;
        self.note_left(&node.inode);
        Ok(txn.unlink_all(&node)?)
    }

    /// Frees the name for `key`, unless the source has a directory there too: that hides a file of the same name.
    fn make_way(&mut self, txn: &mut Txn, tasks: Tasks, parent: Ino, key: &str) -> Result<bool> {
        let (above, name) = split_key(key);
        let Some(node) = txn.child(parent, name)? else { return Ok(true) };
        let (ino, is_back) = (node.inode.ino, is_back(txn, &node)?);
        let belongs = is_back && txn.source_key(&node)?.is_some_and(|theirs| split_key(&theirs).0 == above);
        if belongs && node.inode.is_dir() && !key.ends_with('/') {
            return Ok(false);
        }
        let is_bare = node.inode.is_dir() && txn.source_key(&node)?.is_none() && txn.children(ino, 0, 1)?.is_empty();
        if is_bare || belongs && node.inode.is_file() && node.dirty_content().is_none() {
            return self.forget(txn, tasks, ino).map(|()| true);
        }
        let covered = self.covers(&txn.key_of(&node)?);
        self.put_aside(txn, tasks, &node)?;
        let key = txn.key_of(&txn.record(ino)?)?;
        if !belongs && self.may_go_back(txn, &node)? {
            // A directory whose rename is half done stands for two in the source, which may both have this name.
            self.urgent.extend([ino].into_iter().chain(is_back.then_some(parent)));
        } else if covered && node.inode.is_dir() && !self.covers(&key) {
            self.paths.push(key.trim_end_matches('/').to_owned());
        }
        Ok(true)
    }

    /// The directory that stands for `prefix` of the source, wherever it is now. It is made again if there is none.
    fn directory_for(&mut self, txn: &mut Txn, tasks: Tasks, prefix: &str) -> Result<Ino> {
        let mut parent = txn.volume.root;
        for key in prefix.match_indices('/').map(|(slash, _)| &prefix[..=slash]) {
            let (name, claim) = (split_key(key).1, txn.claim(key)?.unwrap_or_default());
            let named = txn.child(parent, name)?.filter(|node| node.inode.is_dir());
            let there = named.clone().filter(|node| node.dir.prefix.as_deref() == Some(key));
            if let Some(directory) = txn.claimant(key, &claim)?.or(there) {
                parent = directory.inode.ino;
                continue;
            }
            release(txn, tasks, key)?;
            let ino = match named {
                Some(new) if txn.source_key(&new)?.is_none() => {
                    txn.update(new.inode.ino, |node| (node.dir.prefix, node.dir.made) = (Some(key.into()), false))?;
                    new.inode.ino
                }
                _ => {
                    self.make_way(txn, tasks, parent, key)?;
                    let marker = marker_object(key.into());
                    txn.reinstate(parent, name, &marker, claim.former())?.inode.ino
                }
            };
            if claim.garbage.is_none() {
                self.emptied.insert(ino, true);
            }
            self.conclude(txn, ino)?;
            (parent, self.moved) = (ino, true);
        }
        Ok(parent)
    }

    /// Shows what was to be deleted at `key` again.
    fn restore(&mut self, txn: &mut Txn, tasks: Tasks, key: &str) -> Result<()> {
        let Some(claim) = txn.claim(key)? else { return Ok(()) };
        let pinned = txn.claimant(key, &claim)?;
        let object = pinned.as_ref().and_then(InodeRecord::own_object).or(claim.garbage.as_ref());
        let Some(object) = object.filter(|_| pinned.as_ref().is_none_or(|node| node.inode.nlink == 0)) else {
            return Ok(());
        };
        if key.ends_with('/') {
            // A directory that has moved on has only passed through here.
            let passed = txn.find_record(claim.former().map_or(0, |former| former.ino))?.is_some();
            return if passed { release(txn, tasks, key) } else { self.directory_for(txn, tasks, key).map(drop) };
        }
        let (above, name) = split_key(key);
        let parent = self.directory_for(txn, tasks, above)?;
        if let Some(successor) = txn.child(parent, name)?.filter(|successor| successor.inode.is_file())
            && !self.may_go_back(txn, &successor)?
        {
            return Ok(());
        }
        if let Some(pinned) = &pinned {
            drop_task(txn, tasks, pinned.task)?;
            txn.update(pinned.inode.ino, |node| node.foreign = true)?;
        }
        release(txn, tasks, key)?;
        self.moved = true;
        if !self.make_way(txn, tasks, parent, key)? {
            return Ok(());
        }
        let former = pinned.as_ref().map(|node| &node.inode).or(claim.former());
        let file = txn.reinstate(parent, name, object, former)?;
        // It is no longer empty, and needs no marker.
        if txn.record(parent)?.queued != 0 && (parent == txn.volume.root || is_back(txn, &txn.record(parent)?)?) {
            drop_task(txn, tasks, txn.record(parent)?.task)?;
            self.conclude(txn, parent)?;
        }
        self.conclude(txn, file.inode.ino)
    }

    /// Shows an empty directory again that a rename replaced. No claim may be left to tell of it, as the renamed one
    /// takes over its marker.
    pub(super) fn restore_replaced(&mut self, txn: &mut Txn, tasks: Tasks, parent: Ino, key: String) -> Result<()> {
        let ((above, name), claim) = (split_key(&key), txn.claim(&key)?.unwrap_or_default());
        let Some(directory) = txn.find_named(parent)? else { return Ok(()) };
        if txn.source_key(&directory)?.as_deref() != Some(above)
            || txn.place(parent, name)?.is_some()
            || txn.claimant(&key, &claim)?.is_some()
        {
            return Ok(());
        }
        release(txn, tasks, &key)?;
        let marker = marker_object(key.clone());
        let restored = txn.reinstate(parent, name, &marker, claim.former())?;
        self.conclude(txn, restored.inode.ino)
    }

    /// The source can't say where something that it never had came from.
    pub(super) fn undo_rename(&mut self, txn: &mut Txn, tasks: Tasks) -> Result<()> {
        let Some(pb::FailedCall { rename: Some(rename), ino, .. }) = self.request.failed.clone() else { return Ok(()) };
        if let Some(node) = txn.child(rename.new_parent, &rename.new_name)?.filter(|node| node.inode.ino == ino)
            && txn.source_key(&node)?.is_none()
            && txn.directory(rename.parent).is_ok()
            && txn.place(rename.parent, &rename.name)?.is_none()
            && !txn.is_under(&txn.record(rename.parent)?, ino)?
        {
            self.rename(txn, tasks, ino, rename.parent, &rename.name)?;
        }
        Ok(())
    }

    /// Removes the directories that only discarded changes needed, and tells of what could not keep its name.
    pub(super) fn remove_emptied(&mut self, txn: &mut Txn, tasks: Tasks) -> Result<()> {
        for _ in 0..SLICE {
            if let Some((ino, made)) = self.emptied.pop_last() {
                let Some(node) = txn.find_record(ino)?.filter(|_| ino != txn.volume.root) else { continue };
                if node.dir.partial || node.dir.marked || !txn.children(ino, 0, 1)?.is_empty() {
                    continue;
                }
                // Only the source can tell whether it has a marker for one that was imported.
                self.check_later(&node.inode);
                let is_ours = !node.follows_spec || node.dir.origin.is_some();
                if made || is_ours && !self.is_failed_rename() && self.covers(&txn.key_of(&node)?) {
                    self.forget(txn, tasks, ino)?;
                } else if is_ours && (self.request.failed.is_none() || node.dir.made && self.is_failed_rename()) {
                    txn.keep_if_empty(ino)?;
                }
            } else if let Some((ino, name)) = self.aside.pop_first() {
                let Some(node) = txn.find_named(ino)? else { continue };
                if !is_back(txn, &node)? {
                    let path = format!("{}{name}", split_key(&txn.key_of(&node)?).0);
                    txn.notice_conflict_copy(&path, "is the source's again after a discard", &node.inode.name)?;
                    txn.mark_conflict(ino, &name)?;
                }
            } else {
                self.stage = Stage::Done;
            }
        }
        Ok(())
    }
}
