//! Why a call on a volume failed, and the errno that each failure has outside this process.

use larder_data::Error as DataError;
use larder_protocol::Error as WireError;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Those that hold a `WireError` were said by the master, a peer or the source, and are passed on as they came.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// There is no such file, volume or version.
    #[error(transparent)]
    NotFound(WireError),
    #[error(transparent)]
    Exists(WireError),
    /// It is worth asking again shortly.
    #[error(transparent)]
    Busy(WireError),
    /// The other side is of a release that does not know the request.
    #[error(transparent)]
    Unsupported(WireError),
    /// The source has failed in a way that may pass.
    #[error(transparent)]
    Outage(WireError),
    /// Nothing depends on its kind.
    #[error(transparent)]
    Refused(WireError),
    #[error("{}", .0.as_ref().map_or("the volume is read-only", |said| &said.message))]
    ReadOnly(Option<WireError>),
    #[error(transparent)]
    Data(DataError),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error("{0}")]
    NoMaster(String),
    #[error("the master's answer names no file")]
    BadAnswer,
    #[error("there is no such name")]
    NoSuchName,
    #[error("there is no such attribute")]
    NoSuchAttribute,
    #[error("attributes of that kind are not kept")]
    AttributeNotKept,
    #[error("the name is too long")]
    NameTooLong,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("the quota is used up")]
    QuotaUsedUp,
    #[error("the file has no room for more locks")]
    NoLocks,
    #[error("the file has gone since it was found")]
    Gone,
    #[error("another node keeps the file")]
    TokenKept,
    #[error("this descriptor's locks ended with the node's lease, or its upload failed; open the file again")]
    Fenced,
    #[error("the file changed elsewhere meanwhile; what was written here is in {copy}")]
    Conflict { copy: String },
    #[error("the file's upload has failed meanwhile; open it again")]
    TakenBack,
    #[error("{name} is not uploaded, because {reason}")]
    Unfinished { name: String, reason: &'static str },
    #[error("the source has not taken the change in time")]
    UploadTimedOut,
    #[error("{source}; what was written to {path} is kept on this node for `larder recover`")]
    VolumeLost { path: String, source: Box<Self> },
    #[error("it is set aside once its writers have closed it")]
    OpenForWriting,
    #[error("this volume has no source to compare with")]
    NoSource,
    #[error("this command needs {0}")]
    NotPermitted(&'static str),
    #[error("{0} too old for this command")]
    TooOld(&'static str),
    #[error("the server has restarted meanwhile; run the command again")]
    CommandForgotten,
    #[error("there is no job {0:?}; `larder jobs` lists them")]
    NoSuchJob(String),
    #[error("that is not the id of a command")]
    BadCommandId,
}

impl Error {
    /// Whether the cache, a disk or a quota is full, for now or for good.
    pub fn is_out_of_space(&self) -> bool {
        matches!(self.errno(), libc::ENOSPC | libc::EDQUOT)
    }

    pub fn errno(&self) -> i32 {
        use Error::*;
        match self {
            NotFound(it) | Exists(it) | Busy(it) | Unsupported(it) | Outage(it) | Refused(it) => it.errno,
            Data(error) => WireError::from(error.clone()).errno,
            Io(error) => error.raw_os_error().unwrap_or(libc::EIO),
            ReadOnly(_) => libc::EROFS,
            NoSuchName | NoSuchJob(_) => libc::ENOENT,
            NoSuchAttribute => libc::ENODATA,
            Gone | CommandForgotten => libc::ESTALE,
            AttributeNotKept | TooOld(_) => libc::EOPNOTSUPP,
            NameTooLong => libc::ENAMETOOLONG,
            FileTooLarge => libc::EFBIG,
            QuotaUsedUp => libc::ENOSPC,
            NoLocks => libc::ENOLCK,
            OpenForWriting => libc::EBUSY,
            NoSource | BadCommandId => libc::EINVAL,
            NotPermitted(_) => libc::EACCES,
            NoMaster(_) | BadAnswer | TokenKept | Fenced | TakenBack | UploadTimedOut => libc::EIO,
            Conflict { .. } | Unfinished { .. } | VolumeLost { .. } => libc::EIO,
        }
    }
}

/// Turns [`Error::NotFound`] into None.
pub fn found<T>(result: Result<T>) -> Result<Option<T>> {
    if let Err(Error::NotFound(_)) = result { Ok(None) } else { result.map(Some) }
}

impl From<WireError> for Error {
    fn from(error: WireError) -> Self {
        match error.errno {
            _ if error.is_temporary() => Self::Outage(error),
            libc::ENOENT => Self::NotFound(error),
            libc::EEXIST => Self::Exists(error),
            libc::EAGAIN => Self::Busy(error),
            libc::EOPNOTSUPP => Self::Unsupported(error),
            libc::EROFS => Self::ReadOnly(Some(error)),
            _ => Self::Refused(error),
        }
    }
}

impl From<DataError> for Error {
    fn from(error: DataError) -> Self {
        match WireError::from(error.clone()).into() {
            Self::Refused(_) => Self::Data(error),
            of_a_kind => of_a_kind,
        }
    }
}

impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        Self::Data(error.into())
    }
}

impl From<Error> for WireError {
    fn from(error: Error) -> Self {
        match error {
            // The errno says it all, which keeps these out of the log.
            Error::ReadOnly(None) | Error::Gone | Error::BadCommandId => Self::from_errno(error.errno()),
            error => Self::new(error.errno(), error.to_string()),
        }
    }
}

impl From<Error> for DataError {
    fn from(error: Error) -> Self {
        if let Error::Data(error) = error { error } else { WireError::from(error).into() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_the_master_or_a_peer_says_is_passed_on_as_it_came() {
        for error in (1..134).map(|errno| WireError::new(errno, "why")) {
            for error in [error.clone(), error.temporary()] {
                assert_eq!(WireError::from(Error::from(error.clone())), error);
                assert_eq!(WireError::from(Error::from(DataError::from(error.clone()))), error);
            }
        }
    }

    #[test]
    fn a_failure_of_the_data_layer_keeps_its_kind() {
        assert!(matches!(DataError::Interrupted.into(), Error::Data(DataError::Interrupted)));
        assert!(matches!(DataError::NOT_HERE.into(), Error::NotFound(_)));
        assert!(matches!(DataError::from(WireError::io("HTTP 503").temporary()).into(), Error::Outage(_)));
        assert!(Error::from(DataError::UploadsStalled).is_out_of_space());
    }
}
