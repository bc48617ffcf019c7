//! What `larder stats` reports, per volume.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use larder_protocol::control::Stats;

#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    pub fn add(&self, amount: u64) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Calls, and the bytes that they moved.
#[derive(Debug, Default)]
pub struct Traffic {
    pub calls: Counter,
    pub volume: Counter,
}

impl Traffic {
    pub fn record(&self, bytes: u64) {
        self.calls.add(1);
        self.volume.add(bytes);
    }
}

#[derive(Debug, Default)]
pub struct Counters {
    pub opens: Counter,
    /// Opens that needed bytes from the source.
    pub misses: Counter,
    /// Opens that a rule sent past the cache.
    pub cache_disabled: Counter,
    pub passthrough_opens: Counter,
    pub cache_errors: Counter,
    pub cache_load: Traffic,
    pub cache_store: Traffic,
    pub cache_deletes: Counter,
    pub backend_load: Traffic,
    pub backend_store: Traffic,
    pub backend_deletes: Counter,
    pub peer_load: Traffic,
    /// As the master last said.
    pub conflicts: Counter,
}

impl Counters {
    pub fn hits(&self) -> u64 {
        self.opens.get().saturating_sub(self.misses.get())
    }

    pub fn stats(&self, passthrough: bool) -> Stats {
        Stats {
            server_pid: std::process::id(),
            passthrough,
            passthrough_opens: self.passthrough_opens.get(),
            cache_disabled: self.cache_disabled.get(),
            cache_hits: self.hits(),
            cache_misses: self.misses.get(),
            cache_hit_ratio: self.hits() as f64 / self.opens.get().max(1) as f64,
            cache_errors: self.cache_errors.get(),
            cache_load_calls: self.cache_load.calls.get(),
            cache_load_volume: self.cache_load.volume.get(),
            cache_store_calls: self.cache_store.calls.get(),
            cache_store_volume: self.cache_store.volume.get(),
            cache_delete_calls: self.cache_deletes.get(),
            backend_load_calls: self.backend_load.calls.get(),
            backend_load_volume: self.backend_load.volume.get(),
            backend_store_calls: self.backend_store.calls.get(),
            backend_store_volume: self.backend_store.volume.get(),
            backend_delete_calls: self.backend_deletes.get(),
            peer_load_calls: self.peer_load.calls.get(),
            peer_load_volume: self.peer_load.volume.get(),
            conflicts: self.conflicts.get(),
        }
    }
}
