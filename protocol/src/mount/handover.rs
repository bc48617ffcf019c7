//! Keeps mounts alive by keeping their descriptors in two processes.
//!
//! A [`Holder`] makes mounts and offers them to the [`Server`], which answers the kernel. Whichever of the two is
//! restarted gets them back from the other. Every call blocks.

#[cfg(any(test, clippy, fuzzing))]
pub(crate) mod fuzz;
mod holder;
mod killed;
mod message;
mod notifier;
mod server;
#[cfg(test)]
mod tests;

use std::{fs::File, sync::Arc};

pub use holder::Holder;
pub use notifier::Notifier;
pub use server::{Server, Serving, serve};

pub use super::Connection;
use super::socket;

/// An empty memory file. One is kept with each connection, for the server to record the requests that it takes.
pub fn new_journal() -> crate::Result<Arc<File>> {
    Ok(Arc::new(rustix::fs::memfd_create("larder-journal", rustix::fs::MemfdFlags::CLOEXEC)?.into()))
}
