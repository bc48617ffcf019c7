//! Reads on a mount whose kernel opens files by itself (`skipOpen`), so that requests name a node and no descriptor.
//!
//! On such a volume the master gives each version of an object its own inode. A node thus means the same bytes for
//! as long as the kernel has it, and its pages are always good.

use std::{collections::HashMap, sync::Arc, time::Duration};

use bytes::Bytes;
use larder_data::{Pieces, Reader};
use larder_protocol::Ino;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Mount;
use crate::{Error, Result, kernel::NodeId};

const READERS: usize = 256;
/// Nothing tells us of a `close`, and a reader keeps its file from being evicted.
const IDLE: Duration = Duration::from_secs(10);

struct Reading {
    reader: Arc<Reader>,
    size: u64,
    used: Instant,
}

/// The files that are being read, for the sake of reading ahead.
#[derive(Default)]
pub struct Unopened(Mutex<HashMap<Ino, Reading>>);

impl Unopened {
    fn find(&self, ino: Ino, end: u64) -> Option<Arc<Reader>> {
        let mut readings = self.0.lock();
        let reading = readings.get_mut(&ino)?;
        reading.used = Instant::now();
        if end < reading.size { Some(reading.reader.clone()) } else { readings.remove(&ino).map(|last| last.reader) }
    }

    fn keep(&self, ino: Ino, reading: Reading) {
        let mut readings = self.0.lock();
        let oldest = || readings.iter().min_by_key(|(_, reading)| reading.used).map(|(ino, _)| *ino);
        if let Some(oldest) = (readings.len() >= READERS).then(oldest).flatten() {
            readings.remove(&oldest);
        }
        readings.insert(ino, reading);
    }

    pub fn sweep(&self) {
        self.0.lock().retain(|_, reading| reading.used.elapsed() < IDLE);
    }
}

impl Mount {
    /// As `try_read`.
    pub fn try_read_unopened(&self, node: NodeId, offset: u64, length: u32) -> Option<Bytes> {
        self.unopened.as_ref()?.find(self.ino(node), 0)?.try_read(offset, length)
    }

    pub async fn read_unopened(&self, node: NodeId, offset: u64, length: u32) -> Result<Pieces> {
        let unopened = self.unopened.as_ref().filter(|_| self.volume.spec().skip_open).ok_or(Error::LostSkipOpen)?;
        let (ino, end) = (self.ino(node), offset.saturating_add(length.into()));
        if let Some(reader) = unopened.find(ino, end) {
            return Ok(reader.read_pieces(offset, length).await?);
        }
        let inode = self.volume.inode(ino).await?.value;
        let file = self.volume.file_ref(&inode, self.volume.policy.placement(&inode).await);
        let reader = Arc::new(self.volume.data.reader(file));
        if end < inode.size() {
            unopened.keep(ino, Reading { reader: reader.clone(), size: inode.size(), used: Instant::now() });
        }
        self.volume.counters.opens.add(1);
        self.volume.dir_prefetch.opened(&inode, || !self.volume.data.residency(reader.content_id()).complete);
        Ok(reader.read_pieces(offset, length).await?)
    }
}
