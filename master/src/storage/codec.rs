//! How row changes and Raft's types are written, and the checksummed frame that files are made of.

use std::{
    fmt,
    io::{self, Read},
    sync::Arc,
};

use bytes::Bytes;
use prost::Message;
use serde::{Serialize, de::DeserializeOwned};

use super::{Changes, Error, Result};

/// A length and a checksum.
pub const FRAME_HEADER: usize = 8;

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("plain data")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|error| Error::Undecodable("a Raft record can't be decoded", Arc::new(error)))
}

pub fn frame(value: &impl Serialize) -> Vec<u8> {
    frame_of(&encode(value))
}

pub fn frame_of(body: &[u8]) -> Vec<u8> {
    [&(body.len() as u32).to_le_bytes()[..], &crc_fast::crc32_iscsi(body).to_le_bytes(), body].concat()
}

/// The length of the body, its checksum, and all that follows the header.
fn split(frame: &[u8]) -> Option<(u32, u32, &[u8])> {
    let (length, rest) = frame.split_first_chunk()?;
    let (checksum, rest) = rest.split_first_chunk()?;
    Some((u32::from_le_bytes(*length), u32::from_le_bytes(*checksum), rest))
}

/// A power cut can leave zeros, and the checksum of nothing is zero too.
fn sound(length: u32, checksum: u32, rest: &[u8]) -> Option<&[u8]> {
    rest.get(..length as usize).filter(|body| !body.is_empty() && crc_fast::crc32_iscsi(body) == checksum)
}

/// The body of the frame that `bytes` begin with, if that is whole and sound.
pub fn body(bytes: &[u8]) -> Option<&[u8]> {
    split(bytes).and_then(|(length, checksum, rest)| sound(length, checksum, rest))
}

/// The one bit, if there is one, that keeps `bytes` from beginning with a sound frame. Each gives its own checksum.
pub fn flipped_bit(bytes: &[u8]) -> Option<usize> {
    const POLYNOMIAL: u32 = 0x82f6_3b78;
    let (length, checksum, rest) = split(bytes)?;
    if let Some(bit) = (0..32).find(|bit| sound(length ^ 1 << bit, checksum, rest).is_some()) {
        return Some(bit);
    }
    let body = rest.get(..length as usize).filter(|body| !body.is_empty())?;
    let difference = crc_fast::crc32_iscsi(body) ^ checksum;
    if difference.is_power_of_two() {
        return Some(32 + difference.trailing_zeros() as usize);
    }
    // What a bit does to the checksum depends only on its distance from the end.
    let mut effect = 1;
    (8 * FRAME_HEADER..8 * (FRAME_HEADER + body.len())).rev().find(|_| {
        effect = effect >> 1 ^ if effect & 1 == 1 { POLYNOMIAL } else { 0 };
        effect == difference
    })
}

/// The next frame's body, or `None` if no whole and sound frame follows.
pub fn unframe(input: &mut impl Read, max: u32) -> io::Result<Option<Vec<u8>>> {
    let mut frame = Vec::new();
    input.by_ref().take(FRAME_HEADER as u64).read_to_end(&mut frame)?;
    let length = split(&frame).map(|(length, ..)| length).filter(|length| *length <= max);
    input.by_ref().take(length.unwrap_or(0).into()).read_to_end(&mut frame)?;
    Ok(body(&frame).map(<[u8]>::to_vec))
}

/// The payload of a log entry: row changes. Batches are joined by concatenation, and the later change to a key wins.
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
    pub fn of(changes: &Changes) -> Self {
        let mut batch = Self::default();
        batch.extend(changes);
        batch
    }

    pub fn extend(&mut self, changes: &Changes) {
        let writes = changes.iter().map(|(key, value)| Write { key: key.clone(), value: value.clone() }).collect();
        Writes { writes }.encode(&mut self.0).expect("a Vec grows");
    }

    pub fn bytes(&self) -> usize {
        self.0.len()
    }

    pub fn into_changes(self) -> Result<impl Iterator<Item = (Bytes, Option<Bytes>)>> {
        let Writes { writes } = Writes::decode(Bytes::from(self.0))
            .map_err(|error| Error::Undecodable("a log entry can't be decoded", Arc::new(error)))?;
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
