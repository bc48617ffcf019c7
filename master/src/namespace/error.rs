//! Why a change was not made.

use larder_protocol::{Error as WireError, Ino};
use rustix::io::Errno;

use crate::storage;

#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub enum Error {
    Storage(#[from] storage::Error),
    /// By the source, or by the volume's settings.
    Rejected(#[from] WireError),
    /// POSIX prescribes this answer, and it needs no words of ours.
    Posix(#[from] Errno),
    #[error("{0}: {1}")]
    Context(&'static str, #[source] Box<Self>),
    /// Try again once the source has been asked for this name.
    #[error("a change unexpectedly needs the source: Find({0}, {1:?})")]
    NeedsName(Ino, String),
    /// Try again once more of this directory has been imported.
    #[error("a change unexpectedly needs the source: List({0})")]
    NeedsListing(Ino),
    #[error("the master has not yet been given the credentials of volume {0}")]
    AwaitsCredentials(String),
    #[error("you may not change {0}")]
    Denied(String),
    #[error("hard links work only in volumes without a source")]
    HardLink,
    #[error("a path may have at most {0} names")]
    TooDeep(usize),
    #[error("the {0}'s quota of {1} bytes is used up")]
    OverQuota(&'static str, u64),
    #[error("a file's extended attributes are limited to 128 KiB in all")]
    XattrsTooLarge,
    #[error("a directory was moved meanwhile; run the command again")]
    Moved,
    Invalid(String),
    Missing(String),
    Inconsistent(String),
}

impl Error {
    /// Whether the change is at fault, so that trying it again would not help.
    pub fn is_final(&self) -> bool {
        matches!(self, Self::Rejected(_) | Self::Posix(_) | Self::TooDeep(_) | Self::Invalid(_))
    }
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

pub fn refuse<T>(errno: Errno) -> Result<T> {
    Err(Error::Posix(errno))
}

pub fn refuse_if(condition: bool, error: impl Into<Error>) -> Result<()> {
    if condition { Err(error.into()) } else { Ok(()) }
}
