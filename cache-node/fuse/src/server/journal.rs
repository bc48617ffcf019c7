//! The requests that this process has taken, for a kernel that can't send them again to its successor.
//!
//! The journal is a sparse memory file that the mount's holder keeps. After a header it has slots of one request each.
//! The first few are the buffers that the kernel writes requests into, so none is ever taken and not recorded. One that
//! is still unanswered when its thread moves on is copied to a later slot. Nothing is ever marked as done, because the
//! kernel knows which requests it still waits for.

use std::{collections::BTreeMap, fs::File, os::unix::fs::FileExt, sync::Arc};

use parking_lot::Mutex;
use rustix::fs::FallocateFlags;

use super::{
    MAX_REQUEST,
    request::{HEADER, Header},
};
use crate::{Error, Result, sys::Buffer};

/// The header's first byte. Its second is 1 if every unanswered request is in the journal.
const VERSION: u8 = 1;
/// Slots begin on a page, whatever its size.
const ALIGNMENT: u64 = 64 << 10;
const SLOT: u64 = (MAX_REQUEST as u64).next_multiple_of(ALIGNMENT);
pub const BUFFERS: u64 = 8;
/// A kill can't tear a write within a page.
const PAGE: usize = 4096;

pub struct Journal {
    file: Arc<File>,
    free: Mutex<Free>,
}

struct Free {
    slots: Vec<u64>,
    end: u64,
}

/// Keeps a request's slot. Drop it once the request is answered.
pub struct Entry {
    journal: Arc<Journal>,
    slot: u64,
    length: usize,
}

/// What earlier processes left unanswered, oldest first.
pub type Unanswered = Vec<(Entry, Vec<u8>)>;

fn offset(slot: u64) -> u64 {
    ALIGNMENT + slot * SLOT
}

impl Journal {
    /// `is_awaited` says whether the kernel still waits for the answer to an id. Blocks.
    pub fn open(file: Arc<File>, is_awaited: impl Fn(u64) -> bool) -> Result<(Arc<Self>, Unanswered)> {
        let mut version = [0];
        file.read_at(&mut version, 0)?;
        if version[0] > VERSION {
            return Err(Error::NewerJournal);
        }
        file.write_all_at(&[VERSION], 0)?;
        let end = file.metadata()?.len().saturating_sub(ALIGNMENT).div_ceil(SLOT).max(BUFFERS);
        file.set_len(offset(end))?;
        let journal = Arc::new(Self { file, free: Free { slots: Vec::new(), end }.into() });

        // The copies come first, so that a request that is in a buffer as well is not copied again.
        let mut found = BTreeMap::new();
        for slot in (BUFFERS..end).chain(0..BUFFERS) {
            let request = journal.read(slot, |id| !found.contains_key(&id) && is_awaited(id))?;
            match request {
                Some((id, request)) if slot >= BUFFERS => {
                    found.insert(id, (Entry { journal: journal.clone(), slot, length: request.len() }, request));
                    continue;
                }
                Some((id, request)) => drop(found.insert(id, (journal.keep(&request)?, request))),
                None if slot >= BUFFERS => journal.free.lock().slots.push(slot),
                None => {}
            }
            journal.clear(slot);
        }
        Ok((journal, found.into_values().collect()))
    }

    fn read(&self, slot: u64, wanted: impl Fn(u64) -> bool) -> Result<Option<(u64, Vec<u8>)>> {
        let mut request = vec![0; HEADER];
        self.file.read_exact_at(&mut request, offset(slot))?;
        let header = Header::decode(&request)?;
        if !((HEADER..=MAX_REQUEST).contains(&header.length) && header.is_awaited() && wanted(header.id)) {
            return Ok(None);
        }
        request.resize(header.length, 0);
        self.file.read_exact_at(&mut request, offset(slot))?;
        Ok(Some((header.id, request)))
    }

    /// False if a process that kept no journal may have left requests unanswered.
    pub fn is_complete(&self) -> bool {
        let mut complete = [0];
        self.file.read_exact_at(&mut complete, 1).is_ok() && complete == [1]
    }

    pub fn mark_complete(&self) -> Result<()> {
        Ok(self.file.write_all_at(&[1], 1)?)
    }

    /// For a thread to read requests into. `index` is below [`BUFFERS`].
    pub fn buffer(&self, index: u64) -> Result<Buffer> {
        Ok(Buffer::in_file(&self.file, offset(index), MAX_REQUEST)?)
    }

    /// Call it before the buffer that has the request is used again.
    pub fn keep(self: &Arc<Self>, request: &[u8]) -> Result<Entry> {
        let slot = {
            let mut free = self.free.lock();
            free.slots.pop().unwrap_or_else(|| {
                free.end += 1;
                free.end - 1
            })
        };
        let entry = Entry { journal: self.clone(), slot, length: request.len() };
        // The header goes last, so that half a copy is never taken for a request.
        let (first, rest) = request.split_at(request.len().min(PAGE));
        self.file.write_all_at(rest, offset(slot) + PAGE as u64)?;
        self.file.write_all_at(first, offset(slot))?;
        Ok(entry)
    }

    /// Only saves memory.
    fn clear(&self, slot: u64) {
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        if let Err(error) = rustix::fs::fallocate(&self.file, punch, offset(slot), SLOT) {
            tracing::debug!(%error, "can't free a slot of the journal");
        }
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        if self.length > PAGE {
            self.journal.clear(self.slot);
        }
        self.journal.free.lock().slots.push(self.slot);
    }
}

#[cfg(test)]
mod tests {
    use std::{mem::forget, os::unix::fs::MetadataExt};

    use super::*;

    const WRITE: u32 = 16;
    const INTERRUPT: u32 = 36;

    fn file() -> Arc<File> {
        larder_protocol::handover::new_journal().unwrap()
    }

    fn request(opcode: u32, id: u64, length: usize) -> Vec<u8> {
        let mut request = [&(length as u32).to_ne_bytes()[..], &opcode.to_ne_bytes(), &id.to_ne_bytes()].concat();
        request.extend((16..length).map(|at| (at as u64 % 251 + id) as u8));
        request
    }

    fn take(journal: &Journal, index: u64, request: &[u8]) {
        journal.buffer(index).unwrap()[..request.len()].copy_from_slice(request);
    }

    /// As a successor that is killed in its turn.
    fn inherit(file: &Arc<File>, is_awaited: impl Fn(u64) -> bool) -> Vec<Vec<u8>> {
        let (entries, requests): (Vec<_>, _) = Journal::open(file.clone(), is_awaited).unwrap().1.into_iter().unzip();
        forget(entries);
        requests
    }

    #[test]
    fn each_successor_finds_what_is_unanswered_once_and_in_order() {
        let file = file();
        let (journal, _) = Journal::open(file.clone(), |_| true).unwrap();
        let [copied, both, answered, taken] =
            [(2, MAX_REQUEST), (4, 50), (6, 60), (8, 5000)].map(|(id, length)| request(WRITE, id, length));
        forget([&both, &answered, &copied].map(|request| journal.keep(request).unwrap()));
        take(&journal, 0, &taken);
        take(&journal, 1, &request(INTERRUPT, 3, 48));
        take(&journal, 7, &both);
        for _ in 0..3 {
            assert!(inherit(&file, |id| id != 6) == [&copied[..], &both, &taken]);
        }
    }

    #[test]
    fn answered_requests_take_no_room() {
        let file = file();
        let (journal, _) = Journal::open(file.clone(), |_| true).unwrap();
        (1..100).for_each(|id| drop(journal.keep(&request(WRITE, 2 * id, 100_000)).unwrap()));
        let metadata = file.metadata().unwrap();
        assert!(metadata.len() <= offset(BUFFERS + 1) && metadata.blocks() * 512 <= ALIGNMENT);
    }

    /// An upgrade hands a live journal to the next version.
    #[test]
    fn format_1_opens_and_a_newer_one_is_refused() {
        let (file, [taken, copied]) = (file(), [2, 4].map(|id| request(WRITE, id, 100)));
        for (bytes, at) in [(&[1, 1][..], 0), (&taken, 0x12_0000), (&copied, 0x9a_0000)] {
            file.write_all_at(bytes, at).unwrap();
        }
        assert_eq!(inherit(&file, |_| true), [taken, copied]);
        assert!(Journal::open(file.clone(), |_| false).unwrap().0.is_complete());
        file.write_all_at(&[2], 0).unwrap();
        assert!(Journal::open(file, |_| true).is_err_and(|error| error.to_string().contains("newer version")));
    }
}
