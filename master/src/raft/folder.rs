//! The master's folder: opened, or set aside if it is damaged; its reserve kept full; and written again if deleted.
//!
//! The master has its files open, so it can still read all that was in them.

use std::{
    fs::{self, DirBuilder, File},
    os::unix::fs::DirBuilderExt,
    path::Path,
    sync::Arc,
    time::Duration,
};

use larder_protocol::pb::Shortage;
use openraft::async_runtime::WatchReceiver;
use tokio::time::{sleep, timeout};

use super::{Replica, log::Log};
use crate::{
    config::{Config, Limits},
    storage::{Error, Reserve, Result, Store, blocking},
};

const CHECK_EVERY: Duration = Duration::from_millis(500);
const DATABASE: &str = "namespace.redb";
const LOG: &str = "log";
/// Holds the last state that was given up, for whoever wants to find out why.
const SET_ASIDE: &str = "damaged";
/// Present from the decision to give the state up until all of it has moved.
const MOVING: &str = "damaged.new";

/// `incarnation` is for a log that is new. Blocks.
pub fn open(config: &Config, limits: &Limits, incarnation: u64) -> Result<(Arc<Store>, Log, Arc<Reserve>)> {
    let dir = &config.dir;
    fs::create_dir_all(dir)?;
    if dir.join(MOVING).try_exists()? {
        set_aside(dir)?;
    }
    match open_sound(dir, limits, incarnation) {
        // Under a new incarnation it has no vote until it has caught up, so it can't go back on what it promised.
        Err(error) if error.is_damage() && config.peers.keys().any(|id| *id != config.id) => {
            let kept = dir.join(SET_ASIDE);
            tracing::error!("{error}; this master moves its state to {}, and copies the others'", kept.display());
            set_aside(dir)?;
            open_sound(dir, limits, incarnation)
        }
        Err(error) if error.is_damage() => Err(Error::Unrecoverable { cause: error.into(), dir: dir.clone() }),
        opened => opened,
    }
}

/// This master has had a cluster, even if it knows of none now.
pub fn was_given_up(dir: &Path) -> bool {
    dir.join(SET_ASIDE).exists()
}

fn open_sound(dir: &Path, limits: &Limits, incarnation: u64) -> Result<(Arc<Store>, Log, Arc<Reserve>)> {
    let reserve = Arc::new(Reserve::open(dir));
    let (database, log_dir) = (dir.join(DATABASE), dir.join(LOG));
    // The store goes first, because it locks the folder.
    let (store, log) = Store::open_if(&database, reserve.clone(), limits, |saved| {
        let log = Log::open(&log_dir, incarnation, reserve.clone())?;
        // The next entry to apply.
        let (next, journal) = (saved.last_log_id.map_or(0, |id| id.index + 1), log.journal());
        if journal.purged.is_some_and(|purged| purged.index >= next) {
            return Err(Error::damaged(&database, "it is older than the log, which no longer has the changes between"));
        }
        if journal.slots.keys().next().is_some_and(|first| *first > next) || next > 0 && journal.vote.is_none() {
            return Err(Error::damaged(&log_dir, "its beginning is missing"));
        }
        Ok(log.clone())
    })?;
    // What little room a full disk has goes to the log first.
    log.renew_headroom();
    let _ = reserve.refill();
    Ok((Arc::new(store), log, reserve))
}

/// A start that finds it half done finishes it: a log without its database would pass for a master that knows less.
fn set_aside(dir: &Path) -> Result<()> {
    let (moving, kept) = (dir.join(MOVING), dir.join(SET_ASIDE));
    fs::create_dir_all(&moving)?;
    File::open(dir)?.sync_all()?;
    for name in [DATABASE, LOG] {
        if dir.join(name).try_exists()? {
            fs::rename(dir.join(name), moving.join(name))?;
        }
    }
    if kept.try_exists()? {
        fs::remove_dir_all(&kept)?;
    }
    fs::rename(moving, kept)?;
    Ok(File::open(dir)?.sync_all()?)
}

impl Replica {
    /// Returns once all that the log has would be found by the next start, also after a power cut.
    pub async fn sync(self: &Arc<Self>) -> super::Result<()> {
        self.log.sync().await?;
        let this = self.clone();
        blocking(move || this.put_back()).await?
    }

    /// Runs for ever.
    pub async fn keep_folder(self: &Arc<Self>) {
        let (mut misses, mut said) = (0u32, Shortage::None);
        loop {
            sleep(CHECK_EVERY).await;
            let this = self.clone();
            misses = blocking(move || this.check_folder(misses)).await.unwrap_or(0);
            // The entries that are kept for followers who lag may be what fills the disk.
            let saved = self.raft.metrics().borrow_watched().snapshot;
            if let Some(saved) = saved.filter(|_| self.reserve.is_low()) {
                // Raft takes no orders while its log waits for room.
                let _ = timeout(CHECK_EVERY, self.raft.trigger().purge_log(saved.index)).await;
            }
            let (shortage, dir) = (self.shortage(), self.config.dir.display());
            match shortage {
                _ if shortage == said => {}
                Shortage::None => tracing::warn!(%dir, "the master's disk has room again"),
                _ if shortage < said => continue,
                Shortage::Mild => tracing::warn!(%dir, "the master's disk is full; no names are made or changed"),
                Shortage::Severe => tracing::warn!(%dir, "the master's disk is full; no more directories are listed"),
                Shortage::Total => tracing::error!(%dir, "the master's disk is full; it waits for room"),
            }
            said = shortage;
        }
    }

    /// Counts the checks in a row that have found a file missing. Blocks.
    fn check_folder(&self, misses: u32) -> u32 {
        if self.is_in_place() {
            self.log.renew_headroom();
            if let Err(error) = self.reserve.refill() {
                tracing::debug!(%error, "can't fill the master's reserve");
            }
            return 0;
        }
        // Not at the first check, which could make the `rm -r` that is under way fail.
        if misses > 0
            && let Err(error) = self.put_back()
            && misses.is_power_of_two()
        {
            tracing::error!("{error}");
        }
        misses.saturating_add(1)
    }

    fn is_in_place(&self) -> bool {
        self.store.is_in_place() && self.log.journal().is_in_place()
    }

    /// The database goes first: without its log it is known for damaged, and no start takes it for all there was.
    /// Blocks.
    fn put_back(&self) -> super::Result<()> {
        if self.is_in_place() {
            return Ok(());
        }
        let dir = &self.config.dir;
        let write = || -> Result<()> {
            DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
            self.store.put_back()?;
            self.log.put_back()?;
            File::open(dir)?.sync_all()?;
            // Any of the folders above may be new too. One that can't be opened or synced is not.
            dir.ancestors().skip(1).flat_map(File::open).for_each(|folder| drop(folder.sync_all()));
            Ok(())
        };
        write().map_err(|error| super::Error::Deleted(dir.clone(), error))?;
        let dir = dir.display();
        tracing::warn!("the master's folder {dir} was deleted; it has been written again, with nothing lost");
        Ok(())
    }
}
