//! What can go wrong with the master's files.

use std::{
    fmt::Display,
    io,
    path::{Path, PathBuf},
    sync::Arc,
};

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(Arc<io::Error>),
    #[error("{}: {}", .0.display(), .1)]
    File(PathBuf, #[source] Arc<io::Error>),
    /// The file no longer holds what was written to it.
    #[error("{} is damaged ({})", .0.display(), .1)]
    Damaged(PathBuf, String),
    /// Damage that no other master can make up for.
    #[error(
        "{cause}, and was left as it is. To go on, copy out what is not in the source with `larder recover`, move \
         {} away, and restore a backup if there is one", .dir.display()
    )]
    Unrecoverable { cause: Box<Self>, dir: PathBuf },
    #[error("the master's database failed: {0}")]
    Database(#[source] Arc<redb::Error>),
    #[error("{0}: {1}")]
    Undecodable(&'static str, #[source] Arc<dyn std::error::Error + Send + Sync>),
    #[error("this master is stopping")]
    Closed,
    #[error("another master is using it")]
    InUse,
    #[error("it belongs to master {found}, not {wanted}")]
    WrongOwner { found: u64, wanted: u64 },
    #[error("a newer version of Larder wrote {0}; run that version")]
    NewerFormat(String),
    #[error("{0}")]
    BadBackup(&'static str),
}

pub type Result<T, E = Error> = std::result::Result<T, E>;

impl Error {
    pub fn damaged(file: &Path, how: impl Display) -> Self {
        Self::Damaged(file.into(), how.to_string())
    }

    /// A disk that can't read a sector says EIO.
    pub fn unreadable(file: &Path, error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::EIO) => Self::damaged(file, error),
            _ => Self::File(file.into(), error.into()),
        }
    }

    /// A file system whose own checksum fails says EBADMSG.
    pub fn is_damage(&self) -> bool {
        match self {
            Self::Io(error) | Self::File(_, error) => error.raw_os_error() == Some(libc::EBADMSG),
            error => matches!(error, Self::Damaged(..)),
        }
    }

    /// The master is about to stop, and the call is worth repeating with its successor.
    pub fn is_unavailable(&self) -> bool {
        match self {
            Self::Database(error) => matches!(**error, redb::Error::Io(_) | redb::Error::PreviousIo),
            error => matches!(error, Self::Closed),
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(error.into())
    }
}

/// For openraft, which would print each cause a second time.
impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        Self::other(error.to_string())
    }
}
