//! Fails the requests that a dead process took and that no journal has, so that their callers don't wait for good.
//!
//! Nothing says which they are. But ids count up in twos, the kernel hands requests out in that order, and it ignores
//! an answer that it does not wait for. So every id below the first that a journal has seen is answered.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use super::{Device, journal::Journal};
use crate::Result;

/// Ids between two looks at whether to go on: a few milliseconds.
const BATCH: u64 = 16 << 10;

pub struct Sweep {
    device: Arc<Device>,
    journal: Arc<Journal>,
    /// Every id below it has been answered.
    floor: u64,
    idle_until: Instant,
}

impl Sweep {
    pub fn new(device: Arc<Device>, journal: Arc<Journal>, timeout: Duration) -> Self {
        Self { device, journal, floor: 0, idle_until: Instant::now() + timeout }
    }

    /// Every caller may be stuck, and then no request comes to show where the ids end. So this counts upwards until one
    /// does. No request may have been taken yet, as it would be failed too.
    pub fn until_request(&mut self, stop: impl Fn() -> bool) {
        while !stop() && !self.device.has_request() && !self.is_quiet() && Instant::now() < self.idle_until {
            self.fail(self.floor, self.floor + BATCH);
            self.floor += BATCH;
        }
    }

    /// Goes on in the background, newest first, as a mount may have had billions of requests.
    pub fn below(self, mut id: u64) -> Result<()> {
        let sweep = move || {
            while id > self.floor && !self.is_quiet() {
                self.fail(id.saturating_sub(BATCH), id);
                id = id.saturating_sub(BATCH);
            }
            if let Err(error) = self.journal.mark_complete() {
                tracing::warn!(%error, "the next start will look for lost requests again");
            }
        };
        Ok(std::thread::Builder::new().name("sweep".into()).spawn(sweep).map(drop)?)
    }

    fn is_quiet(&self) -> bool {
        !self.device.connection.is_alive() || self.device.connection.waiting().is_ok_and(|requests| requests == 0)
    }

    fn fail(&self, from: u64, to: u64) {
        let failed = (from.max(2)..to).step_by(2).filter(|id| self.device.answer(*id, libc::EIO, &[]).is_ok()).count();
        if failed > 0 {
            let volume = &self.device.connection.volume;
            tracing::warn!(volume, failed, "calls failed with EIO: the last process left no journal of them");
        }
    }
}
