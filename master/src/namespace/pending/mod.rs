//! What the source lacks. Every transaction keeps this in step, and `queue` turns it into tasks.
//!
//! It records differences, not operations, so a file that is written, renamed and deleted in time costs nothing.
//! An inode is queued while it is dirty or its object is not at its path. A key is claimed while it holds an
//! object that is out of place or unwanted, or a task is at work on it. Claims order the tasks and mask imports.
//! A renamed directory claims its old prefix, and is later expanded: each child is queued, and claims its own key.

mod index;
mod order;
mod origin;
mod turn;

use larder_protocol::{Ino, pb};

use super::{Claim, Export, InodeRecord, Job, Key, Page, Result, Txn, keys};

pub use self::{index::*, order::*, turn::Replaced};

/// Begins the key of an object that has been moved out of another's way.
pub const PARKED: &str = ".larder-moving-";

#[derive(Clone, Copy, PartialEq)]
pub enum Lane {
    /// Renames and deletes of what the source has, and what a TTL action exports.
    Moves,
    /// What it has never seen. In `cache` mode this lane moves only under a flush.
    Writes,
}

/// What a place in the queue is about.
#[derive(Debug, Clone, PartialEq)]
pub enum Subject {
    Inode(Ino),
    Key(String),
}

/// A place in the queue: a lane, a stamp, and the bytes that it stands for.
type Slot = (Lane, u64, u64);

impl InodeRecord {
    pub fn lane(&self) -> Lane {
        let unsent = self.dirty_content().is_some() || self.dir.made;
        if unsent && self.export() == Export::None { Lane::Writes } else { Lane::Moves }
    }
}

impl Txn<'_> {
    pub fn lane_start(&self, lane: Lane) -> Key {
        self.keys.queue().tag(lane as u8)
    }

    fn queue_key(&self, lane: Lane, stamp: u64, subject: &Subject) -> Key {
        let key = self.lane_start(lane).number(stamp);
        match subject {
            Subject::Inode(ino) => key.tag(b'i').number(*ino),
            Subject::Key(text) => key.tag(b'k').text(text),
        }
    }

    /// Up to `limit` places in `lane` from `from` on, stamped `until` or earlier.
    pub fn queued(&self, lane: Lane, from: &Key, until: u64, limit: usize) -> Result<Vec<(Key, Subject)>> {
        let (start, head) = (self.lane_start(lane), self.lane_start(lane).number(0).tag(0));
        let rows = self.scan(if **from > *start { from } else { &start }, &start.clone().number(until).end(), limit)?;
        let subject = |key: &[u8]| match key[head.len() - 1] {
            b'i' => Subject::Inode(head.number_in(key)),
            _ => Subject::Key(head.text_in(key)),
        };
        Ok(rows.iter().map(|(key, _)| (Key::of(key), subject(key))).collect())
    }

    /// The inodes among up to `limit` places of `queued`.
    pub fn queued_records(&self, lane: Lane, from: &Key, until: u64, limit: usize) -> Result<Page<InodeRecord>> {
        let (places, mut found) = (self.queued(lane, from, until, limit)?, Vec::new());
        for (_, subject) in &places {
            if let Subject::Inode(ino) = subject {
                found.extend(self.find_record(*ino)?);
            }
        }
        Ok((found, Key::after_full(&places, limit)))
    }

    /// Moves a subject's place in the queue, and the volume's figures with it.
    fn requeue(&mut self, subject: &Subject, old: Option<Slot>, new: Option<Slot>) -> Result<()> {
        if old == new {
            return Ok(());
        }
        let mut usage = self.usage()?;
        if let Some((lane, stamp, bytes)) = old {
            self.delete(self.queue_key(lane, stamp, subject));
            *(if lane == Lane::Moves { &mut usage.moves } else { &mut usage.writes }) -= 1;
            usage.dirty_bytes -= bytes;
        }
        if let Some((lane, stamp, bytes)) = new {
            self.write(self.queue_key(lane, stamp, subject), &());
            *(if lane == Lane::Moves { &mut usage.moves } else { &mut usage.writes }) += 1;
            usage.dirty_bytes += bytes;
        }
        self.write(self.keys.usage(), &usage);
        Ok(())
    }

    pub fn reindex(&mut self, old: Option<&InodeRecord>, new: Option<&InodeRecord>) -> Result<()> {
        let place = |node: Option<&InodeRecord>| {
            node.filter(|it| it.queued != 0).map(|it| (it.lane(), it.queued, it.dirty_bytes()))
        };
        self.reindex_turn(old, new);
        self.requeue(&Subject::Inode(old.or(new).map_or(0, |node| node.inode.ino)), place(old), place(new))
    }

    /// Notes a change that the source lacks. Dirty files are queued even without a source: the queue is their index.
    pub fn enqueue(&self, node: &mut InodeRecord, stamp: u64) {
        if node.inode.is_file() || node.inode.is_dir() && self.volume.has_source() {
            let earliest = |old: u64| if old == 0 { stamp } else { old.min(stamp) };
            node.queued = earliest(node.queued);
            if node.task != 0 {
                node.again = earliest(node.again);
            }
        }
    }

    /// Stores a node whose path has changed.
    pub fn displace(&mut self, mut node: InodeRecord, stamp: u64) -> Result<()> {
        self.claim_for(&node)?;
        self.enqueue(&mut node, stamp);
        node.dir.expanded = 0;
        self.put(node)
    }

    /// A directory with nothing in it exists in the source only by its marker.
    pub fn keep_if_empty(&mut self, directory: Ino) -> Result<()> {
        let mut node = self.record(directory)?;
        if node.dir.stored == 0 && !node.dir.marked && directory != self.volume.root {
            self.enqueue(&mut node, self.stamp());
            self.put(node)?;
        }
        Ok(())
    }

    pub fn job(&self, id: u64) -> Result<Option<Job>> {
        self.read(&keys::jobs().number(id))
    }

    pub fn claim(&self, key: &str) -> Result<Option<Claim>> {
        self.read(&self.keys.claims().text(key))
    }

    pub fn is_claimed(&self, key: &str) -> Result<bool> {
        Ok(self.claim(key)?.is_some())
    }

    pub fn garbage_at(&self, key: &str) -> Result<Option<pb::Object>> {
        Ok(self.claim(key)?.and_then(|claim| claim.garbage))
    }

    pub fn change_claim(&mut self, key: &str, change: impl FnOnce(&mut Claim)) -> Result<()> {
        let old = self.claim(key)?.unwrap_or_default();
        let mut new = old.clone();
        change(&mut new);
        let place = |claim: &Claim| claim.garbage.as_ref().map(|_| (Lane::Moves, claim.since, 0));
        self.requeue(&Subject::Key(key.to_owned()), place(&old), place(&new))?;
        self.reindex_marker(key, &old, &new);
        if new.owner == 0 && new.garbage.is_none() && new.task == 0 {
            self.delete(self.keys.claims().text(key));
            // It masked the key until now, so a listing that began earlier can't be trusted about it.
            self.effects.outdated.push(key.to_owned());
        } else if new != old {
            self.write(self.keys.claims().text(key), &new);
        }
        Ok(())
    }

    /// Keeps what `node` has in the source where it is.
    pub fn claim_for(&mut self, node: &InodeRecord) -> Result<()> {
        let Some(key) = node.stored_at() else { return Ok(()) };
        self.change_claim(key, |claim| (claim.owner, claim.garbage) = (node.inode.ino, None))
    }

    pub fn unclaim(&mut self, key: &str) -> Result<()> {
        self.change_claim(key, |claim| (claim.owner, claim.garbage) = (0, None))
    }

    /// Queues an object or a directory's marker to be deleted.
    pub fn discard(&mut self, object: pb::Object, stamp: u64) -> Result<()> {
        let now = self.stamp();
        self.change_claim(&object.key.clone(), |claim| {
            (claim.owner, claim.garbage, claim.since, claim.removed) = (0, Some(object), stamp, now)
        })
    }
}
