//! Makes inodes again: for a file that is published after a restore or a power cut took it, and for a discard.

use larder_protocol::{Ino, pb};

use super::{Cluster, Error, InodeRecord, Result, Txn, keys};

/// For a file whose writer does not know its path.
const UNNAMED: &str = "unnamed";

impl Txn<'_> {
    /// The inode is absent, and not because it was deleted.
    pub(super) fn has_lost(&self, publish: &pb::Publish) -> Result<bool> {
        let (ino, foreign) = (publish.ino, publish.file.as_ref().is_some_and(|file| file.foreign));
        let (root, is_reserved) =
            (self.read::<InodeRecord>(&keys::inode(ino))?.map(|it| it.root), self.is_reserved(ino)?);
        if foreign && (is_reserved || root.is_some_and(|root| root != self.volume.root)) {
            let taken = "the masters have been replaced, and another file has this one's number";
            return Err(Error::Inconsistent(taken.into()));
        }
        let unknown = foreign
            || ino > self.sequence.counters().last_ino
            || is_reserved
            || self.read::<Cluster>(&keys::cluster())?.is_some_and(|cluster| cluster.has_lost(ino));
        Ok(root.is_none() && unknown && self.read::<()>(&self.keys.recreated(ino))?.is_none())
    }

    /// Makes the file as its writer's draft began from it, under its old number so that descriptors go on working.
    /// Says whether it is at its path, and if not tells users `why`.
    pub(super) fn recreate(&mut self, publish: &pb::Publish, why: &str) -> Result<bool> {
        let file = publish.file.clone().unwrap_or_default();
        self.sequence.skip_to(publish.ino);
        self.use_number(publish.ino, None)?;
        let (directories, name) = file.path.rsplit_once('/').unwrap_or(("", &file.path));
        let last_ino = self.sequence.counters().last_ino;
        let (parent, reached) = self.make_directories(directories, &file)?;
        let above = self.record(parent)?.inode;

        let mode = if file.mode == 0 { 0o600 } else { file.mode & 0o7777 };
        let mut node = self.new_record(publish.ino, libc::S_IFREG | mode, self.now);
        let inode = &mut node.inode;
        (inode.parent, inode.name) = (parent, if name.is_empty() { UNNAMED } else { name }.into());
        (inode.uid, inode.gid) = (file.uid.unwrap_or(above.uid), file.gid.unwrap_or(above.gid));
        let (object, holders) = (publish.base_object.clone(), publish.holders.clone());
        inode.content = Some(pb::Content { id: publish.base, size: 0, object, dirty: true, holders });

        let at_path = reached && !name.is_empty() && self.resolve(parent, name)?.is_none();
        let wanted = self.key_of(&node)?;
        if !at_path {
            node.inode.name = self.conflict_name(&node, publish.content.unwrap_or_default())?;
            self.notice_conflict_copy(&wanted, why, &node.inode.name)?;
        }
        node.foreign = !at_path || publish.base_object.as_ref().is_some_and(|object| object.key != wanted);
        node.unpublished = true;
        self.check_source_name(&self.record(parent)?, &node.inode.name)?;
        self.write(self.keys.recreated(publish.ino), &());
        self.add(node)?;
        self.omit_names_after(last_ino);
        if !at_path {
            self.mark_conflict(publish.ino, if name.is_empty() { UNNAMED } else { name })?;
        }
        Ok(at_path)
    }

    /// The last directory on the way, and whether that is the whole way: a file may have one of the names.
    fn make_directories(&mut self, path: &str, file: &pb::KnownFile) -> Result<(Ino, bool)> {
        let mut parent = self.volume.root;
        for name in path.split('/').filter(|name| !name.is_empty()) {
            if self.resolve(parent, name)?.is_none() {
                let pb::Inode { mode, uid, gid, .. } = self.record(parent)?.inode;
                let (uid, gid) = (file.uid.unwrap_or(uid), file.gid.unwrap_or(gid));
                self.create(&pb::Create { parent, name: name.into(), mode, uid, gid, ..Default::default() })?;
            }
            match self.child(parent, name)? {
                Some(node) if node.inode.is_dir() => parent = node.inode.ino,
                _ => return Ok((parent, false)),
            }
        }
        Ok((parent, true))
    }

    /// Gives `object`, or the directory with that key, the free name `name`. It has the attributes of `former`, or
    /// else those of an import.
    pub fn reinstate(
        &mut self,
        parent: Ino,
        name: &str,
        object: &pb::Object,
        former: Option<&pb::Inode>,
    ) -> Result<InodeRecord> {
        let is_dir = object.key.ends_with('/');
        let kind = if is_dir { libc::S_IFDIR } else { libc::S_IFREG };
        let mut node = self.new_record(self.sequence.next_ino(), kind, self.now);
        if is_dir {
            node.dir.prefix = Some(object.key.clone());
        } else {
            self.adopt(&mut node, object);
        }
        (node.inode.parent, node.inode.name, node.follows_spec) = (parent, name.to_owned(), former.is_none());
        if let Some(former) = former {
            let inode = &mut node.inode;
            (inode.mode, inode.uid, inode.gid) = (former.mode, former.uid, former.gid);
            inode.xattrs.clone_from(&former.xattrs);
            // Under its old id the cached copies are found again.
            if let Some(content) = former.content.as_ref().filter(|content| !content.dirty) {
                (inode.content, inode.mtime) = (Some(content.clone()), former.mtime);
            }
        }
        self.attach(parent, name, &node, None)?;
        self.put(node.clone())?;
        self.record(node.inode.ino)
    }

    /// Tells no node of names in directories after `last_ino`, which this change has made. No node knows them, and
    /// their numbers differ each time that the change is planned while it waits for nodes.
    pub fn omit_names_after(&mut self, last_ino: Ino) {
        self.names.retain(|(parent, _), _| *parent <= last_ino);
    }
}
