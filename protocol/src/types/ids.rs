//! Ids, and the conveniences that generated messages lack.

use std::{
    fmt,
    time::{SystemTime, UNIX_EPOCH},
};

use ring::digest;

use crate::pb::{Content, ContentId, Credentials, Inode, Object, SetAttributes};

/// The name of the CSI driver.
pub const DRIVER: &str = "csi.larderfs.io";

pub type Ino = u64;

/// Nanoseconds since 1970.
pub fn now() -> i64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_nanos() as i64)
}

impl ContentId {
    pub fn random() -> Self {
        Self { high: rand::random(), low: rand::random() }
    }

    /// The id of an imported object. It is a function of the version, so caches stay warm if the master imports it
    /// again, and of the volume, so two tenants never share bytes.
    pub fn of_object(volume: &str, object: &Object) -> Self {
        // Listings and HEAD report times at different precisions, so the time counts only where there is no ETag.
        let mtime = if object.etag.is_empty() { object.mtime } else { 0 };
        let mut hash = digest::Context::new(&digest::SHA256);
        for text in [volume, &object.key, &object.etag] {
            hash.update(&(text.len() as u64).to_le_bytes());
            hash.update(text.as_bytes());
        }
        hash.update(&object.size.to_le_bytes());
        hash.update(&mtime.to_le_bytes());
        let hash = hash.finish();
        let word = |at: usize| u64::from_le_bytes(std::array::from_fn(|i| hash.as_ref()[at + i]));
        Self { high: word(0), low: word(8) }
    }
}

impl fmt::Display for ContentId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}{:016x}", self.high, self.low)
    }
}

impl Content {
    pub fn content_id(&self) -> ContentId {
        self.id.unwrap_or_default()
    }
}

impl Inode {
    pub fn is_dir(&self) -> bool {
        self.mode & libc::S_IFMT == libc::S_IFDIR
    }

    pub fn is_file(&self) -> bool {
        self.mode & libc::S_IFMT == libc::S_IFREG
    }

    pub fn set_attributes(&mut self, set: &SetAttributes, now: i64) {
        self.mode = set.mode.map_or(self.mode, |mode| self.mode & libc::S_IFMT | mode & 0o7777);
        (self.uid, self.gid) = (set.uid.unwrap_or(self.uid), set.gid.unwrap_or(self.gid));
        (self.atime, self.mtime) = (set.atime.unwrap_or(self.atime), set.mtime.unwrap_or(self.mtime));
        self.ctime = now;
    }

    pub fn size(&self) -> u64 {
        self.content.as_ref().map_or(self.target.len() as u64, |content| content.size)
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.values.keys()).finish()
    }
}
