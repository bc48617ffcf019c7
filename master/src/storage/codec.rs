//! How Raft's types are written, and the checksummed frame that files are made of.

use std::io::{self, Read};

use larder_protocol::{Error, Result};
use serde::{Serialize, de::DeserializeOwned};

/// A length and a checksum.
pub const FRAME_HEADER: usize = 8;

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("plain data")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes).map_err(|error| Error::io(format!("a Raft record can't be decoded: {error}")))
}

pub fn frame(value: &impl Serialize) -> Vec<u8> {
    let body = encode(value);
    [&(body.len() as u32).to_le_bytes()[..], &crc_fast::crc32_iscsi(&body).to_le_bytes(), &body].concat()
}

/// The next frame's body, or `None` if no whole and sound frame follows.
pub fn unframe(input: &mut impl Read, max: usize) -> io::Result<Option<Vec<u8>>> {
    let mut fill = |buffer: &mut [u8]| match input.read_exact(buffer) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Ok(false),
        result => result.map(|()| true),
    };
    let (mut length, mut checksum) = ([0; 4], [0; 4]);
    if !fill(&mut length)? || !fill(&mut checksum)? {
        return Ok(None);
    }
    // A power cut can leave zeros, and the checksum of nothing is zero too.
    let length = u32::from_le_bytes(length) as usize;
    if length == 0 || length > max {
        return Ok(None);
    }
    let mut body = vec![0; length];
    Ok((fill(&mut body)? && crc_fast::crc32_iscsi(&body) == u32::from_le_bytes(checksum)).then_some(body))
}
