//! The errno of each error. The gRPC status follows from that, and the message is the error's own.

use larder_protocol::Error as WireError;
use libc::{EACCES, EAGAIN, EBADMSG, EBUSY, EINVAL, EIO, ENODEV, ENOENT, ENOSPC, EOPNOTSUPP, EPERM, EROFS, ESTALE};

use crate::{leader, namespace, queue, raft, storage};

pub fn wire(error: impl Into<leader::Error>) -> WireError {
    let error = error.into();
    WireError::new(of_leader(&error), error.to_string())
}

/// For the failures that replies tell of, such as why the upload queue is stuck.
impl From<leader::Error> for WireError {
    fn from(error: leader::Error) -> Self {
        wire(error)
    }
}

fn of_leader(error: &leader::Error) -> i32 {
    use leader::Error::*;
    match error {
        Storage(error) => of_storage(error),
        Raft(error) => of_raft(error),
        Namespace(error) | Discard(queue::DiscardError::Namespace(error)) => of_namespace(error),
        Context(_, error) => of_leader(error),
        // Nodes would take these as being about the master.
        Source(error) if matches!(error.errno, WireError::UNAVAILABLE | WireError::NO_SESSION) => EIO,
        Source(error) | Relayed(error) => error.errno,
        Session(_) => WireError::NO_SESSION,
        NotReady(_) => WireError::UNAVAILABLE,
        NoVolume(_) | NoJob(_) => ENOENT,
        Invalid(_) => EINVAL,
        Unsupported(_) => EOPNOTSUPP,
        TryAgain(_) => EAGAIN,
        Busy(_) | Discard(_) => EBUSY,
        ReadOnly => EROFS,
        LoadTooLarge(_) => ENOSPC,
        FolderMissing => ENODEV,
        Stalled(_) => EIO,
    }
}

fn of_namespace(error: &namespace::Error) -> i32 {
    use namespace::Error::*;
    match error {
        Storage(error) => of_storage(error),
        Context(_, error) => of_namespace(error),
        Rejected(error) => error.errno,
        Posix(errno) => errno.raw_os_error(),
        AwaitsCredentials(_) => WireError::UNAVAILABLE,
        Invalid(_) => EINVAL,
        Missing(_) => ENOENT,
        Denied(_) => EACCES,
        HardLink => EPERM,
        TooDeep(_) => libc::ENAMETOOLONG,
        OverQuota(..) | XattrsTooLarge => ENOSPC,
        Moved => ESTALE,
        Inconsistent(_) | NeedsName(..) | NeedsListing(_) => EIO,
    }
}

fn of_raft(error: &raft::Error) -> i32 {
    use raft::Error::*;
    match error {
        Storage(error) | Open(_, error) | Deleted(_, error) => of_storage(error),
        NotLeader(_) | StateLost => WireError::UNAVAILABLE,
        IdTooLarge => EINVAL,
        DiskFull(_) => ENOSPC,
        NoGroup(_) => EIO,
    }
}

fn of_storage(error: &storage::Error) -> i32 {
    use storage::Error::*;
    match error {
        _ if error.is_unavailable() => WireError::UNAVAILABLE,
        Io(error) | File(_, error) => error.raw_os_error().unwrap_or(EIO),
        Damaged(..) => EBADMSG,
        InUse => EBUSY,
        WrongOwner { .. } | NewerFormat(_) | BadBackup(_) => EINVAL,
        Database(_) | Closed | Undecodable(..) | Unrecoverable { .. } => EIO,
    }
}

#[cfg(test)]
mod tests {
    use rustix::io::Errno;

    use super::*;

    #[test]
    fn the_wire_has_the_errno_of_the_cause_and_the_whole_message() {
        let posix = namespace::Error::Posix(Errno::NAMETOOLONG);
        assert_eq!(
            wire(namespace::Error::Context("soft deletion", posix.into())),
            WireError::from_errno(libc::ENAMETOOLONG).context("soft deletion")
        );
        let full = || std::io::Error::from_raw_os_error(ENOSPC);
        assert_eq!(wire(storage::Error::unreadable("/a".as_ref(), full())), WireError::from(full()).context("/a"));
        assert_eq!(
            wire(raft::Error::Open("/a".into(), storage::Error::damaged("/a/b".as_ref(), "it is missing"))),
            WireError::new(EBADMSG, "can't open the master's state in /a: /a/b is damaged (it is missing)")
        );
    }

    #[test]
    fn a_source_that_is_unreachable_is_not_taken_for_the_master_and_stays_temporary() {
        let unreachable = WireError::new(WireError::UNAVAILABLE, "no route").temporary();
        assert_eq!(wire(leader::Error::Source(unreachable.clone())), WireError::io("no route").temporary());
        assert_eq!(wire(leader::Error::Relayed(unreachable.clone())), unreachable);
    }
}
