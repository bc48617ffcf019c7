//! File locks across the cluster.
//!
//! Each file has one table of every node's locks. It stays with the node that last changed it until the master
//! recalls it, so locking a file that no other node locks costs no call.

mod table;

use std::{collections::HashMap, io, sync::Arc, time::Duration};

use larder_protocol::{
    Ino,
    pb::{self, Lock, TokenKind},
};
use parking_lot::Mutex;
use tokio::{sync::Notify, time::Instant};

use crate::{Error, Result, master::Master};

const MAX_LOCKS_PER_FILE: usize = 10_000;
const IDLE: Duration = Duration::from_secs(300);

/// Where a frontend records its descriptors' locks, so that they outlast this process.
pub trait LockJournal: Send + Sync {
    /// Returns the record's slot.
    fn add_lock(&self, ino: Ino, handle: u64, lock: &Lock) -> io::Result<u32>;
    fn remove_lock(&self, slot: u32) -> io::Result<()>;
}

/// The descriptor through which an owner last locked: closing it ends the owner's locks.
#[derive(Clone)]
pub struct Descriptor {
    pub journal: Arc<dyn LockJournal>,
    pub handle: u64,
}

impl PartialEq for Descriptor {
    fn eq(&self, other: &Self) -> bool {
        self.handle == other.handle && Arc::ptr_eq(&self.journal, &other.journal)
    }
}

pub struct Locks {
    node: String,
    files: Mutex<HashMap<Ino, Arc<FileLocks>>>,
    lost: Mutex<Vec<Descriptor>>,
}

#[derive(Default)]
struct FileLocks {
    /// Held while the token comes or goes.
    transfer: tokio::sync::Mutex<()>,
    state: Mutex<State>,
    changed: Notify,
    /// Held while a closed descriptor's locks are given up.
    releasing: Arc<tokio::sync::Mutex<()>>,
}

#[derive(Default)]
struct State {
    token: Option<(u64, pb::Token)>,
    /// Without the token, only this node's entries are sure.
    table: Vec<Lock>,
    owners: HashMap<u64, Descriptor>,
    saved: Vec<(Arc<dyn LockJournal>, u32)>,
    used: Option<Instant>,
}

impl State {
    fn owners_via(&self, via: &Descriptor) -> Vec<u64> {
        self.owners.iter().filter(|(_, other)| *other == via).map(|(owner, _)| *owner).collect()
    }

    /// Writes this node's locks where a successor finds them: the new before the old go, so a crash loses none.
    fn save(&mut self, node: &str, ino: Ino) -> Result<()> {
        let own = || self.table.iter().filter(|lock| lock.node == node);
        self.owners.retain(|owner, _| own().any(|lock| lock.owner == *owner));
        let mut saved = Vec::new();
        for lock in own() {
            let Some(Descriptor { journal, handle }) = self.owners.get(&lock.owner) else { continue };
            saved.push((journal.clone(), journal.add_lock(ino, *handle, lock)?));
        }
        Ok(std::mem::replace(&mut self.saved, saved)
            .iter()
            .try_for_each(|(journal, slot)| journal.remove_lock(*slot))?)
    }
}

impl Locks {
    pub fn new(node: String) -> Self {
        Self { node, files: Mutex::default(), lost: Mutex::default() }
    }

    fn file(&self, ino: Ino) -> Arc<FileLocks> {
        self.files.lock().entry(ino).or_default().clone()
    }

    fn existing(&self, ino: Ino) -> Option<Arc<FileLocks>> {
        self.files.lock().get(&ino).cloned()
    }

    async fn with_table<T>(&self, master: &Master, ino: Ino, act: impl FnOnce(&mut State) -> T) -> Result<T> {
        let file = self.file(ino);
        let _transfer = file.transfer.lock().await;
        loop {
            master.session.leased().await?;
            {
                let mut state = file.state.lock();
                if state.token.is_some_and(|(session, _)| session == master.session.id()) {
                    state.used = Some(Instant::now());
                    return Ok(act(&mut state));
                }
            }
            let (session, granted) = master.acquire(ino, TokenKind::Locks).await?;
            let token = granted.token.ok_or(Error::NoLocks)?;
            let mut state = file.state.lock();
            state.table.retain(|lock| lock.node == self.node);
            state.table.extend(granted.locks.into_iter().filter(|lock| lock.node != self.node));
            state.token = Some((session, token));
        }
    }

    /// The lock that stands in the way, if any. Its pid is 0 if it is on another node.
    pub async fn test(&self, master: &Master, ino: Ino, wanted: Lock) -> Result<Option<Lock>> {
        let wanted = Lock { node: self.node.clone(), ..wanted };
        let found = self.with_table(master, ino, |state| table::conflict(&state.table, &wanted).cloned()).await?;
        Ok(found.map(|lock| Lock { pid: if lock.node == self.node { lock.pid } else { 0 }, ..lock }))
    }

    /// Takes a lock, or waits up to `pause` for a change here and returns false.
    pub async fn lock(
        &self,
        master: &Master,
        ino: Ino,
        wanted: Lock,
        via: Descriptor,
        pause: Duration,
    ) -> Result<bool> {
        let wanted = Lock { node: self.node.clone(), ..wanted };
        let file = self.file(ino);
        let changed = file.changed.notified();
        let take = |state: &mut State| {
            if table::conflict(&state.table, &wanted).is_some() {
                return Ok(false);
            }
            if state.table.len() >= MAX_LOCKS_PER_FILE {
                return Err(Error::NoLocks);
            }
            state.owners.insert(wanted.owner, via);
            table::lock(&mut state.table, wanted);
            state.save(&self.node, ino).map(|()| true)
        };
        let taken = self.with_table(master, ino, take).await??;
        if taken {
            // An exclusive lock may have become a shared one.
            file.changed.notify_waiters();
        } else if !pause.is_zero() {
            let _ = tokio::time::timeout(pause, changed).await;
        }
        Ok(taken)
    }

    pub fn holds(&self, ino: Ino, range: &Lock) -> bool {
        let held = |file: Arc<FileLocks>| {
            table::holds_any(&file.state.lock().table, &Lock { node: self.node.clone(), ..range.clone() })
        };
        self.existing(ino).is_some_and(held)
    }

    pub async fn unlock(&self, master: &Master, ino: Ino, range: Lock) -> Result<()> {
        if !self.holds(ino, &range) {
            return Ok(());
        }
        let range = Lock { node: self.node.clone(), ..range };
        self.give_up(master, ino, |state| table::unlock(&mut state.table, &range)).await
    }

    /// Waits for those who are giving up a closed descriptor's locks, and makes others wait.
    pub async fn releasing(&self, ino: Ino) -> tokio::sync::OwnedMutexGuard<()> {
        self.file(ino).releasing.clone().lock_owned().await
    }

    pub fn any_via(&self, ino: Ino, via: &Descriptor) -> bool {
        self.existing(ino).is_some_and(|file| !file.state.lock().owners_via(via).is_empty())
    }

    /// Ends the locks that were last taken through this descriptor.
    ///
    /// The kernel names a `flock`'s owner by the address of the open file, which the next `open` may get before the last
    /// one's release has been handled. So the owners are found in the same step in which their locks are dropped.
    pub async fn unlock_via(&self, master: &Master, ino: Ino, via: &Descriptor) -> Result<()> {
        let drop_all = |state: &mut State| {
            for owner in state.owners_via(via) {
                let everything = Lock { node: self.node.clone(), owner, end: u64::MAX, ..Lock::default() };
                table::unlock(&mut state.table, &everything);
            }
        };
        self.give_up(master, ino, drop_all).await
    }

    async fn give_up(&self, master: &Master, ino: Ino, unlock: impl Fn(&mut State)) -> Result<()> {
        let unlock = |state: &mut State| {
            unlock(state);
            state.save(&self.node, ino)
        };
        let file = self.file(ino);
        // Without a master, forget it here all the same: the next session reports only what is left.
        let result = match self.with_table(master, ino, unlock).await {
            Ok(result) => result,
            Err(_) => unlock(&mut file.state.lock()),
        };
        file.changed.notify_waiters();
        result
    }

    /// Takes up a lock that the last process held.
    pub fn restore(&self, ino: Ino, lock: Lock, via: Descriptor, slot: u32) {
        let file = self.file(ino);
        let mut state = file.state.lock();
        state.saved.push((via.journal.clone(), slot));
        state.owners.insert(lock.owner, via);
        table::lock(&mut state.table, Lock { node: self.node.clone(), ..lock });
    }

    /// This node's locks, for a new session.
    pub fn held(&self) -> Vec<pb::LockTable> {
        let own = |file: &FileLocks| file.state.lock().table.iter().filter(|l| l.node == self.node).cloned().collect();
        let tables =
            self.files.lock().iter().map(|(&ino, file)| pb::LockTable { ino, locks: own(file) }).collect::<Vec<_>>();
        tables.into_iter().filter(|table| !table.locks.is_empty()).collect()
    }

    /// The lease lapsed.
    pub fn lose_all(&self) {
        for (&ino, file) in self.files.lock().iter() {
            let mut state = file.state.lock();
            self.lost.lock().extend(state.owners.values().cloned());
            (state.token, state.table) = (None, Vec::new());
            if let Err(error) = state.save(&self.node, ino) {
                tracing::warn!(%error, "can't record that locks were lost");
            }
        }
    }

    /// Offers each descriptor that has lost its locks until `fence` takes it: its frontend may still be starting.
    pub fn fence(&self, fence: impl Fn(&Descriptor) -> bool) {
        self.lost.lock().retain(|via| !fence(via));
    }

    /// Hands the table to `send`, and lets nobody ask for it again until that is done.
    pub async fn recall<F: Future>(&self, token: pb::Token, send: impl FnOnce(pb::Released) -> F) -> F::Output {
        let file = self.file(token.ino);
        let _transfer = file.transfer.lock().await;
        let released = {
            let mut state = file.state.lock();
            let unused = state.token.take_if(|(_, held)| *held == token).is_none();
            pb::Released { token: Some(token), locks: if unused { Vec::new() } else { state.table.clone() }, unused }
        };
        send(released).await
    }

    /// Forgets files that nobody has locked for a while, and returns their tokens.
    pub fn sweep(&self) -> Vec<pb::Released> {
        let idle = |_: &Ino, file: &mut Arc<FileLocks>| {
            let state = file.state.lock();
            Arc::strong_count(file) == 1
                && state.owners.is_empty()
                && state.used.is_none_or(|used| used.elapsed() > IDLE)
        };
        let released = |(_, file): (Ino, Arc<FileLocks>)| {
            let state = file.state.lock();
            Some(pb::Released { token: Some(state.token?.1), locks: state.table.clone(), unused: false })
        };
        self.files.lock().extract_if(idle).filter_map(released).collect()
    }
}
