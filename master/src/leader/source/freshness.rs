//! Keeps what nodes are shown within `refreshInterval` of the source.
//!
//! Directories that nodes hold are checked in the background, before their time is up. A call that finds any other
//! out of date waits for its check, unless the source is down.

use std::{sync::Arc, time::Duration};

use larder_protocol::now;
use tokio::{
    sync::watch,
    time::{Instant, timeout_at},
};

use crate::leader::{Author, Error, Leader, Refresh, Result, State, prelude::*};

const TICK: Duration = Duration::from_millis(100);
/// After a failure that may pass, in nanoseconds.
const RETRY: i64 = 10_000_000_000;
/// Less than a call waits by default, so that a directory of many millions is shown as it was and does not fail it.
const LONGEST_WAIT: Duration = Duration::from_secs(240);

pub fn interval(volume: &Volume) -> i64 {
    if volume.has_source() { i64::try_from(volume.spec.refresh_interval.0.as_nanos()).unwrap_or(i64::MAX) } else { 0 }
}

/// The rest of the interval is for the check itself.
fn period(volume: &Volume) -> i64 {
    interval(volume) / 5 * 4
}

impl Directory {
    fn is_older_than(&self, age: i64) -> bool {
        self.is_comparable() && !(0..age).contains(&(now() - self.checked))
    }
}

impl State {
    /// Schedules a directory again or drops it, unless it needs a refresh now. Then it names its volume.
    fn examine(&mut self, directory: Ino) -> Option<Arc<Volume>> {
        let found = self.locate(directory).ok().flatten();
        let found = found.filter(|(volume, _)| self.leases.is_held(directory) && interval(volume) > 0);
        let Some((volume, InodeRecord { dir, .. })) = found else {
            self.schedule.forget(directory);
            return None;
        };
        let importing = self.imports.is_running(directory);
        if !dir.is_older_than(interval(&volume)) {
            self.schedule.mark_current(directory);
        }
        if !importing && dir.is_older_than(period(&volume)) {
            return Some(volume);
        }
        let checked = if importing || !dir.is_comparable() { now() } else { dir.checked };
        self.schedule.check_at(checked.saturating_add(period(&volume)), directory);
        None
    }

    /// Whether a call must wait for the source first; and if so, whether a listing is dear or not to be had.
    fn is_out_of_date(&self, volume: &str, directory: Ino) -> Option<bool> {
        if self.schedule.is_current(directory) || self.schedule.is_down(volume) {
            return None;
        }
        let volume = self.volume(volume).ok().filter(|volume| interval(volume) > 0)?;
        let dir = self.read(&volume, |txn| txn.directory(directory)).ok()?.dir;
        let can_list = volume.source().ok()?.can_list();
        dir.is_older_than(interval(&volume)).then_some(dir.large || !can_list)
    }
}

impl Leader {
    pub async fn refresh_held(self: Arc<Self>) {
        loop {
            let next_due = |state: &mut State| state.schedule.next_due(&mut state.leases);
            let Some(directory) = next_due(&mut self.state()) else {
                tokio::time::sleep(TICK).await;
                continue;
            };
            let stale = self.state().examine(directory);
            if let Some(volume) = stale.filter(|volume| self.state().schedule.push_stale(&volume.id, directory)) {
                self.spawn(self.clone().refresh_stale(volume.id.clone()));
            }
            tokio::task::coop::consume_budget().await;
        }
    }

    async fn refresh_stale(self: Arc<Self>, id: String) {
        loop {
            let (Some(directory), began) = (self.state().schedule.next_stale(&id), now()) else { return };
            // A call may have had it refreshed meanwhile.
            let Some(volume) = self.state().examine(directory) else { continue };
            let _ = self.start_refresh(&id, directory).ended.changed().await;
            let schedule = &mut self.state().schedule;
            let pause = if schedule.is_down(&id) { period(&volume).min(RETRY) } else { period(&volume) };
            // A directory that takes longer than that must not keep the source busy all the time.
            schedule.check_at(began.saturating_add(pause).max(2 * now() - began), directory);
        }
    }

    /// Or joins the one that is under way. It goes on if its caller gives up.
    fn start_refresh(self: &Arc<Self>, volume: &str, directory: Ino) -> Refresh {
        let start = || {
            let ((end, ended), leader, volume) = (watch::channel(()), self.clone(), volume.to_owned());
            self.spawn(async move {
                let outcome = leader.refresh(&volume, directory).await;
                if let Err(error) = &outcome {
                    tracing::debug!(volume, directory, %error, "a refresh failed; the names are served as they were");
                }
                let schedule = &mut leader.state().schedule;
                schedule.note_outcome(&volume, &outcome);
                // By then the call that waited has made its node a holder.
                schedule.end_refresh(directory, now() + TICK.as_nanos() as i64);
                drop(end);
            });
            Refresh { began: Instant::now(), ended }
        };
        self.state().schedule.join_refresh(directory, start)
    }

    /// Before a listing. One that is `optional` is refused if the wait would be long.
    pub async fn freshen_listing(self: &Arc<Self>, volume: &str, directory: Ino, optional: bool) -> Result<()> {
        let Some(slow) = self.lock()?.is_out_of_date(volume, directory) else { return Ok(()) };
        let mut refresh = self.start_refresh(volume, directory);
        if slow && optional {
            return Err(Error::TryAgain("the directory is being compared with the source"));
        }
        let _ = timeout_at(refresh.began + LONGEST_WAIT, refresh.ended.changed()).await;
        Ok(())
    }

    /// Before an answer about one name. In a large directory only that name is waited for.
    pub async fn freshen_name(self: &Arc<Self>, volume: &str, parent: Ino, name: &str) -> Result<()> {
        let out_of_date = self.lock()?.is_out_of_date(volume, parent);
        match out_of_date {
            Some(true) => {
                let outcome = self.check_name(volume, parent, name, Author::Master).await;
                self.state().schedule.note_outcome(volume, &outcome);
                Ok(())
            }
            Some(false) => self.freshen_listing(volume, parent, false).await,
            None => Ok(()),
        }
    }

    /// Before an answer about one inode.
    pub async fn freshen_inode(self: &Arc<Self>, volume: &str, ino: Ino) -> Result<()> {
        let found = self.lock()?.locate(ino)?;
        match found.map(|(_, node)| node.inode).filter(|inode| inode.parent != 0 && inode.nlink > 0) {
            Some(inode) => self.freshen_name(volume, inode.parent, &inode.name).await,
            None => Ok(()),
        }
    }
}
