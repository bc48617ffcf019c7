//! Dirty data: the [`Editor`] that changes a file, and the versions that it makes until the source has them.

mod change;
mod lost;
mod seal;
mod start;
mod unchanged;
mod versions;

use std::{
    fs::File,
    io,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;

pub use self::{lost::*, start::*, versions::*};
use crate::budget::Reservation;
use crate::cache::Claim;
use crate::disk::{Disk, Miss, Queue};
use crate::format::{BLOCK, Block, Op, charge, covering};
use crate::index::{Entry, Writing};
use crate::{Error, Result, Store};

/// Why a change was not made.
#[derive(Debug)]
pub enum Stop {
    /// It needs this many more bytes than are free, which `with_eviction` makes.
    NeedsRoom(u64),
    Short(Shortage),
    /// `fill` this block, and try again.
    Absent(u64),
    /// `Store::repair` this block, and try again.
    Damaged(u64),
    Failed(Error),
}

/// Why a writer got no room.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Shortage {
    /// Uploads will free some.
    Uploading,
    /// Files that are open hold some.
    InUse,
    Full,
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

/// The one open edit of an entry. Dropping it ends the edit, unless that would lose writes.
pub struct Editor {
    store: Arc<Store>,
    entry: Arc<Entry>,
    /// Reserved for the next changes.
    room: Mutex<Reservation>,
    ended: AtomicBool,
}

impl Editor {
    fn new(store: Arc<Store>, entry: Arc<Entry>) -> Self {
        let room = Mutex::new(store.disks[entry.disk].budget.reservation());
        Self { store, entry, room, ended: false.into() }
    }

    fn disk(&self) -> &Disk {
        &self.store.disks[self.entry.disk]
    }

    pub fn queue(&self) -> Arc<Queue> {
        self.disk().queue.clone()
    }

    pub fn size(&self) -> u64 {
        self.entry.state.peek().layout.size
    }

    pub fn missing(&self) -> u64 {
        self.entry.state.peek().layout.missing()
    }

    pub fn is_changed(&self) -> bool {
        !self.ended.load(Relaxed) && self.entry.state.peek().history.as_ref().is_some_and(|h| h.is_unpublished())
    }

    /// The first run of blocks within `bytes` that has to come from the base, as a range of bytes.
    pub fn first_gap(&self, bytes: Range<u64>) -> Option<Range<u64>> {
        let layout = &self.entry.state.peek().layout;
        let mut blocks = covering(bytes.clone());
        let first = blocks.find(|index| layout.lacks(*index))?;
        let end = blocks.find(|index| !layout.lacks(*index)).map_or(bytes.end, |index| index * BLOCK);
        Some(bytes.start.max(first * BLOCK)..end)
    }

    pub fn inherited(&self) -> u64 {
        self.entry.state.peek().layout.inherited()
    }

    /// Short only at the end of the file.
    pub fn read(&self, bytes: Range<u64>) -> Result<Bytes, Miss> {
        let state = self.entry.state.read();
        let (disk, end) = (self.disk(), bytes.end.min(state.layout.size));
        if bytes.start >= end {
            return Ok(Bytes::new());
        }
        state.live().read(disk, self.entry.slot, bytes.start..end).inspect_err(|miss| {
            if let Miss::Damaged(_, error) = miss {
                self.store.failed(&self.entry, error);
            }
        })
    }

    /// Makes a change, evicting for it if need be. Never stops with `Stop::NeedsRoom`.
    pub fn with_eviction(&self, change: impl Fn(&Self) -> Result<(), Stop>) -> Result<(), Stop> {
        loop {
            match change(self) {
                Err(Stop::NeedsRoom(bytes)) => {
                    let room = self.store.make_room_to_write(self.entry.disk, bytes).map_err(Stop::Short)?;
                    self.room.lock().absorb(room);
                }
                Err(Stop::Failed(error @ Error::DiskFull { .. })) => self.store.yield_space(self.entry.disk, error)?,
                done => return done,
            }
        }
    }

    /// Makes sure that writes to `bytes` will find room while this edit lasts.
    pub fn reserve(&self, bytes: Range<u64>) -> Result<(), Stop> {
        let (state, blocks) = (self.lock()?, covering(bytes.clone()));
        let present = state.layout.from(blocks.start).take_while(|(index, _)| *index < blocks.end);
        let taken: u64 = present.map(|(_, block)| block.charge()).sum();
        self.reserve_bytes(charge(bytes.end - blocks.start * BLOCK).saturating_sub(taken))
    }

    pub fn reserve_bytes(&self, bytes: u64) -> Result<(), Stop> {
        let mut room = self.room.lock();
        if room.ensure(bytes) { Ok(()) } else { Err(Stop::NeedsRoom(bytes - room.bytes())) }
    }

    fn commit(&self, state: &mut Writing, ops: Vec<Op>) -> Result<()> {
        let mut room = self.room.lock();
        self.store.record(&self.entry, &ops).map_err(|error| self.failure(error))?;
        self.store.apply(&self.entry, state, ops, Some(&mut room));
        Ok(())
    }

    fn lock(&self) -> Result<Writing<'_>> {
        let state = self.entry.state.write();
        if self.ended.load(Relaxed) { Err(Error::Discarded) } else { Ok(state) }
    }

    pub fn file(&self) -> io::Result<Arc<File>> {
        self.disk().file(self.entry.slot)
    }

    fn check(&self, index: u64, block: Block, bytes: &[u8]) -> io::Result<Option<Block>> {
        self.disk().checksums.check(self.entry.slot, index, block, bytes)
    }

    fn with_file<T>(&self, work: impl FnOnce(&File) -> io::Result<T>) -> Result<T> {
        self.file().and_then(|file| work(&file)).map_err(|error| self.failure(error))
    }

    fn failure(&self, error: io::Error) -> Error {
        self.store.write_failed(&self.entry, error)
    }

    /// Leaves things as the death of the process would.
    pub fn kill(&self) {
        self.ended.store(true, Relaxed);
    }

    /// Ends the edit, and gives up what was not published.
    pub fn discard(&self) {
        let Ok(mut state) = self.lock() else { return };
        self.store.end_edit(&self.entry, &mut state);
        self.ended.store(true, Relaxed);
        self.room.lock().split(u64::MAX);
    }
}

/// An editor may be dropped anywhere, so this waits for no disk.
impl Drop for Editor {
    fn drop(&mut self) {
        if self.ended.load(Relaxed) {
            return;
        }
        let (store, entry) = (&self.store, &self.entry);
        match entry.state.try_write_deferring() {
            Some(mut state) => store.release(entry, &mut state),
            None => drop(store.index.lock().pending(entry.disk).dropped.insert(entry.slot, entry.clone())),
        }
    }
}

impl Store {
    fn make_room_to_write(&self, disk: usize, bytes: u64) -> Result<Reservation, Shortage> {
        let (clean, uploading) = {
            let index = self.index.lock();
            (index.clean_room(disk), index.disks()[disk].uploading)
        };
        // Old versions count as dirty until they are forgotten. Nothing is evicted for a write that can't fit anyway.
        let possible = bytes <= clean || {
            self.forget_expired(disk, Duration::ZERO);
            bytes <= self.index.lock().clean_room(disk)
        };
        match possible.then(|| self.make_room(disk, bytes, &Claim::WRITER)).flatten() {
            Some(room) => Ok(room),
            None if uploading > 0 && bytes <= clean + uploading => Err(Shortage::Uploading),
            None if possible => Err(Shortage::InUse),
            None => Err(Shortage::Full),
        }
    }

    /// Evicts something for a writer that found the file system out of bytes or inodes, although the tier is not full.
    /// With nothing to evict, the writer waits if uploads will change that, and otherwise gets its `failure`.
    fn yield_space(&self, disk: usize, failure: Error) -> Result<(), Stop> {
        // First, because an upload that ends after the look for a victim leaves one.
        let uploading = self.index.lock().disks()[disk].uploading > 0;
        let mut eviction = self.begin_eviction(disk);
        let freed = self.free_some(&mut eviction, 64 * BLOCK, &Claim::WRITER);
        match self.empty_trash(disk) || freed {
            true => Ok(()),
            false if uploading => Err(Stop::Short(Shortage::Uploading)),
            false => Err(failure.into()),
        }
    }

    fn write_failed(&self, entry: &Entry, error: io::Error) -> Error {
        if matches!(error.raw_os_error(), Some(libc::EFBIG | libc::EINVAL)) {
            return Error::TooLarge;
        }
        self.failed(entry, &error);
        let dir = self.disks[entry.disk].dir.clone();
        match error.raw_os_error() {
            Some(libc::ENOSPC | libc::EDQUOT) => Error::DiskFull { dir, source: error.into() },
            _ if error.kind() == io::ErrorKind::NotFound => Error::Deleted(dir),
            _ => Error::DiskFailed { dir, source: error.into() },
        }
    }
}
