//! The changes that wait at or under a path, as users think of them. A rename belongs to both of its paths.

use crate::namespace::{Claim, InodeRecord, Key, Lane, Page, Result, Subject, Txn, is_within};

const SLICE: usize = 128;

pub enum What {
    /// It is dirty, new or out of place.
    Inode(Box<InodeRecord>),
    /// What is at this key is to be deleted, or will be once its readers have let go.
    Removal(String, Claim),
    /// A task for a file that has since been removed or renamed. It is repeated until its outcome is known.
    Leftover,
}

/// Paths have no final slash.
pub struct Waiting {
    pub what: What,
    pub path: String,
    /// Where the source has it, if that is elsewhere.
    pub from: Option<String>,
    pub since: u64,
    pub task: u64,
}

impl Waiting {
    pub fn subject(&self) -> Subject {
        match &self.what {
            What::Inode(node) => Subject::Inode(node.inode.ino),
            What::Removal(key, _) => Subject::Key(key.clone()),
            What::Leftover => Subject::Key(self.path.clone()),
        }
    }

    pub fn written(&self) -> Option<&InodeRecord> {
        match &self.what {
            What::Inode(node) if node.dirty_content().is_some() => Some(node),
            _ => None,
        }
    }
}

fn path_of(key: &str) -> String {
    key.trim_end_matches('/').to_owned()
}

impl Txn<'_> {
    /// A slice, from the row `from` on. Before all rows is the start.
    pub fn waiting(&self, path: &str, from: &[u8]) -> Result<Page<Waiting>> {
        let (claims, mut found) = (self.keys.claims(), Vec::new());
        let [moves, writes] = [Lane::Moves, Lane::Writes].map(|lane| self.lane_start(lane));
        if *from < *moves {
            let end = if path.is_empty() { claims.end() } else { claims.clone().text(path).text("/").end() };
            let rows = self.scan_as(&Key::of(from.max(&claims.clone().text(path))), &end, SLICE)?;
            let next = Key::after_full(&rows, SLICE);
            let keyed = rows.into_iter().map(|(row, claim)| (claims.text_in(&row), claim));
            for (key, claim) in keyed.filter(|(key, _)| is_within(key, path)) {
                self.at_key(path, key, claim, &mut found)?;
            }
            if next.is_some() {
                return Ok((found, next));
            }
            let top = if path.is_empty() { self.find_record(self.volume.root)? } else { self.record_at(path)? };
            if top.as_ref().is_some_and(|top| top.inode.is_dir()) {
                return Ok((found, Some(writes)));
            }
            found.extend(top.filter(|top| top.queued != 0).map(|top| self.of_inode(top)).transpose()?);
            return Ok((found, None));
        }
        // The writes come first, because the queue's own work moves places from there to the other lane.
        let lane = if *from < *writes { Lane::Moves } else { Lane::Writes };
        let places = self.queued(lane, &Key::of(from), u64::MAX, SLICE)?;
        for (_, subject) in &places {
            let node = match subject {
                Subject::Inode(ino) => self.find_record(*ino)?,
                // A renamed directory leaves the queue before its files do.
                Subject::Key(key) if key.ends_with('/') => {
                    self.claimant(key, &self.claim(key)?.unwrap_or_default())?.filter(|node| node.queued == 0)
                }
                Subject::Key(_) => None,
            };
            found.extend(node.map(|node| self.of_inode(node)).transpose()?.filter(|it| is_within(&it.path, path)));
        }
        let next = Key::after_full(&places, SLICE);
        Ok((found, next.or((lane == Lane::Writes).then_some(moves))))
    }

    fn of_inode(&self, node: InodeRecord) -> Result<Waiting> {
        let (key, source_key) = (self.key_of(&node)?, self.source_key(&node)?);
        let claim = source_key.as_ref().filter(|_| node.queued == 0).map(|key| self.claim(key)).transpose()?;
        let since = claim.flatten().map_or(node.queued, |claim| claim.since);
        let from = source_key.filter(|from| *from != key).map(|from| path_of(&from));
        Ok(Waiting { path: path_of(&key), from, since, task: node.task, what: What::Inode(node.into()) })
    }

    /// What waits at a key under `path`, unless it is listed with an inode there.
    fn at_key(&self, path: &str, key: String, claim: Claim, found: &mut Vec<Waiting>) -> Result<()> {
        let (here, task) = (path_of(&key), claim.task);
        // A file that was removed while it is open has no key, and its directory may be gone.
        let key_of = |ino| self.find_named(ino)?.map(|it| self.key_of(&it)).transpose();
        if let Some(job) = self.job(task)?.filter(|job| job.keys.first() == Some(&key))
            && self.is_obsolete(&job)?
            && key_of(job.ino)?.as_ref() != Some(&key)
        {
            found.push(Waiting { what: What::Leftover, path: here.clone(), from: None, since: job.since, task });
        }
        let since = match self.claimant(&key, &claim)? {
            Some(node) if node.inode.nlink > 0 => {
                found.extend(Some(self.of_inode(node)?).filter(|moved| !is_within(&moved.path, path)));
                return Ok(());
            }
            Some(pinned) => pinned.inode.ctime as u64,
            None if claim.garbage.is_some() => claim.since,
            None => return Ok(()),
        };
        found.push(Waiting { what: What::Removal(key, claim), path: here, from: None, since, task });
        Ok(())
    }
}
