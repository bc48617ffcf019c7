//! Larder on a real three-node Kubernetes, installed from the chart. `scripts/with-cluster` provides that.
//!
//! The tests take turns on one installation, each in a namespace of its own. They run in the order of their names,
//! which keeps changes to the number of masters and workers few, but any one of them can run alone.

mod basics;
mod claims;
mod coherence;
mod drills;
mod guards;
mod loads;
mod monitoring;
mod rig;
