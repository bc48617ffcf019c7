//! Where the source has a file or directory, and what a deleted one was like. A discard goes back to these.

use larder_protocol::{Ino, pb};

use crate::namespace::{Claim, InodeRecord, Result, Txn};

impl Claim {
    /// Whether a task, or an inode other than `ino`, has the key.
    pub fn is_against(&self, ino: Ino) -> bool {
        self.task != 0 || self.owner != 0 && self.owner != ino
    }

    /// The inode that the garbage was.
    pub fn former(&self) -> Option<&pb::Inode> {
        let garbage = self.garbage.as_ref()?;
        let is_it = |inode: &&pb::Inode| match &inode.content {
            Some(content) => content.object.as_ref() == Some(garbage),
            None => garbage.key.ends_with('/'),
        };
        self.former.as_deref().filter(is_it)
    }
}

impl Txn<'_> {
    /// Call once what `node` had at `key` is garbage.
    pub fn note_deleted(&mut self, key: &str, node: &InodeRecord) -> Result<()> {
        let differs = !node.follows_spec || !node.inode.xattrs.is_empty();
        self.change_claim(key, |claim| claim.former = differs.then(|| node.inode.clone().into()))
    }

    /// Call once a directory that has moved has let go of `prefix`. After several moves the first place counts.
    pub fn note_origin(&mut self, node: &mut InodeRecord, prefix: String) -> Result<()> {
        self.change_claim(&prefix, |claim| claim.former = Some(node.inode.clone().into()))?;
        if self.origin(node)?.is_none() {
            (node.dir.origin, node.dir.marked_at_origin) = (Some(prefix), node.dir.marked);
        }
        Ok(())
    }

    /// The old prefix of a directory whose rename has not wholly reached the source.
    pub fn origin(&self, node: &InodeRecord) -> Result<Option<String>> {
        let Some(origin) = &node.dir.origin else { return Ok(None) };
        let is_ours = |claim: Claim| claim.former().is_some_and(|former| former.ino == node.inode.ino);
        Ok(self.claim(origin)?.is_some_and(is_ours).then(|| origin.clone()))
    }

    /// The key that `node` has in the source, if any.
    pub fn source_key(&self, node: &InodeRecord) -> Result<Option<String>> {
        let object = node.own_object().map(|object| object.key.clone());
        Ok(self.origin(node)?.or_else(|| node.dir.prefix.clone()).or(object))
    }

    /// Whether the source has nothing at the file's key that the file is a later version of.
    pub fn lacks_earlier_version(&self, node: &InodeRecord) -> Result<bool> {
        Ok(match node.own_object() {
            Some(object) if node.took_free_name => object.key != self.key_of(node)?,
            _ => node.took_free_name,
        })
    }

    /// The inode that has `key` in the source, if the claim on it says.
    pub fn claimant(&self, key: &str, claim: &Claim) -> Result<Option<InodeRecord>> {
        if claim.owner != 0 {
            return self.find_record(claim.owner);
        }
        let Some(node) = self.find_record(claim.former().map_or(0, |former| former.ino))? else { return Ok(None) };
        Ok((self.origin(&node)?.as_deref() == Some(key)).then_some(node))
    }
}
