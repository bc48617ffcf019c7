//! TTL. Each inode whose clock runs has a place in an index by time, so nothing ever scans the namespace.
//!
//! A place may be too early, and is corrected when its time comes. A change that can shorten the TTL of many
//! inodes marks the index as stale, and the checker then goes over it once.

use larder_protocol::{
    Ino, pb,
    policy::{Ttl, TtlAction, WriteMode},
};
use larder_source::Found;

use super::{Export, InodeRecord, Key, Result, Txn};

const NEVER: u64 = u64::MAX;

impl Txn<'_> {
    pub fn ttl_of(&self, node: &InodeRecord) -> Result<Ttl> {
        let (root, ancestors) = (self.record(self.volume.root)?, self.ancestors(node)?);
        let path = [&root].into_iter().chain(&ancestors).chain([node]);
        Ok(path.fold(Ttl::of(&self.volume.spec), |ttl, node| ttl.at(&node.inode)))
    }

    /// When its TTL ends under today's settings, if it does.
    pub fn expiry_of(&self, node: &InodeRecord) -> Result<Option<(u64, TtlAction)>> {
        let ttl = self.ttl_of(node)?;
        let action = ttl.action.unwrap_or_default();
        let expires = node.since != 0 && !ttl.time.0.is_zero() && action != TtlAction::None;
        Ok(expires.then(|| ((node.since as u64).saturating_add(ttl.time.0.as_nanos() as u64), action)))
    }

    /// Starts the clock again, for what has just been written or cached.
    pub fn restart_clock(&self, node: &mut InodeRecord) -> Result<()> {
        let spec = &self.volume.spec;
        // Of other things than files, only those that the source lacks have anything to expire.
        if node.inode.is_file() || spec.source.is_none() || node.inode.is_dir() && spec.write_mode == WriteMode::Cache {
            (node.since, node.export) = (self.now, Export::None.into());
        }
        self.reschedule(node)
    }

    pub(super) fn reschedule(&self, node: &mut InodeRecord) -> Result<()> {
        node.due = if node.since == 0 { 0 } else { self.expiry_of(node)?.map_or(NEVER, |(time, _)| time) };
        Ok(())
    }

    /// After a change to the TTL of `node`, and so of all that is under it.
    pub(super) fn note_new_ttl(&mut self, node: &mut InodeRecord) -> Result<()> {
        self.reschedule(node)?;
        if node.inode.is_dir() {
            self.mark_expiries_stale();
        }
        Ok(())
    }

    pub fn note_cached(&mut self, file: &pb::FileVersion) -> Result<()> {
        let waits = |node: &InodeRecord| node.since == 0 && node.content().is_some_and(|it| it.id == file.content);
        let Some(mut node) = self.find_named(file.ino)?.filter(waits) else { return Ok(()) };
        self.restart_clock(&mut node)?;
        self.put(node)
    }

    /// Has every node drop its copy, unless the source lacks it.
    pub fn evict_copies(&mut self, node: &mut InodeRecord) {
        if let Some(content) = node.content().filter(|content| !content.dirty) {
            self.effects.evicted.push(pb::FileVersion { ino: node.inode.ino, content: content.id });
            (node.since, node.due) = (0, 0);
        }
    }

    pub fn mark_expiries_stale(&mut self) {
        self.write(self.keys.stale_expiries(), &self.stamp());
    }

    pub(super) fn reindex_expiry(&mut self, ino: Ino, old: u64, new: u64) {
        if old != new && old != 0 {
            self.delete(self.keys.expiries().number(old).number(ino));
        }
        if old != new && new != 0 {
            self.write(self.keys.expiries().number(new).number(ino), &());
        }
    }

    /// Up to `limit` places in the index from `from` on, at `until` or earlier.
    pub fn expiring(&self, from: &Key, until: u64, limit: usize) -> Result<Vec<(Key, Ino)>> {
        let (index, head) = (self.keys.expiries(), self.keys.expiries().number(0));
        let rows = self.scan(if **from > *index { from } else { &index }, &index.clone().number(until).end(), limit)?;
        Ok(rows.iter().map(|(key, _)| (Key::of(key), head.number_in(key))).collect())
    }

    /// Moves an inode to its right place in the index.
    pub fn correct_expiry(&mut self, ino: Ino) -> Result<()> {
        let mut node = self.record(ino)?;
        self.reschedule(&mut node)?;
        self.put(node)
    }

    /// Takes the action of an inode whose place is in a bucket that has ended, if its TTL really has.
    pub fn expire(&mut self, ino: Ino) -> Result<()> {
        let Some(mut node) = self.find_record(ino)? else { return Ok(()) };
        self.reschedule(&mut node)?;
        if node.due > self.now as u64 {
            return self.put(node);
        }
        let uploads = self.volume.has_source() && self.volume.spec.write_mode != WriteMode::Cache;
        let unsent = node.dirty_content().is_some() || node.dir.made || !node.is_stored_kind();
        let exporting = node.task != 0 || node.export() != Export::None;
        // What waits from before stays as it is until the volume can be written again.
        let frozen = self.volume.spec.read_only && self.volume.has_source();
        if self.nodes.is_writing(ino) || unsent && (uploads && node.queued != 0 || exporting || frozen) {
            return self.put(InodeRecord { due: self.now as u64, ..node });
        }
        node.due = NEVER;
        let action = self.ttl_of(&node)?.action;
        if node.inode.is_dir() && (!unsent || !self.children(ino, 0, 1)?.is_empty()) {
            return self.put(node);
        }
        match action {
            Some(TtlAction::Delete) if unsent => return self.drop_unsent(node),
            Some(action) if unsent && action.exports() && self.volume.has_source() => return self.export(node, action),
            _ if unsent => self.record_expiry(&mut node, "kept"),
            Some(TtlAction::Persist) => self.record_expiry(&mut node, "skipped"),
            _ => {
                self.evict_copies(&mut node);
                self.record_expiry(&mut node, "evicted");
            }
        }
        self.put(node)
    }

    pub fn record_expiry(&mut self, node: &mut InodeRecord, result: &'static str) {
        node.ttl_result = result.into();
        self.effects.expired.push((node.inode.ino, node.inode.name.clone(), result));
    }

    /// What the source has where a dirty file belongs, as far as is known.
    fn existing(&self, node: &InodeRecord, key: &str) -> Result<Option<Found>> {
        let own = node.own_object().filter(|object| object.key == key).cloned();
        Ok(own.or(self.garbage_at(key)?).filter(|_| node.inode.is_file()).map(Found::File))
    }

    /// The source's version, if it has one, shows again.
    fn drop_unsent(&mut self, mut node: InodeRecord) -> Result<()> {
        self.record_expiry(&mut node, "deleted");
        if let Some(object) = node.own_object().cloned() {
            self.adopt(&mut node, &object);
            return self.put(node);
        }
        let key = self.key_of(&node)?;
        let replaced = self.existing(&node, &key)?;
        self.unlink_all(&node)?;
        if replaced.is_some() {
            self.give_back(node.inode.parent, &node.inode.name, &key, replaced.as_ref())?;
        }
        self.keep_if_empty(node.inode.parent)
    }

    /// Lets the upload queue have it, whatever the write mode.
    fn export(&mut self, mut node: InodeRecord, action: TtlAction) -> Result<()> {
        let key = self.key_of(&node)?;
        let existing = self.existing(&node, &key)?;
        if action == TtlAction::Persist && existing.is_some() {
            self.record_expiry(&mut node, "skipped");
            return self.put(node);
        }
        node.set_export(match action {
            TtlAction::Persist => Export::IfAbsent,
            TtlAction::Evict => Export::Beside,
            _ => Export::Overwrite,
        });
        self.enqueue(&mut node, self.stamp());
        let ino = node.inode.ino;
        self.put(node)?;
        let Some(existing) = existing.filter(|_| action == TtlAction::Evict) else { return Ok(()) };
        self.step_aside(ino, &key, &existing, "is in the source, and its TTL action does not overwrite it")
    }
}
