//! The log on disk: numbered segment files that are only ever appended to.
//!
//! Votes, truncations and purges are records too, so a crash leaves some prefix of what was asked for.
//! The last segment has blocks allocated beyond its end, so that a full disk does not stop it at once.

mod files;

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Instant,
};

use larder_protocol::disk::Headroom;

use super::{
    Entry, LogId, Vote,
    bounds::{Bounds, Place},
    ordinal,
    segment::{self, FORMAT, Record},
};
use crate::storage::{Error, Reserve, Result, codec, read_at};

const HEADROOM: u64 = 1 << 20;
const DRAFT: &str = "next";

/// Where an entry's frame is.
#[derive(Clone)]
pub struct Slot {
    pub id: LogId,
    pub length: usize,
    place: Place,
    file: Arc<File>,
}

pub struct Journal {
    pub dir: PathBuf,
    pub owner: u64,
    pub vote: Option<Vote>,
    pub purged: Option<LogId>,
    pub slots: BTreeMap<u64, Slot>,
    oldest: u64,
    segment: u64,
    pub file: Arc<File>,
    length: u64,
    headroom: Headroom,
    rotation_failed: Option<Instant>,
    /// Counts the records written since opening.
    pub written: u64,
}

fn segment_path(dir: &Path, segment: u64) -> PathBuf {
    dir.join(format!("{segment:012}"))
}

fn open_segment(dir: &Path, segment: u64) -> io::Result<Arc<File>> {
    File::options().read(true).write(true).open(segment_path(dir, segment)).map(Arc::new)
}

fn header(start: &Record) -> Vec<u8> {
    [&[FORMAT][..], &codec::frame(start)].concat()
}

/// It gets its name only once it is whole and durable. Also gives its length.
fn draft_segment(dir: &Path, start: &Record) -> io::Result<(File, u64)> {
    let file = File::options().read(true).write(true).create(true).truncate(true).open(dir.join(DRAFT))?;
    let header = header(start);
    file.write_all_at(&header, 0)?;
    file.sync_all()?;
    Ok((file, header.len() as u64))
}

impl Journal {
    /// Changes nothing if it finds damage that it can't put right.
    pub fn open(dir: &Path, owner: u64) -> Result<Self> {
        fs::create_dir_all(dir)?;
        let (mut segments, bounds) = (Vec::new(), Bounds::read(dir)?);
        for entry in fs::read_dir(dir)? {
            segments.extend(entry?.file_name().to_str().and_then(|name| name.parse::<u64>().ok()));
        }
        segments.sort_unstable();
        let (needed, synced) = bounds.map(|bounds| (bounds.needed, bounds.synced)).unwrap_or_default();
        if bounds.is_some() && segments.last() < Some(&synced.segment) {
            return Err(Error::damaged(&segment_path(dir, synced.segment), "it is missing"));
        }
        if let Some(pair) = segments.windows(2).find(|pair| pair[0] + 1 != pair[1]) {
            return Err(Error::damaged(&segment_path(dir, pair[0] + 1), "it is missing"));
        }
        if segments.is_empty() {
            draft_segment(dir, &Record::Start { owner, vote: None, purged: None })?;
            fs::rename(dir.join(DRAFT), segment_path(dir, 0))?;
            File::open(dir)?.sync_all()?;
            File::open(dir.join(".."))?.sync_all()?;
            segments.push(0);
        }
        let (first, last) = (segments[0], segments[segments.len() - 1]);
        let file = open_segment(dir, first)?;
        let mut journal = Self {
            dir: dir.to_owned(),
            owner,
            vote: None,
            purged: None,
            slots: BTreeMap::new(),
            oldest: first,
            segment: first,
            headroom: Headroom::of(&file, HEADROOM),
            rotation_failed: None,
            file,
            length: 0,
            written: 0,
        };
        let (mut from, mut corrections) = (Place { segment: first, offset: 0 }, Vec::new());
        loop {
            let (path, rest) = (segment_path(dir, from.segment), journal.replay(from, &mut corrections)?);
            let end = journal.end();
            let is_short = end.offset <= 1 || end.segment == synced.segment && end < synced;
            if !is_short && (rest == 0 || end.segment == last) {
                if end.segment < last {
                    from = Place { segment: end.segment + 1, offset: 0 };
                    continue;
                }
                if rest > 0 {
                    let path = path.display();
                    tracing::warn!("{path} ends in {rest} bytes of an interrupted write, which are dropped");
                }
                break;
            }
            let damage = Error::damaged(&path, format_args!("at byte {}", end.offset));
            let Some(bounds) = bounds.filter(|_| end < needed && needed <= synced) else { return Err(damage) };
            tracing::warn!("{damage} in a part that is no longer needed; nothing is lost");
            journal.slots.clear();
            journal.check_owner(bounds.owner)?;
            (journal.vote, journal.purged, from) = (bounds.vote, bounds.purged, needed);
        }
        for (place, byte) in corrections {
            let (path, at) = (segment_path(dir, place.segment), place.offset);
            tracing::warn!("{} is damaged by one flipped bit at byte {at}; it is put right", path.display());
            let file = open_segment(dir, place.segment)?;
            file.write_all_at(&[byte], at)?;
            file.sync_data()?;
        }
        journal.drop_tail()?;
        journal.file.sync_data()?;
        Ok(journal)
    }

    /// Drops what an interrupted write left. A cut costs the headroom, so none is made without need.
    fn drop_tail(&mut self) -> io::Result<()> {
        if self.file.metadata()?.len() != self.length {
            self.file.set_len(self.length)?;
        }
        self.headroom = Headroom::of(&self.file, HEADROOM);
        Ok(())
    }

    /// Takes in the sound records of one segment, and says how many bytes follow them.
    fn replay(&mut self, from: Place, corrections: &mut Vec<(Place, u8)>) -> Result<u64> {
        let path = segment_path(&self.dir, from.segment);
        (self.segment, self.file, self.length) = (from.segment, open_segment(&self.dir, from.segment)?, from.offset);
        let mut bytes = fs::read(&path).map_err(|error| Error::unreadable(&path, error))?;
        if (bytes.len() as u64) < from.offset {
            return Err(Error::damaged(&path, "it is cut short"));
        }
        let newer = || Error::NewerFormat(path.display().to_string());
        let decoded = segment::decode(&mut bytes, from.offset as usize).ok_or_else(newer)?;
        corrections.extend(decoded.corrected.iter().map(|at| (Place { offset: *at as u64, ..from }, bytes[*at])));
        for (record, frame) in decoded.records {
            if let Record::Start { owner, .. } = record {
                self.check_owner(owner)?;
            }
            self.length = frame.start as u64;
            self.note(&record, frame.len());
        }
        Ok(bytes.len() as u64 - self.length)
    }

    fn check_owner(&mut self, owner: u64) -> Result<()> {
        let (found, wanted) = (ordinal(owner), ordinal(self.owner));
        if found != wanted {
            return Err(Error::WrongOwner { found, wanted });
        }
        self.owner = owner;
        Ok(())
    }

    fn end(&self) -> Place {
        Place { segment: self.segment, offset: self.length }
    }

    /// They hold once all that has been written is synced.
    pub fn bounds(&self) -> Bounds {
        let needed = self.slots.values().next().map_or(self.end(), |slot| slot.place);
        Bounds { needed, synced: self.end(), owner: self.owner, vote: self.vote, purged: self.purged }
    }

    pub fn read(&self, slot: &Slot) -> Result<Entry> {
        let (mut frame, path) = (vec![0; slot.length], || segment_path(&self.dir, slot.place.segment));
        read_at(&slot.file, &mut frame, slot.place.offset).map_err(|error| Error::unreadable(&path(), error))?;
        match segment::record(&frame) {
            Some((Record::Entry(entry), _)) if entry.log_id == slot.id => Ok(entry),
            _ => Err(Error::damaged(&path(), format_args!("at byte {}", slot.place.offset))),
        }
    }

    /// Goes to the page cache, which outlasts the process. Blocks while the kernel has too many dirty pages.
    pub fn write(&mut self, record: &Record) -> io::Result<()> {
        let frame = codec::frame(record);
        self.file.write_all_at(&frame, self.length).inspect_err(|_| drop(self.drop_tail()))?;
        self.note(record, frame.len());
        self.written += 1;
        Ok(())
    }

    pub fn headroom(&self) -> u64 {
        self.headroom.left(self.length)
    }

    /// As far as there is room. Seldom blocks.
    pub fn renew_headroom(&mut self, reserve: &Reserve) {
        let _ = reserve.spend_on(|| self.headroom.renew(&self.file, self.length));
    }

    fn note(&mut self, record: &Record, length: usize) {
        let place = self.end();
        self.length += length as u64;
        match record {
            Record::Start { vote, purged, .. } => (self.vote, self.purged) = (*vote, *purged),
            Record::Entry(entry) => {
                let slot = Slot { id: entry.log_id, length, place, file: self.file.clone() };
                self.slots.insert(entry.log_id.index, slot);
            }
            Record::Vote(vote) => self.vote = Some(*vote),
            Record::TruncateFrom(index) => drop(self.slots.split_off(index)),
            Record::Purge(id) => {
                self.slots = self.slots.split_off(&id.index.saturating_add(1));
                self.purged = Some(*id);
            }
        }
    }
}
