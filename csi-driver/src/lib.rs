//! The CSI plugin: it mounts each volume once per node, binds that mount into pods, and holds its descriptors.
//!
//! It stores nothing. The mount table says what is published, and the cache nodes hand the descriptors back after
//! a restart. Unpublishing asks nothing of a mount, a cache node or a master, so it can't hang on them. A mount that dies
//! is made again, also inside running containers.

mod access;
mod authority;
mod bind;
mod busy;
mod controller;
#[cfg(any(test, clippy, fuzzing))]
pub mod fuzz;
mod identity;
mod metrics;
mod mounts;
mod namespaces;
mod node;
mod readiness;
mod registration;
mod selinux;
mod socket;
mod stuck;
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

use larder_protocol::{Error, Result, client::Masters, provision::DRIVER};
use tokio::task::spawn_blocking;
use tokio_util::sync::CancellationToken;
use tonic::service::Routes;

pub use crate::readiness::Readiness;
use crate::{
    controller::ControllerService,
    csi::{controller_server::ControllerServer, identity_server::IdentityServer, node_server::NodeServer},
    identity::IdentityService,
    mounts::Mounts,
    node::NodeService,
    readiness::Registration,
    registration::{RegistrationService, pb::registration_server::RegistrationServer},
    socket::Socket,
};

/// The generated messages, clients and servers.
pub mod csi {
    tonic::include_proto!("csi.v1");
}

type Reply<T> = Result<tonic::Response<T>, tonic::Status>;

const MAINTAIN_EVERY: Duration = Duration::from_secs(2);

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
    run_reporting(config, Arc::default(), stop)
}

/// As [`run`], and keeps `readiness` up to date.
#[inline(never)]
pub fn run_reporting(config: Config, readiness: Arc<Readiness>, stop: CancellationToken) -> larder_protocol::Running {
    Box::pin(run_until(config, readiness, stop))
}

async fn run_until(config: Config, readiness: Arc<Readiness>, stop: CancellationToken) -> Result<()> {
    let Config { node, kubelet_dir, run_dir, endpoint, cluster, masters, ready } = config;
    let registry = endpoint.is_none().then(|| kubelet_dir.clone());
    let unregistered =
        || readiness.set_registration(registry.clone().map_or(Registration::Done, Registration::Awaited));
    let path = endpoint.unwrap_or_else(|| kubelet_dir.join(format!("plugins_registry/{DRIVER}.sock")));
    let checked = readiness.clone();
    spawn_blocking(move || checked.check_kernel()).await?;
    let mounts = Arc::new(spawn_blocking(move || Mounts::recover(&kubelet_dir, run_dir)).await??);
    let endpoint = path.display().to_string();
    let socket = Socket::bind(path).await?;
    unregistered();

    let registration = RegistrationService { endpoint: endpoint.clone(), readiness: readiness.clone() };
    let mut routes = Routes::new(IdentityServer::new(IdentityService { controller: masters.is_some() }))
        .add_service(NodeServer::new(NodeService { name: node, cluster: cluster.clone(), mounts: mounts.clone() }))
        .add_service(RegistrationServer::new(registration));
    if let Some(masters) = masters {
        routes = routes.add_service(ControllerServer::new(ControllerService::new(cluster, masters)));
    }
    ready.store(true, Ordering::Relaxed);
    tracing::info!(endpoint, "the CSI plugin is listening");
    // Calls in flight are not waited for: the kubelet repeats them.
    tokio::select! {
        result = socket.serve(routes, unregistered) => result,
        () = repeat(mounts.clone(), Mounts::maintain) => Ok(()),
        () = repeat(mounts, Mounts::restore) => Ok(()),
        () = stop.cancelled() => Ok(()),
    }
}

async fn repeat(mounts: Arc<Mounts>, work: fn(&Mounts) -> Result<()>) {
    loop {
        let mounts = mounts.clone();
        if let Err(error) = blocking(move || work(&mounts)).await {
            tracing::warn!(%error, "can't tidy the node's mounts");
        }
        tokio::time::sleep(MAINTAIN_EVERY).await;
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
