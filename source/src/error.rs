//! Why a call to a source failed.

use std::{io, sync::Arc};

use larder_protocol::Error as WireError;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// Each has one line with the cause and the remedy. A server's own error is never kept, as it may hold a signed URL.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub enum Error {
    /// That version of the object is no longer there.
    Changed(String),
    /// The source itself does not exist. A key that is absent is no error.
    NotFound(String),
    Denied(String),
    /// The object must be restored before it can be read or copied.
    Archived(String),
    ReadOnly(String),
    /// A setting, a name or a range.
    Invalid(String),
    NameTooLong(String),
    TooLarge(String),
    Full(String),
    /// The server has no such call.
    Unsupported(String),
    /// It may pass by itself, so the call is worth repeating.
    #[error("{0} (temporary)")]
    Temporary(String),
    /// Any other failure that someone must mend.
    Failed(String),
    /// From a source directory's file system, unless `Changed` or `Denied` says it.
    Io(String, #[source] Arc<io::Error>),
    /// From the caller's own `Payload`, as it came.
    #[error(transparent)]
    Payload(WireError),
}

impl Error {
    pub(crate) fn changed(key: &str) -> Self {
        Self::Changed(format!("{key:?} changed or was deleted in the source; open it again"))
    }

    pub(crate) fn io(message: String, cause: io::Error) -> Self {
        match cause.raw_os_error() {
            Some(libc::ESTALE) => Self::Changed(message),
            Some(libc::EACCES) => Self::Denied(message),
            _ => Self::Io(message, cause.into()),
        }
    }

    pub(crate) fn reworded(mut self, reword: impl FnOnce(&str) -> String) -> Self {
        let (_, message) = self.parts();
        *message = reword(message);
        self
    }

    fn parts(&mut self) -> (i32, &mut String) {
        match self {
            Self::Changed(message) => (libc::ESTALE, message),
            Self::NotFound(message) => (libc::ENOENT, message),
            Self::Denied(message) | Self::Archived(message) => (libc::EACCES, message),
            Self::ReadOnly(message) => (libc::EROFS, message),
            Self::Invalid(message) => (libc::EINVAL, message),
            Self::NameTooLong(message) => (libc::ENAMETOOLONG, message),
            Self::TooLarge(message) => (libc::EFBIG, message),
            Self::Full(message) => (libc::ENOSPC, message),
            Self::Unsupported(message) | Self::Temporary(message) | Self::Failed(message) => (libc::EIO, message),
            Self::Io(message, cause) => (cause.raw_os_error().unwrap_or(libc::EIO), message),
            Self::Payload(error) => (error.errno, &mut error.message),
        }
    }
}

impl From<Error> for WireError {
    fn from(mut error: Error) -> Self {
        let (errno, message) = error.parts();
        let converted = Self::new(errno, std::mem::take(message));
        if matches!(error, Error::Temporary(_)) { converted.temporary() } else { converted }
    }
}

#[cfg(test)]
mod tests {
    use std::error::Error as _;

    use super::*;

    #[test]
    fn each_error_has_its_errno_and_keeps_its_words() {
        let text = || "why".to_owned();
        let io = |errno| Error::io(text(), io::Error::from_raw_os_error(errno));
        for (error, errno) in [
            (Error::Changed(text()), libc::ESTALE),
            (Error::NotFound(text()), libc::ENOENT),
            (Error::Denied(text()), libc::EACCES),
            (Error::Archived(text()), libc::EACCES),
            (Error::ReadOnly(text()), libc::EROFS),
            (Error::Invalid(text()), libc::EINVAL),
            (Error::NameTooLong(text()), libc::ENAMETOOLONG),
            (Error::TooLarge(text()), libc::EFBIG),
            (Error::Full(text()), libc::ENOSPC),
            (Error::Unsupported(text()), libc::EIO),
            (Error::Failed(text()), libc::EIO),
            (io(libc::ESTALE), libc::ESTALE),
            (io(libc::EACCES), libc::EACCES),
            (io(libc::EDQUOT), libc::EDQUOT),
            (Error::Payload(WireError::new(libc::EBADF, text())), libc::EBADF),
        ] {
            assert_eq!((error.to_string(), WireError::from(error)), (text(), WireError::new(errno, text())));
        }
        assert!(matches!(io(libc::ESTALE), Error::Changed(_)) && io(libc::EDQUOT).source().is_some());
    }

    #[test]
    fn the_temporary_mark_stays_at_the_end() {
        for error in [Error::Temporary("busy".into()), Error::Payload(WireError::io("busy").temporary())] {
            let error = error.reworded(|why| format!("a: {why}"));
            assert_eq!(error.to_string(), "a: busy (temporary)");
            assert_eq!(WireError::from(error), WireError::io("a: busy").temporary());
        }
    }
}
