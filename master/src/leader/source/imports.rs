//! Asks the source about names and directories, and shares one listing among all who wait for it.
//!
//! A large directory is listed only as far as the calls on it justify, so its size alone costs nothing.

use std::{sync::Arc, time::Duration};

use larder_source::Found;

use super::{
    Purpose,
    refresh::NAMES_PER_FIND,
    scan::{LARGE, Names, SourceScan},
};
use crate::leader::{Author, Error, Failure, Leader, Progress, Result, State, Waiters, prelude::*};

/// From this many lookups in a large directory on, each pays for the listing of `NAMES_PER_FIND` names.
const FINDS_BEFORE_LISTING: u64 = 64;
/// How many the upload queue has running in one volume.
const MAX_LISTINGS: usize = 16;
/// How long the upload queue leaves a failed listing alone.
const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// How often one name is asked for while our own changes keep outdating the answer.
const ATTEMPTS: usize = 3;

impl Leader {
    /// As `change_as` a session, importing what the plan lacks.
    pub async fn serve<T, U>(
        self: &Arc<Self>,
        volume: &str,
        session: u64,
        mut plan: impl FnMut(&State, &mut Txn) -> Result<T>,
        mut after: impl FnMut(&mut State, &NodeId, T) -> U,
    ) -> Result<U> {
        loop {
            let after = |state: &mut State, node: Option<&NodeId>, value| after(state, node.expect("a session"), value);
            match self.change_as(volume, Author::Session(session), &mut plan, after).await {
                Ok(value) => return Ok(value),
                Err(error) => self.import_for(volume, error).await?,
            }
        }
    }

    /// As `serve`, for the master itself.
    pub async fn importing<T>(self: &Arc<Self>, volume: &str, mut plan: impl FnMut(&mut Txn) -> Plan<T>) -> Result<T> {
        loop {
            match self.change(volume, |_, txn| Ok(plan(txn)?)).await {
                Ok(value) => return Ok(value),
                Err(error) => self.import_for(volume, error).await?,
            }
        }
    }

    async fn import_for(self: &Arc<Self>, volume: &str, error: Error) -> Result<()> {
        use namespace::Error::{NeedsListing, NeedsName};
        match error {
            Error::Namespace(NeedsName(parent, name)) => self.import_name(volume, parent, &name).await,
            Error::Namespace(NeedsListing(directory)) => self.import_more(volume, directory).await,
            error => Err(error),
        }
    }

    /// Learns whether a name exists: with the rest of its directory if that is small.
    async fn import_name(self: &Arc<Self>, volume: &str, parent: Ino, name: &str) -> Result<()> {
        let probe = {
            let mut state = self.lock()?;
            let found = state.volume(volume)?;
            let dir = state.read(&found, |txn| txn.directory(parent))?.dir;
            if !found.source()?.can_list() {
                None
            } else if dir.large {
                // A listing may have to begin again, so each goes twice as far as the last.
                let count = state.imports.count_find(parent);
                if count >= FINDS_BEFORE_LISTING && count.is_power_of_two() {
                    self.start_import(&mut state, volume, parent, count * NAMES_PER_FIND, Purpose::Lookup);
                }
                None
            } else {
                Some(self.start_import(&mut state, volume, parent, 0, Purpose::Lookup))
            }
        };
        match probe {
            Some(progress) => next_page(progress).await,
            None => self.check_name(volume, parent, name, Author::Master).await,
        }
    }

    /// Returns once another page has been taken in, or the listing has ended.
    async fn import_more(self: &Arc<Self>, volume: &str, directory: Ino) -> Result<()> {
        let progress = {
            let mut state = self.lock()?;
            let known = state.read(&*state.volume(volume)?, |txn| txn.directory(directory))?.dir.last_cookie;
            let listed = state.imports.listed(directory);
            self.start_import(&mut state, volume, directory, 2 * known.max(listed) + LARGE as u64, Purpose::Read)
        };
        next_page(progress).await
    }

    /// Has a directory imported for the upload queue or a load. Returns the last failure.
    pub fn want_listing(
        self: &Arc<Self>,
        state: &mut State,
        volume: &str,
        directory: Ino,
        purpose: Purpose,
    ) -> Option<Failure> {
        let failure = state.imports.failure(directory);
        let busy = state.imports.whole_listings(volume) >= MAX_LISTINGS;
        if !busy && failure.as_ref().is_none_or(|(when, _)| when.elapsed() >= RETRY_PAUSE) {
            self.start_import(state, volume, directory, u64::MAX, purpose);
        }
        failure
    }

    fn start_import(
        self: &Arc<Self>,
        state: &mut State,
        volume: &str,
        directory: Ino,
        names: u64,
        purpose: Purpose,
    ) -> Progress {
        state.imports.join(volume, directory, names, |waiters| {
            let (leader, volume) = (self.clone(), volume.to_owned());
            self.spawn(async move {
                let result = leader.import(&volume, directory, &waiters, purpose).await;
                let mut state = leader.state();
                state.imports.end(directory, waiters, result);
                state.signals.progress.notify_waiters();
            });
        })
    }

    async fn import(self: &Arc<Self>, volume: &str, directory: Ino, waiters: &Waiters, purpose: Purpose) -> Result<()> {
        let Some(scan) = SourceScan::begin(self, volume, directory)? else { return Ok(()) };
        // Another import may have ended between its caller's check and the start of this one.
        if scan.apply(|txn, _| Ok(txn.record(directory)?.dir.partial)).await? == Some(true) {
            scan.compare(Some(waiters), self.visit(&scan, purpose)?).await?;
        }
        Ok(())
    }

    /// Asks the source for one name, unless a change of ours masks it.
    pub async fn check_name(&self, volume: &str, parent: Ino, name: &str, author: Author) -> Result<()> {
        for _ in 0..ATTEMPTS {
            let Some(scan) = SourceScan::begin(self, volume, parent)? else { return Ok(()) };
            let key = scan.key(name);
            let known = scan.apply_as(author, |txn, _| txn.child(parent, name)).await?.flatten();
            if known.as_ref().is_some_and(|node| !node.mirrors(&key)) {
                return Ok(());
            }
            let found = ask(&scan, name, known.is_some_and(|node| node.inode.is_file())).await?;
            let take = |txn: &mut Txn, outdated: &Names| {
                if outdated.contains(name) {
                    return Ok(None);
                }
                let seen = txn.observe(parent, name, &key, found.as_ref())?;
                txn.note_first_scan(parent)?;
                if seen == Seen::Absent {
                    txn.note_absent(parent, name)?;
                }
                Ok(Some(seen))
            };
            match scan.apply_as(author, take).await?.flatten() {
                Some(Seen::Vanished(ino)) => return scan.prune(ino, name, found).await,
                Some(_) => return Ok(()),
                None => {}
            }
        }
        Ok(())
    }
}

async fn ask(scan: &SourceScan<'_>, name: &str, was_file: bool) -> Result<Option<Found>> {
    let key = scan.key(name);
    if was_file && let Some(object) = scan.source.stat(&key).await? {
        return Ok(Some(Found::File(object)));
    }
    // The source would take such a name for another.
    if check_name(name).is_err() || scan.source.check_name(&scan.prefix, name).is_err() {
        return Ok(None);
    }
    Ok(scan.source.find(&key).await?)
}

async fn next_page(mut progress: Progress) -> Result<()> {
    let _ = progress.changed().await;
    progress.borrow().clone().map_or(Ok(()), Err)
}
