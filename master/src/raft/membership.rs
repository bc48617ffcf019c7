//! Founds the group, and brings its members in line with `Config::peers`, one safe step at a time.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::atomic::Ordering,
    time::Duration,
};

use futures::future::join_all;
use larder_protocol::pb::{ProbeReply, Shortage};
use openraft::{BasicNode, ChangeMembers, RaftMetrics, async_runtime::WatchReceiver};
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use super::{Error, Replica, Result, not_leader, ordinal};
use crate::storage::Types;

const PAUSE: Duration = Duration::from_millis(250);
const STEP_TIMEOUT: Duration = Duration::from_secs(10);
const WARNING_PAUSE: Duration = Duration::from_secs(20);
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(2);
/// How many entries a member may be behind and still count as caught up.
const MAX_LAG: u64 = 100;

/// The wanted members that answer, by configured id.
type Others = BTreeMap<u64, ProbeReply>;
type Change = ChangeMembers<u64, BasicNode>;

/// Only the leader can tell.
fn is_caught_up(metrics: &RaftMetrics<Types>, member: u64) -> bool {
    let matched = metrics.replication.as_ref().and_then(|progress| *progress.get(&member)?);
    matched.is_some_and(|matched| Some(matched.index + MAX_LAG) >= metrics.last_log_index)
}

impl Replica {
    /// Runs for ever.
    pub async fn keep_membership(&self) {
        let mut quiet_since = Instant::now();
        loop {
            let obstacle = match timeout(STEP_TIMEOUT, self.step()).await {
                Ok(Ok(true)) => continue,
                Ok(Ok(false)) => None,
                Ok(Err(error)) => Some(error.to_string()),
                Err(_) => Some("a change of the membership waits for a majority".into()),
            };
            if obstacle.is_none() || quiet_since.elapsed() >= WARNING_PAUSE {
                obstacle.inspect(|obstacle| warn!("{obstacle}"));
                quiet_since = Instant::now();
            }
            sleep(PAUSE).await;
        }
    }

    /// Says whether it changed something.
    async fn step(&self) -> Result<bool> {
        let (id, wanted) = (self.id, &self.config.peers);
        let metrics = self.raft.metrics().borrow_watched().clone();
        let membership = metrics.membership_config.membership();
        let alone = membership.nodes().map(|(id, _)| *id).eq([id]);
        self.log.set_lazy(alone && wanted.keys().eq([&self.config.id]));

        let lag = metrics.last_log_index.unwrap_or(0).saturating_sub(metrics.last_applied.map_or(0, |id| id.index));
        let is_voter = membership.voter_ids().any(|voter| voter == id);
        let in_step = is_voter && metrics.current_leader.is_some() && lag <= MAX_LAG;
        let others = if in_step && !metrics.state.is_leader() { Others::new() } else { self.probe_others().await };
        // A rolling restart must get past those who leave, and those who can join only when it is complete.
        let exempt = !wanted.contains_key(&self.config.id) || !is_voter && !self.all_agree(&others);
        // The others can't count on one whose log has no room.
        let has_room = alone || self.shortage() < Shortage::Total;
        self.config.ready.store(in_step && has_room || exempt, Ordering::Relaxed);

        if metrics.state.is_leader() {
            self.make_way_if_full(&metrics).await;
            let Some(change) = self.next_change(&metrics, &others)? else { return Ok(false) };
            info!(%change, "changing the masters' membership");
            self.raft.change_membership(change, false).await.map_err(not_leader)?;
            return Ok(true);
        }
        if alone {
            self.raft.trigger().elect(false).await.map_err(not_leader)?;
        } else if !self.bootstrap(&others).await? {
            let silent: Vec<_> =
                wanted.keys().filter(|id| **id != self.config.id && !others.contains_key(id)).collect();
            let mut waiting =
                format!("this master is not yet part of a working cluster; of the others, {silent:?} don't answer");
            if self.was_damaged && !is_voter {
                waiting += ". Its own state was damaged; if that of most masters is, restore a backup";
            }
            return if in_step || exempt { Ok(false) } else { Err(Error::NoGroup(waiting)) };
        }
        let _ = self.raft.wait(Some(STEP_TIMEOUT)).current_leader(id, "a lone voter's election").await;
        Ok(true)
    }

    /// Only the lowest id founds a cluster, and only when every other wanted member says that it knows of none.
    async fn bootstrap(&self, others: &Others) -> Result<bool> {
        let wanted = &self.config.peers;
        let Some((_, address)) = wanted.first_key_value().filter(|(first, _)| **first == self.config.id) else {
            return Ok(false);
        };
        let all_blank = others.len() + 1 == wanted.len() && others.values().all(|other| other.blank);
        if !all_blank || self.was_damaged || self.raft.is_initialized().await.map_err(not_leader)? {
            return Ok(false);
        }
        info!("founding a new cluster");
        self.raft.initialize(BTreeMap::from([(self.id, BasicNode::new(address))])).await.map_err(not_leader)?;
        Ok(true)
    }

    async fn probe_others(&self) -> Others {
        let others = self.config.peers.iter().filter(|(id, _)| **id != self.config.id);
        let probes = others.map(async |(id, address)| {
            Some((*id, self.peers.probe(address).await.filter(|other| ordinal(other.incarnation) == *id)?))
        });
        join_all(probes).await.into_iter().flatten().collect()
    }

    fn all_agree(&self, others: &Others) -> bool {
        others.values().all(|other| other.peers.iter().eq(self.config.peers.keys()))
    }

    fn next_change(&self, metrics: &RaftMetrics<Types>, others: &Others) -> Result<Option<Change>> {
        let wanted = &self.config.peers;
        let membership = metrics.membership_config.membership();
        let voters: BTreeSet<u64> = membership.voter_ids().collect();
        // An earlier leader stopped half-way.
        if let [_, goal] = &membership.get_joint_config()[..] {
            return Ok(Some(Change::ReplaceAllVoters(goal.clone())));
        }
        let is_replaced = |id: &u64| others.get(&ordinal(*id)).is_some_and(|other| other.incarnation != *id);
        if let Some(id) = voters.iter().copied().find(is_replaced) {
            return Ok(Some(Change::RemoveVoters([id].into())));
        }
        // During a rolling restart, leaders with different lists would undo each other's work.
        if !self.all_agree(others) {
            return Ok(None);
        }
        let is_wanted = |id: &u64| wanted.contains_key(&ordinal(*id)) && !is_replaced(id);
        let (staying, leaving): (BTreeSet<u64>, _) = membership.learner_ids().partition(is_wanted);
        if !leaving.is_empty() {
            return Ok(Some(Change::RemoveNodes(leaving)));
        }
        let promoted: BTreeSet<u64> = staying.into_iter().filter(|id| is_caught_up(metrics, *id)).collect();
        if !promoted.is_empty() {
            return Ok(Some(Change::AddVoterIds(promoted)));
        }
        let (cluster, mut newcomers) = (self.cluster()?, BTreeMap::new());
        for (id, other) in others.iter().filter(|(_, other)| membership.get_node(&other.incarnation).is_none()) {
            if !other.cluster.is_empty() && other.cluster != cluster {
                let why = format!("master {id} has the state of another cluster; empty its folder to let it join");
                return Err(Error::NoGroup(why));
            }
            newcomers.insert(other.incarnation, BasicNode::new(&wanted[id]));
        }
        if !newcomers.is_empty() {
            return Ok(Some(Change::AddNodes(newcomers)));
        }
        let answers = |id: &u64| *id == self.id || others.contains_key(&ordinal(*id));
        let goal: BTreeSet<u64> = voters.iter().copied().filter(is_wanted).filter(answers).collect();
        Ok((goal.len() == wanted.len() && goal != voters).then_some(Change::ReplaceAllVoters(goal)))
    }

    /// For the leader.
    async fn make_way_if_full(&self, metrics: &RaftMetrics<Types>) {
        let can_lead = |id: &u64| self.peers.shortages.of(*id) == Some(Shortage::None) && is_caught_up(metrics, *id);
        if self.shortage() > Shortage::None
            && let Some(successor) = metrics.membership_config.voter_ids().find(can_lead)
            && self.raft.trigger().transfer_leader(successor).await.is_ok()
        {
            tracing::warn!("this master's disk is full, so another is to lead");
            let _ = self.raft.wait(Some(HANDOVER_TIMEOUT)).current_leader(successor, "a hand-over").await;
        }
    }

    /// Spares the others an election timeout when the leader stops on purpose.
    pub async fn hand_over(&self) {
        let metrics = self.raft.metrics().borrow_watched().clone();
        let progress = metrics.replication.unwrap_or_default();
        let others = metrics.membership_config.voter_ids().filter(|id| *id != self.id);
        let Some(successor) = others.max_by_key(|id| progress.get(id).copied()) else { return };
        if metrics.state.is_leader() && self.raft.trigger().transfer_leader(successor).await.is_ok() {
            let _ = self.raft.wait(Some(HANDOVER_TIMEOUT)).current_leader(successor, "a hand-over").await;
        }
    }
}
