//! The deferred files on disk, for the process that follows a crash.
//!
//! A version byte, then records: a length, a CRC-32C, and a `Record` in protobuf. A length of zero ends them. It is never
//! synced, because `fsync` sends the files to the master.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::PathBuf,
};

use larder_protocol::pb;
use prost::Message;

const FORMAT: u8 = 1;
const HEADER: usize = 8;
/// Beyond this nothing is deferred until all has been sent.
const MAX_BYTES: u64 = 1 << 20;

/// A later one for the same file replaces it.
#[derive(Clone, PartialEq, Message)]
pub struct Record {
    #[prost(string, tag = "1")]
    pub volume: String,
    #[prost(message, required, tag = "2")]
    pub file: pb::DeferredFile,
}

pub struct Journal {
    path: PathBuf,
    /// Made when it is first needed.
    file: Option<File>,
    /// Where the next record goes.
    end: u64,
}

/// The records up to the first that is not whole, and the bytes that they take.
fn decode(all: &[u8]) -> (Vec<Record>, usize) {
    let record = |bytes: &[u8]| {
        let (length, rest) = bytes.split_first_chunk()?;
        let (sum, rest) = rest.split_first_chunk()?;
        let body = rest.get(..u32::from_le_bytes(*length) as usize).filter(|body| !body.is_empty())?;
        (crc_fast::crc32_iscsi(body) == u32::from_le_bytes(*sum)).then_some(())?;
        Some((Record::decode(body).ok()?, HEADER + body.len()))
    };
    let (mut records, mut end) = (Vec::new(), 0);
    while let Some((next, length)) = record(&all[end..]) {
        records.push(next);
        end += length;
    }
    (records, end)
}

impl Journal {
    /// Also gives what the last process left. Blocks.
    pub fn open(path: PathBuf) -> io::Result<(Self, Vec<Record>)> {
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            bytes => bytes?,
        };
        let (records, end) = match bytes.split_first() {
            Some((&FORMAT, rest)) => decode(rest),
            // A power cut can leave zeros.
            None | Some((0, _)) => (Vec::new(), 0),
            Some(_) => return Err(io::Error::other("it is damaged, or of a newer version of Larder")),
        };
        Ok((Self { path, file: None, end: if end == 0 { 0 } else { 1 + end as u64 } }, records))
    }

    pub fn is_empty(&self) -> bool {
        self.end == 0
    }

    pub fn is_full(&self) -> bool {
        self.end > MAX_BYTES
    }

    /// With `alone`, no earlier record is needed any more. Blocks.
    pub fn append(&mut self, record: &Record, alone: bool) -> io::Result<()> {
        let (at, body) = (if alone { 0 } else { self.end }, record.encode_to_vec());
        let header = [body.len() as u32, crc_fast::crc32_iscsi(&body)].map(u32::to_le_bytes);
        let bytes = [if at == 0 { &[FORMAT][..] } else { &[] }, header.as_flattened(), &body, &[0; HEADER]].concat();
        self.end = at;
        self.file()?.write_all_at(&bytes, at)?;
        self.end += (bytes.len() - HEADER) as u64;
        Ok(())
    }

    /// The next record makes the file anew, also if its folder has been deleted meanwhile. Blocks.
    pub fn remove(&mut self) -> io::Result<()> {
        (self.file, self.end) = (None, 0);
        fs::remove_file(&self.path)
    }

    fn file(&mut self) -> io::Result<&File> {
        let open = || File::options().write(true).create(true).truncate(false).mode(0o600).open(&self.path);
        let file = self.file.take().map_or_else(open, Ok)?;
        Ok(self.file.insert(file))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(volume: &str) -> Record {
        Record { volume: volume.into(), ..Record::default() }
    }

    fn volumes(path: &std::path::Path) -> Vec<String> {
        Journal::open(path.into()).unwrap().1.into_iter().map(|record| record.volume).collect()
    }

    #[test]
    fn a_successor_goes_on_after_the_last_record_and_sees_none_from_before_a_fresh_start() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("journal");
        let mut journal = Journal::open(path.clone()).unwrap().0;
        for (volume, alone) in [("a", true), ("b", false), ("c", false), ("d", true)] {
            journal.append(&record(volume), alone).unwrap();
        }
        assert_eq!(volumes(&path), ["d"]);
        Journal::open(path.clone()).unwrap().0.append(&record("e"), false).unwrap();
        assert_eq!(volumes(&path), ["d", "e"]);
    }

    #[test]
    fn a_cut_or_a_flipped_bit_leaves_only_records_that_were_written() {
        let dir = tempfile::tempdir().unwrap();
        let (path, written) = (dir.path().join("journal"), [record("first"), record("second")]);
        let mut journal = Journal::open(path.clone()).unwrap().0;
        written.iter().for_each(|record| journal.append(record, false).unwrap());
        let whole = fs::read(&path).unwrap().split_off(1);
        for bit in 0..(whole.len() - HEADER) * 8 {
            let mut flipped = whole.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            for (records, _) in [decode(&flipped), decode(&whole[..bit / 8])] {
                assert!(records.len() < 2 && written.starts_with(&records), "bit {bit}");
            }
        }
    }

    #[test]
    fn format_1_opens_and_a_newer_one_is_refused() {
        let dir = tempfile::tempdir().unwrap();
        let (path, body) = (dir.path().join("journal"), b"\x0a\x01v\x12\x03\x22\x01p");
        let frame = [&[8, 0, 0, 0], &crc_fast::crc32_iscsi(body).to_le_bytes()[..], body].concat();
        fs::write(&path, [&[1], &frame[..]].concat()).unwrap();
        let records = Journal::open(path.clone()).unwrap().1;
        assert_eq!((&*records[0].volume, &*records[0].file.path), ("v", "p"));
        fs::write(&path, [&[2], &frame[..]].concat()).unwrap();
        assert!(Journal::open(path).is_err());
    }
}
