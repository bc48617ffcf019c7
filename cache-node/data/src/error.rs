//! Why bytes could not be had, kept or copied. A variant says what a caller can do about it, wherever it arose.

use std::{borrow::Cow, io, sync::Arc};

use larder_protocol::Error as WireError;
use larder_store::{Error as StoreError, Shortage, Stop};
use tokio::task::JoinError;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, thiserror::Error)]
#[error(transparent)]
pub enum Error {
    /// The version has been replaced, or its object has changed.
    Stale(Cause),
    /// It is not where it was looked for, and may be elsewhere.
    NotFound(Cause),
    /// A node or the master does not answer.
    Unreachable(Cause),
    /// The source has failed in a way that may pass.
    Outage(WireError),
    /// A node can't take it yet, and is worth asking again.
    Busy(Cause),
    /// It can't be done while the file is open for writing.
    InUse(Cause),
    /// There is no room, and waiting will make none.
    Full(Cause),
    #[error("the cache is full of data whose uploads make no headway; `larder status` says why")]
    UploadsStalled,
    #[error("data that is not in the source is damaged on disk")]
    Damaged,
    /// One side is of a release that does not know the request.
    Unsupported(Cause),
    #[error("{0}")]
    BadRequest(String),
    /// The caller's process is being killed.
    #[error("{}", io::Error::from_raw_os_error(libc::EINTR))]
    Interrupted,
    /// Nothing depends on its kind.
    Failed(Cause),
}

#[derive(Debug, Clone, thiserror::Error)]
#[error(transparent)]
pub enum Cause {
    #[error("{0}")]
    Message(Cow<'static, str>),
    /// What was being done, and what stopped it.
    #[error("{0}: {1}")]
    During(String, #[source] Box<Error>),
    Store(StoreError),
    Task(Arc<JoinError>),
    /// As the master, a peer or the source gave it.
    Remote(WireError),
}

/// For a cause that has no other behind it.
pub const fn because(message: &'static str) -> Cause {
    Cause::Message(Cow::Borrowed(message))
}

impl Error {
    pub const SUPERSEDED: Self = Self::Stale(because("this version of the file has been replaced; open it again"));
    pub const NOT_HERE: Self = Self::NotFound(because("the node does not have that version of the file"));
    pub const SILENT: Self = Self::Unreachable(because("the node does not answer"));

    /// The inverse of the conversion to [`WireError`], so that a failure means the same here as on another node.
    fn with_errno(errno: i32, cause: Cause) -> Self {
        match errno {
            libc::ESTALE => Self::Stale(cause),
            libc::ENOENT => Self::NotFound(cause),
            WireError::UNAVAILABLE => Self::Unreachable(cause),
            libc::EAGAIN => Self::Busy(cause),
            libc::EBUSY => Self::InUse(cause),
            libc::ENOSPC => Self::Full(cause),
            libc::EOPNOTSUPP => Self::Unsupported(cause),
            _ => Self::Failed(cause),
        }
    }

    /// An outage of the source is behind it, whatever its kind.
    pub(crate) fn is_temporary(&self) -> bool {
        WireError::from(self.clone()).is_temporary()
    }

    pub(crate) fn during(self, what: impl Into<String>) -> Cause {
        Cause::During(what.into(), self.into())
    }
}

impl From<WireError> for Error {
    fn from(error: WireError) -> Self {
        match Self::with_errno(error.errno, Cause::Remote(error)) {
            Self::Failed(Cause::Remote(error)) if error.is_temporary() => Self::Outage(error),
            error => error,
        }
    }
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        Self::with_errno(errno_of(&error), Cause::Store(error))
    }
}

/// What a stop means to a caller that does not wait, fetch or repair.
impl From<Stop> for Error {
    fn from(stop: Stop) -> Self {
        match stop {
            Stop::Failed(error) => error.into(),
            Stop::Short(Shortage::Uploading) => Self::Busy(because("the cache is full until uploads make room")),
            Stop::Short(_) | Stop::NeedsRoom(_) => Self::Full(because(
                "the cache is full of data that is open or not in the source; flush it or enlarge the cache",
            )),
            Stop::Absent(_) | Stop::Damaged(_) => Self::NOT_HERE,
        }
    }
}

impl From<JoinError> for Error {
    fn from(error: JoinError) -> Self {
        Self::Failed(Cause::Task(error.into()))
    }
}

/// Other releases act on these errnos, so they must not change.
impl From<Error> for WireError {
    fn from(error: Error) -> Self {
        let errno = match &error {
            Error::Stale(_) => libc::ESTALE,
            Error::NotFound(_) => libc::ENOENT,
            Error::Unreachable(_) => Self::UNAVAILABLE,
            Error::Busy(_) => libc::EAGAIN,
            Error::InUse(_) => libc::EBUSY,
            Error::Full(_) | Error::UploadsStalled => libc::ENOSPC,
            Error::Unsupported(_) => libc::EOPNOTSUPP,
            Error::BadRequest(_) => libc::EINVAL,
            Error::Interrupted => libc::EINTR,
            Error::Outage(remote) | Error::Failed(Cause::Remote(remote)) => remote.errno,
            Error::Failed(Cause::Store(error)) => errno_of(error),
            Error::Failed(_) | Error::Damaged => libc::EIO,
        };
        Self::new(errno, error.to_string())
    }
}

fn errno_of(error: &StoreError) -> i32 {
    use StoreError::*;
    match error {
        NoDiskTier | SharedFolder(_) | NewerFormat { .. } | NotACache(_) | BeyondEnd(_) => libc::EINVAL,
        NoWorkingDisk | DiskFailed { .. } | Deleted(_) => libc::EIO,
        FolderInUse { .. } => libc::EBUSY,
        DiskFull { .. } => libc::ENOSPC,
        TooLarge => libc::EFBIG,
        Discarded => libc::ESTALE,
        NoSuchEdit | NoSuchVersion => libc::ENOENT,
        Io(error) => error.raw_os_error().unwrap_or(libc::EIO),
        Context { source, .. } => errno_of(source),
    }
}

impl From<Error> for tonic::Status {
    fn from(error: Error) -> Self {
        WireError::from(error).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_another_node_says_is_passed_on_as_it_came() {
        for error in (1..134).map(|errno| WireError::new(errno, "why")) {
            for error in [error.clone(), error.temporary()] {
                assert_eq!(WireError::from(Error::from(error.clone())), error);
            }
        }
    }

    #[test]
    fn an_outage_stays_temporary_as_the_cause_of_another_failure() {
        let error = Error::Failed(Error::from(WireError::io("HTTP 503").temporary()).during("a"));
        assert!(error.is_temporary());
        assert_eq!(WireError::from(error), WireError::io("a: HTTP 503").temporary());
    }

    #[test]
    fn a_failure_of_the_store_means_here_what_it_would_on_another_node() {
        for errno in 1..134 {
            let here = Error::from(StoreError::from(io::Error::from_raw_os_error(errno)));
            let wire = WireError::from(here.clone());
            assert_eq!(wire.errno, errno);
            assert_eq!(std::mem::discriminant(&here), std::mem::discriminant(&Error::from(wire)));
        }
    }

    #[test]
    fn failures_that_need_no_words_have_those_of_their_errno() {
        assert_eq!(WireError::from(Error::Interrupted), WireError::from_errno(libc::EINTR));
        assert_eq!(WireError::from(Error::from(StoreError::TooLarge)), WireError::from_errno(libc::EFBIG));
    }
}
