//! `larder serve`: the processes of a cluster.

mod http;

use std::{
    net::{IpAddr, SocketAddr},
    path::PathBuf,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use anyhow::{Context, Result};
use larder_protocol::{
    client::Masters,
    net::{Listener, Network},
    policy::Tier,
    units::{Size, Span},
};
use tokio_util::sync::CancellationToken;

use self::http::Http;
use crate::{machine, signals::Signals};

#[derive(clap::Subcommand)]
pub enum Role {
    /// Keep the namespace, the leases and the upload queue
    Master(Master),
    /// Be part of the shared tier
    Worker(Node),
    /// Serve this node's mounts from its cache
    CacheNode {
        #[command(flatten)]
        node: Node,
        /// Where the CSI plugin hands over mounts
        #[arg(long, value_name = "SOCKET")]
        handover: PathBuf,
    },
    /// Answer the kubelet, and hold this node's mounts
    Csi(Csi),
    /// Reconcile Larder's resources, and provision claims
    Operator {
        #[command(flatten)]
        options: larder_operator::Options,
        #[command(flatten)]
        http: Http,
    },
}

#[derive(clap::Args)]
pub struct Tls {
    /// Holds ca.crt, tls.crt and tls.key, for mutual TLS. Without it, calls are in plain text
    #[arg(long, value_name = "DIR")]
    tls_dir: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Master {
    /// Holds the log and the namespace
    #[arg(long)]
    dir: PathBuf,
    /// Where to serve
    #[arg(long, value_name = "IP:PORT", default_value = "[::]:7400")]
    listen: String,
    /// This master's number, or a pod name that ends in it
    #[arg(long, value_parser = ordinal, default_value = "0")]
    id: u64,
    /// Each wanted master, this one included
    #[arg(long = "peer", value_name = "ID=HOST:PORT", value_parser = peer, required = true)]
    peers: Vec<(u64, String)>,
    /// How long a restarting node keeps its locks
    #[arg(long, value_name = "DURATION", default_value = "2m")]
    grace_period: Span,
    #[command(flatten)]
    tls: Tls,
    #[command(flatten)]
    http: Http,
    #[command(flatten)]
    ttl_checker: crate::ttl_checker::Flags,
}

#[derive(clap::Args)]
pub struct Node {
    /// A master's address; repeat it for each
    #[arg(long = "master", value_name = "HOST:PORT", required = true)]
    masters: Vec<String>,
    /// Part of the cache, such as ssd:/var/lib/larder:50Gi or memory:256Mi; may be repeated
    #[arg(long = "tier", value_name = "MEDIUM:DIR:SIZE", required = true)]
    tiers: Vec<Tier>,
    /// A path on a disk that the kubelet guards; a tier there leaves free what that needs. May be repeated
    #[arg(long = "kubelet-disk", value_name = "PATH")]
    kubelet_disks: Vec<PathBuf>,
    /// Files up to this size are served from the memory tier
    #[arg(long, value_name = "SIZE", default_value = "1Mi")]
    streaming_threshold: Size,
    /// Where to serve other nodes
    #[arg(long, value_name = "IP:PORT", default_value = "[::]:7401")]
    listen: SocketAddr,
    /// The address at which others reach this node; the port defaults to that of --listen
    #[arg(long, value_name = "HOST[:PORT]")]
    advertise: String,
    /// The machine, so that copies go to different ones [default: the host name]
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
    /// How long I/O waits for a master or for this node to return
    #[arg(long, value_name = "DURATION", default_value = "2m")]
    grace_period: Span,
    #[command(flatten)]
    tls: Tls,
    #[command(flatten)]
    http: Http,
}

#[derive(clap::Args)]
pub struct Csi {
    /// The Kubernetes node [default: the host name]
    #[arg(long, value_name = "NAME")]
    node: Option<String>,
    /// The kubelet's --root-dir
    #[arg(long, value_name = "DIR", default_value = "/var/lib/kubelet")]
    kubelet_dir: PathBuf,
    /// The cache node of cluster C listens at DIR/C/node.sock
    #[arg(long, value_name = "DIR", default_value = "/run/larder")]
    run_dir: PathBuf,
    /// Listen here, and not in the kubelet's plugins_registry
    #[arg(long, value_name = "SOCKET")]
    endpoint: Option<String>,
    /// The CacheCluster of volumes that name none
    #[arg(long, value_name = "NAME", default_value = "default")]
    cluster: String,
    /// A master of that cluster; with it, the controller service is offered too
    #[arg(long = "master", value_name = "HOST:PORT")]
    masters: Vec<String>,
    #[command(flatten)]
    tls: Tls,
    #[command(flatten)]
    http: Http,
}

pub async fn run(role: Role) -> Result<()> {
    let stop = Signals::listen()?.into_token();
    match role {
        Role::Master(master) => master.run(stop).await,
        Role::Worker(node) => node.run(None, stop).await,
        Role::CacheNode { node, handover } => node.run(Some(handover), stop).await,
        Role::Csi(csi) => csi.run(stop).await,
        Role::Operator { options, http } => {
            http.start("operator").await?.store(true, Relaxed);
            Ok(larder_operator::run(options, stop).await?)
        }
    }
}

impl Master {
    async fn run(self, stop: CancellationToken) -> Result<()> {
        let config = larder_master::Config {
            id: self.id,
            peers: self.peers.into_iter().collect(),
            grace_period: self.grace_period.0,
            network: self.tls.network()?,
            ttl_checker: self.ttl_checker.checked()?,
            ready: self.http.start("master").await?,
            ..larder_master::Config::single(self.dir, self.listen.clone())
        };
        Ok(larder_master::run(config, Listener::bind(&self.listen).await?, stop).await?)
    }
}

impl Node {
    async fn run(self, handover: Option<PathBuf>, stop: CancellationToken) -> Result<()> {
        if let Some(folder) = handover.as_ref().and_then(|socket| socket.parent()) {
            tokio::fs::create_dir_all(folder).await.with_context(|| format!("can't make {}", folder.display()))?;
        }
        for path in &self.kubelet_disks {
            tokio::fs::metadata(path).await.with_context(|| format!("--kubelet-disk {}", path.display()))?;
        }
        let listener = Listener::bind(&self.listen.to_string()).await?;
        let advertised = with_port(self.advertise, listener.tcp_address().unwrap_or(self.listen).port());
        let config = larder_cache_node::Config {
            masters: self.masters,
            network: self.tls.network()?,
            tiers: self.tiers,
            streaming_threshold: self.streaming_threshold.0,
            ready: self.http.start(if handover.is_some() { "cache-node" } else { "worker" }).await?,
            handover,
            peers: Some((listener, advertised)),
            host: self.host.unwrap_or_else(machine::host),
            grace_period: self.grace_period.0,
        };
        crate::allocator::map_large_buffers();
        Ok(larder_cache_node::run_fitted(config, self.kubelet_disks, stop).await?)
    }
}

impl Csi {
    async fn run(self, stop: CancellationToken) -> Result<()> {
        let network = self.tls.network()?;
        let config = larder_csi_driver::Config {
            node: self.node.unwrap_or_else(machine::host),
            kubelet_dir: std::path::absolute(self.kubelet_dir)?,
            run_dir: self.run_dir,
            endpoint: self.endpoint.map(|path| path.trim_start_matches("unix://").into()),
            cluster: self.cluster,
            masters: (!self.masters.is_empty()).then(|| Masters::new(network, &self.masters)).transpose()?,
            ready: Arc::default(),
        };
        Ok(larder_csi_driver::run_reporting(config, self.http.start_for_plugin().await?, stop).await?)
    }
}

impl Tls {
    pub fn network(&self) -> Result<Network> {
        Ok(self.tls_dir.as_deref().map(Network::with_tls_dir).transpose()?.unwrap_or_default())
    }
}

fn ordinal(text: &str) -> Result<u64> {
    text.rsplit('-').next().and_then(|number| number.parse().ok()).context("write a number, or a name like master-0")
}

fn peer(text: &str) -> Result<(u64, String)> {
    let (id, address) = text.split_once('=').context("write it like 0=master-0:7400")?;
    Ok((ordinal(id)?, address.into()))
}

fn with_port(host: String, port: u16) -> String {
    match host.parse::<IpAddr>() {
        Ok(ip) => SocketAddr::new(ip, port).to_string(),
        Err(_) if host.contains(':') => host,
        Err(_) => format!("{host}:{port}"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pods_name_and_address_are_understood() {
        assert_eq!(ordinal("larder-default-master-2").unwrap(), 2);
        assert!(ordinal("master").is_err());
        let advertised = ["10.0.0.1", "fd00::1", "node", "[fd00::1]:9"].map(|host| with_port(host.into(), 7401));
        assert_eq!(advertised, ["10.0.0.1:7401", "[fd00::1]:7401", "node:7401", "[fd00::1]:9"]);
    }
}
