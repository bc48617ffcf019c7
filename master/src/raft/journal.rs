//! The log on disk: numbered segment files that are only ever appended to.
//!
//! Votes, truncations and purges are records too, so a crash leaves some prefix of what was asked for.

use std::{
    collections::BTreeMap,
    fs::{self, File},
    io::{self, BufReader, Read},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use larder_protocol::{Error, Result, net::MAX_MESSAGE};
use serde::{Deserialize, Serialize};

use super::{Entry, LogId, Vote, ordinal};
use crate::storage::{
    codec::{self, FRAME_HEADER},
    waiting,
};

const FORMAT: u8 = 1;
const SEGMENT_BYTES: u64 = 4 << 20;

#[derive(Serialize, Deserialize)]
pub enum Record {
    /// Opens each segment with all that earlier ones said, apart from their entries.
    Start {
        owner: u64,
        vote: Option<Vote>,
        purged: Option<LogId>,
    },
    Entry(Entry),
    Vote(Vote),
    TruncateFrom(u64),
    Purge(LogId),
}

/// Where an entry is.
#[derive(Clone)]
pub struct Slot {
    pub id: LogId,
    pub length: usize,
    segment: u64,
    file: Arc<File>,
    offset: u64,
}

impl Slot {
    pub fn read(&self) -> Result<Entry> {
        let mut body = vec![0; self.length];
        waiting::read_at(&self.file, &mut body, self.offset)?;
        match codec::decode(&body)? {
            Record::Entry(entry) => Ok(entry),
            _ => Err(Error::io(format!("log entry {} is not where it was written", self.id))),
        }
    }
}

pub struct Journal {
    dir: PathBuf,
    pub owner: u64,
    pub vote: Option<Vote>,
    pub purged: Option<LogId>,
    pub slots: BTreeMap<u64, Slot>,
    oldest: u64,
    segment: u64,
    pub file: Arc<File>,
    length: u64,
    /// Counts the records written since opening.
    pub written: u64,
}

fn segment_path(dir: &Path, segment: u64) -> PathBuf {
    dir.join(format!("{segment:012}"))
}

/// Has its name only once it is whole and durable.
fn create_segment(dir: &Path, segment: u64, start: &Record) -> io::Result<(Arc<File>, u64)> {
    let draft = dir.join("next");
    let file = File::options().read(true).write(true).create(true).truncate(true).open(&draft)?;
    let header = [&[FORMAT][..], &codec::frame(start)].concat();
    file.write_all_at(&header, 0)?;
    file.sync_all()?;
    fs::rename(draft, segment_path(dir, segment))?;
    File::open(dir)?.sync_all()?;
    Ok((Arc::new(file), header.len() as u64))
}

impl Journal {
    pub fn open(dir: &Path, owner: u64) -> Result<Self> {
        fs::create_dir_all(dir)?;
        let mut segments = Vec::new();
        for entry in fs::read_dir(dir)? {
            segments.extend(entry?.file_name().to_str().and_then(|name| name.parse::<u64>().ok()));
        }
        if segments.is_empty() {
            create_segment(dir, 0, &Record::Start { owner, vote: None, purged: None })?;
            File::open(dir.join(".."))?.sync_all()?;
            segments.push(0);
        }
        segments.sort_unstable();
        let open = |segment| File::options().read(true).write(true).open(segment_path(dir, segment)).map(Arc::new);
        let mut journal = Self {
            dir: dir.to_owned(),
            owner,
            vote: None,
            purged: None,
            slots: BTreeMap::new(),
            oldest: segments[0],
            segment: segments[0],
            file: open(segments[0])?,
            length: 0,
            written: 0,
        };
        for &segment in &segments {
            (journal.segment, journal.file) = (segment, open(segment)?);
            journal.replay()?;
            if Some(&segment) != segments.last() && journal.length != journal.file.metadata()?.len() {
                let path = segment_path(dir, segment);
                return Err(Error::io(format!(
                    "{} is damaged; empty the folder to rejoin the other masters, or restore a backup",
                    path.display()
                )));
            }
        }
        // What follows the last sound record was never acknowledged as durable.
        journal.file.set_len(journal.length)?;
        journal.file.sync_data()?;
        Ok(journal)
    }

    fn replay(&mut self) -> Result<()> {
        let file = self.file.clone();
        let mut input = BufReader::with_capacity(256 << 10, &*file);
        let mut format = [0];
        input.read_exact(&mut format)?;
        if format != [FORMAT] {
            return Err(Error::invalid("a newer version of Larder wrote it; run that version"));
        }
        self.length = 1;
        while let Some(body) = codec::unframe(&mut input, MAX_MESSAGE)? {
            let record = codec::decode(&body)?;
            if let Record::Start { owner, .. } = record {
                let (found, wanted) = (ordinal(owner), ordinal(self.owner));
                if found != wanted {
                    return Err(Error::invalid(format!("it belongs to master {found}, not {wanted}")));
                }
                self.owner = owner;
            }
            self.note(&record, body.len());
        }
        Ok(())
    }

    /// Goes to the page cache, which outlasts the process. Blocks while the kernel has too many dirty pages.
    pub fn write(&mut self, record: &Record) -> io::Result<()> {
        let frame = codec::frame(record);
        self.file.write_all_at(&frame, self.length)?;
        self.note(record, frame.len() - FRAME_HEADER);
        self.written += 1;
        Ok(())
    }

    fn note(&mut self, record: &Record, length: usize) {
        let offset = self.length + FRAME_HEADER as u64;
        self.length = offset + length as u64;
        match record {
            Record::Start { vote, purged, .. } => (self.vote, self.purged) = (*vote, *purged),
            Record::Entry(entry) => {
                let slot = Slot { id: entry.log_id, length, segment: self.segment, file: self.file.clone(), offset };
                self.slots.insert(entry.log_id.index, slot);
            }
            Record::Vote(vote) => self.vote = Some(*vote),
            Record::TruncateFrom(index) => drop(self.slots.split_off(index)),
            Record::Purge(id) => {
                self.slots = self.slots.split_off(&(id.index + 1));
                self.purged = Some(*id);
            }
        }
    }

    pub fn is_full(&self) -> bool {
        self.length >= SEGMENT_BYTES
    }

    /// Starts a segment, and deletes those that hold no entry any more. Blocks.
    pub fn rotate(&mut self) -> io::Result<()> {
        self.file.sync_data()?;
        let start = Record::Start { owner: self.owner, vote: self.vote, purged: self.purged };
        (self.file, self.length) = create_segment(&self.dir, self.segment + 1, &start)?;
        self.segment += 1;
        let needed = self.slots.values().next().map_or(self.segment, |slot| slot.segment);
        while self.oldest < needed {
            fs::remove_file(segment_path(&self.dir, self.oldest))?;
            // Replay relies on older segments going first.
            File::open(&self.dir)?.sync_all()?;
            self.oldest += 1;
        }
        Ok(())
    }
}
