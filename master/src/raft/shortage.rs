//! What the masters refuse as their disks fill, so that room is left for the uploads that are owed.

use std::{collections::BTreeMap, time::Duration};

use larder_protocol::{
    disk::STEP,
    pb::{Shortage, mutate_request::Change},
};
use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{Error, Replica, Result};

/// A follower that has not answered a heartbeat for this long is not counted on.
const REPORT_LIFE: Duration = Duration::from_secs(2);

/// What each follower said in its last reply. Asking now and then would not do: a reserve can go in a moment.
#[derive(Default)]
pub struct Reports(Mutex<BTreeMap<u64, (Shortage, Instant)>>);

impl Reports {
    pub fn note(&self, member: u64, shortage: Shortage) {
        let mut all = self.0.lock();
        all.retain(|_, (_, at)| at.elapsed() < REPORT_LIFE);
        all.insert(member, (shortage, Instant::now()));
    }

    pub fn of(&self, member: u64) -> Option<Shortage> {
        self.0.lock().get(&member).filter(|(_, at)| at.elapsed() < REPORT_LIFE).map(|(shortage, _)| *shortage)
    }
}

/// The worst shortage in the best majority of those who answer.
fn binding(answers: impl Iterator<Item = Shortage>, voters: usize) -> Shortage {
    let mut all = Vec::from_iter(answers);
    all.sort_unstable();
    all.into_iter().take(voters / 2 + 1).max().unwrap_or(Shortage::None)
}

impl Replica {
    /// Of this master's own disk.
    pub fn shortage(&self) -> Shortage {
        match self.reserve.left() {
            0 if self.log.headroom() < STEP => Shortage::Total,
            0 => Shortage::Severe,
            _ if self.reserve.is_low() => Shortage::Mild,
            _ => Shortage::None,
        }
    }

    /// Fails if no majority is short of `limit`. A leader that is about to make way need not fail anyone meanwhile.
    pub fn refuse_from(&self, limit: Shortage) -> Result<()> {
        let (own, metrics) = (self.shortage(), self.raft.server_metrics());
        let voters = Vec::from_iter(metrics.borrow_watched().membership_config.voter_ids());
        let of = |id: &u64| if *id == self.id { Some(own) } else { self.peers.shortages.of(*id) };
        if binding(voters.iter().filter_map(of), voters.len()) < limit {
            return Ok(());
        }
        let folder = format!("the master's folder {}", self.config.dir.display());
        let whose = if own >= limit { &folder } else { "most masters" };
        Err(Error::DiskFull(whose.to_owned()))
    }

    /// Finishing a file and removing one are how users make room, so those go on for longest.
    pub fn admit(&self, change: &Change) -> Result<()> {
        match change {
            Change::Sync(_) => Ok(()),
            Change::Publish(_) | Change::Remove(_) => self.refuse_from(Shortage::Total),
            _ => self.refuse_from(Shortage::Mild),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_shortage_that_a_majority_cannot_avoid_counts() {
        use Shortage::*;
        assert_eq!(binding([Severe].into_iter(), 1), Severe);
        assert_eq!(binding([None, Total, None].into_iter(), 3), None);
        assert_eq!(binding([None, Total, Mild].into_iter(), 3), Mild);
        assert_eq!(binding([Severe, None, Total].into_iter(), 3), Severe, "one with room is no majority");
        assert_eq!(binding([Severe, None].into_iter(), 3), Severe, "the third does not answer");
    }

    #[tokio::test(start_paused = true)]
    async fn a_follower_counts_as_it_last_answered_until_it_falls_silent() {
        let reports = Reports::default();
        reports.note(1, Shortage::None);
        reports.note(1, Shortage::Mild);
        assert_eq!((reports.of(1), reports.of(2)), (Some(Shortage::Mild), None));
        tokio::time::advance(REPORT_LIFE).await;
        assert_eq!(reports.of(1), None);
    }
}
