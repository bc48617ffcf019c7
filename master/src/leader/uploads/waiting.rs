//! `larder queue`: what waits for the source, and why.

use larder_protocol::{pb::WriteState, policy::WriteMode};

use super::planner::MAX_OPEN;
use crate::leader::{Leader, Result, State, prelude::*};

/// Places in each lane that a status looks at, under the lock. Twice as many as can have tasks.
const SEARCHED: usize = 2 * MAX_OPEN;

impl State {
    fn describe(&self, txn: &Txn, waiting: Waiting) -> Plan<Option<pb::QueueEntry>> {
        let change = match &waiting.what {
            What::Inode(node) if node.dirty_content().is_some() => "write",
            What::Inode(node) if waiting.from.is_some() || node.inode.is_file() && node.foreign => "rename",
            // It needs a marker only if it is empty.
            What::Inode(node) if node.inode.is_dir() && (node.dir.made || node.dir.stored == 0 && !node.dir.marked) => {
                "mkdir"
            }
            What::Inode(_) => return Ok(None),
            // One request replaces it.
            What::Removal(key, _) if txn.record_at(key)?.is_some_and(|new| new.inode.is_file()) => return Ok(None),
            What::Removal(..) => "delete",
            What::Leftover => "write",
        };
        Ok(Some(pb::QueueEntry {
            change: change.into(),
            reason: self.reason(txn, &waiting)?,
            since: waiting.since as i64,
            bytes: waiting.written().map_or(0, |file| file.inode.size()),
            path: waiting.path,
            from: waiting.from.unwrap_or_default(),
            copy: String::new(),
        }))
    }

    fn reason(&self, txn: &Txn, waiting: &Waiting) -> Plan<String> {
        if txn.volume.spec.read_only {
            return Ok("the volume is read-only".into());
        }
        let open = self.dispatch.get(waiting.task);
        if let Some(open) = open.filter(|open| !open.job.reserved) {
            let why = match &open.failure {
                Some((_, error)) => error.clone().lasting().message,
                None if open.runner.is_some() => "it is on its way".into(),
                None => "it waits for a node to take it".into(),
            };
            return Ok(match waiting.what {
                What::Leftover => format!("it began before the file was removed or renamed; {why}"),
                _ => why,
            });
        }
        if matches!(&waiting.what, What::Removal(_, claim) if claim.owner != 0) {
            return Ok("it is still open somewhere".into());
        }
        if let What::Inode(node) = &waiting.what {
            let is_new = node.dirty_content().is_some() || node.dir.made;
            if txn.awaits_writer(node) {
                return Ok(node.write_state().max(WriteState::Open).reason().into());
            } else if is_new && txn.volume.spec.write_mode == WriteMode::Cache && node.export() == Export::None {
                return Ok("in `cache` mode it waits for `larder flush`".into());
            } else if let Some(why) = self.absent_holders(node) {
                return Ok(why);
            }
        }
        if let Some(ahead) = txn.waits_behind(&waiting.subject())? {
            let (path, failure) = self.path_and_failure(txn, &ahead)?;
            let stuck = failure.map(|why| format!(", which is stuck: {why}")).unwrap_or_default();
            return Ok(format!("it is held back behind {path}{stuck}"));
        }
        Ok(match (&txn.volume.source, &waiting.what) {
            (Err(error), _) => error.to_string(),
            (_, What::Inode(node)) if node.inode.is_dir() && waiting.from.is_some() => {
                "the source has no renames: each of its files is copied".into()
            }
            _ => "it waits for its turn".into(),
        })
    }

    fn absent_holders(&self, node: &InodeRecord) -> Option<String> {
        let holders = &node.to_upload()?.holders;
        self.are_all_absent(holders).then(|| awaits_holders("it", holders))
    }

    /// The path of a change, and why it is stuck, if it is.
    fn path_and_failure(&self, txn: &Txn, subject: &Subject) -> Plan<(String, Option<String>)> {
        let (key, absent) = match subject {
            Subject::Inode(ino) => match txn.find_record(*ino)? {
                Some(node) => (txn.key_of(&node)?, self.absent_holders(&node)),
                None => (format!("inode {ino}"), None),
            },
            Subject::Key(key) => (key.clone(), None),
        };
        let Step::Task(task) = txn.waiting_for(subject)? else { return Ok((key, absent)) };
        let failure = self.dispatch.get(task).and_then(|open| open.failure.clone());
        Ok((key, failure.map(|(_, error)| error.lasting().message).or(absent)))
    }

    /// Names a change that is stuck, and one of the oldest that wait behind it. Empty if there is none.
    pub fn holding_back(&self, txn: &Txn) -> Plan<String> {
        for lane in [Lane::Writes, Lane::Moves] {
            for (_, subject) in txn.queued(lane, &Key::of(&[]), u64::MAX, SEARCHED)? {
                if let Some(ahead) = txn.waits_behind(&subject)?
                    && let (stuck, Some(_)) = self.path_and_failure(txn, &ahead)?
                {
                    let held = self.path_and_failure(txn, &subject)?.0;
                    return Ok(format!("{stuck} is stuck, and holds back later changes, such as that of {held}"));
                }
            }
        }
        Ok(String::new())
    }
}

impl Leader {
    pub async fn list_queue(&self, request: pb::ListQueueRequest) -> Result<pb::ListQueueReply> {
        let (path, from, user) = (&request.path, &request.from[..], request.user.clone().unwrap_or_default());
        check_path(path)?;
        let state = self.lock()?;
        let (volume, mark) = (state.volume(&request.volume)?, state.db.stamp());
        state.read(&volume, |txn| {
            let (mut found, changes) = (Vec::new(), txn.keys.conflicts().end());
            let next = if *from < *changes {
                let (conflicts, next) = txn.conflicts(path, from)?;
                found = conflicts;
                // Nothing in a scratch volume waits.
                next.or(Some(changes).filter(|_| volume.has_source() && !request.only_conflicts))
            } else {
                let (slice, next) = txn.waiting(path, from)?;
                for waiting in slice {
                    found.extend(state.describe(txn, waiting)?);
                }
                next
            };
            let mut entries = Vec::new();
            for entry in found {
                if txn.may_see(&user, &entry.path)? || !entry.from.is_empty() && txn.may_see(&user, &entry.from)? {
                    entries.push(entry);
                }
            }
            Ok(pb::ListQueueReply { entries, next: next.map(Into::into).unwrap_or_default(), mark })
        })
    }

    pub async fn count_conflicts(&self, volume: &Volume, ino: Ino) -> Result<u64> {
        let Ok(key) = self.lock()?.read(volume, |txn| txn.key_of(&txn.record(ino)?)) else { return Ok(0) };
        let (mut count, mut from) = (0, Some(Key::of(&[])));
        while let Some(row) = from {
            let (slice, next) = self.lock()?.read(volume, |txn| txn.conflicts(key.trim_end_matches('/'), &row))?;
            (count, from) = (count + slice.len() as u64, next);
            tokio::task::yield_now().await;
        }
        Ok(count)
    }
}
