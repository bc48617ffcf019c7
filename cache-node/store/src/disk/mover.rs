//! Moves one file at a time on a thread of its own, so that those who need its room can stop waiting for it.

use std::{
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};

/// How long the users of one disk wait for a move to or from another.
pub const MOVE_WAIT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq)]
pub struct Move {
    pub slot: u64,
    pub to: usize,
    pub began: Instant,
}

#[derive(Default)]
pub struct Mover {
    current: Mutex<Option<Move>>,
    ended: Condvar,
}

/// Frees the mover, also if its thread panics or can't be started.
struct Running(Arc<Mover>);

impl Drop for Running {
    fn drop(&mut self) {
        *self.0.current.lock() = None;
        self.0.ended.notify_all();
    }
}

impl Mover {
    pub fn current(&self) -> Option<Move> {
        *self.current.lock()
    }

    /// Until `awaited` has ended, at the latest until `deadline`.
    pub fn wait(&self, awaited: Move, deadline: Instant) {
        self.ended.wait_while_until(&mut self.current.lock(), |current| *current == Some(awaited), deadline);
    }

    pub fn start(self: &Arc<Self>, slot: u64, to: usize, work: impl FnOnce() + Send + 'static) -> Option<Move> {
        let new = Move { slot, to, began: Instant::now() };
        (*self.current.lock().get_or_insert(new) == new).then_some(())?;
        let running = Running(self.clone());
        let run = move || {
            work();
            drop(running);
        };
        thread::Builder::new().name("mover".into()).spawn(run).ok().map(|_| new)
    }
}
