//! Starting and deleting segments, and writing them again after someone else has deleted them.

use std::{
    fs::{self, File},
    io::{self, BufWriter, ErrorKind, Write},
    sync::Arc,
    time::{Duration, Instant},
};

use larder_protocol::disk::{Headroom, is_at, is_full};

use super::{DRAFT, HEADROOM, Journal, Record, draft_segment, header, segment_path};
use crate::storage::{Reserve, Result, codec};

const SEGMENT_BYTES: u64 = 4 << 20;
/// While room is short, so that what is no longer needed is soon freed.
const SHORT_SEGMENT_BYTES: u64 = 256 << 10;
/// After a segment could not be started.
const ROTATION_PAUSE: Duration = Duration::from_secs(1);

impl Journal {
    pub fn is_due_to_rotate(&self, reserve: &Reserve) -> bool {
        let soon = self.length >= SHORT_SEGMENT_BYTES || self.oldest < self.first_needed();
        (self.length >= SEGMENT_BYTES || soon && reserve.is_low())
            && self.rotation_failed.is_none_or(|failed| failed.elapsed() > ROTATION_PAUSE)
    }

    fn first_needed(&self) -> u64 {
        self.slots.values().next().map_or(self.segment, |slot| slot.place.segment)
    }

    /// What has purged their entries must have been synced.
    fn delete_unneeded(&mut self) -> io::Result<()> {
        while self.oldest < self.first_needed() {
            unless_deleted(fs::remove_file(segment_path(&self.dir, self.oldest)))?;
            // Replay relies on older segments going first.
            unless_deleted(File::open(&self.dir).and_then(|dir| dir.sync_all()))?;
            self.oldest += 1;
        }
        Ok(())
    }

    fn start(&self) -> Record {
        Record::Start { owner: self.owner, vote: self.vote, purged: self.purged }
    }

    /// Starts a segment, and deletes those that hold no entry any more. If the disk is full, or the folder has been
    /// deleted, the last one just grows. Blocks.
    pub fn rotate(&mut self, reserve: &Reserve) -> io::Result<()> {
        self.file.sync_data()?;
        // First too, as that may make the room for the next.
        self.delete_unneeded()?;
        let begin = || {
            if !self.is_in_place() {
                return Err(ErrorKind::NotFound.into());
            }
            // The reserve has no inodes to give, so it must not be used up for want of one.
            File::create(self.dir.join(DRAFT))?;
            let (file, length) = reserve.spend_on(|| draft_segment(&self.dir, &self.start()))?;
            let mut headroom = Headroom::of(&file, HEADROOM);
            // The old headroom is given up only if the reserve, or the old segment's room, can make up for it.
            if reserve.left() < HEADROOM && !self.slots.is_empty() {
                headroom.renew(&file, length)?;
            }
            fs::rename(self.dir.join(DRAFT), segment_path(&self.dir, self.segment + 1))?;
            io::Result::Ok((Arc::new(file), length, headroom))
        };
        let (file, length, headroom) = match begin() {
            Err(error) if is_full(&error) || error.kind() == ErrorKind::NotFound => {
                let _ = fs::remove_file(self.dir.join(DRAFT));
                self.rotation_failed = Some(Instant::now());
                return Ok(());
            }
            begun => begun?,
        };
        unless_deleted(File::open(&self.dir).and_then(|dir| dir.sync_all()))?;
        self.file.set_len(self.length)?;
        (self.file, self.length, self.headroom) = (file, length, headroom);
        self.segment += 1;
        self.delete_unneeded()?;
        self.renew_headroom(reserve);
        Ok(())
    }

    /// False if a segment has been deleted. Blocks.
    pub fn is_in_place(&self) -> bool {
        is_at(&self.file, &segment_path(&self.dir, self.segment))
            && (self.oldest..self.segment).all(|segment| segment_path(&self.dir, segment).try_exists().unwrap_or(true))
    }

    /// Writes all that it holds to a new folder, which takes the place of its own whole or not at all. Blocks.
    pub fn put_back(&mut self) -> Result<()> {
        let new = self.dir.with_extension("new");
        unless_deleted(fs::remove_dir_all(&new))?;
        fs::create_dir(&new)?;
        let mut out = BufWriter::new(File::create(segment_path(&new, self.segment + 1))?);
        out.write_all(&header(&self.start()))?;
        for slot in self.slots.values() {
            out.write_all(&codec::frame(&Record::Entry(self.read(slot)?)))?;
        }
        out.into_inner().map_err(io::Error::from)?.sync_all()?;
        File::open(&new)?.sync_all()?;
        unless_deleted(fs::remove_dir_all(&self.dir))?;
        fs::rename(new, &self.dir)?;
        File::open(self.dir.join(".."))?.sync_all()?;
        *self = Self { written: self.written, ..Self::open(&self.dir, self.owner)? };
        Ok(())
    }
}

fn unless_deleted(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}
