//! The operator: it turns CacheClusters into pods, and CacheMounts and claims into volumes.
//!
//! What should exist is a pure function of a spec, and a thin reconciler makes it so. Every step may be repeated
//! or cut short: all state is in Kubernetes or with the masters. Nothing is written when nothing has changed.

mod apply;
mod certificates;
mod cluster;
mod context;
mod dead_mounts;
mod ended_pods;
mod finalizer;
mod in_use;
mod leader;
mod link;
mod load;
mod metrics;
mod mount;
mod names;
mod plugins;
mod pods;
mod problem;
mod provisioner;
mod report;
mod rollout;
mod uninstall;
mod volume;

use std::{sync::Arc, time::Duration};

use kube::Client;
use larder_protocol::{Error, net::crypto_provider};
use tokio_util::sync::CancellationToken;

use crate::{
    context::Context,
    problem::{Problem, Result},
};

#[derive(Debug, Clone, clap::Args)]
pub struct Options {
    /// The namespace of Larder's pods
    #[arg(long)]
    pub namespace: String,
    /// This pod's name, for leader election
    #[arg(long)]
    pub identity: String,
    /// The image of the masters, workers and cache nodes
    #[arg(long)]
    pub image: String,
    /// Their image pull policy
    #[arg(long, default_value = "IfNotPresent", value_parser = ["Always", "IfNotPresent", "Never"])]
    pub image_pull_policy: String,
    /// An image pull secret for them; may be repeated
    #[arg(long = "image-pull-secret", value_name = "NAME")]
    pub image_pull_secrets: Vec<String>,
    /// Their log level
    #[arg(long, default_value = "info")]
    pub pod_log_level: String,
    /// Instead of running, fail if volumes remain, for `helm uninstall`
    #[arg(long)]
    pub check_uninstall: bool,
}

/// Runs until `stop`. Several may run at once; one of them leads.
#[inline(never)]
pub fn run(options: Options, stop: CancellationToken) -> larder_protocol::Running {
    Box::pin(run_until(options, stop))
}

async fn run_until(options: Options, stop: CancellationToken) -> Result<(), Error> {
    // Fails only if a provider is installed already.
    let _ = crypto_provider().install_default();
    let client = Client::try_default().await.map_err(|error| Error::io(format!("can't reach Kubernetes: {error}")))?;
    if options.check_uninstall {
        return uninstall::check(client).await.map_err(|problem| Error::io(problem.message));
    }
    leader::whenever_leading(&client, &options, stop, || async {
        loop {
            if let Err(problem) = lead(client.clone(), options.clone()).await {
                tracing::warn!("starting again: {problem}");
            }
            tokio::time::sleep(Duration::from_secs(2)).await;
        }
    })
    .await
}

async fn lead(client: Client, options: Options) -> Result<()> {
    let cx = Arc::new(Context::new(client, options).await?);
    tokio::select! {
        () = cluster::run(cx.clone()) => {}
        () = mount::run(cx.clone()) => {}
        () = load::run(cx.clone()) => {}
        () = provisioner::run(cx.clone()) => {}
        () = rollout::run(&cx) => {}
        () = ended_pods::run(&cx) => {}
        () = dead_mounts::run(&cx) => {}
        () = cx.plugins.run(&cx.pods) => {}
        () = in_use::run(&cx) => {}
    }
    Ok(())
}
