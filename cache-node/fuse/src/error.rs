//! Why a request failed, and the errno that the kernel gets for it.

use larder_protocol::Error as WireError;
use larder_vfs::Error as VfsError;
use rustix::io::Errno;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Vfs(VfsError),
    #[error("there is no such descriptor")]
    BadHandle,
    #[error("the name must be looked up again")]
    StaleName,
    #[error("the program is running")]
    Running,
    #[error("another has the lock")]
    Locked,
    #[error("the caller has a signal to handle, or has to give way")]
    Interrupted,
    #[error("that mode of fallocate is not offered")]
    UnknownMode,
    #[error("a flag or an offset is not valid")]
    BadArgument,
    #[error("a name is not UTF-8")]
    BadName,
    #[error("the caller's buffer is too small")]
    BufferTooSmall,
    #[error("a request from the kernel is too short")]
    ShortRequest,
    #[error("the volume has lost skipOpen, which this mount has; mount it again")]
    LostSkipOpen,
    #[error("a newer version of Larder served this mount; run that, or mount again")]
    NewerJournal,
    #[error("the kernel refused our FUSE settings: {0}")]
    SettingsRefused(#[source] Errno),
}

impl Error {
    pub fn errno(&self) -> i32 {
        match self {
            Self::Vfs(error) => error.errno(),
            Self::ShortRequest | Self::NewerJournal => libc::EIO,
            Self::StaleName | Self::LostSkipOpen => libc::ESTALE,
            Self::SettingsRefused(errno) => errno.raw_os_error(),
            Self::BadHandle => libc::EBADF,
            Self::Running => libc::ETXTBSY,
            Self::Locked => libc::EAGAIN,
            Self::Interrupted => libc::EINTR,
            Self::UnknownMode => libc::EOPNOTSUPP,
            Self::BadArgument => libc::EINVAL,
            Self::BadName => libc::EILSEQ,
            Self::BufferTooSmall => libc::ERANGE,
        }
    }

    /// Also logs what the errno alone would not explain.
    pub(crate) fn for_kernel(self) -> i32 {
        let errno = self.errno();
        if matches!(errno, libc::EIO | libc::ESTALE | libc::EACCES | libc::ENOSPC | libc::EINVAL)
            && let Some(error) = Some(WireError::from(self)).filter(|error| *error != WireError::from_errno(errno))
        {
            tracing::warn!(errno, "{error}");
        }
        match errno {
            // The first would make the kernel stop sending that kind of request; the others speak of our network.
            libc::ENOSYS | WireError::UNAVAILABLE | WireError::NO_SESSION => libc::EIO,
            1..512 => errno,
            // The kernel would refuse it, and leave the caller waiting.
            _ => libc::EIO,
        }
    }
}

impl From<Error> for WireError {
    fn from(error: Error) -> Self {
        match error {
            Error::Vfs(error) => error.into(),
            Error::StaleName | Error::BadArgument => Self::from_errno(error.errno()),
            error => Self::new(error.errno(), error.to_string()),
        }
    }
}

impl<E: Into<VfsError>> From<E> for Error {
    fn from(error: E) -> Self {
        Self::Vfs(error.into())
    }
}
