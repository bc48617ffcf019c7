//! The journal of one folder: checksummed records, appended with one write each.
//!
//! To compact it, a new segment is begun, each entry's whole state is appended to that like any other record, and the
//! older segments are deleted. Changes go on meanwhile, and a crash at any point loses nothing.
//! The last segment has blocks allocated beyond its end, so that files can be finished and evicted on a full disk.

use std::{
    fs::{self, File},
    io::{self, BufReader},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use larder_protocol::disk::{Headroom, is_at};
use parking_lot::Mutex;

use super::{create, sync_dir};
use crate::format::{Record, decode, encode};

const PREFIX: &str = "manifest-";
const HEADROOM: u64 = 256 << 10;

pub struct Manifest {
    dir: PathBuf,
    tail: Mutex<Tail>,
    /// Records that go before the next one: at most a few for each entry.
    deferred: Mutex<Vec<u8>>,
}

struct Tail {
    file: Arc<File>,
    segment: u64,
    len: u64,
    headroom: Headroom,
}

impl Tail {
    /// Drops what follows `len`. A cut costs the headroom, so none is made without need.
    fn new(file: Arc<File>, segment: u64, len: u64) -> io::Result<Self> {
        if file.metadata()?.len() != len {
            file.set_len(len)?;
        }
        Ok(Self { headroom: Headroom::of(&file, HEADROOM), file, segment, len })
    }

    fn renew_headroom(&mut self) -> io::Result<()> {
        self.headroom.renew(&self.file, self.len)
    }
}

/// Where reading ended.
#[derive(Debug, Default)]
pub struct ManifestEnd {
    segment: u64,
    len: u64,
    /// Records had a flipped bit, and should be written anew.
    pub corrected: bool,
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
pub fn read_manifest(dir: &Path, mut each: impl FnMut(Record)) -> io::Result<ManifestEnd> {
    let mut end = ManifestEnd::default();
    for segment in segments(dir)? {
        let file = File::open(path(dir, segment))?;
        let size = file.metadata()?.len();
        let decoded = decode(BufReader::with_capacity(1 << 20, file), size, &mut each)?;
        end = ManifestEnd { segment, len: decoded.len, corrected: end.corrected || decoded.corrected };
    }
    Ok(end)
}

/// Makes the file `new` the only segment. After a crash, call it again for as long as that file is there.
pub fn replace_manifest(dir: &Path, new: &Path) -> io::Result<()> {
    segments(dir)?.into_iter().try_for_each(|segment| fs::remove_file(path(dir, segment)))?;
    sync_dir(dir)?;
    fs::rename(new, path(dir, 0))?;
    sync_dir(dir)
}

impl Manifest {
    pub fn open(dir: &Path, end: &ManifestEnd) -> io::Result<Self> {
        let tail = Tail::new(Arc::new(create(&path(dir, end.segment))?), end.segment, end.len)?;
        Ok(Self { dir: dir.to_owned(), tail: Mutex::new(tail), deferred: Mutex::default() })
    }

    pub fn read_only(dir: &Path, end: &ManifestEnd) -> io::Result<Self> {
        let file = Arc::new(File::open(path(dir, end.segment))?);
        let tail = Tail { headroom: Headroom::of(&file, HEADROOM), file, segment: end.segment, len: end.len };
        Ok(Self { dir: dir.to_owned(), tail: Mutex::new(tail), deferred: Mutex::default() })
    }

    pub fn append(&self, record: &Record) -> io::Result<()> {
        self.write(&encode(record)?)
    }

    /// Gives a record its place in the order, without waiting for the disk.
    pub fn defer(&self, record: &Record) -> io::Result<()> {
        encode(record).map(|frame| self.deferred.lock().extend(frame))
    }

    pub fn write_deferred(&self) -> io::Result<()> {
        self.write(&[])
    }

    fn write(&self, frame: &[u8]) -> io::Result<()> {
        let mut tail = self.tail.lock();
        let deferred = std::mem::take(&mut *self.deferred.lock());
        for frames in [&deferred, frame] {
            // The next record overwrites one that was written only in part.
            if let Err(error) = tail.file.write_all_at(frames, tail.len) {
                // Some of several may be whole, and must not be read after those that take their place.
                if let Ok(cut) = Tail::new(tail.file.clone(), tail.segment, tail.len) {
                    *tail = cut;
                }
                return Err(error);
            }
            tail.len += frames.len() as u64;
        }
        let _ = tail.renew_headroom();
        Ok(())
    }

    /// Fails on a full disk. Records that can be done without ask first, and leave the headroom to the others.
    pub fn check_room(&self) -> io::Result<()> {
        self.tail.lock().renew_headroom()
    }

    pub fn sync(&self) -> io::Result<()> {
        self.write_deferred()?;
        let file = self.tail.lock().file.clone();
        file.sync_data()
    }

    pub fn size(&self) -> u64 {
        self.tail.lock().len
    }

    pub fn is_in_place(&self) -> bool {
        let (file, segment) = {
            let tail = self.tail.lock();
            (tail.file.clone(), tail.segment)
        };
        // A compaction may have moved on meanwhile.
        is_at(file, &path(&self.dir, segment)) || self.tail.lock().segment != segment
    }

    pub fn begin_segment(&self) -> io::Result<()> {
        // Most of the flush happens here, before appends are held up.
        self.sync()?;
        let segment = self.tail.lock().segment + 1;
        let mut next = Tail::new(Arc::new(create(&path(&self.dir, segment))?), segment, 0)?;
        next.renew_headroom().inspect_err(|_| drop(fs::remove_file(path(&self.dir, segment))))?;
        sync_dir(&self.dir)?;
        let mut tail = self.tail.lock();
        tail.file.sync_data()?;
        *tail = next;
        Ok(())
    }

    pub fn drop_older_segments(&self) -> io::Result<()> {
        self.sync()?;
        let current = self.tail.lock().segment;
        let older = segments(&self.dir)?.into_iter().filter(|segment| *segment < current);
        older.map(|segment| path(&self.dir, segment)).try_for_each(fs::remove_file)
    }
}
