//! What a master is started with.

use std::{
    collections::BTreeMap,
    path::PathBuf,
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use larder_protocol::{net::Network, policy::TtlChecker};

#[derive(Debug, Clone)]
pub struct Config {
    /// Holds the log and the namespace. Made if missing.
    pub dir: PathBuf,
    pub id: u64,
    /// The wanted members' addresses by id. A master that is not among them is leaving.
    pub peers: BTreeMap<u64, String>,
    pub lease: Duration,
    /// How long a restarting node keeps its write tokens and locks.
    pub grace_period: Duration,
    pub ttl_checker: TtlChecker,
    pub network: Network,
    /// Set while restarting another master would do no harm.
    pub ready: Arc<AtomicBool>,
}

impl Config {
    /// One replica with the default times.
    pub fn single(dir: PathBuf, address: String) -> Self {
        Self {
            dir,
            id: 0,
            peers: BTreeMap::from([(0, address)]),
            lease: Duration::from_secs(12),
            grace_period: Duration::from_secs(120),
            ttl_checker: TtlChecker::default(),
            network: Network::default(),
            ready: Arc::default(),
        }
    }
}

/// Sizes and times that no user sets. Tests lower them, to reach with little data what happens beyond them.
#[derive(Clone, Copy)]
pub struct Limits {
    /// A database up to this size is verified whole at each start, and a larger one as it is read.
    pub verified_at_start: u64,
    /// How many names a rename looks at for paths that get too long. What it misses is mended before its upload.
    pub names_checked: usize,
    /// Children of a renamed directory that are queued in one transaction.
    pub expansion: usize,
    /// Rows that one transaction reads into the index of turns.
    pub index_slice: usize,
    /// Entries of that index that one call looks at, to find those under the path of a flush.
    pub index_search: usize,
    /// Steps of one discard for what is in the way of something else.
    pub discard_detours: u32,
    /// The default holds about 300,000 files.
    pub eviction_log_bytes: u64,
    /// How long a listing that is ahead of its readers waits for them. Its directory is not refreshed meanwhile.
    pub listing_linger: Duration,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            verified_at_start: 64 << 20,
            names_checked: 4096,
            expansion: 256,
            index_slice: 1024,
            index_search: 1024,
            discard_detours: 1 << 20,
            eviction_log_bytes: 8 << 20,
            listing_linger: Duration::from_secs(10),
        }
    }
}
