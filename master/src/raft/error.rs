//! Why a master can't take part in its group.

use std::{fmt::Display, path::PathBuf};

use crate::storage;

#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub enum Error {
    Storage(#[from] storage::Error),
    #[error("can't open the master's state in {}: {}", .0.display(), .1)]
    Open(PathBuf, #[source] storage::Error),
    #[error("the master's folder {} was deleted, and can't be written again: {}", .0.display(), .1)]
    Deleted(PathBuf, #[source] storage::Error),
    #[error("a master's id must be below {}", 1 << super::ORDINAL_BITS)]
    IdTooLarge,
    #[error("this master does not lead: {0}")]
    NotLeader(String),
    #[error("this master has lost its state, and must join anew")]
    StateLost,
    #[error("the disk of {0} is full; make room there")]
    DiskFull(String),
    /// Raft does not start, or the members don't come together.
    NoGroup(String),
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

pub fn not_leader(cause: impl Display) -> Error {
    Error::NotLeader(cause.to_string())
}
