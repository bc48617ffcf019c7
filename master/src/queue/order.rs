//! Finds what a change must follow, and advances that in its place.

use larder_protocol::{Ino, policy::WriteMode};

use super::{Step, WaitChain, Waits};
use crate::namespace::{
    COMPLETION_REACH, COMPLETIONS, Claim, Class, Entry, Group, Index, InodeRecord, REMOVAL_WINDOW, Result, Scope,
    Subject, Turn, Txn, Update, Wait, is_commit, marker,
};

/// How many of each class are tried. The first decides, unless it can be passed over.
const TRIED: usize = 8;
const MAX_SCOPES: usize = 1024;
/// A marker that was removed this much later than a file is still deleted before it.
const SAME_REMOVAL: u64 = 60_000_000_000;

/// A change that wants to go.
#[derive(Clone, Copy)]
pub(super) struct Waiter {
    /// None for a delete.
    pub class: Option<Class>,
    pub first: u64,
    pub last: u64,
    pub scope: Option<Scope>,
}

impl Waiter {
    pub fn of(turn: Turn, scope: Option<Scope>) -> Self {
        Self { class: Some(turn.class()), first: turn.first, last: turn.last, scope }
    }
}

impl Txn<'_> {
    /// What a flush of `name` in `directory`, or with no name of that inode, covers.
    pub fn scope(&self, directory: Ino, name: &str, mark: u64) -> Result<Scope> {
        let top = if name.is_empty() { directory } else { self.place(directory, name)?.map_or(0, |place| place.ino) };
        Ok(Scope { top: self.find_record(top)?.filter(|top| top.inode.is_dir()).map_or(0, |_| top), mark })
    }

    /// The rename of a directory finishes all that is in it anew.
    pub fn turn_under(&self, node: &InodeRecord, ancestors: &[InodeRecord]) -> Option<Turn> {
        let turn = self.volume.keeps_order().then(|| node.turn_or_guess())?;
        Some(Turn { last: ancestors.iter().map(|above| above.dir.named).fold(turn.last, u64::max), ..turn })
    }

    fn is_recent(&self, stamp: u64) -> bool {
        // Stamps that are well ahead mean that the clock was set back.
        stamp != 0 && stamp.abs_diff(self.now as u64) < REMOVAL_WINDOW
    }

    /// The oldest uploads that it waits for. None if that is not known yet.
    pub(super) fn ahead(&self, waiter: Waiter) -> Result<Option<Vec<(Entry, Wait)>>> {
        if waiter.class == Some(Class::Large) {
            return Ok(Some(Vec::new()));
        }
        let Some(mut index) = self.index()? else { return Ok(None) };
        let mut ahead = Vec::new();
        for group in [Group::Moves, Group::Writes, Group::Awaited, Group::Tasks] {
            for class in Class::ALL {
                let wait = waiter.class.map_or(Some(Wait::Always), |own| own.waits_for(class));
                let Some(wait) = wait.filter(|_| group != Group::Tasks || waiter.class.is_none()) else { continue };
                let stamps = if group == Group::Awaited { waiter.first..=waiter.first } else { 0..=waiter.last };
                if group != Group::Writes || self.volume.spec.write_mode != WriteMode::Cache {
                    ahead.extend(index.range(class, group, stamps, None).take(TRIED).map(|entry| (entry, wait)));
                } else if let Some(scope) = waiter.scope.filter(|scope| scope.top != 0) {
                    let Some(entries) = self.within(&mut index, scope, class, waiter.last)? else { return Ok(None) };
                    ahead.extend(entries.into_iter().map(|entry| (entry, wait)));
                }
            }
        }
        Ok(Some(ahead))
    }

    /// The oldest new data of a class that a flush covers. None if the search must go on in a later call.
    fn within(&self, index: &mut Index, scope: Scope, class: Class, last: u64) -> Result<Option<Vec<Entry>>> {
        let mut passed = index.passed.get(&(scope, class)).copied();
        let (mut found, mut searched, limit) = (Vec::new(), 0, self.nodes.limits().index_search);
        for entry in index.range(class, Group::Writes, 0..=last, passed).take(limit) {
            searched += 1;
            let is_under = |node: InodeRecord| self.is_under(&node, scope.top);
            if scope.top == self.volume.root || self.find_record(entry.id)?.map_or(Ok(false), is_under)? {
                found.push(entry);
            } else if found.is_empty() {
                passed = Some(entry);
                continue;
            }
            if found.len() == TRIED || found.last() != Some(&entry) {
                break;
            }
        }
        if index.passed.len() >= MAX_SCOPES {
            index.passed.clear();
        }
        index.passed.extend(passed.map(|entry| ((scope, class), entry)));
        Ok((!found.is_empty() || searched < limit).then_some(found))
    }

    /// What an entry stands for, unless the waiter may pass it.
    fn obstacle(&self, waiter: Waiter, entry: Entry, wait: Wait) -> Result<Option<Subject>> {
        if entry.group == Group::Tasks {
            return Ok(self.job(entry.id)?.map(|job| Subject::Key(job.keys[0].clone())));
        }
        if wait == Wait::IfPossible
            && let Some(node) = self.find_named(entry.id)?
            && let Some(turn) = self.turn_under(&node, &self.ancestors(&node)?)
            // The parts of one rename share their last stamp.
            && (turn.last, Some(entry.class), turn.first) >= (waiter.last, waiter.class, waiter.first)
        {
            return Ok(None);
        }
        Ok(Some(Subject::Inode(entry.id)))
    }

    /// None once its turn has come. A delete does not wait for what can't go before it, such as a file that needs its key.
    pub(super) fn follow_uploads(&mut self, waiter: Waiter, chain: &mut WaitChain) -> Waits {
        let Some(ahead) = self.ahead(waiter)? else { return Ok(Some(Step::Again)) };
        let mut changed = false;
        for (entry, wait) in ahead {
            let step = match self.obstacle(waiter, entry, wait)? {
                None => continue,
                Some(Subject::Key(_)) => self.follow_task(entry.id, chain)?,
                Some(Subject::Inode(ino)) if chain.inodes.contains(&ino) => chain.close_cycle(),
                Some(Subject::Inode(ino)) => match self.find_record(ino)?.filter(|node| node.queued != 0) {
                    Some(node) => self.advance_record(node, chain)?,
                    None => {
                        self.effects.order.push(Update::Entry(Some(entry), None));
                        Step::Done
                    }
                },
            };
            if step == Step::Done {
                changed = true;
            } else if chain.cycle && (wait == Wait::IfPossible || waiter.class.is_none()) {
                chain.cycle = false;
            } else {
                return Ok(Some(chain.behind(step)));
            }
        }
        // The index shows what is left only after this transaction.
        Ok(changed.then_some(Step::Again))
    }

    /// Whether a file that this marker came after has just been removed, so that the marker may be next.
    fn may_be_removed_next(&self, node: &InodeRecord, turn: Turn) -> Result<bool> {
        let marks = node.inode.is_file() && (turn.class() == Class::Empty || COMPLETIONS.contains(&&*node.inode.name));
        let cancelled = if marks { self.record(node.inode.parent)?.dir.cancelled } else { None };
        Ok(cancelled.is_some_and(|it| (it.first..it.removed).contains(&turn.last) && self.is_recent(it.removed)))
    }

    /// None once the turn of a file or a directory's marker has come.
    pub(super) fn await_turn(&mut self, node: &InodeRecord, turn: Option<Turn>, chain: &mut WaitChain) -> Waits {
        let Some(turn) = turn else { return Ok(None) };
        if self.may_be_removed_next(node, turn)? {
            return Ok(Some(chain.behind(Step::Held)));
        }
        self.follow_uploads(Waiter::of(turn, chain.flush), chain)
    }

    fn deleter(&self, claim: &Claim, scope: Option<Scope>) -> Result<Waiter> {
        Ok(Waiter { class: None, first: claim.since, last: self.postponed(claim.removed.max(claim.since))?, scope })
    }

    /// The unwanted markers in the directories above `key`, but for those that a new file will replace.
    fn markers_above(&self, key: &str, claim: &Claim) -> Result<Vec<String>> {
        let index = if marker(key, claim).is_some() || key.ends_with('/') { None } else { self.index()? };
        let Some(index) = index.filter(|index| !index.markers.is_empty()) else { return Ok(Vec::new()) };
        let mut keys = Vec::new();
        for end in [0].into_iter().chain(key.match_indices('/').map(|(slash, _)| slash + 1)) {
            let at = |since| (key[..end].to_owned(), since, String::new());
            let until = claim.removed.max(claim.since).saturating_add(SAME_REMOVAL);
            for (directory, _, name) in index.markers.range(at(0)..at(until)).take(TRIED) {
                let key = format!("{directory}{name}");
                if COMPLETIONS.contains(&&**name) || self.record_at(&key)?.is_none_or(|new| new.inode.is_dir()) {
                    keys.push(key);
                }
            }
        }
        Ok(keys)
    }

    /// None once the turn has come to delete what `claim` holds.
    pub(super) fn await_delete(&mut self, key: &str, claim: &Claim, chain: &mut WaitChain) -> Waits {
        if !self.volume.keeps_order() {
            return Ok(None);
        }
        if claim.inherited && self.record_at(key)?.is_none() {
            // The name has gone again, at some time before now.
            let now = self.stamp();
            self.change_claim(key, |claim| (claim.removed, claim.inherited) = (now, false))?;
            return Ok(Some(Step::Again));
        }
        if let Some(step) = self.follow_uploads(self.deleter(claim, chain.flush)?, chain)? {
            return Ok(Some(step));
        }
        // `rm -r` may take the marker last.
        if chain.flush.is_none() && !key.ends_with('/') && self.is_recent(claim.removed) {
            return Ok(Some(chain.behind(Step::Held)));
        }
        for marker in self.markers_above(key, claim)? {
            if let Some(step) = self.remove_marker(&marker, chain)? {
                return Ok(Some(step));
            }
        }
        Ok(None)
    }

    /// None once no `_SUCCESS` that was removed or renamed still vouches for the object at `key`.
    pub(super) fn await_overwrite(&mut self, key: &str, chain: &mut WaitChain) -> Waits {
        let name = key.rsplit('/').next().unwrap_or(key);
        if !self.volume.keeps_order() || is_commit(name) {
            return Ok(None);
        }
        for end in key.rmatch_indices('/').map(|(slash, _)| slash + 1).chain([0]).take(COMPLETION_REACH) {
            for marker in COMPLETIONS.map(|name| format!("{}{name}", &key[..end])) {
                if let Some(step) = self.remove_marker(&marker, chain)? {
                    return Ok(Some(step));
                }
            }
        }
        Ok(None)
    }

    /// Works towards an empty `key`, although a new file may be about to take it. None if nothing there is unwanted.
    fn remove_marker(&mut self, key: &str, chain: &mut WaitChain) -> Waits {
        let Some(claim) = self.claim(key)? else { return Ok(None) };
        let user = if claim.task == 0 { claim.owner } else { self.job(claim.task)?.map_or(0, |job| job.ino) };
        if claim.garbage.is_none() && self.record_at(key)?.is_some_and(|node| node.inode.ino == user) {
            return Ok(None);
        }
        let step = match claim.garbage {
            Some(_) if claim.task == 0 => self.delete_garbage(key, &claim, chain)?,
            _ => self.free_key_or_retry(key, claim, chain)?,
        };
        Ok((!std::mem::take(&mut chain.cycle)).then(|| chain.behind(step)))
    }

    fn first_obstacle(&self, waiter: Waiter) -> Result<Option<Subject>> {
        let mut ahead = self.ahead(waiter)?.into_iter().flatten();
        ahead.find_map(|(entry, wait)| self.obstacle(waiter, entry, wait).transpose()).transpose()
    }

    /// Whether it is sure to wait for nothing.
    pub(super) fn is_first(&self, waiter: Waiter) -> Result<bool> {
        Ok(self.ahead(waiter)?.is_some() && self.first_obstacle(waiter)?.is_none())
    }

    /// As `await_delete`, for a directory, but it starts nothing.
    pub(super) fn may_remove_directory(&self, claim: &Claim, chain: &WaitChain) -> Result<bool> {
        Ok(!self.volume.keeps_order() || self.is_first(self.deleter(claim, chain.flush)?)?)
    }

    /// The earlier change that must reach the source before this one may start, if there is one. It starts nothing.
    pub fn waits_behind(&self, subject: &Subject) -> Result<Option<Subject>> {
        if !self.volume.keeps_order() {
            return Ok(None);
        }
        let (node, claim) = match subject {
            Subject::Inode(ino) => (self.find_record(*ino)?, None),
            Subject::Key(key) => (None, self.claim(key)?.map(|claim| (key, claim))),
        };
        let task = node.as_ref().map(|node| node.task).or(claim.as_ref().map(|(_, claim)| claim.task));
        if let Some(job) = self.job(task.unwrap_or(0))? {
            let turn = job.turn.filter(|_| job.reserved);
            return turn.map_or(Ok(None), |turn| self.first_obstacle(Waiter::of(turn, job.scope)));
        }
        if let Some(node) = node.filter(|node| node.present_turn().is_some() && node.dir.stored == 0) {
            let turn = self.turn_under(&node, &self.ancestors(&node)?);
            return turn.map_or(Ok(None), |turn| self.first_obstacle(Waiter::of(turn, None)));
        }
        let Some((key, claim)) = claim.filter(|(_, claim)| claim.garbage.is_some()) else { return Ok(None) };
        match self.first_obstacle(self.deleter(&claim, None)?)? {
            None => Ok(self.markers_above(key, &claim)?.into_iter().next().map(Subject::Key)),
            upload => Ok(upload),
        }
    }
}
