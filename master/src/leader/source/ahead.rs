//! Lists a bucket ahead of a walk of its tree, as far as `Walks` allows.

use std::{sync::Arc, time::Duration};

use larder_protocol::now;
use larder_source::Source;

use super::{
    freshness::interval,
    scan::{LARGE, SourceScan},
};
use crate::leader::{Extent, Fetched, Leader, Listed, Result, State, prelude::*};

/// How long a listing waits for its directory's first visit, unless half of `refreshInterval` is less.
const LIFETIME: Duration = Duration::from_secs(30);
const TICK: Duration = Duration::from_secs(1);
/// How many of the names after a directory are looked at.
const SIBLINGS: usize = 128;

/// Why a directory is imported.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Lookup,
    Read,
    /// A rename moves only the objects that its listing shows, so that listing is always a new one.
    Move,
}

fn lifetime(volume: &Volume) -> i64 {
    let longest = LIFETIME.as_nanos() as i64;
    if interval(volume) == 0 { longest } else { longest.min(interval(volume) / 2) }
}

/// The prefixes of the directories after `node` that have had no visit.
fn siblings(txn: &Txn, node: &InodeRecord) -> Plan<Vec<String>> {
    let (parent, mut prefixes) = (node.inode.parent, Vec::new());
    let Some(place) = txn.place(parent, &node.inode.name)? else { return Ok(prefixes) };
    for (_, place) in txn.children(parent, place.cookie, SIBLINGS)? {
        let dir = txn.record(place.ino)?.dir;
        if !dir.is_comparable() {
            prefixes.extend(dir.prefix);
        }
    }
    Ok(prefixes)
}

async fn fetch(source: &Source, prefix: &str, extent: Extent) -> Result<Fetched> {
    let after = match extent {
        Extent::Level(after) => after,
        Extent::Tree(listing) => match listing.or_else(|| source.list_tree(prefix)) {
            Some(mut listing) => return Ok(Fetched::Page(listing.next_page().await?, listing)),
            None => String::new(),
        },
    };
    let (mut listing, mut entries) = (source.list(prefix).await?, Vec::new());
    while entries.len() < LARGE {
        let Some(page) = listing.next_page().await? else { return Ok(Fetched::Level { after, entries, whole: true }) };
        entries.extend(page);
    }
    Ok(Fetched::Level { after, entries, whole: false })
}

impl Leader {
    /// The listing that was made ahead for the directory of `scan`. That must have begun, so that no change of ours
    /// falls between the two and is noted by neither.
    pub(super) fn visit(self: &Arc<Self>, scan: &SourceScan, purpose: Purpose) -> Result<Option<Listed>> {
        if purpose == Purpose::Move || !scan.source.can_list_trees() {
            return Ok(None);
        }
        let mut state = self.lock()?;
        let volume = state.volume(scan.volume)?;
        // What is known of any other directory may be newer than the listing.
        let node = state.read(&volume, |txn| txn.find_record(scan.directory))?;
        let Some(node) = node.filter(|node| !node.dir.is_comparable()) else { return Ok(None) };
        let walk = state.walks.of(volume.root);
        walk.lifetime = lifetime(&volume);
        let listed = walk.visit(&scan.prefix, purpose == Purpose::Read, now());
        if listed.is_none() && walk.missed(&scan.prefix, purpose == Purpose::Read, now()) {
            let siblings = state.read(&volume, |txn| siblings(txn, &node))?;
            let walk = state.walks.of(volume.root);
            siblings.into_iter().for_each(|sibling| walk.push_new(sibling, now()));
        }
        self.list_ahead(&mut state, &volume);
        Ok(listed)
    }

    fn list_ahead(self: &Arc<Self>, state: &mut State, volume: &Arc<Volume>) {
        while let Some((id, prefix, job)) = state.walks.next_job(volume.root, now()) {
            let (leader, volume) = (self.clone(), volume.clone());
            self.spawn(async move {
                let fetching = async { fetch(volume.source()?, &prefix, job.extent).await };
                let outcome = tokio::time::timeout(LIFETIME, fetching).await;
                if let Ok(Err(error)) = &outcome {
                    tracing::debug!(volume = volume.id, prefix, %error, "can't list ahead of a walk");
                }
                let fetched = outcome.ok().and_then(Result::ok).unwrap_or(Fetched::Failed);
                let mut state = leader.state();
                if let Some(walk) = state.walks.find(volume.root, id) {
                    walk.finish(prefix, job.since, fetched, now());
                    leader.list_ahead(&mut state, &volume);
                }
            });
        }
    }

    pub async fn expire_walks(self: Arc<Self>) {
        loop {
            tokio::time::sleep(TICK).await;
            self.state().walks.expire(now());
        }
    }
}
