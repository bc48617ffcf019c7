//! Gives each change its turn, by comparing an inode before and after.

use larder_protocol::{Ino, pb};

use super::{COMPLETION_REACH, COMPLETIONS, Cancelled, Class, Lane, REMOVAL_WINDOW, SMALL, Turn, Update};
use crate::namespace::{InodeRecord, Job, Key, Result, Txn};

/// Rows of cancellations that one change may prune.
const PRUNED: usize = 16;

/// The file that this transaction renames another over.
pub struct Replaced {
    ino: Ino,
    turn: Option<Turn>,
    has_task: bool,
}

impl InodeRecord {
    /// What the source is to get of a file, once a writer has finished something.
    fn finished(&self) -> Option<&pb::Content> {
        if self.unfinished.is_some() { self.to_upload() } else { self.content().filter(|_| !self.unpublished) }
    }

    fn has_turn(&self) -> bool {
        self.queued != 0 && (self.inode.is_dir() || self.finished().is_some())
    }

    fn class(&self, directory: &str, replaces: bool) -> Class {
        match self.finished().or(self.content()) {
            Some(content) => Class::of(directory, &self.inode.name, content.size, replaces),
            None if self.dir.prefix.is_some() => Class::Large,
            None => Class::Empty,
        }
    }

    /// For what was queued without a turn: by an earlier release, under `uploadOrder: any`, or unfinished.
    pub fn turn_or_guess(&self) -> Turn {
        self.turn.unwrap_or_else(|| {
            let class = self.class("", false).into();
            Turn { class, first: self.queued, last: self.inode.revision.max(self.queued), ..Turn::default() }
        })
    }

    pub fn present_turn(&self) -> Option<Turn> {
        self.has_turn().then(|| self.turn_or_guess())
    }
}

impl Turn {
    /// With one more change.
    fn and(old: Option<Self>, new: Self, has_task: bool) -> Self {
        let old = old.unwrap_or(new);
        let next = if old.next == 0 && has_task { new.last } else { old.next };
        let (first, last) = (old.first.min(new.first), old.last.max(new.last));
        Self { first, last, next, awaited: old.awaited && new.awaited, rewritten: old.rewritten, ..new }
    }

    /// For when a task begins that carries all its changes.
    pub fn begun(self) -> Self {
        Self { next: 0, ..self }
    }
}

impl Txn<'_> {
    /// Call before the file at `ino` loses its name to another.
    pub fn note_replaced(&mut self, ino: Ino) -> Result<()> {
        let node = self.record(ino)?;
        self.replaced = Some(Replaced { ino, turn: node.present_turn(), has_task: node.task != 0 });
        Ok(())
    }

    /// Keeps the turn in step with a change to an inode.
    pub fn keep_turn(&mut self, old: Option<&InodeRecord>, new: Option<&mut InodeRecord>) -> Result<()> {
        if !self.volume.keeps_order() {
            new.into_iter().for_each(|new| new.turn = None);
            return Ok(());
        }
        let same_name = |a: &pb::Inode, b: &pb::Inode| a.parent == b.parent && a.name == b.name;
        let moved = old.zip(new.as_deref()).is_some_and(|(old, new)| !same_name(&old.inode, &new.inode));
        let removed = new.as_ref().is_none_or(|new| new.inode.nlink == 0 || moved && self.is_hidden(&new.inode.name));
        if let Some(old) = old.filter(|_| moved || removed) {
            self.note_departure(old, removed)?;
        }
        let Some(new) = new else { return Ok(()) };
        if new.inode.is_dir() && (moved || old.is_none() && new.dir.made) {
            new.dir.named = self.stamp();
        }
        if !new.has_turn() {
            new.turn = None;
            return Ok(());
        }
        // Whoever has set one knows better.
        if new.turn.is_some() && new.turn != old.and_then(|old| old.turn) {
            return Ok(());
        }
        let turn = old.and_then(InodeRecord::present_turn);
        let version = |node: &InodeRecord| node.finished().map(|content| content.id);
        let rewritten = old.is_some_and(|old| version(old) != version(new));
        new.turn = match turn {
            Some(turn) if !moved && !rewritten => Some(turn),
            _ => Some(self.take_turn(new, turn, moved)?),
        };
        Ok(())
    }

    fn take_turn(&mut self, node: &InodeRecord, old: Option<Turn>, moved: bool) -> Result<Turn> {
        let (stamp, awaited) = (self.stamp(), self.volume.spec.write_mode.is_synchronous());
        let now = Turn { first: stamp, last: stamp, awaited, ..Turn::default() };
        let mut turn = Turn::and(old, now, node.task != 0);
        let Some(content) = node.finished() else {
            turn.set_class(if moved { node.class("", false) } else { old.map_or(Class::Empty, |old| old.class()) });
            return Ok(turn);
        };
        let (key, is_small) = (self.key_of(node)?, content.size <= SMALL);
        let claim = self.claim(&key)?.unwrap_or_default();
        if claim.garbage.is_some() {
            self.change_claim(&key, |claim| claim.inherited = true)?;
        }
        let replaced = self.replaced.as_ref().filter(|_| moved);
        let has_object = claim.garbage.is_some() || node.own_object().is_some_and(|object| object.key == key);
        let directory = key.rsplit('/').nth(1).unwrap_or_default();
        turn.set_class(node.class(directory, replaced.is_some() || is_small && has_object));
        turn.rewritten |= old.is_some() && !moved;
        // The source has an older file under this name, and what that names must stay until this one is there.
        match replaced {
            Some(Replaced { turn: Some(theirs), has_task, .. }) => {
                let next = Turn::and(Some(*theirs), now, *has_task).next.min(turn.first);
                turn = Turn { first: turn.first.min(theirs.first), next, rewritten: true, ..turn };
                turn.awaited &= theirs.awaited;
            }
            None if (old.is_none() || moved) && is_small && turn.class() != Class::Empty => {
                let job = if claim.task == 0 || claim.task == node.task { None } else { self.job(claim.task)? };
                let since = claim.garbage.map(|_| claim.since).or(job.as_ref().map(|job| job.since));
                if let Some(since) = since.filter(|_| !COMPLETIONS.contains(&&*node.inode.name)) {
                    let next = if job.is_some() { turn.first } else { turn.next };
                    turn = Turn { first: turn.first.min(since), next, rewritten: true, ..turn };
                }
            }
            _ => {}
        }
        Ok(turn)
    }

    /// Has a child of a renamed directory share that rename's turn.
    pub fn share_turn(&self, directory: &InodeRecord, child: &mut InodeRecord) {
        if !self.volume.keeps_order() {
            return;
        }
        let class = child.class(&directory.inode.name, false).into();
        let old = child.present_turn();
        let class = old.filter(|_| child.inode.is_file()).map_or(class, |old| old.class);
        let rename = Turn { class, next: 0, rewritten: false, ..directory.turn_or_guess() };
        child.turn = Some(Turn::and(old, rename, child.task != 0));
    }

    /// The source now has the changes to `node` that its task carried.
    pub fn pass_turn(node: &mut InodeRecord) {
        if let Some(turn) = node.turn.as_mut().filter(|turn| turn.next != 0) {
            turn.first = std::mem::take(&mut turn.next);
            if turn.class() == Class::Small {
                turn.set_class(Class::SmallReplacement);
            }
        }
    }

    /// Takes in an object whose file is gone. Another may have its name, for which this counts as an earlier version.
    pub fn stored_for_nobody(&mut self, job: &Job, object: pb::Object) -> Result<()> {
        let successor = self.record_at(&object.key)?.filter(|it| it.inode.is_file() && it.turn.is_some());
        let Some(mut successor) = successor else { return self.discard(object, job.since) };
        let mut since = job.since;
        if successor.task == 0 && successor.turn_or_guess().next != 0 {
            Self::pass_turn(&mut successor);
            since = successor.turn_or_guess().first;
            self.put(successor)?;
        }
        self.discard(object, since)?;
        self.change_claim(&job.keys[0], |claim| claim.inherited = true)
    }

    /// Its own, or that of a rename above it whose files have not all been queued.
    fn pending_turn(&self, node: &InodeRecord) -> Result<Option<Turn>> {
        let own = node.present_turn();
        if own.is_some() || node.own_object().is_none() || node.inode.nlink == 0 {
            return Ok(own);
        }
        let turns = self.ancestors(node)?.into_iter().filter_map(|above| above.present_turn());
        Ok(turns.filter(|turn| turn.class() == Class::Large).min_by_key(|turn| turn.first))
    }

    /// `node` leaves its name, so what has not reached the source under that name never will.
    fn note_departure(&mut self, node: &InodeRecord, removed: bool) -> Result<()> {
        if node.inode.is_dir() {
            self.effects.order.extend((!removed).then_some(Update::Cancel(node.dir.named, None)));
            return Ok(());
        }
        let has_successor = self.replaced.as_ref().is_some_and(|replaced| replaced.ino == node.inode.ino);
        let Some(turn) = self.pending_turn(node)?.filter(|turn| !has_successor && !turn.awaited) else { return Ok(()) };
        let name = removed.then(|| (node.inode.parent, node.inode.name.clone()));
        self.effects.order.push(Update::Cancel(turn.first, name));
        if !removed {
            return Ok(());
        }
        let cancelled = Cancelled { first: turn.first, removed: self.stamp() };
        self.hold_markers(node.inode.parent, cancelled)?;
        // One that is removed and written again, over and over, would postpone them for ever. The next takes its turn.
        let points = matches!(turn.class(), Class::SmallReplacement | Class::Commit);
        if points && !COMPLETIONS.contains(&&*node.inode.name) { Ok(()) } else { self.postpone_deletes(cancelled) }
    }

    /// A marker that waited for the file must not go in the moment before `rm -r` takes it too.
    fn hold_markers(&mut self, mut directory: Ino, cancelled: Cancelled) -> Result<()> {
        for _ in 0..COMPLETION_REACH {
            let Some(mut node) = self.find_record(directory)? else { break };
            let holds_more = |old: Cancelled| {
                old.first <= cancelled.first && old.removed.saturating_add(REMOVAL_WINDOW / 2) > cancelled.removed
            };
            directory = node.inode.parent;
            if !node.dir.cancelled.is_some_and(holds_more) {
                node.dir.cancelled = Some(cancelled);
                self.put(node)?;
            }
        }
        Ok(())
    }

    /// A delete that waited for the file now waits for all that was finished before the file was removed: the old
    /// checkpoint must outlast a new one that was itself replaced. Spans that overlap become one row.
    fn postpone_deletes(&mut self, mut cancelled: Cancelled) -> Result<()> {
        if !self.prune_cancellations()? {
            return Ok(());
        }
        let rows = self.keys.cancellations();
        for (key, span) in self.scan_as::<Cancelled>(&rows.clone().number(cancelled.first), &rows.end(), usize::MAX)? {
            cancelled.first = cancelled.first.min(span.first);
            self.delete(key);
        }
        self.write(rows.number(cancelled.removed), &cancelled);
        Ok(())
    }

    /// Drops a few that are older than every delete, and says whether any delete may wait.
    pub fn prune_cancellations(&mut self) -> Result<bool> {
        let oldest = self.queued(Lane::Moves, &Key::of(&[]), u64::MAX, 1)?.pop();
        let until = oldest.as_ref().map_or(u64::MAX, |(key, _)| self.lane_start(Lane::Moves).number_in(key));
        let rows = self.keys.cancellations();
        for (key, _) in self.scan(&rows, &rows.clone().number(until), PRUNED)? {
            self.delete(key);
        }
        Ok(oldest.is_some())
    }

    /// The stamp up to which a delete that was asked for at `removed` waits.
    pub fn postponed(&self, removed: u64) -> Result<u64> {
        let rows = self.keys.cancellations();
        let next = self.scan_as::<Cancelled>(&rows.clone().number(removed), &rows.end(), 1)?.pop().map(|row| row.1);
        Ok(next.filter(|span| span.first <= removed).map_or(removed, |span| span.removed))
    }
}
