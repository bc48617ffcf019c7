//! What a successor must know to serve a mount's open descriptors.
//!
//! The journal is a memory file that the mount's holder keeps beside the FUSE descriptor, so it lasts exactly as long
//! as the mount. It is an array of slots, each changed by one `pwrite` within a page, which a crash can't tear.

use std::{fs::File, io, os::unix::fs::FileExt};

use larder_protocol::{
    Ino,
    pb::{ContentId, Lock},
};
use larder_vfs::{files::Access, locks::LockJournal};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::{Error, Result, kernel::NodeId};

const VERSION: u32 = 1;
const SLOT: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Slot(pub(super) u32);

/// Variants and fields are only ever added at the end: the zeros that pad a slot read as their absence.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Record {
    Free,
    Header { version: u32, client: u64 },
    Handle(HandleRecord),
    Lock { ino: Ino, handle: u64, owner: u64, pid: u32, start: u64, end: u64, exclusive: bool },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HandleRecord {
    /// The request that opened it.
    pub request: u64,
    pub node: NodeId,
    pub access: Access,
    /// The last published version that it has seen, and its size. That is all that is left of a file without a name.
    pub version: (ContentId, u64),
    /// The file is being written on this node, so it may have moved on.
    pub follows: bool,
    pub backing: Option<u32>,
    /// The last append's request and offset, so that a repeat lands on the same bytes.
    pub append: Option<(u64, u64)>,
    /// Its locks ended with a lease.
    pub fenced: bool,
    pub writing: Writing,
}

impl HandleRecord {
    /// The request's number keeps a reused slot from answering to an old id.
    pub fn id(&self, slot: Slot) -> u64 {
        self.request << 32 | u64::from(slot.0)
    }
}

/// What decides whether a descriptor's `close` finishes its file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Writing {
    /// The thread that opened it, and the last process id that had been given out by then.
    pub opener: u32,
    pub last_id: u32,
    pub mappable: bool,
    /// It can spoil what the file had: it does not just add to that.
    pub rewrites: bool,
    /// It `rewrites`, and a writer was killed since the last write.
    pub killed: bool,
    /// The start and end of what failed writes have left out.
    pub missing: Option<(u64, u64)>,
    /// It has changed nothing since it was opened, or since it last finished the file.
    pub idle: bool,
}

pub(super) type Records = Vec<(Slot, Record)>;

pub struct HandleJournal {
    file: File,
    client: u64,
    free: Mutex<Free>,
}

struct Free {
    slots: Vec<Slot>,
    end: u32,
}

impl HandleJournal {
    /// Also returns what it holds, or None if no process has served this mount before.
    pub(super) fn open(file: File) -> Result<(Self, Option<Records>)> {
        let mut bytes = vec![0; file.metadata()?.len() as usize];
        file.read_exact_at(&mut bytes, 0)?;
        let mut slots = (0..).map(Slot).zip(bytes.chunks(SLOT).map(postcard::from_bytes::<Record>));
        let free = Free { slots: Vec::new(), end: bytes.len().div_ceil(SLOT).max(1) as u32 };
        let mut journal = Self { file, client: rand::random(), free: free.into() };
        match slots.next() {
            None => {
                journal.put(Slot(0), &Record::Header { version: VERSION, client: journal.client })?;
                return Ok((journal, None));
            }
            Some((_, Ok(Record::Header { version: VERSION, client }))) => journal.client = client,
            Some(_) => return Err(Error::NewerJournal),
        }
        let mut records = Vec::new();
        for (slot, record) in slots {
            match record {
                Ok(Record::Free) => journal.free.get_mut().slots.push(slot),
                Ok(record) => records.push((slot, record)),
                Err(error) => tracing::warn!(%error, "skipping a record that this version does not know"),
            }
        }
        Ok((journal, Some(records)))
    }

    /// Tells this mount's requests from all others at the master.
    pub fn client(&self) -> u64 {
        self.client
    }

    pub fn add(&self, record: &Record) -> io::Result<Slot> {
        let slot = {
            let mut free = self.free.lock();
            free.slots.pop().unwrap_or_else(|| {
                free.end += 1;
                Slot(free.end - 1)
            })
        };
        self.put(slot, record).map(|()| slot)
    }

    pub fn put(&self, slot: Slot, record: &Record) -> io::Result<()> {
        let mut bytes = [0; SLOT];
        postcard::to_slice(record, &mut bytes)
            .map_err(|it| io::Error::other(format!("can't record a handle: {it}")))?;
        self.file.write_all_at(&bytes, u64::from(slot.0) * SLOT as u64)
    }

    pub fn remove(&self, slot: Slot) -> io::Result<()> {
        self.put(slot, &Record::Free)?;
        self.free.lock().slots.push(slot);
        Ok(())
    }
}

impl LockJournal for HandleJournal {
    fn add_lock(
        &self,
        ino: Ino,
        handle: u64,
        &Lock { owner, pid, start, end, exclusive, .. }: &Lock,
    ) -> io::Result<u32> {
        Ok(self.add(&Record::Lock { ino, handle, owner, pid, start, end, exclusive })?.0)
    }

    fn remove_lock(&self, slot: u32) -> io::Result<()> {
        self.remove(Slot(slot))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_successor_finds_the_largest_record_and_reuses_free_slots() {
        let file = tempfile::tempfile().unwrap();
        let (first, inherited) = HandleJournal::open(file.try_clone().unwrap()).unwrap();
        assert!(inherited.is_none());
        let record = Record::Handle(HandleRecord {
            request: u64::MAX,
            node: u64::MAX,
            access: Access::Untracked,
            version: (ContentId { high: u64::MAX, low: u64::MAX }, u64::MAX),
            follows: true,
            backing: Some(u32::MAX),
            append: Some((u64::MAX, u64::MAX)),
            fenced: true,
            writing: Writing {
                opener: u32::MAX,
                last_id: u32::MAX,
                missing: Some((u64::MAX, u64::MAX)),
                ..<_>::default()
            },
        });
        let (freed, kept) = (first.add(&record).unwrap(), first.add(&record).unwrap());
        first.remove(freed).unwrap();

        let (second, inherited) = HandleJournal::open(file).unwrap();
        assert_eq!((second.client(), inherited), (first.client(), Some(vec![(kept, record.clone())])));
        assert_eq!((second.add(&record).unwrap(), second.add(&record).unwrap()), (freed, Slot(3)));
    }

    #[test]
    fn a_newer_journal_is_refused() {
        let file = tempfile::tempfile().unwrap();
        let (journal, _) = HandleJournal::open(file.try_clone().unwrap()).unwrap();
        journal.put(Slot(0), &Record::Header { version: VERSION + 1, client: 1 }).unwrap();
        assert!(HandleJournal::open(file).is_err_and(|error| error.to_string().contains("newer version")));
    }

    /// An upgrade hands a live journal to the next version.
    #[test]
    fn a_journal_of_format_1_opens() {
        let file = tempfile::tempfile().unwrap();
        let handle = [2, 3, 4, 0, 5, 6, 7, 1, 1, 8, 1, 9, 10, 1];
        for (slot, bytes) in (0..).zip([&[1, 1, 2][..], &handle, &[3, 1, 2, 3, 4, 5, 6, 1]]) {
            file.write_all_at(bytes, slot * 128).unwrap();
        }
        let (journal, records) = HandleJournal::open(file).unwrap();
        let handle = HandleRecord {
            request: 3,
            node: 4,
            access: Access::Read,
            version: (ContentId { high: 5, low: 6 }, 7),
            follows: true,
            backing: Some(8),
            append: Some((9, 10)),
            fenced: true,
            writing: Writing::default(),
        };
        let lock = Record::Lock { ino: 1, handle: 2, owner: 3, pid: 4, start: 5, end: 6, exclusive: true };
        assert_eq!((journal.client(), records), (2, Some(vec![(Slot(1), Record::Handle(handle)), (Slot(2), lock)])));
    }
}
