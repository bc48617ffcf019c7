//! The CSI plugin: it mounts each volume once per node, binds that mount into pods, and holds its descriptors.
//!
//! It stores nothing. The mount table says what is published, and the cache nodes hand the descriptors back after
//! a restart. Unpublishing asks nothing of a mount, a cache node or a master, so it can't hang on them.

mod access;
mod bind;
mod busy;
mod controller;
mod identity;
mod metrics;
mod mounts;
mod node;
mod registration;
#[cfg(test)]
mod tests;

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use larder_protocol::{
    Error, Result,
    client::Masters,
    net::{Listener, Network},
    provision::DRIVER,
};
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

use crate::{
    controller::ControllerService,
    csi::{controller_server::ControllerServer, identity_server::IdentityServer, node_server::NodeServer},
    identity::IdentityService,
    mounts::Mounts,
    node::NodeService,
    registration::RegistrationService,
};

/// The generated messages, clients and servers.
pub mod csi {
    tonic::include_proto!("csi.v1");
}

const TEND_INTERVAL: Duration = Duration::from_secs(2);

pub struct Config {
    /// The Kubernetes node's name.
    pub node: String,
    /// The same path here as on the host, and shared with it in both directions.
    pub kubelet_dir: PathBuf,
    /// The cache node of cluster C listens at `C/node.sock` in here.
    pub run_dir: PathBuf,
    /// Where to listen, if not in the kubelet's registry.
    pub endpoint: Option<PathBuf>,
    /// The CacheCluster of volumes that name none.
    pub cluster: String,
    /// That cluster's masters. With them, the controller service is offered too.
    pub masters: Option<Masters>,
    /// Set once the mounts of an earlier plugin have been taken back, after which the cache nodes may be restarted.
    pub ready: Arc<AtomicBool>,
}

/// Serves until `stop`, and leaves every mount as it is.
#[inline(never)]
pub fn run(config: Config, stop: CancellationToken) -> larder_protocol::Running {
    Box::pin(run_until(config, stop))
}

async fn run_until(config: Config, stop: CancellationToken) -> Result<()> {
    let Config { node, kubelet_dir, run_dir, endpoint, cluster, masters, ready } = config;
    let endpoint = endpoint.unwrap_or_else(|| kubelet_dir.join(format!("plugins_registry/{DRIVER}.sock")));
    let mounts = Arc::new(spawn_blocking(move || Mounts::recover(&kubelet_dir, run_dir)).await??);
    if let Some(folder) = endpoint.parent() {
        tokio::fs::create_dir_all(folder).await.map_err(|error| Error::from(error).context(folder.display()))?;
    }
    let endpoint = endpoint.display().to_string();
    let listener = Listener::bind(&format!("unix:{endpoint}")).await?;

    let mut routes = Routes::new(IdentityServer::new(IdentityService { controller: masters.is_some() }))
        .add_service(NodeServer::new(NodeService { name: node, cluster: cluster.clone(), mounts: mounts.clone() }))
        .add_service(RegistrationService { endpoint: endpoint.clone() }.into_server());
    if let Some(masters) = masters {
        routes = routes.add_service(ControllerServer::new(ControllerService::new(cluster, masters)));
    }
    ready.store(true, Ordering::Relaxed);
    tracing::info!(endpoint, "the CSI plugin is listening");
    // The kubelet speaks no TLS on a Unix socket.
    let network = Network::default();
    tokio::select! {
        result = network.serve(listener, routes, stop) => result,
        () = tend(mounts) => Ok(()),
    }
}

async fn tend(mounts: Arc<Mounts>) {
    loop {
        let mounts = mounts.clone();
        if let Err(error) = blocking(move || mounts.tend()).await {
            tracing::warn!(%error, "can't tidy the node's mounts");
        }
        tokio::time::sleep(TEND_INTERVAL).await;
    }
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    spawn_blocking(work).await?
}

/// CSI has its own codes for these; the rest map as in all our services.
fn status(error: Error) -> tonic::Status {
    match error.errno {
        libc::EALREADY => tonic::Status::aborted(error.message),
        libc::ERANGE => tonic::Status::out_of_range(error.message),
        _ => error.into(),
    }
}

fn required<'a>(field: &str, value: &'a str) -> Result<&'a str> {
    if value.is_empty() { Err(missing(field)) } else { Ok(value) }
}

fn missing(field: &str) -> Error {
    Error::invalid(format!("{field} is required"))
}
