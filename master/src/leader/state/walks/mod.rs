//! Notices that a volume's tree is being walked, decides what to list ahead of the walker, and keeps those listings.
//!
//! A listing waits here, outside the namespace, for the first visit to its directory. No call waits for one: a visit
//! that finds none asks the source itself. Visits pay for the requests and for the room, and more so those that find one.

use std::collections::{BTreeMap, HashMap, HashSet};

use larder_source::{Found, TreeListing, TreePage};

use super::with_room;
use crate::leader::prelude::*;

/// The keys that one request brings.
const PAGE: usize = 1000;
/// Requests at once, in one volume. A flat page with fewer whole directories than this is no match for them.
const WIDTH: usize = 16;
const MAX_CREDIT: isize = 2 * WIDTH as isize;
/// In all volumes, apart from the pages that are on their way.
const MAX_NAMES: usize = 64 * PAGE;
const MAX_JOBS: usize = 512;
/// Of prefixes.
const MAX_NOTES: usize = 8192;
/// A directory is being walked after two subdirectories were read, or itself and one, or three were looked into.
const SIGNS_OF_A_WALK: u8 = 3;

pub type Entries = Vec<(String, Found)>;

/// A whole directory.
pub struct Listed {
    /// When the first request was sent.
    pub since: i64,
    pub entries: Entries,
}

impl Listed {
    fn size(&self) -> usize {
        self.entries.len() + 1
    }
}

/// What is to be listed under a prefix.
pub enum Extent {
    /// All of it, flat. With the listing, once that has begun.
    Tree(Option<TreeListing>),
    /// The directory alone, to learn which subdirectories follow this key.
    Level(String),
}

pub struct ListJob {
    pub extent: Extent,
    /// When it was queued, and then when its first request was sent.
    pub since: i64,
    /// Names that its listing holds.
    gathered: usize,
}

impl ListJob {
    fn has_begun(&self) -> bool {
        matches!(self.extent, Extent::Tree(Some(_)))
    }
}

/// What a job's request has brought.
pub enum Fetched {
    Page(TreePage, TreeListing),
    /// With the key of the job. The entries are `whole` unless the directory is large.
    Level {
        after: String,
        entries: Entries,
        whole: bool,
    },
    Failed,
}

#[derive(Default)]
struct Note {
    signs: u8,
    visited: bool,
    /// A flat listing has been here. Another would begin with the same keys.
    tried: bool,
}

struct Running {
    is_flat: bool,
    /// Where the walker was when it was sent.
    position: String,
}

/// All by prefixes in the source. Times are in nanoseconds.
#[derive(Default)]
pub struct Walk {
    pub id: u64,
    /// How long a listing may wait here.
    pub lifetime: i64,
    /// The last directory that had its first visit, and when.
    position: String,
    visited_at: i64,
    failed_at: Option<i64>,
    notes: HashMap<String, Note>,
    queue: BTreeMap<String, ListJob>,
    running: HashMap<String, Running>,
    listed: HashMap<String, Listed>,
    /// The size of all that is in `listed`.
    names: usize,
    /// Directories that a change of ours has reached since there have been jobs.
    changed: HashSet<String>,
    /// The requests that may be sent.
    credit: isize,
    /// The names that may be held.
    window: usize,
}

/// The directories that `key` is in, from the top down, and itself if it is one.
fn prefixes(key: &str) -> impl Iterator<Item = &str> {
    std::iter::once("").chain(key.match_indices('/').map(|(slash, _)| &key[..=slash]))
}

fn is_younger(since: i64, age: i64, now: i64) -> bool {
    (0..age).contains(&(now - since))
}

impl Walk {
    fn note(&mut self, prefix: &str) -> &mut Note {
        with_room(&mut self.notes, MAX_NOTES).entry(prefix.into()).or_default()
    }

    fn is_visited(&self, prefix: &str) -> bool {
        self.notes.get(prefix).is_some_and(|note| note.visited)
    }

    fn held(&self) -> usize {
        self.names + self.queue.values().map(|job| job.gathered).sum::<usize>()
    }

    fn take(&mut self, prefix: &str) -> Option<Listed> {
        self.listed.remove(prefix).inspect(|listed| self.names -= listed.size())
    }

    /// The first visit to a directory, which `reads` it or only looks for a name. Returns its listing, if that is here.
    pub fn visit(&mut self, prefix: &str, reads: bool, now: i64) -> Option<Listed> {
        (self.position, self.visited_at) = (prefix.into(), now);
        let note = self.note(prefix);
        (note.visited, note.signs) = (true, note.signs.saturating_add(reads.into()));
        if self.queue.get(prefix).is_some_and(|job| !job.has_begun()) {
            self.queue.remove(prefix);
        }
        let listed = self.take(prefix).filter(|listed| is_younger(listed.since, self.lifetime, now))?;
        let names = listed.entries.len();
        self.earn(2 + 2 * names / PAGE, 2 * names + PAGE / 10);
        Some(listed)
    }

    /// After a visit that found no listing. Says whether the directories that follow it should be queued.
    pub fn missed(&mut self, prefix: &str, reads: bool, now: i64) -> bool {
        if prefix.is_empty() || self.failed_at.is_some() {
            return false;
        }
        let parent = split_key(prefix).0;
        let note = self.note(parent);
        note.signs = note.signs.saturating_add(1 + u8::from(reads));
        let Note { signs: SIGNS_OF_A_WALK.., tried, .. } = *note else { return false };
        self.earn(1, 2 * PAGE);
        let is_flat = |prefix: &str| {
            self.running.get(prefix).is_some_and(|running| running.is_flat)
                || self.queue.get(prefix).is_some_and(|job| matches!(job.extent, Extent::Tree(_)))
        };
        if self.has_job(parent) || prefixes(parent).any(is_flat) {
            return false;
        }
        if !tried {
            self.push(parent.into(), Extent::Tree(None), now);
        }
        tried
    }

    fn earn(&mut self, requests: usize, names: usize) {
        self.credit = MAX_CREDIT.min(self.credit.saturating_add_unsigned(requests));
        self.window = MAX_NAMES.min(self.window + names);
    }

    fn has_job(&self, prefix: &str) -> bool {
        self.queue.contains_key(prefix) || self.running.contains_key(prefix)
    }

    fn push(&mut self, prefix: String, extent: Extent, now: i64) {
        if !self.has_job(&prefix) {
            self.queue.insert(prefix, ListJob { extent, since: now, gathered: 0 });
        }
        while self.queue.len() > MAX_JOBS {
            self.queue.pop_last();
        }
    }

    /// Queues a subtree, unless something is known of it.
    pub fn push_new(&mut self, prefix: String, now: i64) {
        if !self.notes.contains_key(&prefix) && !self.listed.contains_key(&prefix) {
            self.push(prefix, Extent::Tree(None), now);
        }
    }

    /// The next job to send a request for, if one is paid for. `room` is what other volumes leave of `MAX_NAMES`.
    fn next_job(&mut self, room: usize, now: i64) -> Option<(String, ListJob)> {
        if self.credit <= 0 || self.running.len() >= WIDTH || self.queue.is_empty() {
            return None;
        }
        // Half of the window is kept for the subtree that the walker is in, which those further on would starve.
        let (prefix, room) = match prefixes(&self.position).filter(|it| self.queue.contains_key(*it)).last() {
            Some(here) => (here.to_owned(), self.window.min(room)),
            None => {
                let next = self.queue.range(self.position.clone()..).next().or(self.queue.first_key_value())?;
                (next.0.clone(), self.window.min(room) / 2)
            }
        };
        if self.held() + self.running.len() * PAGE >= room {
            return None;
        }
        let mut job = self.queue.remove(&prefix)?;
        if !job.has_begun() {
            job.since = now;
        }
        self.credit -= 1;
        self.note(&prefix).tried = true;
        let running = Running { is_flat: matches!(job.extent, Extent::Tree(_)), position: self.position.clone() };
        self.running.insert(prefix.clone(), running);
        Some((prefix, job))
    }

    /// Takes in what the job at `prefix` has brought.
    pub fn finish(&mut self, prefix: String, since: i64, fetched: Fetched, now: i64) {
        let Some(Running { position, .. }) = self.running.remove(&prefix) else { return };
        match fetched {
            Fetched::Page(TreePage { whole, open, gathered, last }, listing) => {
                let pays = whole.len() >= WIDTH || whole.is_empty() && open == [prefix.as_str()];
                whole.into_iter().for_each(|(prefix, entries)| self.keep(prefix, Listed { since, entries }));
                let Some(last) = last else { return };
                let is_behind = position.starts_with(&prefix) && last < position;
                if pays && !is_behind && is_younger(since, self.lifetime / 2, now) {
                    self.queue.insert(prefix, ListJob { extent: Extent::Tree(Some(listing)), since, gathered });
                    return;
                }
                // Pages come one after another, so the rest is split into the subtrees that follow the last key.
                for directory in open {
                    self.note(&directory).tried = true;
                    self.push(directory, Extent::Level(last.clone()), now);
                }
            }
            Fetched::Level { after, entries, whole } => {
                self.credit -= (entries.len().saturating_sub(1) / PAGE) as isize;
                let directories = entries.iter().filter(|(_, found)| matches!(found, Found::Directory { .. }));
                let following = directories.map(|(name, _)| format!("{prefix}{name}/")).filter(|it| *it > after);
                following.take(MAX_JOBS).for_each(|directory| self.push_new(directory, now));
                if whole {
                    self.keep(prefix, Listed { since, entries });
                }
            }
            Fetched::Failed => {
                self.queue.clear();
                (self.failed_at, self.credit) = (Some(now), 0);
            }
        }
    }

    fn keep(&mut self, prefix: String, listed: Listed) {
        if !self.changed.contains(&prefix) && !self.is_visited(&prefix) {
            self.take(&prefix);
            self.names += listed.size();
            self.listed.insert(prefix, listed);
        }
    }

    /// A key decides whether each directory above it exists, so none of their listings can be trusted any more.
    fn outdate(&mut self, keys: &[String]) {
        let has_jobs = !(self.queue.is_empty() && self.running.is_empty());
        if !has_jobs {
            self.changed.clear();
        }
        for prefix in keys.iter().flat_map(|key| prefixes(key)) {
            self.take(prefix);
            if has_jobs && !self.changed.contains(prefix) {
                self.changed.insert(prefix.into());
            }
        }
    }

    /// Says whether the walk may still go on.
    fn expire(&mut self, now: i64) -> bool {
        let lifetime = self.lifetime;
        let is_young = |since| is_younger(since, lifetime, now);
        let unused: usize = self.listed.extract_if(|_, it| !is_young(it.since)).map(|(_, it)| it.size()).sum();
        (self.names, self.window) = (self.names - unused, self.window.saturating_sub(2 * unused));
        self.queue.retain(|_, job| is_young(job.since));
        self.failed_at.take_if(|when| !is_young(*when));
        is_young(self.visited_at)
    }
}

/// By the roots of their volumes.
#[derive(Default)]
pub struct Walks {
    walks: HashMap<Ino, Walk>,
    last_id: u64,
}

impl Walks {
    /// Or a new one.
    pub fn of(&mut self, root: Ino) -> &mut Walk {
        self.walks.entry(root).or_insert_with(|| {
            self.last_id += 1;
            Walk { id: self.last_id, ..Walk::default() }
        })
    }

    /// None once it has been forgotten.
    pub fn find(&mut self, root: Ino, id: u64) -> Option<&mut Walk> {
        self.walks.get_mut(&root).filter(|walk| walk.id == id)
    }

    /// With the id of its walk, and its prefix.
    pub fn next_job(&mut self, root: Ino, now: i64) -> Option<(u64, String, ListJob)> {
        let others: usize = self.walks.iter().filter(|(other, _)| **other != root).map(|(_, walk)| walk.held()).sum();
        let walk = self.walks.get_mut(&root)?;
        walk.next_job(MAX_NAMES.saturating_sub(others), now).map(|(prefix, job)| (walk.id, prefix, job))
    }

    /// Drops what has been listed, and what the requests under way will bring.
    pub fn forget(&mut self, root: Ino) {
        self.walks.remove(&root);
    }

    /// For keys that a change of ours has stopped masking.
    pub fn outdate(&mut self, root: Ino, keys: &[String]) {
        let Some(walk) = self.walks.get_mut(&root) else { return };
        walk.outdate(keys);
        if walk.changed.len() > MAX_NOTES {
            self.forget(root);
        }
    }

    pub fn expire(&mut self, now: i64) {
        self.walks.retain(|_, walk| walk.expire(now));
    }
}

#[cfg(test)]
mod tests;
