//! One try at a write: its bytes, its condition and its outcome.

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

/// A `Payload` within this crate.
pub(crate) type Body<'a> = Payload<'a, Error>;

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
    /// The bytes, then an error if there were not exactly `size` of them.
    pub(crate) fn checked(&self, key: &str) -> ByteStream<Error> {
        let state = ((self.open)(), self.size, wrong_size(key));
        let chunks = stream::try_unfold(state, |(mut chunks, left, wrong)| async move {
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
}
