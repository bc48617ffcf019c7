//! The cache on a node, and the file system over it.

pub mod counters;
pub mod data;
pub mod peer;
pub mod store;
pub mod upload;

pub use data::{Recovered, recover};
