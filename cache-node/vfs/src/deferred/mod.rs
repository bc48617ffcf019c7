//! Files that this node has made and not yet told the master of.
//!
//! A directory's only holder gets its *delegation*. It then makes files there by itself, with inode numbers that the
//! master has reserved, and sends each once, whole, along with a later change. Until then the file is in a journal.

mod journal;
mod state;

use std::{io, path::PathBuf, sync::Arc, time::Duration};

use larder_protocol::{Ino, observe::Stage, pb};
use larder_store::blocking;
use parking_lot::{Mutex, MutexGuard};
use tokio::{task::spawn_blocking, time::timeout};

use self::journal::{Journal, Record};
pub use self::state::{Carry, Sending, State, Unsent};

/// Beyond this the master is quicker than a disk that has stalled.
const JOURNAL_TIMEOUT: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Deferred {
    state: Mutex<State>,
    /// Held from a change of a file until that is written, so that records are in the order of the changes.
    journal: Option<Arc<tokio::sync::Mutex<Journal>>>,
}

/// A file that was made or changed.
pub struct Made {
    pub inode: Arc<pb::Inode>,
    /// Otherwise it would not survive a crash, and must be sent before its call returns.
    pub is_recorded: bool,
}

impl Deferred {
    /// Takes up what the last process left. Without a journal nothing is deferred.
    pub async fn open(journal: PathBuf) -> Self {
        let path = journal.display().to_string();
        match spawn_blocking(|| Journal::open(journal)).await.unwrap_or_else(|error| Err(io::Error::other(error))) {
            Ok((journal, left)) => Self { state: State::inherit(left).into(), journal: Some(Arc::new(journal.into())) },
            Err(error) => {
                tracing::warn!(%error, "can't read {path}; each new file waits for the master until that is removed");
                Self::default()
            }
        }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub fn has_journal(&self) -> bool {
        self.journal.is_some()
    }

    /// `is_free` says whether the master is known not to have the name.
    pub(crate) async fn make(
        &self,
        (volume, session): (&str, u64),
        file: pb::DeferredFile,
        is_free: impl FnOnce() -> bool,
    ) -> Option<Made> {
        self.record(|state| is_free().then(|| state.make(volume, session, file))?).await
    }

    /// A file that is `due` goes with the next change. None if it is too late for this, or `change` declines.
    pub(crate) async fn amend(
        &self,
        (ino, session): (Ino, u64),
        due: bool,
        change: impl FnOnce(&mut pb::DeferredFile) -> Option<()>,
    ) -> Option<Made> {
        self.state().file(ino)?;
        self.record(|state| state.amend((ino, session), due, change)).await
    }

    async fn record(&self, change: impl FnOnce(&mut State) -> Option<Record>) -> Option<Made> {
        let journal = self.journal.clone()?;
        let mut journal = match journal.clone().try_lock_owned() {
            Ok(journal) => journal,
            Err(_) => timeout(JOURNAL_TIMEOUT, journal.lock_owned()).await.ok()?,
        };
        let (alone, record) = {
            let mut state = self.state();
            let alone = state.is_empty();
            (alone, (alone || !journal.is_full()).then(|| change(&mut state))??)
        };
        let (inode, _wait) = (Arc::new(record.file.inode.clone()?), Stage::Disk.begin());
        let mut append = move || journal.append(&record, alone).is_ok();
        let is_recorded = match blocking::is_allowed() {
            true => append(),
            false => timeout(JOURNAL_TIMEOUT, spawn_blocking(append)).await.is_ok_and(|done| done.unwrap_or(false)),
        };
        Some(Made { inode, is_recorded })
    }

    /// Is called every second or so. Returns the delegations to give back.
    pub fn sweep(&self, session: u64) -> Vec<pb::Released> {
        let journal = self.journal.clone().and_then(|journal| journal.try_lock_owned().ok());
        let mut state = self.state();
        if let Some(mut journal) = journal.filter(|journal| !journal.is_empty() && state.is_empty()) {
            // If it stays, the master skips what it has.
            spawn_blocking(move || journal.remove());
        }
        state.sweep(session)
    }
}
