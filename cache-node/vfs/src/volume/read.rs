//! Reading an open file: its draft while there is one, else the version that it shows.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use larder_data::{Draft, Error as DataError, Pieces, Placement, Reader, interrupt::interruptible};
use larder_protocol::pb::Inode;
use parking_lot::Mutex;
use tokio::time::timeout;

use super::Volume;
use crate::{
    Result,
    files::{File, View},
};

/// After this the first read takes over the waiting.
const FIRST_FETCH: Duration = Duration::from_secs(5);

/// One descriptor's reads.
pub struct Reads {
    /// As it was at the open.
    pub placement: Placement,
    reader: Mutex<Option<Arc<Reader>>>,
}

enum Readable {
    Draft(Arc<Draft>),
    Version(Arc<Reader>),
}

impl Reads {
    pub fn new(placement: Placement) -> Self {
        Self { placement, reader: None.into() }
    }

    /// The reads are page faults.
    pub fn note_mapped(&self) {
        self.reader.lock().iter().for_each(|reader| reader.note_mapped());
    }

    /// Stops the read-ahead, and lets the version be evicted.
    pub fn end(&self) {
        self.reader.lock().take();
    }
}

impl Volume {
    fn readable(self: &Arc<Self>, file: &File, reads: &Reads) -> Readable {
        let inode = match &*file.view() {
            View { draft: Some(draft), .. } => return Readable::Draft(draft.clone()),
            view => view.inode.clone(),
        };
        let mut reader = reads.reader.lock();
        reader.take_if(|reader| Some(reader.content_id()) != inode.content.as_ref().and_then(|content| content.id));
        let new = || Arc::new(self.data.reader(self.file_ref(&inode, reads.placement.clone())));
        Readable::Version(reader.get_or_insert_with(new).clone())
    }

    /// Reads at once if the bytes are on this node. Blocks on the disk.
    pub fn try_read(self: &Arc<Self>, file: &File, reads: &Reads, offset: u64, length: u32) -> Option<Bytes> {
        let Readable::Version(reader) = self.readable(file, reads) else { return None };
        reader.try_read(offset, length)
    }

    /// Reads at once if the bytes have just been downloaded. Does not block.
    pub fn read_held(self: &Arc<Self>, file: &File, reads: &Reads, offset: u64, length: u32) -> Option<Pieces> {
        let Readable::Version(reader) = self.readable(file, reads) else { return None };
        reader.read_held(offset, length)
    }

    pub async fn read(self: &Arc<Self>, file: &File, reads: &Reads, offset: u64, length: u32) -> Result<Pieces> {
        loop {
            let reader = match self.readable(file, reads) {
                Readable::Draft(draft) => return Ok(vec![draft.read(offset, length).await?]),
                Readable::Version(reader) => reader,
            };
            let error = match reader.read_pieces(offset, length).await {
                Err(error @ DataError::Stale(_)) => error,
                result => return Ok(result?),
            };
            // A descriptor that follows the file goes on with the version that replaced this one.
            self.files.observe(&self.inode(file.ino).await?.value);
            let view = file.view();
            if view.draft.is_none() && view.content_id() == reader.content_id() {
                return Err(error.into());
            }
        }
    }

    /// Makes the first request for an uncached object at the open, because after that the program may know its size.
    /// Says whether the source has another version by now.
    pub async fn is_outdated(self: &Arc<Self>, file: &File, reads: &Reads) -> bool {
        let id = file.view().content_id();
        if self.outage.waiting() > 0 || self.data.residency(id).cached_bytes > 0 {
            return false;
        }
        let Readable::Version(reader) = self.readable(file, reads) else { return false };
        matches!(timeout(FIRST_FETCH, interruptible(reader.fetch_start())).await, Ok(Err(DataError::Stale(_))))
    }

    /// For a file that may have lost its name before this open was counted, so that nothing was kept for it. Keeps what
    /// there is, and says whether that is all of it.
    pub async fn outlives_name(&self, file: &File, inode: &Inode) -> Result<bool> {
        self.removals.ended(inode.ino).await?;
        if inode.nlink > 0 && self.inode(inode.ino).await?.value.nlink > 0 {
            return Ok(true);
        }
        self.orphan(file);
        Ok(!self.in_use(inode.ino) || self.pins.all().contains(&inode.ino))
    }
}
