//! Drives the store's background work. The tasks end with the [`Data`] that they serve.

use std::{
    path::PathBuf,
    sync::{Arc, Weak},
    time::Duration,
};

use larder_store::{BLOCK, Damage, Maintenance, Scrub, Store};
use parking_lot::Mutex;
use tokio::{task::spawn_blocking, time::sleep};

use crate::read::{Fetcher, Role};
use crate::{Data, Error, FileRef, Placement, Result, because};

const TICK: Duration = Duration::from_millis(250);
const CHECKPOINT_EVERY: Duration = Duration::from_secs(5);
const SCRUB_CHECK: Duration = Duration::from_secs(5);
const SCRUB_PAUSE: Duration = Duration::from_secs(3600);
/// Bytes per second that the daily scrub reads.
const SCRUB_RATE: f64 = 64e6;

/// Each disk has tasks of its own, so that none waits for another.
pub fn spawn(data: &Arc<Data>, disks: Vec<Maintenance>) {
    tokio::spawn(expire_unread(Arc::downgrade(data)));
    tokio::spawn(scrub_daily(Arc::downgrade(data)));
    repeat(data, Duration::ZERO, TICK, Store::enforce_rules);
    for mut maintenance in disks {
        let disk = maintenance.disk;
        repeat(data, Duration::ZERO, TICK, move |store| store.collect(disk));
        repeat(data, Duration::ZERO, TICK, move |store| store.maintain(&mut maintenance));
        repeat(data, CHECKPOINT_EVERY, CHECKPOINT_EVERY, move |store| store.checkpoint(disk));
    }
}

fn repeat(data: &Arc<Data>, delay: Duration, pause: Duration, work: impl FnMut(&Store) + Send + 'static) {
    let (data, work) = (Arc::downgrade(data), Arc::new(Mutex::new(work)));
    tokio::spawn(async move {
        if !delay.is_zero() {
            sleep(delay).await;
        }
        while let Some(store) = data.upgrade().map(|data| data.store.clone()) {
            let work = work.clone();
            if let Err(error) = spawn_blocking(move || work.lock()(&store)).await
                && error.is_panic()
            {
                tracing::error!(%error, "the store failed");
            }
            sleep(pause).await;
        }
    });
}

async fn expire_unread(data: Weak<Data>) {
    while data.upgrade().map(|data| data.in_flight.expire()).is_some() {
        sleep(TICK).await;
    }
}

async fn scrub_daily(data: Weak<Data>) -> Option<()> {
    loop {
        sleep(SCRUB_CHECK).await;
        let store = data.upgrade()?.store.clone();
        let due = spawn_blocking(move || store.is_scrub_due().then(|| store.begin_scrub())).await.ok()?;
        let Some(mut scrub) = due else { continue };
        loop {
            // The pause must not keep the data layer alive.
            let Some((rest, bytes)) = data.upgrade()?.scrub_next(scrub).await else { break };
            scrub = rest;
            sleep(Duration::from_secs_f64(bytes as f64 / SCRUB_RATE)).await;
        }
        tracing::info!("checked every cached file");
        // A disk that can't record this would otherwise be read without end.
        sleep(SCRUB_PAUSE).await;
    }
}

impl Data {
    /// From now on, keeps each tier to what its disk has room for.
    pub async fn fit_disks(self: &Arc<Self>, kubelet_disks: Vec<PathBuf>) {
        for disk in 0..self.store.disk_count() {
            let kubelet_disks = kubelet_disks.clone();
            let fit = move |store: &Store| store.fit(disk, &kubelet_disks);
            self.in_store(self.store.queue(Some(disk)), fit.clone()).await;
            repeat(self, TICK, TICK, fit);
        }
    }

    pub(crate) async fn scrub_next(self: &Arc<Self>, mut scrub: Scrub) -> Option<(Scrub, u64)> {
        let store = self.store.clone();
        let (checked, scrub) = spawn_blocking(move || (store.scrub_next(&mut scrub), scrub)).await.ok()?;
        let (bytes, damage) = checked?;
        for damage in damage {
            if let Err(error) = self.repair(&damage).await {
                tracing::error!(volume = damage.label.volume, path = damage.label.path, %error, "can't mend a file");
            }
        }
        Some((scrub, bytes))
    }

    async fn repair(self: &Arc<Self>, Damage { label, id, offset }: &Damage) -> Result<()> {
        let origin = self.volumes.get(&label.volume);
        let origin = origin.ok_or(Error::Failed(because("its volume is not open on this node")))?;
        let content = origin.locate(label.ino, *id).await?.ok_or(Error::SUPERSEDED)?;
        let file = FileRef { origin, ino: label.ino, content, placement: Placement::default() };
        Fetcher::new(self, file, Role::Load).repair(offset / BLOCK, false).await.map(drop)
    }
}
