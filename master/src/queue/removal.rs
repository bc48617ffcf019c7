//! Frees claimed keys: by moving what is there, replacing it, or deleting it.

use larder_protocol::{
    Ino,
    pb::{self, task::Kind},
};

use super::{Step, WaitChain, states::ClaimState};
use crate::namespace::{Claim, Error, Job, Key, PARKED, Result, Txn};

/// The keys of one task, together.
const MAX_KEY_BYTES: usize = 512 << 10;
/// A longer line of files that wait for each other's keys is broken as a cycle is.
const MAX_CHAIN: usize = 32;

impl Txn<'_> {
    /// The first claim from `from` on whose key begins with `prefix`.
    pub(super) fn first_claim(&self, from: &Key, prefix: &str) -> Result<Option<(String, Claim)>> {
        let claims = self.keys.claims();
        let row = self.scan_as(from, &claims.clone().text(prefix).end(), 1)?.pop();
        Ok(row.map(|(key, claim)| (claims.text_in(&key), claim)))
    }

    /// As `free_key`, for a caller that has more to do once that is done.
    pub(super) fn free_key_or_retry(&mut self, key: &str, claim: Claim, chain: &mut WaitChain) -> Result<Step> {
        self.free_key(key, claim, chain).map(|step| if step == Step::Done { Step::Again } else { step })
    }

    /// Works towards the end of a claim.
    pub(super) fn free_key(&mut self, key: &str, claim: Claim, chain: &mut WaitChain) -> Result<Step> {
        match ClaimState::of(key, &claim) {
            ClaimState::Task(id) => self.follow_task(id, chain),
            ClaimState::Owned(owner) => self.move_away(owner, chain),
            ClaimState::UnwantedMarker => self.remove_directory(key, &claim, chain),
            ClaimState::UnwantedObject => self.replace_or_delete(key, &claim, chain),
        }
    }

    fn replace_or_delete(&mut self, key: &str, claim: &Claim, chain: &mut WaitChain) -> Result<Step> {
        if let Some(successor) = self.unfinished_successor(key)? {
            // The directories above it stay too.
            return Ok(self.clear_path(self.ancestors(&successor)?, chain)?.unwrap_or(Step::Held));
        }
        // Replacing it takes one request, and never leaves the key empty.
        if let Some(successor) = self.record_at(key)?.filter(|it| it.inode.is_file() && it.queued != 0)
            && !self.awaits_writer(&successor)
            && !chain.inodes.contains(&successor.inode.ino)
            && chain.inodes.len() < MAX_CHAIN
        {
            return self.advance_record(successor, chain);
        }
        self.delete_garbage(key, claim, chain)
    }

    /// Gets what `owner` has in the source out of the way: to where it belongs if that can be, or else aside.
    fn move_away(&mut self, owner: Ino, chain: &mut WaitChain) -> Result<Step> {
        let missing = || Error::Inconsistent(format!("the upload queue refers to inode {owner}, which is gone"));
        let node = self.find_record(owner)?.ok_or_else(missing)?;
        if node.inode.is_dir() {
            return self.expand(node);
        }
        if node.inode.nlink > 0 && !chain.inodes.contains(&owner) && chain.inodes.len() < MAX_CHAIN {
            chain.is_behind = false;
            match self.advance_record(node.clone(), chain)? {
                Step::Held | Step::Stuck(_) if std::mem::take(&mut chain.cycle) || !chain.is_behind => {}
                step => return Ok(step),
            }
        }
        let key = format!("{PARKED}{:x}", self.sequence.stamp(self.now));
        let target = Some(pb::Target { key: key.clone(), expected: None, overwrite: true });
        let kind = Kind::Copy(pb::CopyTask { from: node.own_object().cloned(), target });
        self.start_for(node, kind, key, Job { parking: true, ..Job::default() })
    }

    pub(super) fn delete_garbage(&mut self, key: &str, claim: &Claim, chain: &mut WaitChain) -> Result<Step> {
        if let Some(step) = self.await_delete(key, claim, chain)? {
            return Ok(step);
        }
        self.prune_cancellations()?;
        let job = Job { since: claim.since, keys: vec![key.to_owned()], ..Job::default() };
        self.start(Kind::Delete(pb::DeleteTask { object: claim.garbage.clone() }), job).map(Step::Task)
    }

    /// The directories above it that wait for nothing else go in the same task, so that a deep tree is not gone over
    /// once for each level.
    pub(super) fn remove_directory(&mut self, key: &str, claim: &Claim, chain: &mut WaitChain) -> Result<Step> {
        if let Some((below, claim)) = self.first_claim_below(key)? {
            let has_own_place = below.ends_with('/') && claim.garbage.is_some() && claim.task == 0;
            let is_needed = !chain.inodes.is_empty();
            if has_own_place && !is_needed {
                return Ok(Step::Held);
            }
            return self.free_key_or_retry(&below, claim, chain);
        }
        if let Some(step) = self.await_delete(key, claim, chain)? {
            return Ok(step);
        }
        let (mut keys, mut child, mut bytes) = (vec![key.to_owned()], key, 0);
        for parent in key.rmatch_indices('/').skip(1).map(|(slash, _)| &key[..=slash]) {
            bytes += parent.len();
            if bytes > MAX_KEY_BYTES || !self.waits_only_for(parent, child, chain)? {
                break;
            }
            keys.push(parent.to_owned());
            child = parent;
        }
        let task = pb::Task { parents: keys.len() as u32 - 1, ..Default::default() };
        let job = Job { task, since: claim.since, keys, ..Job::default() };
        self.start(Kind::RemoveDirectory(key.to_owned()), job).map(Step::Task)
    }

    fn first_claim_below(&self, directory: &str) -> Result<Option<(String, Claim)>> {
        self.first_claim(&Key::after(&self.keys.claims().text(directory)), directory)
    }

    fn waits_only_for(&self, parent: &str, child: &str, chain: &WaitChain) -> Result<bool> {
        let Some(claim) = self.claim(parent)?.filter(|claim| claim.garbage.is_some() && claim.task == 0) else {
            return Ok(false);
        };
        Ok(self.first_claim_below(parent)?.is_some_and(|(first, _)| first == child)
            && self.first_claim(&self.keys.claims().text(child).end(), parent)?.is_none()
            && self.may_remove_directory(&claim, chain)?)
    }
}
