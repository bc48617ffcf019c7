//! The journal of one folder: checksummed records, appended with one write each.
//!
//! To compact it, a new segment is begun, each entry's whole state is appended to that like any other record, and the
//! older segments are deleted. Changes go on meanwhile, and a crash at any point loses nothing.

use std::{
    borrow::Cow,
    fs::{self, File},
    io::{self, BufReader, Read},
    os::unix::fs::{FileExt, MetadataExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{disk::create, state::Op};

const PREFIX: &str = "manifest-";
/// Starts each record, so that reading can go on after a damaged one.
const MAGIC: u32 = 0x9d4c_7264;
const HEADER: usize = 12;

#[derive(Debug, Serialize, Deserialize)]
pub enum Record<'a> {
    /// Written at each start. What was written under another boot of the machine may not have reached the disk.
    Start { boot: String, node: String },
    /// Steps that take effect together, on the entry in this slot.
    Entry(u64, Cow<'a, [Op]>),
}

pub struct Manifest {
    dir: PathBuf,
    tail: Mutex<Tail>,
}

struct Tail {
    file: Arc<File>,
    segment: u64,
    len: u64,
}

/// Where reading ended.
#[derive(Debug, Default)]
pub struct End {
    segment: u64,
    len: u64,
    /// Records were lost from the middle. A torn last record is normal, and does not count.
    pub damaged: bool,
}

fn segments(dir: &Path) -> io::Result<Vec<u64>> {
    let mut numbers = Vec::new();
    for item in fs::read_dir(dir)? {
        numbers.extend(item?.file_name().to_str().and_then(|name| name.strip_prefix(PREFIX)?.parse::<u64>().ok()));
    }
    numbers.sort_unstable();
    Ok(numbers)
}

fn path(dir: &Path, segment: u64) -> PathBuf {
    dir.join(format!("{PREFIX}{segment}"))
}

/// Passes on every intact record, and changes nothing.
pub fn replay(dir: &Path, mut each: impl FnMut(Record)) -> io::Result<End> {
    let mut end = End::default();
    for segment in segments(dir)? {
        let file = File::open(path(dir, segment))?;
        let size = file.metadata()?.len();
        let mut reader = BufReader::with_capacity(1 << 20, file);
        let (mut at, mut payload) = (0, Vec::new());
        (end.segment, end.len) = (segment, 0);
        while at + HEADER as u64 <= size {
            let mut header = [[0; 4]; 3];
            reader.read_exact(header.as_flattened_mut())?;
            let [magic, len, sum] = header.map(u32::from_le_bytes);
            let plausible = magic == MAGIC && at + HEADER as u64 + u64::from(len) <= size;
            payload.resize(if plausible { len as usize } else { 0 }, 0);
            reader.read_exact(&mut payload)?;
            let intact = plausible && crc_fast::crc32_iscsi(&payload) == sum;
            if let Some(record) = intact.then(|| postcard::from_bytes(&payload).ok()).flatten() {
                end.damaged |= at != end.len;
                each(record);
                at += (HEADER + payload.len()) as u64;
                end.len = at;
            } else {
                reader.seek_relative(1 - (HEADER + payload.len()) as i64)?;
                at += 1;
            }
        }
    }
    Ok(end)
}

impl Manifest {
    pub fn open(dir: &Path, end: &End) -> io::Result<Self> {
        let file = create(&path(dir, end.segment))?;
        file.set_len(end.len)?;
        let tail = Tail { file: Arc::new(file), segment: end.segment, len: end.len };
        Ok(Self { dir: dir.to_owned(), tail: Mutex::new(tail) })
    }

    pub fn append(&self, record: &Record) -> io::Result<()> {
        let mut frame = Vec::with_capacity(256);
        frame.resize(HEADER, 0);
        let mut frame = postcard::to_extend(record, frame).map_err(io::Error::other)?;
        let len = u32::try_from(frame.len() - HEADER).map_err(io::Error::other)?;
        let header = [MAGIC, len, crc_fast::crc32_iscsi(&frame[HEADER..])].map(u32::to_le_bytes);
        frame[..HEADER].copy_from_slice(header.as_flattened());
        // The next record overwrites one that was written only in part.
        let mut tail = self.tail.lock();
        tail.file.write_all_at(&frame, tail.len)?;
        tail.len += frame.len() as u64;
        Ok(())
    }

    pub fn sync(&self) -> io::Result<()> {
        let file = self.tail.lock().file.clone();
        file.sync_data()
    }

    pub fn size(&self) -> u64 {
        self.tail.lock().len
    }

    pub fn is_deleted(&self) -> bool {
        let file = self.tail.lock().file.clone();
        file.metadata().is_ok_and(|metadata| metadata.nlink() == 0)
    }

    pub fn begin_segment(&self) -> io::Result<()> {
        // Most of the flush happens here, before appends are held up.
        self.sync()?;
        let segment = self.tail.lock().segment + 1;
        let file = Arc::new(create(&path(&self.dir, segment))?);
        File::open(&self.dir)?.sync_all()?;
        let mut tail = self.tail.lock();
        tail.file.sync_data()?;
        *tail = Tail { file, segment, len: 0 };
        Ok(())
    }

    pub fn drop_older_segments(&self) -> io::Result<()> {
        self.sync()?;
        let current = self.tail.lock().segment;
        let older = segments(&self.dir)?.into_iter().filter(|segment| *segment < current);
        older.map(|segment| path(&self.dir, segment)).try_for_each(fs::remove_file)
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, sample::Index};

    use super::*;

    proptest! {
        #[test]
        fn damage_costs_only_the_records_that_it_touches(
            texts in vec(".{0,40}", 1..12),
            flips in vec((any::<Index>(), 1..=255u8), 0..4),
            cut in 0..30usize,
        ) {
            let dir = tempfile::tempdir().unwrap();
            let manifest = Manifest::open(dir.path(), &End::default()).unwrap();
            let mut edges = vec![0];
            for text in &texts {
                manifest.append(&Record::Start { boot: text.clone(), node: String::new() }).unwrap();
                edges.push(manifest.size() as usize);
            }
            let whole = fs::read(path(dir.path(), 0)).unwrap();
            let mut bytes = whole.clone();
            flips.iter().for_each(|(at, bits)| *at.get_mut(&mut bytes) ^= bits);
            bytes.truncate(whole.len().saturating_sub(cut));
            fs::write(path(dir.path(), 0), &bytes).unwrap();

            let mut found = Vec::new();
            let end = replay(dir.path(), |record| found.push(format!("{record:?}"))).unwrap();
            let intact = Vec::from_iter(edges.windows(2).map(|at| bytes.get(at[0]..at[1]) == whole.get(at[0]..at[1])));
            let wanted = texts.into_iter().zip(&intact).filter(|(_, intact)| **intact);
            let wanted = wanted.map(|(boot, _)| format!("{:?}", Record::Start { boot, node: String::new() }));
            prop_assert_eq!(found, Vec::from_iter(wanted));
            prop_assert_eq!(end.damaged, intact.windows(2).any(|pair| pair == [false, true]));
        }
    }
}
