//! One error type from the source to the system call.

use std::{fmt::Display, io};

use tonic::{Code, Status};

use crate::pb;

pub type Result<T, E = Error> = std::result::Result<T, E>;

const ERRNO_KEY: &str = "larder-errno";
/// Ends the message. Unlike a new errno or field, that passes through older versions and leaves their callers as they were.
const TEMPORARY: &str = " (temporary)";
pub(crate) const LEADER_KEY: &str = "larder-leader";

/// An errno for the application, and one line for the person who has to mend it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub errno: i32,
    pub message: String,
}

impl Error {
    /// The master does not know the caller's session, which must open a new one. Never shown to applications.
    pub const NO_SESSION: i32 = libc::ENOTCONN;
    /// The server can't be reached or can't answer yet; the call may or may not have taken effect.
    pub const UNAVAILABLE: i32 = libc::EHOSTUNREACH;

    pub fn new(errno: i32, message: impl Into<String>) -> Self {
        Self { errno, message: message.into() }
    }

    pub fn io(message: impl Into<String>) -> Self {
        Self::new(libc::EIO, message)
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::new(libc::EINVAL, message)
    }

    /// An errno that needs no further words.
    pub fn from_errno(errno: i32) -> Self {
        io::Error::from_raw_os_error(errno).into()
    }

    /// Says what was being done.
    pub fn context(self, what: impl Display) -> Self {
        Self::new(self.errno, format!("{what}: {}", self.message))
    }

    /// Marks a failure of the source that may pass by itself, so that the call is worth repeating.
    pub fn temporary(self) -> Self {
        if self.is_temporary() { self } else { Self::new(self.errno, self.message + TEMPORARY) }
    }

    pub fn is_temporary(&self) -> bool {
        self.message.ends_with(TEMPORARY)
    }

    /// Takes that mark off.
    pub fn lasting(self) -> Self {
        Self::new(self.errno, self.message.trim_end_matches(TEMPORARY))
    }

    /// A follower's answer, which sends the caller to `leader` if that is known.
    pub fn not_leader(leader: Option<&str>) -> Status {
        let mut status = Status::from(Self::new(Self::UNAVAILABLE, "this master is not the leader"));
        if let Some(address) = leader.and_then(|address| address.parse().ok()) {
            status.metadata_mut().insert(LEADER_KEY, address);
        }
        status
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::new(error.raw_os_error().unwrap_or(libc::EIO), error.to_string())
    }
}

impl From<rustix::io::Errno> for Error {
    fn from(errno: rustix::io::Errno) -> Self {
        Self::from_errno(errno.raw_os_error())
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::io(error.to_string())
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let code = match error.errno {
            Error::UNAVAILABLE => Code::Unavailable,
            libc::ENOENT => Code::NotFound,
            libc::EEXIST => Code::AlreadyExists,
            libc::EINVAL => Code::InvalidArgument,
            libc::EACCES | libc::EPERM => Code::PermissionDenied,
            libc::ENOSPC => Code::ResourceExhausted,
            libc::EIO => Code::Internal,
            _ => Code::FailedPrecondition,
        };
        let mut status = Status::new(code, error.message);
        status.metadata_mut().insert(ERRNO_KEY, error.errno.into());
        status
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        let sent = status.metadata().get(ERRNO_KEY).and_then(|value| value.to_str().ok()?.parse().ok());
        let errno = sent.unwrap_or(match status.code() {
            Code::Unimplemented => libc::EOPNOTSUPP,
            Code::OutOfRange => libc::E2BIG,
            // Our servers always name an errno, so the rest come from the transport.
            _ => Self::UNAVAILABLE,
        });
        Self::new(errno, status.message())
    }
}

impl From<Error> for pb::Failure {
    fn from(Error { errno, message }: Error) -> Self {
        Self { errno, message }
    }
}

impl From<pb::Failure> for Error {
    fn from(pb::Failure { errno, message }: pb::Failure) -> Self {
        Self { errno, message }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_errno_survives_the_wire() {
        let error = Error::new(libc::ENOTEMPTY, "a/b has entries");
        assert_eq!(Error::from(Status::from(error.clone())), error);
        assert_eq!(Error::from(Status::unknown("connection reset")).errno, Error::UNAVAILABLE);
    }

    #[test]
    fn a_temporary_failure_stays_one_on_the_wire_and_in_context() {
        let error = Error::from(Status::from(Error::io("HTTP 503").temporary())).context("a");
        assert!(error.is_temporary() && error.errno == libc::EIO);
        assert_eq!(error.temporary().lasting(), Error::io("a: HTTP 503"));
    }
}
