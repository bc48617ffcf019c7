//! A limit in bytes, and claims on it that are made before the bytes are used.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

#[derive(Debug, Default)]
pub struct Budget {
    capacity: AtomicU64,
    used: AtomicU64,
}

/// Reserved bytes, given back when dropped.
#[derive(Debug)]
pub struct Reservation {
    budget: Arc<Budget>,
    bytes: u64,
}

impl Budget {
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

    pub fn reservation(self: &Arc<Self>) -> Reservation {
        Reservation { budget: self.clone(), bytes: 0 }
    }

    /// Reserves `bytes` whether or not they fit.
    pub fn force(self: &Arc<Self>, bytes: u64) -> Reservation {
        self.take(bytes);
        Reservation { budget: self.clone(), bytes }
    }
}

impl Reservation {
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Grows to `bytes`, if they fit.
    pub fn ensure(&mut self, bytes: u64) -> bool {
        let more = bytes.saturating_sub(self.bytes);
        let grow = |used: u64| used.checked_add(more).filter(|used| *used <= self.budget.capacity());
        let fits = more == 0 || self.budget.used.fetch_update(Relaxed, Relaxed, grow).is_ok();
        if fits {
            self.bytes += more;
        }
        fits
    }

    /// Turns reserved bytes into taken ones, and takes more if there are too few.
    pub fn spend(&mut self, bytes: u64) {
        self.budget.take(bytes.saturating_sub(self.bytes));
        self.bytes = self.bytes.saturating_sub(bytes);
    }

    /// Moves up to `bytes` into a claim of their own.
    pub fn split(&mut self, bytes: u64) -> Self {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        Self { budget: self.budget.clone(), bytes }
    }

    pub fn absorb(&mut self, mut other: Self) {
        self.bytes += std::mem::take(&mut other.bytes);
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.budget.give_back(self.bytes);
    }
}
