//! The plans of one volume's directories: whose turn it is, and which to drop when there are too many. No I/O.

use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

use larder_protocol::Ino;

use super::plan::Plan;

/// A plan is stale after this long without a read.
pub const IDLE: Duration = Duration::from_secs(120);

struct Directory {
    plan: Plan,
    /// The cookie up to which it is listed.
    after: u64,
    last_read: Instant,
    queued: bool,
}

#[derive(Default)]
pub struct Plans {
    directories: HashMap<Ino, Directory>,
    /// Those that may have guesses to make. They take turns, as their readers do.
    queue: VecDeque<Ino>,
    /// The weight of all plans.
    tracked: usize,
}

impl Plans {
    pub fn read(&mut self, parent: Ino, ino: Ino, size: u64, now: Instant) {
        let directory = self.directories.entry(parent).or_insert_with(|| {
            let plan = Plan::default();
            self.tracked += plan.weight();
            Directory { plan, after: 0, last_read: now, queued: false }
        });
        self.tracked -= directory.plan.weight();
        directory.plan.read(ino, size);
        self.tracked += directory.plan.weight();
        directory.last_read = now;
        if !std::mem::replace(&mut directory.queued, true) {
            self.queue.push_front(parent);
        }
    }

    /// The cookie after which to list a page of it, if its plan needs one.
    pub fn wants_page(&self, parent: Ino) -> Option<u64> {
        self.directories.get(&parent).filter(|directory| directory.plan.wants_listing()).map(|found| found.after)
    }

    /// Takes a page's small files with their sizes, and its last cookie. An empty page has none, and ends the listing.
    pub fn list(&mut self, parent: Ino, files: impl Iterator<Item = (Ino, u64)>, cookie: Option<u64>) {
        let Some(directory) = self.directories.get_mut(&parent) else { return };
        self.tracked -= directory.plan.weight();
        files.for_each(|(ino, size)| directory.plan.list(ino, size));
        self.tracked += directory.plan.weight();
        directory.plan.listed_all = cookie.is_none();
        directory.after = cookie.unwrap_or(directory.after);
    }

    pub fn guess(&mut self) -> Option<Ino> {
        while let Some(parent) = self.queue.pop_front() {
            let Some(directory) = self.directories.get_mut(&parent) else { continue };
            if let Some(ino) = directory.plan.guess() {
                self.queue.push_back(parent);
                return Some(ino);
            }
            directory.queued = false;
        }
        None
    }

    /// Drops plans if they track more than `capacity` files, and returns their unread guesses.
    ///
    /// Those with the most reads stay, so that some get far enough to guess in a data set that is too large to track.
    pub fn trim(&mut self, capacity: usize, now: Instant) -> Vec<Ino> {
        let mut unread = Vec::new();
        if self.tracked <= capacity {
            return unread;
        }
        let worth = |directory: &Directory| {
            let useful = now.duration_since(directory.last_read) < IDLE && !directory.plan.is_finished();
            (useful, directory.plan.reads())
        };
        let mut order = Vec::from_iter(self.directories.iter().map(|(parent, directory)| (worth(directory), *parent)));
        order.sort_unstable();
        for (_, parent) in order {
            // The margin keeps the sorting rare.
            if self.tracked > capacity / 8 * 7
                && let Some(directory) = self.directories.remove(&parent)
            {
                self.tracked -= directory.plan.weight();
                unread.extend(directory.plan.unread_guesses());
            }
        }
        self.queue.retain(|parent| self.directories.contains_key(parent));
        unread
    }
}
