//! Files and directories as rows, and every change to them as a function without I/O.
//!
//! A [`Txn`] reads rows and collects changes. What must be invalidated, which content has a new status and how the
//! queue's indexes change all follow from comparing inodes before and after, so no operation can forget them.

mod access;
mod attributes;
mod deferred;
mod error;
mod expiry;
mod import;
pub mod keys;
mod mutate;
mod notices;
mod pending;
mod quota;
pub mod records;
mod recreate;
mod soft_delete;
#[cfg(test)]
pub mod tests;
mod tree;
mod txn;
mod undo_rename;
mod unfinished;
mod walk;

use std::{cell::Cell, collections::BTreeSet};

use larder_protocol::{
    Ino, pb,
    policy::{UploadOrder, VolumeSpec},
};
use larder_source::Source;

use crate::{config::Limits, storage::Changes};
pub use access::Need;
pub use error::{Error, Result, refuse, refuse_if};
pub use import::Seen;
pub use keys::{Key, Page, VolumeKeys};
pub use larder_protocol::pb::Fate as ContentStatus;
pub use pending::*;
pub use records::*;
pub use tree::{MAX_NAME, check_name, check_path, is_within, split_key};
pub use txn::Txn;
pub use walk::{STRIDE_BYTES, STRIDE_FILES};

pub struct Volume {
    pub id: String,
    pub root: Ino,
    pub spec: VolumeSpec,
    /// Or why there is none.
    pub source: Result<Source>,
    /// Absent until this leader has been given them.
    pub credentials: Option<pb::Credentials>,
}

impl Volume {
    /// Blocks, because setting up TLS reads files.
    pub fn open(id: &str, root: Ino, spec: VolumeSpec, credentials: Option<pb::Credentials>) -> Self {
        let source = match &spec.source {
            None => Err(Error::Invalid("this is a scratch volume: it has no source".into())),
            Some(it) if it.needs_credentials && credentials.is_none() => Err(Error::AwaitsCredentials(id.into())),
            Some(it) => Source::new(it, &credentials.clone().unwrap_or_default()).map_err(Error::Rejected),
        };
        Self { id: id.to_owned(), root, spec, source, credentials }
    }

    pub fn lacks_credentials(&self) -> bool {
        matches!(self.source, Err(Error::AwaitsCredentials(_)))
    }

    pub fn keeps_order(&self) -> bool {
        self.has_source() && self.spec.upload_order == UploadOrder::Safe
    }

    pub fn has_source(&self) -> bool {
        self.spec.source.is_some()
    }

    pub fn source(&self) -> Result<&Source> {
        self.source.as_ref().map_err(Clone::clone)
    }
}

/// What a change needs to know of the nodes, and of the leader's memory.
pub trait Nodes {
    fn is_writing(&self, ino: Ino) -> bool;
    fn is_pinned(&self, ino: Ino) -> bool;
    fn is_live(&self, node: &str) -> bool;
    fn orders(&self) -> &Orders;
    fn limits(&self) -> &Limits;

    /// Some content is on nodes, and none of them is live.
    fn are_all_absent(&self, holders: &[String]) -> bool {
        !holders.is_empty() && !holders.iter().any(|holder| self.is_live(holder))
    }
}

/// Hands out inode numbers, and stamps: times in nanoseconds that never repeat or go back.
#[derive(Default)]
pub struct Sequence(Cell<Counters>);

impl Sequence {
    pub fn new(counters: Counters) -> Self {
        Self(Cell::new(counters))
    }

    pub fn counters(&self) -> Counters {
        self.0.get()
    }

    pub fn next_ino(&self) -> Ino {
        self.0.update(|counters| Counters { last_ino: counters.last_ino.max(1) + 1, ..counters });
        self.0.get().last_ino
    }

    /// No number up to `ino` is handed out from now on.
    pub fn skip_to(&self, ino: Ino) {
        self.0.update(|counters| Counters { last_ino: counters.last_ino.max(ino), ..counters });
    }

    pub fn stamp(&self, now: i64) -> u64 {
        self.0.update(|counters| Counters { last_stamp: (counters.last_stamp + 1).max(now as u64), ..counters });
        self.0.get().last_stamp
    }
}

/// What a change makes wrong in the nodes' caches.
#[derive(Default)]
pub struct Touched {
    pub invalidation: pb::Invalidation,
    /// Whose holders must hear of it.
    pub directories: BTreeSet<Ino>,
    /// A directory whose names were looked at.
    pub read: Option<Ino>,
}

impl Touched {
    /// The inodes of which no other node may have the delegation.
    pub fn needed(&self) -> impl Iterator<Item = Ino> {
        let pb::Invalidation { names, inodes, .. } = &self.invalidation;
        names.iter().map(|link| link.parent).chain(inodes.iter().map(|link| link.ino)).chain(self.read)
    }
}

/// All that follows from a transaction.
#[derive(Default)]
pub struct Effects {
    pub changes: Changes,
    pub touched: Touched,
    /// With the nodes to tell.
    pub statuses: Vec<(pb::Settled, Vec<String>)>,
    /// Tasks that began or changed, or (`None`) ended.
    pub jobs: Vec<(u64, Option<Job>)>,
    /// Source keys about which an earlier scan of the source may now be wrong.
    pub outdated: Vec<String>,
    /// The scan of the source that this change takes in, which it therefore does not outdate; or 0.
    pub scan: u64,
    pub order: Vec<Update>,
    /// Inodes whose paths the source can't store.
    pub too_long: Vec<Ino>,
    pub removed_directories: Vec<Ino>,
    pub evicted: Vec<pb::FileVersion>,
    /// Inodes whose TTL has ended, with their names and what came of it.
    pub expired: Vec<(Ino, String, &'static str)>,
    pub notices: Vec<pb::Notice>,
}
