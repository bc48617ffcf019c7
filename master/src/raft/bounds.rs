//! The file `bounds` in the log's folder: which part of the log is still needed, and which is known to be on disk.
//!
//! A power cut can leave anything at all after the last sync, in any order, so the bytes of the log can't tell a torn
//! tail from damage. This file is written after each sync. It may lag, and never claims too much.

use std::{fs::File, io, os::unix::fs::FileExt, path::Path};

use serde::{Deserialize, Serialize};

use super::{LogId, Vote};
use crate::storage::{Error, Result, codec};

const NAME: &str = "bounds";
const FORMAT: u8 = 1;
/// One sector, which a disk writes whole.
const LENGTH: usize = 512;

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Place {
    pub segment: u64,
    pub offset: u64,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Bounds {
    /// No entry before this is needed, and the other records before it come to `owner`, `vote` and `purged`.
    pub needed: Place,
    pub synced: Place,
    pub owner: u64,
    pub vote: Option<Vote>,
    pub purged: Option<LogId>,
}

impl Bounds {
    /// `None` for a log that is new or from the first release. The log does without one that is damaged.
    pub fn read(dir: &Path) -> Result<Option<Self>> {
        let path = dir.join(NAME);
        let bytes = std::fs::read(&path).unwrap_or_default();
        match codec::body(&bytes) {
            Some([FORMAT, bounds @ ..]) => codec::decode(bounds).map(Some),
            Some(_) => Err(Error::NewerFormat(path.display().to_string())),
            None => {
                if bytes.iter().any(|byte| *byte != 0) {
                    tracing::warn!("{} is damaged, and is made anew; nothing is lost", path.display());
                }
                Ok(None)
            }
        }
    }

    pub fn open(dir: &Path) -> io::Result<File> {
        File::options().write(true).create(true).truncate(false).open(dir.join(NAME))
    }

    pub fn write(&self, file: &File) -> io::Result<()> {
        let mut bytes = codec::frame(&(FORMAT, self));
        bytes.resize(LENGTH, 0);
        file.write_all_at(&bytes, 0)
    }
}
