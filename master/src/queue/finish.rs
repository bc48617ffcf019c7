//! Takes in the outcome of a task.

use std::time::Duration;

use larder_protocol::{
    Ino,
    pb::{self, task::Kind},
};
use larder_source::{Found, same_version};

use crate::namespace::{
    ContentStatus, Export, InodeRecord, Job, Key, LateWrite, Result, Scope, Subject, Turn, Txn, keys,
};

/// For how long a signed request is valid, and so may still reach the source.
const WATCHED_FOR: Duration = Duration::from_secs(15 * 60);

/// What is known for sure of a task.
#[derive(Debug, Clone)]
pub enum Ended {
    /// A put or copy made this.
    Stored(pb::Object),
    /// A delete or a marker is done with.
    Done,
    /// So are the markers of the directories above it that the task names.
    DoneWithParents,
    /// It changed nothing, and is no longer wanted.
    Dropped,
    /// It is an export, and its retries have run out, for this reason.
    GivenUp(String),
    /// The target was not as expected: this is there.
    Conflict(Option<Found>),
    /// The object to copy has changed outside: this is there.
    Lost(Option<pb::Object>),
    /// The object to copy is archived.
    Archived,
}

impl Txn<'_> {
    /// The task's inode, if that still belongs where the task writes.
    fn task_target(&self, job: &Job) -> Result<Option<InodeRecord>> {
        let Some(node) = self.find_record(job.ino)? else { return Ok(None) };
        Ok((job.parking || node.inode.nlink > 0 && self.key_of(&node)? == job.keys[0]).then_some(node))
    }

    /// The namespace has moved on, so that the task would not be chosen now.
    pub fn is_obsolete(&self, job: &Job) -> Result<bool> {
        let same_bytes = |node: InodeRecord| job.parking || node.to_upload().and_then(|it| it.id) == node.uploading;
        Ok(job.ino != 0 && !self.task_target(job)?.is_some_and(same_bytes))
    }

    /// Brings a task that has never been handed out up to date, or drops it.
    pub fn revise(&mut self, id: u64) -> Result<()> {
        let Some(mut job) = self.job(id)? else { return Ok(()) };
        if !self.is_obsolete(&job)? || self.keeps_its_version(&job)? {
            return Ok(());
        }
        // Going back into the queue at each rewrite would keep a busy file from ever being uploaded.
        if let Some(node) = self.task_target(&job)?.filter(|_| !job.export)
            && let Some(Kind::Put(put)) = &mut job.task.kind
            && let Some(new) = node.to_upload()
            && let Some(old) = put.content.replace(new.clone())
        {
            self.set_status(&old, ContentStatus::Gone);
            self.put(InodeRecord { uploading: new.id, again: 0, turn: node.turn.map(Turn::begun), ..node })?;
            self.put_job(job);
            return Ok(());
        }
        self.end(id, &Ended::Dropped)
    }

    /// Notes new copies of a file's dirty content, also in the task that uploads it.
    pub fn set_holders(&mut self, ino: Ino, holders: Vec<String>) -> Result<()> {
        let Some(mut node) = self.find_record(ino)? else { return Ok(()) };
        let content = node.inode.content.get_or_insert_default();
        content.holders = holders;
        if let Some(mut job) = self.job(node.task)?.filter(|_| node.uploading == content.id)
            && let Some(Kind::Put(put)) = &mut job.task.kind
        {
            put.content = Some(content.clone());
            self.put_job(job);
        }
        self.put(node)
    }

    /// Does nothing if the task has ended already.
    pub fn end(&mut self, id: u64, ended: &Ended) -> Result<()> {
        let Some(job) = self.job(id)? else { return Ok(()) };
        self.delete(keys::jobs().number(id));
        self.effects.jobs.push((id, None));
        self.reindex_job(Some(&job), None);
        for key in &job.keys {
            self.change_claim(key, |claim| claim.task = 0)?;
        }
        let node = self.find_record(job.ino)?;
        let again = node.as_ref().map_or(0, |node| node.again);
        let node = node.map(|node| InodeRecord { task: 0, again: 0, uploading: None, ..node });
        let is_kept =
            |id| node.iter().flat_map(|it| it.content().into_iter().chain(it.to_upload())).any(|it| it.id == id);
        if let Some(content) = job.content().filter(|content| !is_kept(content.id)) {
            self.set_status(content, ContentStatus::Gone);
        }
        if let Some(node) = &node {
            self.put(node.clone())?;
        }
        match (ended, node) {
            (Ended::Stored(object), node) => {
                let object = pb::Object { key: job.keys[0].clone(), ..object.clone() };
                match node {
                    Some(node) => self.stored(&job, node, object, again),
                    None => self.stored_for_nobody(&job, object),
                }
            }
            (Ended::DoneWithParents, _) => job.keys.iter().try_for_each(|key| self.unclaim(key)),
            (Ended::Done, _) if job.ino == 0 => self.unclaim(&job.keys[0]),
            (Ended::Done, Some(mut node)) => {
                node.dir.marked = true;
                self.conclude_export(&mut node);
                self.leave_if_in_place(node)
            }
            (Ended::Conflict(found), _) => self.conflict(&job, found.as_ref()),
            (Ended::GivenUp(cause), Some(mut node)) if node.export() != Export::None => {
                let message = format!("{} expired, but stays in the cache alone for another TTL: {cause}", job.keys[0]);
                self.notice("ExportFailed", &job.keys[0], message, Vec::new())?;
                self.restart_clock(&mut node)?;
                self.record_expiry(&mut node, "failed");
                self.put(node)
            }
            (Ended::Archived, Some(node)) => self.move_back(node),
            (Ended::Lost(object), Some(node)) => self.lost(&job, node, object.as_ref()),
            _ => Ok(()),
        }
    }

    fn stored(&mut self, job: &Job, mut node: InodeRecord, object: pb::Object, again: u64) -> Result<()> {
        if let Some(old) = node.own_object().filter(|old| old.key != object.key) {
            self.discard(old.clone(), job.since)?;
        }
        job.content().into_iter().for_each(|put| node.forget_finished(put));
        let content = node.inode.content.get_or_insert_default();
        content.object = Some(object);
        if job.content().is_some_and(|put| put.id == content.id) {
            (content.dirty, content.holders) = (false, Vec::new());
            self.conclude_export(&mut node);
        }
        (node.foreign, node.renamed_over) = (false, None);
        self.claim_for(&node)?;
        // Changes that this task did not carry take their own turn, unless a flush may wait for the old name to go.
        if again != 0 && !job.parking && self.task_target(job)?.is_some() {
            node.queued = again;
            Self::pass_turn(&mut node);
        }
        self.leave_if_in_place(node)
    }

    fn conclude_export(&mut self, node: &mut InodeRecord) {
        match node.export() {
            Export::None => return,
            Export::IfAbsent => {}
            Export::Beside | Export::Overwrite => self.evict_copies(node),
        }
        node.set_export(Export::None);
        self.record_expiry(node, "exported");
    }

    /// Stores the node, and takes it out of the queue if that needs no task.
    pub(super) fn leave_if_in_place(&mut self, node: InodeRecord) -> Result<()> {
        self.put(node.clone())?;
        if node.inode.nlink == 0 || node.dirty_content().is_some() {
            return Ok(());
        }
        let mut key = String::new();
        for step in self.ancestors(&node)?.iter().chain([&node]) {
            key.push_str(&step.inode.name);
            key.extend(step.inode.is_dir().then_some('/'));
            if step.stored_at() != Some(key.as_str()) {
                return Ok(());
            }
        }
        self.advance(&Subject::Inode(node.inode.ino), Some(Scope::default())).map(drop)
    }

    fn conflict(&mut self, job: &Job, found: Option<&Found>) -> Result<()> {
        let key = &job.keys[0];
        self.disown(job.ino, key)?;
        let (Some(mut node), Some(found), false) = (self.task_target(job)?, found, job.parking) else { return Ok(()) };
        if node.export() != Export::IfAbsent {
            return self.step_aside(job.ino, key, found, "changed in the source while a write to it waited");
        }
        node.set_export(Export::None);
        self.record_expiry(&mut node, "skipped");
        self.put(node)
    }

    /// Call as a task ends. With `unaccounted`, some attempt at it has ended without an answer from the source.
    pub fn watch_for_late_writes(&mut self, job: &Job, ended: &Ended, unaccounted: bool) -> Result<()> {
        let writes = matches!(job.task.kind, Some(Kind::Put(_) | Kind::Copy(_)));
        let unwanted = match (ended, &job.task.kind) {
            (Ended::Done, Some(Kind::Delete(_))) => true,
            (Ended::Dropped, _) if writes => true,
            (Ended::Stored(_), _) => false,
            _ => return Ok(()),
        };
        let prefix = keys::late_writes().text(&self.volume.id).tag(0).text(&job.keys[0]).tag(0);
        if !matches!(ended, Ended::Dropped) {
            for (key, late) in self.scan_as(&prefix, &prefix.end(), usize::MAX)? {
                self.write(Key::of(&key), &LateWrite { unwanted, ..late });
            }
        }
        if writes && unaccounted {
            let until = self.now + WATCHED_FOR.as_nanos() as i64;
            self.write(prefix.number(job.task.id), &LateWrite { job: job.clone(), until, unwanted });
        }
        Ok(())
    }

    /// Queues the delete of `object`, which the watched task has made.
    pub fn take_back(&mut self, row: &Key, object: &pb::Object) -> Result<()> {
        let Some(late) = self.read::<LateWrite>(row)?.filter(|late| late.unwanted) else { return Ok(()) };
        let key = &object.key;
        let has_it = |node: &InodeRecord| node.own_object().is_some_and(|own| own.key == *key);
        if self.is_claimed(key)? || self.find_record(late.job.ino)?.is_some_and(|node| has_it(&node)) {
            return Ok(());
        }
        match self.record_at(key)?.filter(has_it) {
            // Someone has found it meanwhile, and is making it a file of their own.
            Some(node) if !node.mirrors(key) || self.nodes.is_writing(node.inode.ino) => return Ok(()),
            Some(node) => {
                let pb::Inode { parent, name, .. } = &node.inode;
                let is_it = node.own_object().is_some_and(|own| same_version(own, object));
                let Some(place) = self.place(*parent, name)?.filter(|_| is_it) else { return Ok(()) };
                self.unlink(*parent, name, place)?;
            }
            None => self.discard(object.clone(), self.stamp())?,
        }
        let message = format!("an upload of {key} that had been given up reached the source late; it is deleted again");
        self.notice("LateUpload", key, message, Vec::new())
    }

    /// A renamed file takes on what is now at its old key, and leaves that there too.
    fn lost(&mut self, job: &Job, mut node: InodeRecord, object: Option<&pb::Object>) -> Result<()> {
        if let Some(key) = job.keys.get(1) {
            self.unclaim(key)?;
        }
        node.foreign = true;
        if node.inode.nlink == 0 || node.dirty_content().is_some() {
            return self.put(node);
        }
        if let Some(object) = object {
            self.adopt(&mut node, object);
            return self.put(node);
        }
        self.put(node.clone())?;
        let key = self.key_of(&node)?;
        let message = format!("{key} is gone: it was deleted in the source while its rename waited");
        self.notice("DeletedInSource", &key, message, Vec::new())?;
        self.unlink_all(&node)?;
        self.keep_if_empty(node.inode.parent)
    }
}
