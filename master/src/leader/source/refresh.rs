//! Compares one directory, or all that is known under a path, with the source again.

use std::{collections::HashSet, sync::Arc, time::Instant};

use futures::future::{BoxFuture, join_all};
use larder_protocol::now;
use larder_source::Found;

use super::scan::{Names, SourceScan, Vanished};
use crate::leader::{Author, Leader, ROUND, Result, prelude::*};

/// Names handled in one transaction. Up to this many of a large directory are checked singly, not by listing it.
const SLICE: usize = 256;
/// One request for a name costs about as much as listing this many.
pub const NAMES_PER_FIND: u64 = 128;
const AT_ONCE: usize = 32;

impl SourceScan<'_> {
    async fn refresh(&self) -> Result<()> {
        let (directory, began) = (self.directory, now());
        let Some(InodeRecord { dir, .. }) = self.apply(|txn, _| txn.record(directory)).await? else { return Ok(()) };
        if self.source.can_list() && !(dir.partial && dir.large) {
            return self.compare(None, None).await;
        }
        let (seen, ended) = self.compare_known(dir.stored).await?;
        if ended {
            self.sweep(dir.last_cookie, &seen, Vec::new()).await?;
        }
        let mut after = 0;
        while !ended && after < dir.last_cookie {
            let children = self.apply(|txn, _| txn.children(directory, after, SLICE)).await?;
            after = u64::MAX;
            for (name, place) in children.unwrap_or_default() {
                if !seen.contains(&place.ino) {
                    self.leader.check_name(self.volume, directory, &name, Author::Master).await?;
                }
                after = place.cookie;
            }
        }
        while self.apply(|txn, _| txn.invalidate_absent(directory, SLICE)).await? == Some(SLICE) {}
        self.apply(|txn, _| txn.update(directory, |node| node.dir.checked = began)).await.map(drop)
    }

    /// Compares the `known` names of a directory that is not wholly imported with a listing, and takes in no others.
    /// It stops when asking for the rest singly costs no more than it has spent. Returns those that it saw, and
    /// whether the listing ended.
    async fn compare_known(&self, known: u64) -> Result<(HashSet<Ino>, bool)> {
        let (mut seen, mut listed) = (HashSet::new(), 0);
        if known < SLICE as u64 || !self.source.can_list() {
            return Ok((seen, false));
        }
        let mut listing = self.source.list(&self.prefix).await?;
        while known.saturating_sub(seen.len() as u64) * NAMES_PER_FIND > listed {
            let Some(page) = listing.next_page().await? else { return Ok((seen, true)) };
            listed += page.len() as u64;
            let compare = |txn: &mut Txn, outdated: &Names| self.observe(txn, &page, outdated, true);
            let Some((present, vanished)) = self.apply(compare).await? else { break };
            seen.extend(present);
            for (ino, name, found) in vanished {
                self.prune(ino, &name, found).await?;
            }
        }
        Ok((seen, false))
    }

    /// Removes the names up to `last_cookie` that a whole listing did not show.
    pub async fn sweep(&self, last_cookie: u64, seen: &HashSet<Ino>, mut vanished: Vec<Vanished>) -> Result<()> {
        let mut after = 0;
        while after < last_cookie {
            let slice = |txn: &mut Txn, outdated: &Names| {
                let (mut last, mut gone) = (u64::MAX, Vec::new());
                for (name, place) in txn.children(self.directory, after, SLICE)? {
                    last = place.cookie;
                    if place.cookie <= last_cookie
                        && !seen.contains(&place.ino)
                        && !outdated.contains(&name)
                        && let Seen::Vanished(ino) = txn.observe(self.directory, &name, &self.key(&name), None)?
                    {
                        gone.push((ino, name, None));
                    }
                }
                Ok((last, gone))
            };
            let Some((last, gone)) = self.apply(slice).await? else { return Ok(()) };
            vanished.extend(gone);
            after = last;
        }
        for (ino, name, found) in vanished.into_iter().filter(|(ino, ..)| !seen.contains(ino)) {
            self.prune(ino, &name, found).await?;
        }
        Ok(())
    }

    /// Removes a directory that the source no longer has, from the bottom up, and takes in what has its name now.
    pub async fn prune(&self, ino: Ino, name: &str, found: Option<Found>) -> Result<()> {
        let refreshed = self.leader.refresh(self.volume, ino).await;
        refreshed.or_else(|error| if error.is_gone() { Ok(()) } else { Err(error) })?;
        let prune = |txn: &mut Txn, outdated: &Names| {
            if !outdated.contains(name) {
                txn.prune(self.directory, name, &self.key(name))?;
                txn.observe(self.directory, name, &self.key(name), found.as_ref())?;
            }
            Ok(())
        };
        self.apply(prune).await.map(drop)
    }
}

impl Leader {
    /// Boxed, because a vanished directory is refreshed in turn.
    pub fn refresh<'a>(&'a self, volume: &'a str, directory: Ino) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let Some(scan) = SourceScan::begin(self, volume, directory)? else { return Ok(()) };
            scan.refresh().await
        })
    }

    /// For `larder refresh`, and the start of a load.
    pub async fn refresh_tree(self: &Arc<Self>, request: pb::RefreshRequest) -> Result<pb::RefreshReply> {
        let (volume, top, began) = (self.lock()?.volume(&request.volume)?, request.ino, Instant::now());
        self.lock()?.walks.forget(volume.root);
        let since = if request.since == 0 { now() } else { request.since };
        let mut reply = pb::RefreshReply { since, ..Default::default() };
        let inode = self.lock()?.read(&volume, |txn| txn.find_record(top))?.map(|node| node.inode);
        match inode {
            _ if !request.name.is_empty() => self.check_name(&volume.id, top, &request.name, Author::Master).await?,
            Some(it) if it.is_dir() => reply.next = request.from.or(Some(pb::Cursor { directory: top, after: 0 })),
            Some(it) if it.nlink > 0 => self.check_name(&volume.id, it.parent, &it.name, Author::Master).await?,
            _ => {}
        }
        while reply.next.is_some() && began.elapsed() < ROUND {
            let mut directories = Vec::new();
            while let Some(from) = reply.next.filter(|_| directories.len() < AT_ONCE && began.elapsed() < ROUND) {
                reply.next = self.lock()?.read(&volume, |txn| {
                    // The walk begins again when the directory that it is in has gone.
                    let is_wanted = |node: InodeRecord| node.dir.is_comparable() && node.dir.checked < since;
                    let is_wanted = from.after == 0 && txn.directory(from.directory).is_ok_and(is_wanted);
                    if is_wanted && !directories.contains(&from.directory) {
                        directories.push(from.directory);
                    }
                    Ok(txn.stride(top, from, false)?.next)
                })?;
                tokio::task::coop::consume_budget().await;
            }
            let outcomes = join_all(directories.iter().map(|directory| self.refresh(&volume.id, *directory))).await;
            for (directory, outcome) in directories.into_iter().zip(outcomes) {
                match outcome {
                    Ok(()) => reply.directories += 1,
                    // The refresh of its parent has removed it.
                    Err(_) if self.lock()?.locate(directory)?.is_none() => {}
                    Err(error) => return Err(error),
                }
            }
        }
        Ok(reply)
    }

    /// Asks the source for those names of `path` that are not here.
    pub async fn find_path(self: &Arc<Self>, volume: &str, mut ino: Ino, path: &str) -> Result<()> {
        for name in path.split('/').filter(|name| !matches!(*name, "" | ".")) {
            let resolve = || self.importing(volume, move |txn| txn.resolve_shown(ino, name));
            if resolve().await?.is_none() {
                self.check_name(volume, ino, name, Author::Master).await?;
            }
            let Some(place) = resolve().await? else { break };
            ino = place.ino;
        }
        Ok(())
    }
}
