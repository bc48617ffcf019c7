//! Chooses the next step for a place in the queue. If something is in its way, that is advanced instead.

use larder_protocol::{
    Ino,
    pb::{self, task::Kind},
    policy::WriteMode,
};

use super::states::{DirectoryState, FileState, TargetState};
use crate::namespace::{Export, InodeRecord, Job, Lane, Result, Scope, Subject, Turn, Txn, keys, marker_object};

#[derive(Debug, PartialEq)]
pub enum Step {
    /// It has left the queue.
    Done,
    /// Part of a renamed directory was queued: call again.
    Again,
    /// It waits for this task, which may be new.
    Task(u64),
    /// It waits for this directory to be wholly imported.
    Listing(Ino),
    /// It waits for its turn, a flush or its writer.
    Held,
    /// With why.
    Stuck(String),
}

/// What a change waits for, or `None` if it may go on.
pub type Waits = Result<Option<Step>>;

pub fn awaits_holders(who: &str, holders: &[String]) -> String {
    format!("{who} waits for one of the nodes that have its data: {}", holders.join(", "))
}

/// A walk through things that wait for each other.
#[derive(Default)]
pub struct WaitChain {
    pub flush: Option<Scope>,
    pub inodes: Vec<Ino>,
    /// The step is that of an earlier change, which has to go first.
    pub is_behind: bool,
    /// It has come back to something in `inodes`. The nearest wait that can be given up clears this.
    pub cycle: bool,
}

impl WaitChain {
    pub fn behind(&mut self, step: Step) -> Step {
        self.is_behind = true;
        step
    }

    pub fn close_cycle(&mut self) -> Step {
        self.cycle = true;
        Step::Held
    }
}

impl Txn<'_> {
    /// A `flush` also sends what `cache` mode keeps back.
    pub fn advance(&mut self, subject: &Subject, flush: Option<Scope>) -> Result<Step> {
        self.advance_in(subject, &mut WaitChain { flush, ..WaitChain::default() })
    }

    pub(super) fn advance_in(&mut self, subject: &Subject, chain: &mut WaitChain) -> Result<Step> {
        match subject {
            Subject::Inode(ino) => match self.find_record(*ino)?.filter(|node| node.queued != 0) {
                Some(node) => self.advance_record(node, chain),
                None => Ok(Step::Done),
            },
            Subject::Key(key) => match self.claim(key)?.filter(|claim| claim.owner == 0 || claim.task != 0) {
                Some(claim) => self.free_key(key, claim, chain),
                None => Ok(Step::Done),
            },
        }
    }

    /// As `advance`, but starts nothing.
    pub fn waiting_for(&self, subject: &Subject) -> Result<Step> {
        let task = match subject {
            Subject::Inode(ino) => self.find_record(*ino)?.map(|node| node.task),
            Subject::Key(key) => self.claim(key)?.map(|claim| claim.task),
        };
        Ok(task.filter(|task| *task != 0).map_or(Step::Held, Step::Task))
    }

    pub(super) fn advance_record(&mut self, node: InodeRecord, chain: &mut WaitChain) -> Result<Step> {
        if node.task != 0 {
            return self.follow_task(node.task, chain);
        }
        let kept_back = self.volume.spec.write_mode == WriteMode::Cache && node.lane() == Lane::Writes;
        if self.awaits_writer(&node) || kept_back && chain.flush.is_none() {
            return Ok(Step::Held);
        }
        chain.inodes.push(node.inode.ino);
        let step =
            if node.inode.is_dir() { self.advance_directory(node, chain) } else { self.advance_file(node, chain) };
        chain.inodes.pop();
        step
    }

    fn advance_directory(&mut self, node: InodeRecord, chain: &mut WaitChain) -> Result<Step> {
        let (ino, key) = (node.inode.ino, self.key_of(&node)?);
        if self.is_too_long(&node, &key) {
            return Ok(self.await_shorter_path(ino, chain));
        }
        match DirectoryState::of(&node, &key) {
            DirectoryState::Moved => return self.expand(node),
            // Its children are queued, and they will bring it into being.
            DirectoryState::New if node.dir.stored > 0 => return self.dequeue(ino),
            DirectoryState::New | DirectoryState::Queued | DirectoryState::InPlace => {}
        }
        if let Some(step) = self.clear_path([self.ancestors(&node)?, vec![node]].concat(), chain)? {
            return Ok(step);
        }
        let node = self.record(ino)?;
        if node.dir.stored > 0 || node.dir.marked {
            return self.dequeue(ino);
        }
        let turn = self.turn_under(&node, &self.ancestors(&node)?);
        match self.await_turn(&node, turn, chain)? {
            Some(step) => Ok(step),
            None => self.start_for(node, Kind::MakeDirectory(key.clone()), key, Job { turn, ..Job::default() }),
        }
    }

    fn dequeue(&mut self, ino: Ino) -> Result<Step> {
        self.update(ino, |node| node.queued = 0).map(|()| Step::Done)
    }

    /// It waits for its holders, the directories above it, its turn and its key, in that order.
    fn advance_file(&mut self, node: InodeRecord, chain: &mut WaitChain) -> Result<Step> {
        let (ino, key) = (node.inode.ino, self.key_of(&node)?);
        let state = FileState::of(&node, &key);
        if let FileState::Dirty(content) = &state
            && self.nodes.are_all_absent(&content.holders)
        {
            return Ok(Step::Stuck(awaits_holders(&key, &content.holders)));
        }
        let ancestors = self.ancestors(&node)?;
        let turn = self.turn_under(&node, &ancestors);
        if let Some(step) = self.clear_path(ancestors, chain)? {
            return Ok(step);
        }
        if self.is_too_long(&node, &key) {
            return Ok(self.await_shorter_path(ino, chain));
        }
        let reserved = match self.await_turn(&node, turn.filter(|_| state != FileState::InPlace), chain)? {
            Some(step) if !self.should_reserve(&node, &key, &step, chain)? => return Ok(step),
            ahead => ahead.is_some(),
        };
        // A source with real directories can't have a file and a directory of one name.
        if let Some((below, claim)) = self.first_claim(&self.keys.claims().text(&key).text("/"), &format!("{key}/"))? {
            return self.free_key_or_retry(&below, claim, chain);
        }
        let expected = match TargetState::of(&node, &key, self.claim(&key)?) {
            TargetState::Taken(claim) => return self.free_key_or_retry(&key, claim, chain),
            TargetState::Free(expected) => expected,
        };
        let replaces = expected.is_some();
        let target = Some(pb::Target { key: key.clone(), expected, overwrite: node.export() == Export::Overwrite });
        let kind = match state {
            FileState::Dirty(content) => Kind::Put(pb::PutTask { ino, content: Some(content), target }),
            FileState::Moved(from) => Kind::Copy(pb::CopyTask { from, target }),
            FileState::InPlace => {
                self.unclaim(&key)?;
                return self.put(InodeRecord { queued: 0, foreign: false, ..node }).map(|()| Step::Done);
            }
        };
        if replaces && let Some(step) = self.await_overwrite(&key, chain)? {
            return Ok(step);
        }
        self.start_for(node, kind, key, Job { turn, reserved, scope: chain.flush, ..Job::default() })
    }

    fn await_shorter_path(&mut self, ino: Ino, chain: &mut WaitChain) -> Step {
        self.effects.too_long.push(ino);
        chain.behind(Step::Held)
    }

    /// Gives each directory of a path, from the top, its proper prefix, or says what that waits for.
    pub(super) fn clear_path(&mut self, path: Vec<InodeRecord>, chain: &mut WaitChain) -> Waits {
        let mut key = String::new();
        for mut node in path {
            key.push_str(&node.inode.name);
            if node.dir.prefix.is_none()
                && let Some(claim) = self.claim(&key)?
            {
                return self.free_key_or_retry(&key, claim, chain).map(Some);
            }
            key.push('/');
            if self.is_too_long(&node, &key) {
                return Ok(Some(self.await_shorter_path(node.inode.ino, chain)));
            }
            match DirectoryState::of(&node, &key) {
                DirectoryState::Moved => return self.expand(node).map(Some),
                DirectoryState::InPlace => continue,
                DirectoryState::New | DirectoryState::Queued => {}
            }
            match self.claim(&key)? {
                Some(claim) if claim.owner != node.inode.ino && (claim.owner != 0 || claim.task != 0) => {
                    return self.free_key_or_retry(&key, claim, chain).map(Some);
                }
                // A marker that was to be deleted can stay.
                Some(_) => self.unclaim(&key)?,
                None => {}
            }
            (node.dir.prefix, node.dir.made, node.dir.expanded) = (Some(key.clone()), false, 0);
            self.put(node)?;
        }
        Ok(None)
    }

    /// Queues the next children of a directory that has moved; after the last, it lets go of its old prefix.
    pub(super) fn expand(&mut self, mut node: InodeRecord) -> Result<Step> {
        if node.task != 0 {
            return Ok(Step::Task(node.task));
        }
        if node.dir.partial {
            return Ok(Step::Listing(node.inode.ino));
        }
        let stamp = if node.queued == 0 { self.stamp() } else { node.queued };
        self.claim_for(&node)?;
        self.enqueue(&mut node, stamp);
        let children = self.children(node.inode.ino, node.dir.expanded, self.nodes.limits().expansion)?;
        for (_, place) in &children {
            let mut child = self.record(place.ino)?;
            self.share_turn(&node, &mut child);
            self.displace(child, stamp)?;
            node.dir.expanded = place.cookie;
        }
        if children.len() < self.nodes.limits().expansion
            && let Some(key) = node.dir.prefix.take()
        {
            self.discard(marker_object(key.clone()), stamp)?;
            self.note_origin(&mut node, key)?;
            (node.dir.marked, node.dir.expanded) = (false, 0);
        }
        self.put(node).map(|()| Step::Again)
    }

    pub(super) fn start_for(&mut self, mut node: InodeRecord, kind: Kind, target: String, job: Job) -> Result<Step> {
        let Job { parking, turn, reserved, .. } = job;
        let base = node.own_object().map(|object| object.key.clone()).filter(|key| *key != target);
        let keys = [target].into_iter().chain(base).collect();
        let since = if node.queued == 0 { self.stamp() } else { node.queued };
        let export = !parking && node.export() != Export::None;
        node.uploading = node.to_upload().filter(|_| !parking).and_then(|content| content.id);
        node.task = self.start(kind, Job { ino: node.inode.ino, since, keys, export, ..job })?;
        if let Some(turn) = turn {
            node.turn = node.turn.map(Turn::begun);
            if reserved {
                self.note_reserved(node.task, &node, turn);
            }
        }
        let step = Step::Task(node.task);
        self.put(InodeRecord { again: 0, ..node }).map(|()| step)
    }

    pub(super) fn start(&mut self, kind: Kind, job: Job) -> Result<u64> {
        let id = self.sequence.stamp(self.now);
        for key in &job.keys {
            self.change_claim(key, |claim| claim.task = id)?;
        }
        let task = pb::Task { id, volume: self.volume.id.clone(), kind: Some(kind), ..job.task };
        let job = Job { task, ..job };
        self.reindex_job(None, Some(&job));
        self.put_job(job);
        Ok(id)
    }

    pub(super) fn put_job(&mut self, job: Job) {
        self.write(keys::jobs().number(job.task.id), &job);
        self.effects.jobs.push((job.task.id, Some(job)));
    }
}
