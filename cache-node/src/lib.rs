//! A cache node: its layers put together, and the loops that keep it in the cluster. A worker is the same without mounts.
//!
//! The layers are crates of their own, from the kernel down: `larder-fuse`, `larder-vfs`, `larder-data` and `larder-store`.

mod folders;
mod footprint;
#[cfg(any(clippy, fuzzing))]
pub mod fuzz;
mod node;
pub mod sys;

pub use larder_data::{self as data, Recovered, counters, peer, recover, recover_in_use, upload};
pub use larder_fuse::mount as fs;
pub use larder_store as store;
pub use larder_vfs::{locks, meta, session, volume, volume::dir_prefetch as siblings};
pub use node::{CacheNode, CacheNode as Node, Config, run, run_fitted};
