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
