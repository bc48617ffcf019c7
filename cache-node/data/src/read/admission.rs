//! Bounds the reads that wait for a download, each of which takes memory for its blocks and for a connection.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use larder_protocol::observe::Stage;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// In blocks, for all volumes together.
const SHARED: usize = 512;
/// Each volume has this many more, so that one whose source hangs can't stop the others.
const RESERVE: usize = 18;
/// What a connection's buffers count as.
const CONNECTION: u64 = 1;

pub struct Admission {
    shared: Arc<Semaphore>,
    reserves: Mutex<HashMap<String, Weak<Semaphore>>>,
}

impl Admission {
    pub fn new() -> Self {
        Self { shared: Arc::new(Semaphore::new(SHARED)), reserves: Mutex::default() }
    }

    /// Waits only for other reads, each of which has a deadline.
    pub async fn admit(&self, volume: &str, blocks: u64) -> Option<OwnedSemaphorePermit> {
        let weight = (blocks + CONNECTION).min(RESERVE as u64) as u32;
        if let Ok(permit) = self.shared.clone().try_acquire_many_owned(weight) {
            return Some(permit);
        }
        let _wait = Stage::Source.begin();
        tokio::select! {
            permit = self.shared.clone().acquire_many_owned(weight) => permit.ok(),
            permit = self.reserve(volume).acquire_many_owned(weight) => permit.ok(),
        }
    }

    fn reserve(&self, volume: &str) -> Arc<Semaphore> {
        let mut reserves = self.reserves.lock();
        reserves.get(volume).and_then(Weak::upgrade).unwrap_or_else(|| {
            let reserve = Arc::new(Semaphore::new(RESERVE));
            reserves.retain(|_, reserve| reserve.strong_count() > 0);
            reserves.insert(volume.to_owned(), Arc::downgrade(&reserve));
            reserve
        })
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_volume_whose_reads_hang_takes_a_bounded_share_and_others_go_on() {
        let admission = Admission::new();
        let permit = |volume| admission.admit(volume, 8).now_or_never().flatten();
        let mut hanging: Vec<_> = (0..1000).map_while(|_| permit("down")).collect();
        assert_eq!(hanging.len(), SHARED / 9 + RESERVE / 9);
        assert!(permit("up").is_some());
        let mut waiting = Box::pin(admission.admit("down", 8));
        assert!((&mut waiting).now_or_never().is_none());
        drop(hanging.swap_remove(0));
        assert!(waiting.now_or_never().flatten().is_some());
    }
}
