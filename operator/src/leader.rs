//! Leader election, so that an old and a new operator never work against each other.

use std::time::Duration;

use kube::Client;
use kube_lease_manager::LeaseManagerBuilder;
use larder_protocol::{Error, Result};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use crate::Options;

const LEASE_SECONDS: u64 = 15;
const RENEW_SECONDS_EARLY: u64 = 8;
const TIMEOUT: Duration = Duration::from_secs(5);

/// Starts `work` each time this process becomes the leader, and drops it when it no longer is.
pub async fn whenever_leading<F: Future<Output = ()>>(
    client: &Client,
    options: &Options,
    stop: CancellationToken,
    work: impl Fn() -> F,
) -> Result<()> {
    let manager = loop {
        let builder = LeaseManagerBuilder::new(client.clone(), "larder-operator")
            .with_namespace(&options.namespace)
            .with_identity(&options.identity)
            .with_duration(LEASE_SECONDS)
            .with_grace(RENEW_SECONDS_EARLY);
        match stop.run_until_cancelled(builder.build()).await {
            None => return Ok(()),
            Some(Ok(manager)) => break manager,
            Some(Err(error)) => tracing::warn!("can't reach the operator's lease yet: {error}"),
        }
        stop.run_until_cancelled(sleep(TIMEOUT)).await;
    };
    let (mut leading, election) = manager.watch().await;
    let serve = async {
        while leading.wait_for(|leading| *leading).await.is_ok() {
            tracing::info!("leading");
            let lost = async { leading.wait_for(|leading| !*leading).await.is_ok() };
            tokio::select! {
                () = work() => {}
                _ = lost => tracing::warn!("no longer leading"),
            }
        }
    };
    let ended = stop.run_until_cancelled(serve).await;
    // This releases the lease, so that a successor need not wait for it to expire.
    drop(leading);
    let _ = timeout(TIMEOUT, election).await;
    ended.map_or(Ok(()), |()| Err(Error::io("the leader election ended")))
}
