//! Founds the group, and brings its members in line with `Config::peers`, one safe step at a time.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::atomic::Ordering,
    time::Duration,
};

use futures::future::join_all;
use larder_protocol::{Result, pb::ProbeReply};
use openraft::{BasicNode, ChangeMembers, RaftMetrics, async_runtime::WatchReceiver};
use tokio::time::{sleep, timeout};
use tracing::{debug, info};

use super::{Replica, Types, unavailable};

const PAUSE: Duration = Duration::from_millis(250);
const STEP_TIMEOUT: Duration = Duration::from_secs(10);
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(2);
/// How many entries a member may be behind and still count as caught up.
const MAX_LAG: u64 = 100;

type Change = ChangeMembers<u64, BasicNode>;

impl Replica {
    /// Runs for ever.
    pub async fn keep_membership(&self) {
        loop {
            match timeout(STEP_TIMEOUT, self.step()).await {
                Ok(Ok(true)) => continue,
                Ok(Err(error)) => debug!(%error, "the membership could not be changed"),
                Ok(Ok(false)) | Err(_) => {}
            }
            sleep(PAUSE).await;
        }
    }

    /// Says whether it changed something.
    async fn step(&self) -> Result<bool> {
        let (id, wanted) = (self.config.id, &self.config.peers);
        let metrics = self.raft.metrics().borrow_watched().clone();
        let membership = metrics.membership_config.membership();
        let alone = membership.nodes().map(|(id, _)| *id).eq([id]);
        self.log.set_lazy(alone && wanted.keys().eq([&id]));

        if self.gate.is_blank() {
            return self.found().await;
        }
        let is_voter = membership.voter_ids().any(|voter| voter == id);
        let lag = metrics.last_log_index.unwrap_or(0).saturating_sub(metrics.last_applied.map_or(0, |id| id.index));
        let in_step = is_voter && metrics.current_leader.is_some() && lag <= MAX_LAG;
        // A rolling restart must get past those who can join only when it is complete.
        let waiting = !in_step && self.others_disagree().await;
        self.config.ready.store(in_step || waiting || !wanted.contains_key(&id), Ordering::Relaxed);

        if !metrics.state.is_leader() {
            if alone {
                self.raft.trigger().elect(false).await.map_err(unavailable)?;
                let _ = self.raft.wait(Some(PAUSE)).current_leader(id, "a lone voter's election").await;
            }
            return Ok(alone);
        }
        let Some(change) = self.next_change(&metrics, &self.probe_others().await).await else { return Ok(false) };
        info!(%change, "changing the masters' membership");
        self.raft.change_membership(change, false).await.map_err(unavailable)?;
        Ok(true)
    }

    /// Only the lowest id founds a group, and only when every other wanted member says that it knows of none.
    async fn found(&self) -> Result<bool> {
        let (id, wanted) = (self.config.id, &self.config.peers);
        if let Some((_, address)) = wanted.first_key_value().filter(|(first, _)| **first == id) {
            let others = self.probe_others().await;
            if others.len() + 1 == wanted.len() && others.values().all(|other| other.blank) {
                info!("founding a new cluster");
                self.gate.admit(0);
                self.raft.initialize(BTreeMap::from([(id, BasicNode::new(address))])).await.map_err(unavailable)?;
                let _ = self.raft.wait(Some(STEP_TIMEOUT)).current_leader(id, "the founder's election").await;
                return Ok(true);
            }
        }
        self.config.ready.store(!wanted.contains_key(&id) || self.others_disagree().await, Ordering::Relaxed);
        Ok(false)
    }

    /// The wanted members that answer.
    async fn probe_others(&self) -> BTreeMap<u64, ProbeReply> {
        let others = self.config.peers.iter().filter(|(id, _)| **id != self.config.id);
        let probes = others.map(async |(id, address)| Some((*id, self.peers.probe(address, None).await?)));
        join_all(probes).await.into_iter().flatten().collect()
    }

    fn agrees(&self, other: &ProbeReply) -> bool {
        other.peers.iter().eq(self.config.peers.keys())
    }

    async fn others_disagree(&self) -> bool {
        !self.probe_others().await.values().all(|other| self.agrees(other))
    }

    async fn next_change(&self, metrics: &RaftMetrics<Types>, others: &BTreeMap<u64, ProbeReply>) -> Option<Change> {
        let wanted = &self.config.peers;
        let membership = metrics.membership_config.membership();
        let voters: BTreeSet<u64> = membership.voter_ids().collect();
        // An earlier leader stopped half-way.
        if let [_, goal] = &membership.get_joint_config()[..] {
            return Some(Change::ReplaceAllVoters(goal.clone()));
        }
        // One that lost its disk leaves, and then joins as a newcomer.
        if let Some((&id, _)) = others.iter().find(|(id, other)| other.blank && membership.get_node(id).is_some()) {
            let ids = BTreeSet::from([id]);
            return Some(if voters.contains(&id) { Change::RemoveVoters(ids) } else { Change::RemoveNodes(ids) });
        }
        // During a rolling restart, leaders with different lists would undo each other's work.
        if !others.values().all(|other| self.agrees(other)) {
            return None;
        }
        if let Some(&id) = others.keys().find(|id| membership.get_node(id).is_none()) {
            // Its removal must be committed before it may speak again.
            self.raft.write_blank().await.ok()?;
            self.peers.probe(&wanted[&id], Some(metrics.current_term)).await?;
            return Some(Change::AddNodes(BTreeMap::from([(id, BasicNode::new(&wanted[&id]))])));
        }
        let (staying, leaving): (BTreeSet<u64>, _) = membership.learner_ids().partition(|id| wanted.contains_key(id));
        if !leaving.is_empty() {
            return Some(Change::RemoveNodes(leaving));
        }
        let caught_up = |id: &u64| {
            let matched = metrics.replication.as_ref().and_then(|progress| *progress.get(id)?);
            matched.is_some_and(|matched| Some(matched.index + MAX_LAG) >= metrics.last_log_index)
        };
        let promoted: BTreeSet<u64> = staying.into_iter().filter(caught_up).collect();
        if !promoted.is_empty() {
            return Some(Change::AddVoterIds(promoted));
        }
        let healthy = |id: &u64| voters.contains(id) && (*id == self.config.id || others.contains_key(id));
        (voters.len() > wanted.len() && wanted.keys().all(healthy))
            .then(|| Change::ReplaceAllVoters(wanted.keys().copied().collect()))
    }

    /// Spares the others an election timeout when the leader stops on purpose.
    pub async fn hand_over(&self) {
        let metrics = self.raft.metrics().borrow_watched().clone();
        let progress = metrics.replication.unwrap_or_default();
        let others = metrics.membership_config.voter_ids().filter(|id| *id != self.config.id);
        let Some(heir) = others.max_by_key(|id| progress.get(id).copied()) else { return };
        if metrics.state.is_leader() && self.raft.trigger().transfer_leader(heir).await.is_ok() {
            let _ = self.raft.wait(Some(HANDOVER_TIMEOUT)).current_leader(heir, "a hand-over").await;
        }
    }
}
