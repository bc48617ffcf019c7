//! One try at a write: its bytes, its condition and its outcome.

use std::{
    ops::Range,
    sync::{Arc, atomic::AtomicU64},
};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use larder_protocol::pb::Object;

use crate::{Error, same_version};

pub type ByteStream<E = larder_protocol::Error> = BoxStream<'static, Result<Bytes, E>>;

/// Bytes to store.
pub struct Payload<'a, E = larder_protocol::Error> {
    pub size: u64,
    /// Letters and digits that name these bytes and no others. It is stored with the object where that is possible.
    pub tag: &'a str,
    /// Yields them from the start, at each call.
    pub open: &'a (dyn Fn() -> ByteStream<E> + Send + Sync),
}

/// A payload's bytes in any order, with which its parts need not be held in memory, or not be sent at all.
pub struct Ranges {
    /// Yields these bytes, at each call, in chunks of well under a MiB.
    pub read: Arc<dyn Fn(Range<u64>) -> ByteStream + Send + Sync>,
    /// All the bytes are at hand. Otherwise they are read in order, unless some can be copied.
    pub is_local: bool,
    /// An object of this source, and the ranges in which it has the payload's bytes at the same offsets, in order.
    pub unchanged: Option<(Object, Vec<Range<u64>>)>,
    /// Is set to the bytes that the server took from that object.
    pub copied: AtomicU64,
    /// Is called for each part that is copied, which is progress that no read shows.
    pub on_copy: Box<dyn Fn() + Send + Sync>,
}

/// A `Payload` within this crate.
pub(crate) struct Body<'a> {
    pub size: u64,
    pub tag: &'a str,
    pub open: &'a (dyn Fn() -> ByteStream<Error> + Send + Sync),
    pub ranges: Option<&'a Ranges>,
}

/// What must be at a key for a write to take effect.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Condition {
    Absent,
    Version(Object),
    Any,
}

/// What came of one try at a write.
pub(crate) enum Attempt {
    Stored(Object),
    /// As if the condition did not hold. With the server's answer, if there was one.
    Refused(Option<String>),
    /// The server says that it has no such condition, or no such call.
    Unsupported(String),
    /// Only a look at the key can tell.
    Unconfirmed,
}

/// What is at a key.
pub(crate) enum Occupant {
    Nothing,
    File { object: Object, tag: Option<String> },
    Directory,
}

impl Condition {
    pub fn admits(&self, occupant: &Occupant) -> bool {
        match (self, occupant) {
            (Self::Version(expected), Occupant::File { object, .. }) => same_version(expected, object),
            (Self::Absent, Occupant::Nothing) | (Self::Any, _) => true,
            _ => false,
        }
    }
}

pub(crate) fn wrong_size(key: &str) -> Error {
    Error::Failed(format!("the bytes for {key:?} do not have the size that was announced"))
}

impl Body<'_> {
    pub(crate) fn checked(&self, key: &str) -> ByteStream<Error> {
        exactly((self.open)(), self.size, key)
    }
}

/// The bytes, then an error if there were not exactly `size` of them.
pub(crate) fn exactly(chunks: ByteStream<Error>, size: u64, key: &str) -> ByteStream<Error> {
    let chunks = stream::try_unfold((chunks, size, wrong_size(key)), |(mut chunks, left, wrong)| async move {
        match chunks.try_next().await? {
            Some(bytes) if bytes.len() as u64 <= left => {
                let left = left - bytes.len() as u64;
                Ok(Some((bytes, (chunks, left, wrong))))
            }
            None if left == 0 => Ok(None),
            _ => Err(wrong),
        }
    });
    chunks.fuse().boxed()
}
