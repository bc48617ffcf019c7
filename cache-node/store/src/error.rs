//! Why the store could not do something.

use std::{fmt::Display, io, path::PathBuf, sync::Arc};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, thiserror::Error)]
pub enum Error {
    #[error("the cache needs a folder on disk; add a tier such as ssd:/var/lib/larder:50Gi")]
    NoDiskTier,
    #[error("two tiers use {}; give each its own folder", .0.display())]
    SharedFolder(PathBuf),
    #[error("it has format {found}, and this version knows only {known}; use a newer Larder or another folder")]
    NewerFormat { found: u32, known: u32 },
    #[error("another Larder process uses it; {remedy}")]
    FolderInUse { remedy: &'static str },
    #[error("{} holds no Larder cache; give the --cache-dir", .0.display())]
    NotACache(PathBuf),
    #[error("no cache disk works, so nothing can be written; mend one and restart")]
    NoWorkingDisk,
    #[error("can't write to the cache in {}: {source}", dir.display())]
    DiskFull { dir: PathBuf, source: Arc<io::Error> },
    #[error("can't write to the cache in {}: {source}", dir.display())]
    DiskFailed { dir: PathBuf, source: Arc<io::Error> },
    #[error("what was written has been deleted from the cache in {}", .0.display())]
    Deleted(PathBuf),
    #[error("{}", io::Error::from(rustix::io::Errno::FBIG))]
    TooLarge,
    #[error("block {0} reaches beyond the end of its file")]
    BeyondEnd(u64),
    #[error("the file's writes were discarded")]
    Discarded,
    #[error("this node has no unpublished writes to that file")]
    NoSuchEdit,
    #[error("this node does not have that version")]
    NoSuchVersion,
    #[error(transparent)]
    Io(Arc<io::Error>),
    #[error("{what}: {source}")]
    Context { what: String, source: Box<Self> },
}

impl Error {
    pub(crate) fn context(self, what: impl Display) -> Self {
        Self::Context { what: what.to_string(), source: self.into() }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Io(error.into())
    }
}
