//! The namespace, its leases and the upload queue.

mod config;

pub use config::Config;
use larder_protocol::{Result, net::Listener};
use tokio_util::sync::CancellationToken;

/// Serves until `stop`.
pub async fn run(config: Config, listener: Listener, stop: CancellationToken) -> Result<()> {
    config.network.serve(listener, tonic::service::Routes::default(), stop).await
}
