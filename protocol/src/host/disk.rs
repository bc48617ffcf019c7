//! What the master and the block store both need when their disk fills, or their folder is deleted. All of it blocks.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    os::{fd::AsFd, unix::fs::MetadataExt},
    path::Path,
};

use rustix::{
    fs::{FallocateFlags, fallocate, fstat, stat},
    io::{Errno, retry_on_intr},
};

/// Room is taken in steps of this size, so that a disk with little of it gives what it has.
pub const STEP: u64 = 64 << 10;
const SPARE_INODES: usize = 4;

/// Of bytes or of inodes, or for this user.
pub fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}

/// False once `path` names another file, or none. A disk that can't tell is found out by its other failures.
pub fn is_at(file: impl AsFd, path: &Path) -> bool {
    match (fstat(file), stat(path)) {
        (Ok(open), Ok(named)) => (open.st_dev, open.st_ino) == (named.st_dev, named.st_ino),
        (_, named) => !matches!(named, Err(Errno::NOENT | Errno::NOTDIR)),
    }
}

/// Binds a socket in place of one that was left at `path`.
///
/// That takes a new inode, and on a disk that has none another program may be the first to get the old one's. So a few
/// empty files are kept beside it, and given up one by one.
pub fn replace_socket<T>(path: &Path, bind: impl Fn() -> io::Result<T>) -> io::Result<T> {
    let name = path.file_name().unwrap_or_default().display();
    let spares = (0..SPARE_INODES).map(|number| path.with_file_name(format!(".{name}.spare{number}")));
    let _ = fs::remove_file(path);
    let (mut bound, mut left) = (bind(), spares.clone());
    while bound.as_ref().is_err_and(is_full) && left.any(|spare| fs::remove_file(spare).is_ok()) {
        bound = bind();
    }
    bound.inspect(|_| spares.for_each(|spare| drop(File::create_new(spare))))
}

/// Blocks that are allocated beyond the end of a file that is appended to, where no other program can take them.
#[derive(Debug)]
pub struct Headroom {
    wanted: u64,
    end: u64,
}

impl Headroom {
    /// With what an earlier process left. Cutting the file, even to its own length, gives that up.
    pub fn of(file: &File, wanted: u64) -> Self {
        Self { wanted, end: file.metadata().map_or(0, |metadata| metadata.blocks() * 512) }
    }

    pub fn left(&self, length: u64) -> u64 {
        self.end.saturating_sub(length)
    }

    /// Fails only on a full disk, and keeps what it got.
    pub fn renew(&mut self, file: &File, length: u64) -> io::Result<()> {
        while self.left(length) < self.wanted {
            let from = self.end.max(length);
            match retry_on_intr(|| fallocate(file, FallocateFlags::KEEP_SIZE, from, STEP)).map_err(io::Error::from) {
                Ok(()) => self.end = from + STEP,
                Err(error) if is_full(&error) => return Err(error),
                // Some file systems can't do this.
                Err(_) => self.end = u64::MAX,
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn headroom_adds_no_bytes_and_is_found_again() {
        let file = tempfile::tempfile().unwrap();
        Headroom::of(&file, 4 * STEP).renew(&file, 0).unwrap();
        assert_eq!(file.metadata().unwrap().len(), 0);
        assert!(Headroom::of(&file, 4 * STEP).left(0) >= 4 * STEP);
    }

    #[test]
    fn a_file_that_is_moved_or_replaced_is_not_at_its_path() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("a");
        let file = File::create(&path).unwrap();
        assert!(is_at(&file, &path));
        std::fs::rename(&path, dir.path().join("b")).unwrap();
        assert!(!is_at(&file, &path));
        File::create(&path).unwrap();
        assert!(!is_at(&file, &path));
    }
}
