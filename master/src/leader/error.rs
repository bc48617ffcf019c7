//! Why a call or a task of the leader failed.

use rustix::io::Errno;

use crate::{lease::UnknownSession, namespace, queue::DiscardError, raft, storage};

#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub enum Error {
    Storage(#[from] storage::Error),
    Raft(#[from] raft::Error),
    Session(#[from] UnknownSession),
    Namespace(#[from] namespace::Error),
    Discard(#[from] DiscardError),
    /// A request to the source failed.
    Source(#[from] WireError),
    /// Another's verdict, such as a node's, which is passed on as it is.
    Relayed(WireError),
    #[error("{0}: {1}")]
    Context(&'static str, #[source] Box<Self>),
    #[error("there is no volume {0:?}")]
    NoVolume(String),
    #[error("there is no job {0:?}; `larder jobs` lists them")]
    NoJob(String),
    #[error("the volume is read-only; mount it for writing to send what waits, or run `larder discard`")]
    ReadOnly,
    #[error("the load can't fit: {0}; load less, or enlarge the cache")]
    LoadTooLarge(String),
    #[error("its data may be in a cache folder that this node has started without")]
    FolderMissing,
    NotReady(&'static str),
    TryAgain(&'static str),
    Unsupported(&'static str),
    Invalid(String),
    Busy(String),
    /// A task or a load does not get on.
    Stalled(String),
}

/// As the source and the nodes report one, and as replies carry one.
pub type WireError = larder_protocol::Error;
pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    /// This master can't answer now, but it or its successor soon will.
    pub fn is_unavailable(&self) -> bool {
        match self {
            Self::Storage(error)
            | Self::Raft(raft::Error::Storage(error))
            | Self::Namespace(namespace::Error::Storage(error)) => error.is_unavailable(),
            Self::Namespace(error) => matches!(error, namespace::Error::AwaitsCredentials(_)),
            error => matches!(error, Self::NotReady(_) | Self::Raft(raft::Error::NotLeader(_))),
        }
    }

    /// The directory that was asked about is not there any more.
    pub fn is_gone(&self) -> bool {
        match self {
            Self::Source(error) => matches!(error.errno, libc::ENOENT | libc::ENOTDIR),
            Self::Namespace(error) => matches!(error, namespace::Error::Posix(Errno::NOENT | Errno::NOTDIR)),
            error => matches!(error, Self::NoVolume(_)),
        }
    }
}
