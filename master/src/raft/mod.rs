//! Replication. The log carries finished row changes, so followers never interpret a request.

mod bounds;
mod error;
mod folder;
#[cfg(any(test, clippy, fuzzing))]
pub(crate) mod fuzz;
mod journal;
mod log;
mod machine;
mod membership;
mod network;
mod segment;
mod shortage;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use openraft::{SnapshotPolicy, async_runtime::WatchReceiver, impls::ProgressResponder};

use self::{log::Log, machine::Machine, network::Peers};
use crate::{
    config::{Config, Limits},
    storage::{self, Batch, Reserve, Rows, Store, Types, blocking},
};

pub use self::{error::*, machine::Snapshot, network::message};

/// Finds the cluster's id in the rows, which mean nothing to this layer.
pub type ClusterId = fn(&dyn Rows) -> storage::Result<String>;

pub type Raft = openraft::Raft<Types, Machine>;
/// One master's time as the leader.
pub type Term = openraft::type_config::alias::CommittedLeaderIdOf<Types>;
type LogId = openraft::type_config::alias::LogIdOf<Types>;
type Entry = openraft::type_config::alias::EntryOf<Types>;
pub type Vote = openraft::type_config::alias::VoteOf<Types>;

/// This master's part of the Raft group.
pub struct Replica {
    pub config: Config,
    /// Its incarnation.
    pub id: u64,
    pub raft: Raft,
    pub store: Arc<Store>,
    pub log: Log,
    reserve: Arc<Reserve>,
    /// It has given up damaged state, and so must never help to found a cluster.
    pub was_damaged: bool,
    cluster_id: ClusterId,
    peers: Peers,
}

const ORDINAL_BITS: u32 = 16;

/// Raft knows a master by an incarnation: its configured id, and a random number that lasts as long as its disk.
/// Under the old id, one that lost its disk would go back on its votes, and take old memberships for its own.
fn ordinal(incarnation: u64) -> u64 {
    incarnation % (1 << ORDINAL_BITS)
}

impl Replica {
    pub async fn open(config: Config, limits: Limits, cluster_id: ClusterId) -> Result<Self> {
        if ordinal(config.id) != config.id {
            return Err(Error::IdTooLarge);
        }
        let (opening, id) = (config.clone(), rand::random::<u64>() << ORDINAL_BITS | config.id);
        let open = move || folder::open(&opening, &limits, id).map(|it| (it, folder::was_given_up(&opening.dir)));
        let opened = blocking(open).await?.map_err(|error| Error::Open(config.dir.clone(), error));
        let ((store, log, reserve), was_damaged) = opened?;

        let settings = openraft::Config {
            cluster_name: "larder".into(),
            heartbeat_interval: 250,
            election_timeout_min: 750,
            election_timeout_max: 1500,
            enable_pre_vote: Some(true),
            // A lone voter can lose its last entries to a power cut, so each start needs a term of its own.
            enable_leader_restore: Some(false),
            // Checkpoints go by bytes, which openraft doesn't count.
            snapshot_policy: SnapshotPolicy::Never,
            max_in_snapshot_log_to_keep: if config.peers.len() > 1 { 1000 } else { 0 },
            ..Default::default()
        };
        let (id, peers) = (log.owner().await, Peers::new(&config));
        let raft = Raft::new(id, Arc::new(settings), peers.clone(), log.clone(), Machine(store.clone()))
            .await
            .map_err(|error| Error::NoGroup(format!("can't start Raft from {}: {error}", config.dir.display())))?;
        Ok(Self { config, id, raft, store, log, reserve, was_damaged, cluster_id, peers })
    }

    pub fn cluster(&self) -> Result<String> {
        Ok((self.cluster_id)(&*self.store.view())?)
    }

    /// Returns once `batch` is committed and applied. On failure it may be all the same.
    pub async fn commit(&self, term: Term, batch: Batch) -> Result<()> {
        let (responder, answer) = ProgressResponder::complete_only();
        self.raft.write(batch).with_leader(term).responder(responder).await.map_err(not_leader)?;
        answer.await.map_err(not_leader)?.map(drop).map_err(not_leader)
    }

    /// Fails unless `term` lasted until some time after this call began.
    pub async fn confirm(&self, term: Term) -> Result<()> {
        if self.voters() > 1 {
            self.raft.ensure_linearizable(openraft::ReadPolicy::ReadIndex).await.map_err(not_leader)?;
        }
        if self.term() == Some(term) { Ok(()) } else { Err(not_leader("another was elected")) }
    }

    pub fn term(&self) -> Option<Term> {
        let metrics = self.raft.server_metrics();
        let metrics = metrics.borrow_watched();
        metrics.state.is_leader().then_some(metrics.vote.leader_id)
    }

    /// Everyone who has a say, also while the membership changes.
    pub fn voters(&self) -> usize {
        let metrics = self.raft.server_metrics();
        let metrics = metrics.borrow_watched();
        metrics.membership_config.voter_ids().count().max(metrics.committed_membership_config.voter_ids().count())
    }

    /// Whether any master that may lead next would take deferred files. In the middle of an upgrade some would not.
    pub fn all_take_deferred(&self) -> bool {
        let (metrics, known) = (self.raft.server_metrics(), self.peers.takes_deferred.lock());
        let mut voters = metrics.borrow_watched().membership_config.voter_ids().collect::<Vec<_>>().into_iter();
        voters.all(|id| id == self.id || known.get(&ordinal(id)) == Some(&true))
    }

    /// The address of another master that is believed to lead.
    pub fn leader_hint(&self) -> Option<String> {
        let metrics = self.raft.server_metrics().borrow_watched().clone();
        let leader = metrics.current_leader.filter(|leader| *leader != self.id)?;
        Some(self.peers.address(leader, metrics.membership_config.membership().get_node(&leader)?))
    }

    /// Saves the rows, so that the next start has nothing to replay.
    pub async fn close(self: &Arc<Self>) -> Result<()> {
        self.reserve.close();
        // Not whether the log is lazy: just after a start it is not yet.
        let alone = self.config.peers.len() == 1 && self.voters() == 1;
        let _ = self.raft.shutdown().await;
        let synced = self.sync().await;
        let store = self.store.clone();
        // Not the live position, as Raft's worker may still be applying entries.
        let save = move || store.checkpoint().and_then(|()| store.saved()).map(|(position, _)| position.last_log_id);
        let closed = match blocking(save).await? {
            // Then no damage to a lone master's log can keep it from starting.
            Ok(Some(last)) if alone => self.log.purge_at_close(last).await,
            Ok(Some(_)) => self.log.sync_with_bounds().await,
            saved => saved.map(drop),
        };
        let store = self.store.clone();
        blocking(move || store.close()).await?;
        // On a full disk the rows stay in the log.
        if self.reserve.has_given_up() { synced } else { closed.map_err(Error::from).and(synced) }
    }
}
