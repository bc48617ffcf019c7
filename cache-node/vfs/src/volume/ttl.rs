//! Tells the master which files have been cached, which starts their TTL.

use larder_protocol::pb;
use parking_lot::Mutex;

use crate::{master::Master, rpc};

/// While the master is away, files beyond this get their TTL only when they are next cached.
const MAX_UNREPORTED: usize = 100_000;
const BATCH: usize = 4096;

pub struct TtlReports {
    master: Master,
    unreported: Mutex<Vec<pb::FileVersion>>,
}

impl TtlReports {
    pub(super) fn new(master: Master) -> Self {
        Self { master, unreported: Mutex::default() }
    }

    pub(super) fn add(&self, file: pb::FileVersion) {
        let mut unreported = self.unreported.lock();
        if unreported.len() < MAX_UNREPORTED {
            unreported.push(file);
        }
    }

    pub async fn send(&self) {
        let files = std::mem::take(&mut *self.unreported.lock());
        for files in files.chunks(BATCH) {
            let request = || pb::NoteCachedRequest { volume: self.master.id(), files: files.to_vec() };
            if let Err(error) = self.master.session.lifecycle(rpc!(note_cached, request())).await {
                tracing::debug!(volume = self.master.volume, %error, "can't tell the master what is cached");
                return files.iter().for_each(|file| self.add(*file));
            }
        }
    }
}
