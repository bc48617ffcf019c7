//! A limit in bytes, and claims on it that are made before the bytes are used.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

#[derive(Debug)]
pub struct Space {
    capacity: AtomicU64,
    used: AtomicU64,
}

/// Reserved bytes, given back when dropped.
#[derive(Debug)]
pub struct Room {
    space: Arc<Space>,
    bytes: u64,
}

impl Space {
    pub fn new(capacity: u64) -> Arc<Self> {
        Arc::new(Self { capacity: capacity.into(), used: 0.into() })
    }

    pub fn capacity(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    pub fn set_capacity(&self, capacity: u64) {
        self.capacity.store(capacity, Relaxed);
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn free(&self) -> u64 {
        self.capacity().saturating_sub(self.used())
    }

    pub fn is_overfull(&self) -> bool {
        self.used() > self.capacity()
    }

    /// Counts bytes that are taken whether or not they fit.
    pub fn take(&self, bytes: u64) {
        self.used.fetch_add(bytes, Relaxed);
    }

    pub fn give_back(&self, bytes: u64) {
        self.used.fetch_sub(bytes, Relaxed);
    }

    pub fn room(self: &Arc<Self>) -> Room {
        Room { space: self.clone(), bytes: 0 }
    }

    pub fn insist(self: &Arc<Self>, bytes: u64) -> Room {
        self.take(bytes);
        Room { space: self.clone(), bytes }
    }
}

impl Room {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Grows to `bytes`, if they fit.
    pub fn ensure(&mut self, bytes: u64) -> bool {
        let more = bytes.saturating_sub(self.bytes);
        let grow = |used: u64| used.checked_add(more).filter(|used| *used <= self.space.capacity());
        let fits = more == 0 || self.space.used.fetch_update(Relaxed, Relaxed, grow).is_ok();
        if fits {
            self.bytes += more;
        }
        fits
    }

    /// Turns reserved bytes into taken ones, and takes more if there are too few.
    pub fn spend(&mut self, bytes: u64) {
        self.space.take(bytes.saturating_sub(self.bytes));
        self.bytes = self.bytes.saturating_sub(bytes);
    }

    /// Moves up to `bytes` into a claim of their own.
    pub fn split(&mut self, bytes: u64) -> Self {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        Self { space: self.space.clone(), bytes }
    }

    pub fn absorb(&mut self, mut other: Self) {
        self.bytes += std::mem::take(&mut other.bytes);
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.space.give_back(self.bytes);
    }
}
