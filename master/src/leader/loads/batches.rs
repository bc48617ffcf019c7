//! Hands the batches of loads to nodes.

use std::{
    fmt,
    time::{Duration, Instant},
};

use larder_protocol::{Error, Result, pb};
use tokio::sync::oneshot;

use super::{
    LoadId,
    run::{ATTEMPTS, FIRST_PAUSE},
};
use crate::leader::{
    Leader,
    state::{State, now},
};

const TAKE_PATIENCE: Duration = Duration::from_secs(3);
/// A batch whose node says nothing for this long is offered again.
const SILENCE: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_secs(1);

/// Where files are loaded to.
#[derive(Clone)]
pub enum Target {
    Shared,
    Host(String),
    /// A node, by its id.
    Reader(String),
}

impl Target {
    fn includes(&self, member: &pb::Member, has_workers: bool) -> bool {
        !member.draining
            && match self {
                Self::Shared => member.worker == has_workers,
                Self::Host(host) => member.host == *host && !member.worker,
                Self::Reader(id) => member.id == *id,
            }
    }

    /// The nodes that make it up.
    pub fn members<'a>(&'a self, state: &'a State) -> impl Iterator<Item = &'a pb::Member> {
        let has_workers = has_workers(state);
        state.leases.live().map(|session| &session.member).filter(move |member| self.includes(member, has_workers))
    }
}

fn has_workers(state: &State) -> bool {
    state.leases.live().any(|session| session.member.worker && !session.member.draining)
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Shared => f.write_str("the cache"),
            Self::Host(host) => write!(f, "the cache on {host}"),
            Self::Reader(_) => f.write_str("the reader's cache"),
        }
    }
}

pub struct Offer {
    pub load: LoadId,
    pub bytes_done: u64,
    target: Target,
    batch: pb::Batch,
    /// When its node was last heard of.
    heard: Option<Instant>,
    /// Taken when it has ended.
    outcome: Option<oneshot::Sender<Result<()>>>,
}

/// Withdraws an offer when dropped, which stops the node that runs it.
pub struct Offered<'a>(&'a Leader, u64);

impl Drop for Offered<'_> {
    fn drop(&mut self) {
        self.0.state.lock().loads.offers.remove(&self.1);
    }
}

impl Leader {
    /// Its bytes count as progress for as long as the result lives.
    pub(super) async fn run_batch(&self, load: &LoadId, target: &Target, files: Vec<pb::Inode>) -> Result<Offered<'_>> {
        let (shared, guess) = (matches!(target, Target::Shared), matches!(target, Target::Reader(_)));
        let batch = pb::Batch { id: 0, volume: load.volume.clone(), files, shared, guess };
        let mut failures = 0;
        loop {
            let (sender, mut outcome) = oneshot::channel();
            let id = {
                let mut state = self.lock()?;
                let batch = pb::Batch { id: state.sequence.stamp(larder_protocol::now()), ..batch.clone() };
                let id = batch.id;
                let offer = Offer {
                    load: load.clone(),
                    bytes_done: 0,
                    target: target.clone(),
                    batch,
                    heard: None,
                    outcome: Some(sender),
                };
                state.loads.offers.insert(id, offer);
                state.loads.offered.notify_waiters();
                id
            };
            let (offered, mut last_present) = (Offered(self, id), now());
            let result = loop {
                if let Ok(result) = tokio::time::timeout(TICK, &mut outcome).await {
                    break result.unwrap_or_else(|_| Err(Error::io("the batch was withdrawn")));
                }
                if target.members(&*self.lock()?).next().is_some() {
                    last_present = now();
                } else if last_present.elapsed() > self.replica.config.grace_period {
                    return Err(Error::io(format!("{target} is not running; start it, and load again")));
                }
            };
            failures += 1;
            match result {
                Err(error) if failures < ATTEMPTS && error.errno != libc::ENOSPC => drop(offered),
                result => return result.map(|()| offered),
            }
            tokio::time::sleep(FIRST_PAUSE * 2u32.pow(failures - 1)).await;
        }
    }

    pub async fn take_batch(&self, request: pb::TakeBatchRequest) -> Result<pb::Batch> {
        let offered = self.lock()?.loads.offered.clone();
        let take = |state: &mut State| {
            let node = state.leases.node(request.session)?;
            let free =
                |offer: &Offer| offer.outcome.is_some() && offer.heard.is_none_or(|heard| heard.elapsed() > SILENCE);
            let (session, has_workers) = (state.leases.session(&node), has_workers(state));
            let suits =
                |offer: &Offer| session.is_some_and(|session| offer.target.includes(&session.member, has_workers));
            let id = state.loads.offers.iter().find(|(_, offer)| free(offer) && suits(offer)).map(|(id, _)| *id);
            Ok(id.and_then(|id| state.loads.offers.get_mut(&id)).map(|offer| {
                offer.heard = Some(now());
                offer.batch.clone()
            }))
        };
        Ok(self.wait(&offered, TAKE_PATIENCE, take).await?.unwrap_or_default())
    }

    pub async fn report_batch(&self, request: pb::ReportBatchRequest) -> Result<pb::ReportBatchReply> {
        let mut state = self.lock()?;
        let Some(offer) = state.loads.offers.get_mut(&request.batch).filter(|offer| offer.outcome.is_some()) else {
            return Ok(pb::ReportBatchReply { stop: true });
        };
        (offer.heard, offer.bytes_done) = (Some(now()), request.bytes_done);
        if let Some(outcome) = offer.outcome.take_if(|_| request.ended) {
            let _ = outcome.send(request.failure.map_or(Ok(()), |failure| Err(failure.into())));
        }
        Ok(pb::ReportBatchReply { stop: false })
    }
}
