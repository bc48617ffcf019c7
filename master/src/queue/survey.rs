//! Finds what waits for the source under a path, a slice at a time.

use std::collections::HashMap;

use larder_protocol::{Ino, pb};

use crate::namespace::{Claim, InodeRecord, Key, Lane, Result, Subject, Txn};

const SLICE: usize = 256;
/// The paths of unfinished files must fit a reply through the mount, even if each byte is escaped.
const MAX_NAMED: usize = 100;
const MAX_NAMED_BYTES: usize = 4 << 10;

pub struct Pending {
    pub subject: Subject,
    pub lane: Lane,
    pub bytes: u64,
}

pub struct Survey {
    ino: Ino,
    /// Narrows a directory to one name, which need not exist.
    name: String,
    /// Later changes don't count.
    mark: u64,
    stage: Stage,
    /// The inode at the path, or 0.
    top: Ino,
    /// The path as a directory's key.
    prefix: String,
    /// Whether each directory is at or under `top`, for one slice.
    inside: HashMap<Ino, bool>,
    /// How many files no writer has finished, and the first of them.
    pub unfinished: (u64, Vec<pb::UnfinishedFile>),
}

enum Stage {
    Start,
    Lane(Lane, Key),
    Claims(Key),
    End,
}

impl Survey {
    pub fn new(ino: Ino, name: &str, mark: u64) -> Self {
        let (prefix, inside, unfinished) = Default::default();
        Self { ino, name: name.to_owned(), mark, stage: Stage::Start, top: 0, prefix, inside, unfinished }
    }

    pub fn is_finished(&self) -> bool {
        matches!(self.stage, Stage::End)
    }

    /// The next slice, which may be empty. Small queues take only one.
    pub fn next(&mut self, txn: &Txn) -> Result<Vec<Pending>> {
        self.inside.clear();
        let mut pending = Vec::new();
        loop {
            match std::mem::replace(&mut self.stage, Stage::End) {
                Stage::Start => self.start(txn, &mut pending)?,
                Stage::Lane(lane, from) => {
                    let (nodes, next) = txn.queued_records(lane, &from, self.mark, SLICE)?;
                    for node in nodes {
                        if self.contains(txn, &node)? {
                            self.note_if_unfinished(txn, &node)?;
                            pending.extend(self.of_record(txn, &node));
                        }
                    }
                    if let Some(next) = next {
                        self.stage = Stage::Lane(lane, next);
                        return Ok(pending);
                    }
                    self.stage = match lane {
                        Lane::Writes => Stage::Lane(Lane::Moves, txn.lane_start(Lane::Moves)),
                        Lane::Moves => Stage::Claims(txn.keys.claims().text(&self.prefix)),
                    };
                }
                Stage::Claims(from) => {
                    let claims = txn.keys.claims();
                    let rows = txn.scan_as(&from, &claims.clone().text(&self.prefix).end(), SLICE)?;
                    self.stage = Key::after_full(&rows, SLICE).map_or(Stage::End, Stage::Claims);
                    for (key, claim) in rows {
                        pending.extend(self.of_claim(txn, claims.text_in(&key), claim)?);
                    }
                    return Ok(pending);
                }
                Stage::End => return Ok(pending),
            }
        }
    }

    fn start(&mut self, txn: &Txn, pending: &mut Vec<Pending>) -> Result<()> {
        // A file that has been deleted meanwhile has nothing left to upload.
        let Some(node) = txn.find_named(self.ino)? else { return Ok(()) };
        let (mut above, key) = (txn.ancestors(&node)?, txn.key_of(&node)? + &self.name);
        let top = if self.name.is_empty() {
            Some(node)
        } else {
            above.push(node);
            txn.child(self.ino, &self.name)?
        };
        self.top = top.as_ref().map_or(0, |top| top.inode.ino);
        // A directory above may have been renamed, or need a marker.
        pending.extend(above.iter().filter_map(|node| self.of_record(txn, node)));
        let key = key.trim_end_matches('/');
        if let Some(claim) = txn.claim(key)? {
            pending.extend(self.of_claim(txn, key.to_owned(), claim)?);
        }
        self.prefix = if key.is_empty() { String::new() } else { format!("{key}/") };
        self.stage = match top {
            Some(top) if top.inode.is_dir() => Stage::Lane(Lane::Writes, txn.lane_start(Lane::Writes)),
            top => {
                top.iter().try_for_each(|top| self.note_if_unfinished(txn, top))?;
                pending.extend(top.and_then(|top| self.of_record(txn, &top)));
                Stage::Claims(txn.keys.claims().text(&self.prefix))
            }
        };
        Ok(())
    }

    fn contains(&mut self, txn: &Txn, node: &InodeRecord) -> Result<bool> {
        if node.inode.ino == self.top || self.top == txn.volume.root {
            return Ok(true);
        }
        if let Some(inside) = self.inside.get(&node.inode.parent) {
            return Ok(*inside);
        }
        let inside = txn.is_under(node, self.top)?;
        self.inside.insert(node.inode.parent, inside);
        Ok(inside)
    }

    fn note_if_unfinished(&mut self, txn: &Txn, node: &InodeRecord) -> Result<()> {
        let (count, named) = &mut self.unfinished;
        if node.unfinished.is_some() {
            *count += 1;
            if named.len() < MAX_NAMED && named.iter().map(|file| file.path.len()).sum::<usize>() < MAX_NAMED_BYTES {
                named.push(pb::UnfinishedFile { path: txn.key_of(node)?, state: node.write_state().into() });
            }
        }
        Ok(())
    }

    fn of_record(&self, txn: &Txn, node: &InodeRecord) -> Option<Pending> {
        let waits = (1..=self.mark).contains(&node.queued) && !txn.awaits_writer(node);
        waits.then(|| Pending { subject: Subject::Inode(node.inode.ino), lane: node.lane(), bytes: node.dirty_bytes() })
    }

    /// What must still leave a key under the path, unless it is counted with an inode there.
    fn of_claim(&mut self, txn: &Txn, key: String, claim: Claim) -> Result<Option<Pending>> {
        let job = txn.job(claim.task)?;
        let since = if claim.garbage.is_some() {
            (claim.task != 0 || txn.unfinished_successor(&key)?.is_none()).then_some(claim.since)
        } else {
            let ino = job.as_ref().map_or(claim.owner, |job| job.ino);
            match txn.find_record(ino)?.filter(|node| node.queued != 0) {
                Some(node) if self.contains(txn, &node)? => None,
                Some(node) => return Ok(self.of_record(txn, &node)),
                // Without a task it is pinned, and a flush must not wait for a reader.
                None => job.map(|job| job.since),
            }
        };
        let waits = since.is_some_and(|since| since <= self.mark);
        Ok(waits.then_some(Pending { subject: Subject::Key(key), lane: Lane::Moves, bytes: 0 }))
    }
}
