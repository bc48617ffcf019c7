//! The layout of rows. Numbers are big-endian, so that rows sort by them.

use bytes::Bytes;
use larder_protocol::{Ino, pb::ContentId};

/// A row's key, or the prefix of many.
#[derive(Clone)]
pub struct Key(Vec<u8>);

/// A slice of a scan, and where that goes on.
pub type Page<T> = (Vec<T>, Option<Key>);

impl Key {
    fn new() -> Self {
        Self(Vec::with_capacity(48))
    }

    pub fn tag(mut self, tag: u8) -> Self {
        self.0.push(tag);
        self
    }

    pub fn number(mut self, number: u64) -> Self {
        self.0.extend(number.to_be_bytes());
        self
    }

    pub fn text(mut self, text: &str) -> Self {
        self.0.extend(text.as_bytes());
        self
    }

    /// The first key after all that begin with this one.
    pub fn end(&self) -> Self {
        let mut key = self.0.clone();
        while key.pop_if(|byte| *byte == u8::MAX).is_some() {}
        *key.last_mut().expect("tags are letters") += 1;
        Self(key)
    }

    /// The first key after `key`.
    pub fn after(key: &[u8]) -> Self {
        Self([key, &[0]].concat())
    }

    /// Where a scan goes on, if it has reached its `limit`.
    pub fn after_full<K: std::ops::Deref<Target = [u8]>, V>(rows: &[(K, V)], limit: usize) -> Option<Self> {
        rows.get(limit - 1).map(|(key, _)| Self::after(key))
    }

    pub fn of(key: &[u8]) -> Self {
        Self(key.to_vec())
    }

    /// The text that follows this prefix in `key`.
    pub fn text_in(&self, key: &[u8]) -> String {
        String::from_utf8_lossy(&key[self.0.len()..]).into_owned()
    }

    /// The number that follows this prefix in `key`.
    pub fn number_in(&self, key: &[u8]) -> u64 {
        key[self.0.len()..].first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
    }
}

impl std::ops::Deref for Key {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl From<Key> for Bytes {
    fn from(key: Key) -> Self {
        key.0.into()
    }
}

/// Defines a function for each tag, which makes `$key` of it.
macro_rules! keys {
    ($arguments:tt => |$tag:ident| $key:expr; $($(#[$doc:meta])* $name:ident = $value:literal;)+) => {
        $($(#[$doc])* pub fn $name $arguments -> Key { let $tag = $value; $key })+
    };
}

keys! {
    () => |tag| Key::new().tag(tag);
    /// `Cluster`.
    cluster = b'c';
    /// `Counters`.
    counters = b'n';
    /// Present while a restore is incomplete.
    restoring = b'R';
    /// By volume id: `VolumeRecord`.
    volumes = b'V';
    /// By volume id, for those that were deleted.
    tombstones = b'D';
    /// By root, for deleted volumes whose rows are still being removed.
    trash = b'x';
    /// By inode, for those that have no name but were pinned.
    orphans = b'o';
    /// By task id: `Job`.
    jobs = b't';
    /// By volume id, source key and task id, with a zero byte after each text: `LateWrite`.
    late_writes = b'W';
    /// By node id: `SessionRecord`.
    sessions = b's';
    /// By node id: `Holder`.
    holders = b'H';
    /// By node id, a zero byte and a slot: `Answer`.
    answers = b'r';
    /// By stamp: `pb::Evict`.
    evictions = b'E';
    /// What is known of `evictions` as a whole.
    eviction_log = b'F';
}

/// `InodeRecord`.
pub fn inode(ino: Ino) -> Key {
    Key::new().tag(b'i').number(ino)
}

/// The rows of one volume, which is known by its root's inode.
#[derive(Clone, Copy)]
pub struct VolumeKeys(pub Ino);

impl VolumeKeys {
    pub fn all(self) -> Key {
        Key::new().tag(b'v').number(self.0)
    }

    keys! {
        (self) => |tag| self.all().tag(tag);
        /// `Usage`.
        usage = b'u';
        /// By name in the root: a directory's quota. The prefix itself is present once there has been one.
        quotas = b'Q';
        /// By directory and name: `Place`.
        names = b'e';
        /// By source key: `Claim`.
        claims = b'c';
        /// By inode, for conflict copies. The prefix itself has their number.
        conflicts = b'K';
        /// By lane, time and subject.
        queue = b'q';
        /// By the stamp of the removal: `Cancelled`.
        cancellations = b'C';
        /// By time and inode.
        expiries = b'x';
        /// A stamp, while some of `expiries` may be too late.
        stale_expiries = b's';
        /// By id: `LoadRecord`.
        loads = b'j';
    }

    keys! {
        (self, ino: Ino) => |tag| self.all().tag(tag).number(ino);
        /// `Bulk`.
        bulk = b'b';
        /// Of a directory, by cookie: `pb::Link`.
        cookies = b'o';
        /// By name, for those known to be absent from a directory that is not wholly imported.
        absent = b'a';
        /// Present once a lost inode has been made again, so that it can be deleted for good.
        recreated = b'R';
        /// By its first number: `Reservation`.
        reservation = b'N';
    }

    keys! {
        (self, content: ContentId) => |tag| self.all().tag(tag).number(content.high).number(content.low);
        /// Present if no holder could produce this content, so that those who have a part of it must set that aside.
        lost = b'L';
        /// The inode of the conflict copy that was made of this content.
        alias = b'l';
    }
}
