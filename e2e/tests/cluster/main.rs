//! Larder on a real three-node Kubernetes, installed from the chart. `scripts/with-cluster` provides that.
//!
//! The tests run side by side on one installation, each in a namespace of its own. One that must change or break a
//! CacheCluster makes its own. Drills and the benchmark have the installation to themselves.

mod access;
mod basics;
mod bench;
mod chart;
mod claims;
mod coherence;
mod drills;
mod guards;
mod lifecycle;
mod loads;
mod monitoring;
mod policy;
mod rig;
