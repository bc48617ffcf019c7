//! A local directory as a source. OpenDAL's own service follows any symbolic link, so it can't confine a tenant.

mod read;
mod write;

use std::{
    io,
    os::fd::OwnedFd,
    path::{Component, Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use larder_protocol::{
    observe::{Call, Kind, Stage},
    pb::Object,
};
use rustix::{
    fs::{self, FileType, Mode, OFlags, ResolveFlags, Stat},
    io::Errno,
};

use crate::{Error, Found, Result, version::SECOND};

/// For one step. The directory may be on a network file system that hangs.
const STEP_TIME: Duration = Duration::from_secs(120);

pub(crate) struct Directory {
    path: PathBuf,
    /// No symbolic link may lead to the root, or out of it.
    confined: bool,
}

impl Directory {
    pub fn new(path: &Path, confined: bool) -> Result<Self> {
        if confined && (path.is_relative() || path.components().any(|part| part == Component::ParentDir)) {
            return Err(Error::Invalid(format!("{path:?} is not a full path; write it like file:///srv/data")));
        }
        let path = std::path::absolute(path)
            .map_err(|_| Error::Invalid("the source is empty; give a URL or a directory".into()))?;
        Ok(Self { path, confined })
    }

    /// Runs blocking work off the runtime.
    pub async fn run<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let this = self.clone();
        let step = tokio::time::timeout(STEP_TIME, tokio::task::spawn_blocking(move || work(&this)));
        let done = Call::begin(Kind::Source, "file").run_as(Stage::Source, step).await;
        let silent = |_| Error::Temporary(format!("{:?} does not answer; check its disk or server", self.path));
        done.map_err(silent)?.map_err(|error| Error::Failed(error.to_string()))?
    }

    pub fn check(&self) -> Result<()> {
        let opened = self.open_root().and_then(|root| self.open(&root, "", OFlags::DIRECTORY));
        opened.map(drop).map_err(|errno| self.bad_root(errno))
    }

    pub fn find(&self, key: &str) -> Result<Option<Found>> {
        self.describe(&self.root()?, key).map_err(|errno| self.failure("look up", key, errno))
    }

    /// Whether names can be made and removed in `dir`, or in the nearest directory above it that exists.
    pub fn check_access(&self, dir: &str) -> Result<()> {
        let root = self.root()?;
        let mut places = dir.rmatch_indices('/').map(|(at, _)| &dir[..at]);
        let nearest = places.find_map(|key| self.open(&root, key, OFlags::PATH | OFlags::DIRECTORY).ok());
        fs::accessat(nearest.unwrap_or(root), ".", fs::Access::WRITE_OK, fs::AtFlags::EACCESS)
            .map_err(|errno| self.failure("write in", dir, errno))
    }

    /// Opened for each call, so that a directory that is made or mounted later is found.
    fn root(&self) -> Result<OwnedFd> {
        // Never ENOENT, which would pass for the absence of one file.
        self.open_root().map_err(|errno| Error::Failed(self.bad_root(errno).to_string()))
    }

    fn open_root(&self) -> Result<OwnedFd, Errno> {
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        if self.confined {
            fs::openat2(fs::CWD, &self.path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS)
        } else {
            fs::open(&self.path, flags, Mode::empty())
        }
    }

    fn bad_root(&self, errno: Errno) -> Error {
        let why = match errno {
            Errno::NOENT => "does not exist; create it, or correct the path".into(),
            Errno::NOTDIR => "is not a directory; give the directory that holds it".into(),
            Errno::LOOP => "is reached through a symbolic link; give its real path".into(),
            _ => format!("can't be read: {errno}; check its permissions"),
        };
        let message = format!("the source directory {:?} {why}", self.path);
        if errno == Errno::NOENT { Error::NotFound(message) } else { Error::io(message, errno.into()) }
    }

    fn open(&self, root: &OwnedFd, key: &str, flags: OFlags) -> Result<OwnedFd, Errno> {
        let (key, flags) = (if key.is_empty() { "." } else { key }, flags | OFlags::CLOEXEC);
        if !self.confined {
            return fs::openat(root, key, flags, Mode::empty());
        }
        let open = || fs::openat2(root, key, flags, Mode::empty(), ResolveFlags::BENEATH | ResolveFlags::NO_MAGICLINKS);
        // The kernel asks for another try if a rename raced with its check.
        (0..8).map(|_| open()).find(|result| !matches!(result, Err(Errno::AGAIN))).unwrap_or(Err(Errno::AGAIN))
    }

    /// What `key` leads to. Devices, sockets, pipes and links that lead nowhere, out or in a circle count as absent.
    fn describe(&self, root: &OwnedFd, key: &str) -> Result<Option<Found>, Errno> {
        let stat_of = |key| self.open(root, key, OFlags::PATH).and_then(fs::fstat);
        let stat = match stat_of(key) {
            Err(errno) if is_absence(errno) => return Ok(None),
            result => result?,
        };
        if FileType::from_raw_mode(stat.st_mode) == FileType::Directory {
            for ancestor in key.match_indices('/').map(|(at, _)| &key[..at]).chain([""]) {
                if stat_of(ancestor).is_ok_and(|above| (above.st_dev, above.st_ino) == (stat.st_dev, stat.st_ino)) {
                    return Ok(None);
                }
            }
        }
        Ok(found(key, &stat))
    }

    fn failure(&self, verb: &str, key: &str, error: impl Into<io::Error>) -> Error {
        let cause = error.into();
        Error::io(format!("can't {verb} {:?}: {cause}", self.path.join(key)), cause)
    }
}

fn is_absence(errno: Errno) -> bool {
    matches!(errno, Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::XDEV)
}

fn found(key: &str, stat: &Stat) -> Option<Found> {
    let mtime = stat.st_mtime.saturating_mul(SECOND).saturating_add(stat.st_mtime_nsec as i64);
    match FileType::from_raw_mode(stat.st_mode) {
        FileType::Directory => Some(Found::Directory { mtime }),
        FileType::RegularFile => {
            Some(Found::File(Object { key: key.into(), size: stat.st_size as u64, etag: String::new(), mtime }))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests;
