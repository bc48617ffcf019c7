//! The namespace, its leases and the upload queue, replicated with Raft. File data never passes through here.
//!
//! - A change is committed only when no other node can still cache what it touches (`lease`).
//! - The leader works out each change as a set of rows (`namespace`, `queue`), and the log carries those rows.
//! - No answer leaves before what it rests on is committed and the leader has found that it still leads.
//! - What waits for the source masks the source, and reaches it by tasks that can safely be repeated (`queue`).
//! - Credentials, leases, tokens and pins are in the leader's memory only.

mod backup;
mod config;
#[cfg(any(test, clippy, fuzzing))]
pub mod fuzz;
mod leader;
mod lease;
mod namespace;
mod queue;
mod raft;
mod service;
mod storage;
#[cfg(test)]
mod tests;

use std::{
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use larder_protocol::{Error, Result, net::Listener};
use openraft::async_runtime::WatchReceiver;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::{config::Limits, leader::Leader, raft::Replica, service::wire};

pub use backup::{backup, restore};
pub use config::Config;

/// How often the log is made durable, and the need for a checkpoint is checked.
const SYNC_INTERVAL: Duration = Duration::from_millis(500);
/// Bounds what a start after a crash has to replay.
const CHECKPOINT_BYTES: usize = 2 << 20;
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(10);

/// Serves until `stop`.
#[inline(never)]
pub fn run(config: Config, listener: Listener, stop: CancellationToken) -> larder_protocol::Running {
    Box::pin(run_until(config, Limits::default(), listener, stop))
}

async fn run_until(config: Config, limits: Limits, listener: Listener, stop: CancellationToken) -> Result<()> {
    if config.peers.is_empty() || config.lease < Duration::from_millis(100) {
        return Err(Error::invalid("a master needs a list of peers, and a lease of at least 100ms"));
    }
    config.ttl_checker.check().map_err(|error| error.context("ttlChecker"))?;
    let replica = Arc::new(Replica::open(config, limits, namespace::cluster_id).await.map_err(wire)?);
    let (current, leader) = watch::channel(None);
    let closing = CancellationToken::new();
    let serving = async {
        let routes = service::routes(replica.clone(), leader);
        let served = replica.config.network.serve(listener, routes, closing.clone()).await;
        closing.cancel();
        served
    };
    let working = async {
        let result = tokio::select! {
            failed = lead(&replica, limits, &current) => failed,
            failed = keep_durable(&replica) => failed,
            () = replica.keep_membership() => Ok(()),
            () = replica.keep_folder() => Ok(()),
            () = stop.cancelled() => Ok(()),
            () = closing.cancelled() => Ok(()),
        };
        replica.config.ready.store(false, Ordering::Relaxed);
        current.send_replace(None);
        leader::note_orderly_stop(&replica).await;
        replica.hand_over().await;
        closing.cancel();
        let result = result.and(replica.close().await.map_err(wire));
        replica.store.damage().map(wire).map_or(result, Err)
    };
    let (served, worked) = tokio::join!(serving, working);
    worked.and(served)
}

/// Keeps a `Leader` going whenever Raft says that this master leads. Returns only if Raft fails.
async fn lead(replica: &Arc<Replica>, limits: Limits, current: &watch::Sender<Option<Arc<Leader>>>) -> Result<()> {
    let mut metrics = replica.raft.server_metrics();
    loop {
        let term = replica.term();
        let leading = async {
            let Some(term) = term else { return std::future::pending().await };
            match Leader::start(replica.clone(), term, limits).await {
                Ok(leader) => {
                    tracing::info!(term = term.term, "this master leads");
                    let _ending = leader.ended.clone().drop_guard();
                    current.send_replace(Some(leader.clone()));
                    leader.ended.cancelled().await;
                }
                Err(error) if error.is_unavailable() => tokio::time::sleep(Duration::from_millis(50)).await,
                Err(error) => return Err(wire(error)),
            }
            Ok(())
        };
        let term_ended = async {
            while replica.term() == term {
                if metrics.changed().await.is_err() {
                    let cause = replica.raft.is_initialized().await.err().map(|fatal| fatal.to_string());
                    return Err(Error::io(format!("the master can't go on: {}", cause.unwrap_or_default())));
                }
            }
            Ok(())
        };
        let outcome = tokio::select! {
            outcome = leading => outcome,
            outcome = term_ended => outcome,
        };
        current.send_replace(None);
        outcome?;
    }
}

/// Returns only if the disk fails.
async fn keep_durable(replica: &Replica) -> Result<()> {
    let mut last_checkpoint = Instant::now();
    loop {
        tokio::time::sleep(SYNC_INTERVAL).await;
        replica.log.sync_with_bounds().await.map_err(|error| wire(error).context("the master can't write its log"))?;
        replica.store.damage().map(wire).map_or(Ok(()), Err)?;
        let unsaved = replica.store.view().unsaved_bytes;
        if unsaved >= CHECKPOINT_BYTES || unsaved > 0 && last_checkpoint.elapsed() >= CHECKPOINT_INTERVAL {
            // If Raft has stopped, `lead` says why.
            let _ = replica.raft.trigger().snapshot().await;
            last_checkpoint = Instant::now();
        }
    }
}
