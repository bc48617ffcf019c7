//! The file system core: volumes, their names and open files, and locks. It knows nothing of FUSE. Whatever serves a
//! [`volume::Volume`] registers a [`frontend::Frontend`], and is told through that what it may no longer answer from.
//!
//! Nothing is served from a cache, ours or a frontend's, beyond the lease of the [`session::Session`], unless the volume is
//! read-only. Data that is not in the source is on disk before a write returns, and only the master's word lets it go.

pub mod commands;
pub mod deferred;
mod error;
pub mod files;
pub mod frontend;
pub mod locks;
pub mod master;
pub mod meta;
pub mod outage;
pub mod policy;
pub mod quota;
pub mod session;
pub mod uploads;
pub mod volume;

pub use error::{Error, Result, found};
