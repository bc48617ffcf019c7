//! Takes back what waits under some paths, so that the namespace shows the source's again. It starts no task.
//!
//! It goes in short steps, and each leaves a state from which the queue could go on. First it checks everything, then
//! it drops what was written, then it puts names back until none is left to move, and last it removes the directories
//! that only those changes needed. Only the second stage loses data, and only under the paths that were asked for.

mod names;

use std::collections::{BTreeMap, BTreeSet};

use larder_protocol::{Ino, pb};

use super::{Ended, Waiting, What};
use crate::namespace::{self, Export, InodeRecord, Txn, is_within};

/// Each level of a renamed tree may take one.
const MAX_PASSES: u32 = 2048;
/// The names to compare with the source at the end. The usual refresh sees to any others.
const MAX_CHECKS: usize = 256;

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Namespace(#[from] namespace::Error),
    /// The step can be repeated once it has ended.
    #[error("task {0} is running")]
    TaskRunning(u64),
    #[error("the names there keep changing; stop what changes them, and run the command again")]
    KeepsChanging,
    #[error("{from} was renamed to {path}, which has been written since; discard {path} instead")]
    WrittenSince { from: String, path: String },
}

type Result<T> = std::result::Result<T, Error>;
/// Fails if the task is running, and otherwise says whether a request of it may have reached the source.
type Tasks<'a> = &'a dyn Fn(u64) -> Result<bool>;

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Stage {
    #[default]
    Check,
    Writes,
    Names,
    Directories,
    Done,
}

/// How far it is. A step that is not committed is repeated on a copy.
#[derive(Clone, Default)]
pub struct Discard {
    request: std::sync::Arc<pb::DiscardRequest>,
    pub stage: Stage,
    /// Those that were asked for, and then those to which directories have gone back.
    pub paths: Vec<String>,
    /// The last renamed directory that was found to have no writes. Those below it come next, and need no look.
    unwritten: Option<String>,
    /// An index into `paths`, and a row.
    cursor: (usize, Vec<u8>),
    passes: u32,
    /// This pass has changed something.
    moved: bool,
    pub changes: u64,
    /// The last pass left a file whose writer has closed it, and will soon return its token.
    pub awaits_tokens: bool,
    /// Inodes that must go back before the pass goes on, the last first.
    urgent: Vec<Ino>,
    detours: u32,
    /// What had to make way, and the name that it had.
    aside: BTreeMap<Ino, String>,
    /// The parent and the prefix of each empty directory that a rename had replaced.
    replaced: Vec<(Ino, String)>,
    /// Directories that may be empty now, and whether this discard made them.
    emptied: BTreeMap<Ino, bool>,
    pub to_check: BTreeSet<(Ino, String)>,
}

impl Discard {
    pub fn new(request: pb::DiscardRequest) -> Self {
        Self { paths: request.paths.clone(), request: request.into(), ..Self::default() }
    }

    /// Goes over the writes again, once `awaits_tokens` may no longer hold.
    pub fn repeat_writes(&mut self) {
        (self.stage, self.awaits_tokens) = (Stage::Writes, false);
    }

    fn covers(&self, key: &str) -> bool {
        self.paths.iter().any(|path| is_within(key, path))
    }

    /// Such a call has made no directory, so none that it moved may go.
    fn is_failed_rename(&self) -> bool {
        self.request.failed.as_ref().is_some_and(|call| call.rename.is_some())
    }

    fn is_meant(&self, waiting: &Waiting) -> bool {
        let named = |path: &String| *path == waiting.path || Some(path) == waiting.from.as_ref();
        let is_earlier = self.request.failed.as_ref().is_some_and(|call| waiting.since < call.stamp);
        waiting.since <= self.request.mark && (!is_earlier || self.request.paths.iter().any(named))
    }

    pub fn step(&mut self, txn: &mut Txn, tasks: Tasks) -> Result<()> {
        let last_ino = txn.sequence.counters().last_ino;
        if let Some(ino) = self.urgent.pop() {
            self.detours += 1;
            if self.detours > txn.nodes.limits().discard_detours {
                return Err(Error::KeepsChanging);
            }
            self.put_back(txn, tasks, ino)?;
        } else if self.stage == Stage::Directories {
            match self.replaced.pop() {
                Some((parent, prefix)) => self.restore_replaced(txn, tasks, parent, prefix)?,
                None => self.remove_emptied(txn, tasks)?,
            }
        } else if let Some(path) = self.paths.get(self.cursor.0) {
            let (slice, next) = txn.waiting(path, &self.cursor.1)?;
            self.cursor = next.map_or((self.cursor.0 + 1, Vec::new()), |next| (self.cursor.0, next.to_vec()));
            for waiting in slice {
                match self.stage {
                    _ if !self.is_meant(&waiting) => {}
                    Stage::Check => self.check(txn, &waiting)?,
                    Stage::Writes => self.drop_write(txn, tasks, &waiting)?,
                    _ => self.take_back(txn, tasks, &waiting)?,
                }
            }
        } else {
            self.end_pass(txn, tasks)?;
        }
        txn.omit_names_after(last_ino);
        Ok(())
    }

    fn end_pass(&mut self, txn: &mut Txn, tasks: Tasks) -> Result<()> {
        (self.cursor, self.passes) = (Default::default(), self.passes + 1);
        self.stage = match self.stage {
            Stage::Check if self.changes == 0 => Stage::Done,
            Stage::Check => self.undo_rename(txn, tasks).map(|()| Stage::Writes)?,
            Stage::Writes => Stage::Names,
            _ if !std::mem::take(&mut self.moved) => Stage::Directories,
            _ if self.passes < MAX_PASSES => Stage::Names,
            _ => return Err(Error::KeepsChanging),
        };
        Ok(())
    }

    /// Nothing is taken back unless all of it may be.
    fn check(&mut self, txn: &Txn, waiting: &Waiting) -> Result<()> {
        if let Some(call) = &self.request.failed {
            let is_its = |file: &InodeRecord| file.content().is_some_and(|content| content.id == call.content);
            self.changes += u64::from(call.content.is_none() || waiting.written().is_some_and(is_its));
            return Ok(());
        }
        self.changes += 1;
        self.check_allowed(txn, waiting)
    }

    fn check_allowed(&mut self, txn: &Txn, waiting: &Waiting) -> Result<()> {
        let (user, path) = (&self.request.user.clone().unwrap_or_default(), &waiting.path);
        let (node, from) = match (&waiting.what, &waiting.from) {
            (What::Inode(node), Some(from)) => (node, from),
            (What::Inode(node), None) if node.own_object().is_some() => {
                return Ok(txn.check_may_replace(user, path, &node.inode)?);
            }
            (What::Inode(node), None) => return Ok(txn.check_may_rename(user, path, Some(node.inode.uid))?),
            (What::Leftover, _) => return Ok(txn.check_may_rename(user, path, Some(user.uid))?),
            (What::Removal(_, claim), _) => {
                let pinned = txn.find_record(claim.owner)?.map(|node| node.inode.uid);
                return Ok(txn.check_may_rename(user, path, pinned.or(claim.former().map(|inode| inode.uid)))?);
            }
        };
        [path, from].into_iter().try_for_each(|path| txn.check_may_rename(user, path, Some(node.inode.uid)))?;
        if self.covers(path) || self.unwritten.as_ref().is_some_and(|top| is_within(path, top)) {
            return Ok(());
        }
        // Those writes would be lost without having been named, or would go back with it and replace the source's.
        if has_writes(txn, path)? {
            return Err(Error::WrittenSince { from: from.clone(), path: path.clone() });
        }
        if node.inode.is_dir() {
            self.unwritten = Some(path.clone());
        }
        Ok(())
    }

    /// Its writer would go on in the middle of another version.
    fn is_open(&self, txn: &Txn, file: &InodeRecord) -> bool {
        let elsewhere = |node: &String| *node != self.request.node && txn.nodes.is_live(node);
        self.request.writing.contains(&file.inode.ino)
            || file.unfinished.as_ref().is_some_and(|unfinished| unfinished.open_on.iter().any(elsewhere))
    }

    fn drop_write(&mut self, txn: &mut Txn, tasks: Tasks, waiting: &Waiting) -> Result<()> {
        let Some(file) = waiting.written() else { return Ok(()) };
        let (ino, key) = (file.inode.ino, txn.key_of(file)?);
        match &self.request.failed {
            Some(call) if call.content.is_none() || file.content().and_then(|it| it.id) != call.content => {
                return Ok(());
            }
            Some(call) => set_aside(txn, &key, call)?,
            None if !self.covers(&key) || self.is_open(txn, file) => return Ok(()),
            None if txn.nodes.is_writing(ino) => {
                self.awaits_tokens = true;
                return Ok(());
            }
            // It may have been moved here since the check.
            None => self.check_allowed(txn, waiting)?,
        }
        drop_task(txn, tasks, file.task)?;
        let mut file = txn.record(ino)?;
        let Some(object) = file.own_object().cloned() else { return self.forget(txn, tasks, ino) };
        txn.adopt(&mut file, &object);
        file.set_export(Export::None);
        Ok(txn.put(InodeRecord { unpublished: false, losses: Vec::new(), ..file })?)
    }

    fn check_later(&mut self, inode: &pb::Inode) {
        if self.to_check.len() < MAX_CHECKS && inode.parent != 0 {
            self.to_check.insert((inode.parent, inode.name.clone()));
        }
    }
}

fn has_writes(txn: &Txn, path: &str) -> Result<bool> {
    let mut from = Some(Vec::new());
    while let Some(row) = from {
        let (slice, next) = txn.waiting(path, &row)?;
        if slice.iter().any(|waiting| waiting.written().is_some()) {
            return Ok(true);
        }
        from = next.map(|next| next.to_vec());
    }
    Ok(false)
}

/// Has the holder keep what a failed call wrote, and says where.
fn set_aside(txn: &mut Txn, key: &str, call: &pb::FailedCall) -> Result<()> {
    txn.write(txn.keys.lost(call.content.unwrap_or_default()), &());
    let place = |kept: &pb::Kept| format!("; what was written is on {} in {}", kept.host, kept.path);
    let kept = call.kept.as_ref().map(place).unwrap_or_default();
    let message = format!("a write to {key} failed, and is not tried again: {}{kept}", call.cause);
    Ok(txn.notice("WriteFailed", key, message, call.kept.iter().cloned().collect())?)
}

fn drop_task(txn: &mut Txn, tasks: Tasks, id: u64) -> Result<()> {
    let Some(job) = txn.job(id)? else { return Ok(()) };
    let unaccounted = tasks(id)?;
    // One that has replaced an object can't be taken back: deleting it would leave nothing.
    if job.target().is_some_and(|target| target.expected.is_none() && (job.parking || !target.overwrite)) {
        txn.watch_for_late_writes(&job, &Ended::Dropped, unaccounted)?;
    }
    Ok(txn.end(id, &Ended::Dropped)?)
}
