//! The cache on a node, and the file system over it.

pub mod counters;
