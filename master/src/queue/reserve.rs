//! Keeps a file that is rewritten again and again from waiting for ever.
//!
//! Each new version must follow more. So one version is put in a task that is not handed out yet, for which the nodes
//! keep it, and goes when its own turn has come. It is given up if something that came before it is cancelled meanwhile.

use super::{Ended, Step, WaitChain, order::Waiter};
use crate::namespace::{Export, InodeRecord, Job, Reservation, Result, Turn, Txn, Update};

/// In one volume.
const MAX_RESERVED: usize = 256;

impl Txn<'_> {
    /// Whether the present version of a file, whose turn has not come, should wait in a task.
    pub(super) fn should_reserve(&self, node: &InodeRecord, key: &str, step: &Step, chain: &WaitChain) -> Result<bool> {
        let is_busy = node.turn.is_some_and(|turn| turn.rewritten && !turn.awaited) && node.to_upload().is_some();
        if !is_busy || node.export() != Export::None || chain.cycle || !matches!(step, Step::Task(_)) {
            return Ok(false);
        }
        let new = self.effects.order.iter().filter(|update| matches!(update, Update::Reserve(..))).count();
        // What is ahead of it may have moved its object aside.
        Ok(self.record(node.inode.ino)? == *node
            && node.own_object().is_none_or(|object| object.key == key)
            && self.claim(key)?.is_none_or(|claim| !claim.is_against(node.inode.ino))
            && self.index()?.is_some_and(|index| index.reserved.len() + new < MAX_RESERVED))
    }

    pub fn note_reserved(&mut self, task: u64, node: &InodeRecord, turn: Turn) {
        let reservation = Reservation { last: turn.last, parent: node.inode.parent, name: node.inode.name.clone() };
        self.effects.order.push(Update::Reserve(task, reservation));
    }

    /// What there is to wait for in a task. One that waits for its turn is advanced.
    pub(super) fn follow_task(&mut self, id: u64, chain: &mut WaitChain) -> Result<Step> {
        let Some(job) = self.job(id)?.filter(|job| job.reserved) else { return Ok(Step::Task(id)) };
        if chain.inodes.contains(&job.ino) {
            return Ok(chain.close_cycle());
        }
        if self.effects.order.iter().any(|update| matches!(update, Update::Reserve(task, _) if *task == id)) {
            return Ok(chain.behind(Step::Held));
        }
        // An earlier leader's is not in the index, for nobody knows what has been cancelled since.
        let holds = self.volume.keeps_order()
            && self.index()?.is_some_and(|index| index.reserved.get(&id).is_some_and(Option::is_some));
        let holds = holds && self.has_successor(&job)?;
        let Some(turn) = job.turn.filter(|_| holds) else {
            return self.end(id, &Ended::Dropped).map(|()| Step::Again);
        };
        let outer = std::mem::replace(&mut chain.flush, job.scope);
        chain.inodes.push(job.ino);
        let step = self.follow_uploads(Waiter::of(turn, job.scope), chain);
        chain.inodes.pop();
        chain.flush = outer;
        match (step?, self.job(id)?) {
            (_, None) => Ok(Step::Again),
            (Some(_), _) if std::mem::take(&mut chain.cycle) => self.end(id, &Ended::Dropped).map(|()| Step::Again),
            (Some(step), _) => Ok(step),
            (None, Some(job)) => {
                let released = Job { reserved: false, ..job.clone() };
                self.reindex_job(Some(&job), Some(&released));
                self.put_job(released);
                Ok(Step::Task(id))
            }
        }
    }

    /// Whether a version of a file, this one or a later, still waits to be stored at the task's key.
    fn has_successor(&self, job: &Job) -> Result<bool> {
        Ok(self.record_at(&job.keys[0])?.is_some_and(|node| node.inode.is_file() && node.queued != 0))
    }

    /// Whether a task should store the version that it has, because the turn of the newer one has not come.
    pub fn keeps_its_version(&self, job: &Job) -> Result<bool> {
        let ordered = self.volume.keeps_order() && job.content().is_some() && !job.export;
        let Some(turn) = job.turn.filter(|_| ordered) else { return Ok(false) };
        let Some(node) = self.record_at(&job.keys[0])?.filter(|node| node.to_upload().is_some()) else {
            return Ok(false);
        };
        if node.inode.ino != job.ino {
            return Ok(turn.rewritten && self.find_record(job.ino)?.is_none_or(|old| old.inode.nlink == 0));
        }
        let newer = self.turn_under(&node, &self.ancestors(&node)?).unwrap_or(turn);
        Ok(!self.is_first(Waiter::of(newer, job.scope))?)
    }
}
