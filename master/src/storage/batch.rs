//! The payload of a log entry.

use std::fmt;

use bytes::Bytes;
use larder_protocol::{Error, Result};
use prost::Message;

use super::Changes;

/// Encoded row changes. Batches are joined by concatenation, and the later change to a key wins.
#[derive(Clone, Default)]
pub struct Batch(Vec<u8>);

#[derive(Message)]
struct Writes {
    #[prost(message, repeated, tag = "1")]
    writes: Vec<Write>,
}

#[derive(Message)]
struct Write {
    #[prost(bytes = "bytes", tag = "1")]
    key: Bytes,
    #[prost(bytes = "bytes", optional, tag = "2")]
    value: Option<Bytes>,
}

impl Batch {
    pub fn extend(&mut self, changes: &Changes) {
        let writes = changes.iter().map(|(key, value)| Write { key: key.clone(), value: value.clone() }).collect();
        Writes { writes }.encode(&mut self.0).expect("a Vec grows");
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    pub fn into_changes(self) -> Result<impl Iterator<Item = (Bytes, Option<Bytes>)>> {
        let Writes { writes } = Writes::decode(Bytes::from(self.0))
            .map_err(|error| Error::io(format!("a log entry can't be decoded: {error}")))?;
        Ok(writes.into_iter().map(|write| (write.key, write.value)))
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Display for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.0.len())
    }
}

impl serde::Serialize for Batch {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> serde::Deserialize<'de> for Batch {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        <&[u8]>::deserialize(deserializer).map(|bytes| Self(bytes.to_vec()))
    }
}
