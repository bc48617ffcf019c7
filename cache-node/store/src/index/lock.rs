//! An entry's lock, which lets its state be seen while its disk is being waited for.
//!
//! Whoever reads or changes the file holds the *gate* for as long as that takes. The state itself is locked against
//! readers only while it changes in memory. So `peek` never waits for a disk, and is the one for async code and for
//! users of another disk.

use std::{ops::Deref, time::Duration};

use parking_lot::{RwLock, RwLockReadGuard, RwLockUpgradableReadGuard, RwLockWriteGuard};

use crate::format::State;

#[derive(Debug, Default)]
pub struct StateLock {
    gate: RwLock<()>,
    state: RwLock<State>,
}

pub struct Guard<S, G> {
    state: S,
    gate: G,
    /// The holder must not wait for the disk, so what it has to write is left to the disk's next user.
    pub defers: bool,
}

/// The file and its state stay as they are.
pub type Reading<'a> = Guard<RwLockReadGuard<'a, State>, RwLockReadGuard<'a, ()>>;
/// Others may read the file, but nobody else changes it.
pub type Preparing<'a> = Guard<RwLockUpgradableReadGuard<'a, State>, RwLockUpgradableReadGuard<'a, ()>>;
/// Nobody else uses the file.
pub type Writing<'a> = Guard<RwLockUpgradableReadGuard<'a, State>, RwLockWriteGuard<'a, ()>>;

impl From<State> for StateLock {
    fn from(state: State) -> Self {
        Self { gate: RwLock::default(), state: state.into() }
    }
}

/// The gate is always locked before the state.
impl StateLock {
    /// The file may be changing meanwhile. Take no other lock of the store while this is held, but an entry's usage.
    pub fn peek(&self) -> RwLockReadGuard<'_, State> {
        self.state.read_recursive()
    }

    pub fn is_in_use(&self) -> bool {
        self.gate.is_locked()
    }

    pub fn is_being_written(&self) -> bool {
        self.gate.is_locked_exclusive()
    }

    pub fn read(&self) -> Reading<'_> {
        Reading { gate: self.gate.read(), state: self.peek(), defers: false }
    }

    pub fn prepare(&self) -> Preparing<'_> {
        Preparing { gate: self.gate.upgradable_read(), state: self.state.upgradable_read(), defers: false }
    }

    pub fn write(&self) -> Writing<'_> {
        Writing { gate: self.gate.write(), state: self.state.upgradable_read(), defers: false }
    }

    pub fn try_write_for(&self, timeout: Duration) -> Option<Writing<'_>> {
        Some(Writing { gate: self.gate.try_write_for(timeout)?, state: self.state.upgradable_read(), defers: false })
    }

    /// For changes that the next start would make good, by a caller that must not wait for the disk.
    pub fn try_write_deferring(&self) -> Option<Writing<'_>> {
        Some(Writing { gate: self.gate.try_write()?, state: self.state.upgradable_read(), defers: true })
    }
}

impl<'a> Preparing<'a> {
    pub fn upgrade(self) -> Writing<'a> {
        Writing { gate: RwLockUpgradableReadGuard::upgrade(self.gate), state: self.state, defers: false }
    }
}

impl<'a> Writing<'a> {
    /// `change` must neither use a disk nor take a lock.
    pub fn change<T>(&mut self, change: impl FnOnce(&mut State) -> T) -> T {
        self.state.with_upgraded(change)
    }

    pub fn downgrade(self) -> Preparing<'a> {
        Preparing { gate: RwLockWriteGuard::downgrade_to_upgradable(self.gate), state: self.state, defers: false }
    }
}

impl<S: Deref<Target = State>, G> Deref for Guard<S, G> {
    type Target = State;

    fn deref(&self) -> &State {
        &self.state
    }
}
