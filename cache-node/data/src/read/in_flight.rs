//! Blocks on their way here, so that all who want one share one download.

use std::{
    collections::HashMap,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use bytes::Bytes;
use larder_protocol::{
    memory::Buffers,
    observe::{Stage, stage},
    pb::ContentId,
};
use larder_store::{Budget, Reservation};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::{Error, Result};

/// When memory is short, a block that waits this long for its reader is dropped.
const UNREAD: Duration = Duration::from_secs(10);
/// One that the store has too is dropped after this in any case.
const UNREAD_COPY: Duration = Duration::from_secs(1);

/// A peer's request never joins a download that goes to a peer: two nodes that disagree about homes would wait for each
/// other.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Key {
    pub id: ContentId,
    pub index: u64,
    pub via_peer: bool,
}

pub struct InFlightBlocks {
    /// For blocks that are being read ahead, and those that the store did not take and nobody has read yet.
    pub budget: Arc<Budget>,
    table: Mutex<HashMap<Key, Weak<InFlight>>>,
}

/// One block that is being downloaded.
pub struct InFlight {
    outcome: watch::Sender<Outcome>,
    /// Somebody waits for the bytes, which spares reading them back from the disk.
    pub wanted: AtomicBool,
    pub from_source: AtomicBool,
}

pub enum Outcome {
    Pending,
    /// Look in the store, and if it is not there, fetch it again.
    Released,
    Held {
        bytes: Bytes,
        since: Instant,
        /// The store has it too.
        copy: bool,
        _room: Reservation,
    },
    Failed(Error),
}

impl InFlightBlocks {
    pub fn new() -> Self {
        Self { budget: Budget::new(Buffers::ReadAhead.size()), table: Mutex::default() }
    }

    /// The block for each key, and whether it is new and so the caller's to complete.
    pub fn join(&self, keys: impl Iterator<Item = Key>) -> Vec<(Key, Arc<InFlight>, bool)> {
        let mut table = self.table.lock();
        if table.len() == table.capacity() {
            table.retain(|_, block| block.strong_count() > 0);
        }
        keys.map(|key| match table.get(&key).and_then(Weak::upgrade).filter(|block| block.is_useful()) {
            Some(block) => (key, block, false),
            None => {
                let outcome = watch::Sender::new(Outcome::Pending);
                let block = Arc::new(InFlight { outcome, wanted: false.into(), from_source: false.into() });
                table.insert(key, Arc::downgrade(&block));
                (key, block, true)
            }
        })
        .collect()
    }

    /// Keeps idle readers from holding the budget.
    pub fn expire(&self) {
        let short = self.budget.used() > self.budget.capacity() / 2;
        self.table.lock().retain(|_, block| {
            let Some(block) = block.upgrade() else { return false };
            let stale = match *block.outcome.borrow() {
                Outcome::Held { since, copy: true, .. } => since.elapsed() > UNREAD_COPY,
                Outcome::Held { since, .. } => short && since.elapsed() > UNREAD,
                _ => false,
            };
            if stale {
                block.complete(Outcome::Released);
            }
            true
        });
    }
}

impl InFlight {
    fn is_useful(&self) -> bool {
        matches!(*self.outcome.borrow(), Outcome::Pending | Outcome::Held { .. })
    }

    pub fn is_held(&self) -> bool {
        matches!(*self.outcome.borrow(), Outcome::Held { .. })
    }

    pub fn bytes(&self) -> Option<Bytes> {
        if let Outcome::Held { bytes, .. } = &*self.outcome.borrow() { Some(bytes.clone()) } else { None }
    }

    pub fn is_wanted(&self) -> bool {
        self.wanted.load(Relaxed)
    }

    pub fn complete(&self, outcome: Outcome) {
        self.outcome.send_replace(outcome);
    }

    /// The bytes, unless they were released.
    pub async fn wait(&self) -> Result<Option<Bytes>> {
        let mut outcome = self.outcome.subscribe();
        match stage(Stage::Source, outcome.wait_for(|outcome| !matches!(outcome, Outcome::Pending))).await.as_deref() {
            Ok(Outcome::Held { bytes, .. }) => Ok(Some(bytes.clone())),
            Ok(Outcome::Failed(error)) => Err(error.clone()),
            _ => Ok(None),
        }
    }
}
