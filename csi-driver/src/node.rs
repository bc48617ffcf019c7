//! The CSI node service.

use std::{path::Path, sync::Arc, time::Duration};

use larder_protocol::{Error, Result, mount, provision::Location};
use rustix::{fs::StatVfs, mount::MountFlags};
use tonic::{Request, Response};

use crate::{
    Reply, access, blocking,
    csi::{
        node_server::Node,
        node_service_capability::{Rpc, rpc},
        volume_usage::Unit,
        *,
    },
    metrics::answer,
    missing,
    mounts::{Health, Mounts},
    required,
};

const STATS_TIMEOUT: Duration = Duration::from_secs(5);

pub struct NodeService {
    pub name: String,
    pub cluster: String,
    pub mounts: Arc<Mounts>,
}

#[tonic::async_trait]
impl Node for NodeService {
    async fn node_publish_volume(&self, request: Request<NodePublishVolumeRequest>) -> Reply<Empty> {
        let (mounts, cluster) = (self.mounts.clone(), self.cluster.clone());
        answer("NodePublishVolume", blocking(move || publish(&mounts, &cluster, request.get_ref())).await)
    }

    async fn node_unpublish_volume(&self, request: Request<NodeUnpublishVolumeRequest>) -> Reply<Empty> {
        let (mounts, request) = (self.mounts.clone(), request.into_inner());
        let unpublish = move || {
            required("volume_id", &request.volume_id)?;
            mounts.unpublish(Path::new(required("target_path", &request.target_path)?)).map(|()| Empty {})
        };
        answer("NodeUnpublishVolume", blocking(unpublish).await)
    }

    async fn node_get_volume_stats(
        &self,
        request: Request<NodeGetVolumeStatsRequest>,
    ) -> Reply<NodeGetVolumeStatsResponse> {
        let mounts = self.mounts.clone();
        answer("NodeGetVolumeStats", blocking(move || stats(&mounts, request.get_ref())).await)
    }

    async fn node_get_capabilities(&self, _: Request<Empty>) -> Reply<NodeGetCapabilitiesResponse> {
        let capability = |kind: rpc::Type| NodeServiceCapability { rpc: Some(Rpc { r#type: kind.into() }) };
        let capabilities = [rpc::Type::GetVolumeStats, rpc::Type::VolumeCondition].map(capability).into();
        Ok(Response::new(NodeGetCapabilitiesResponse { capabilities }))
    }

    async fn node_get_info(&self, _: Request<Empty>) -> Reply<NodeGetInfoResponse> {
        Ok(Response::new(NodeGetInfoResponse { node_id: self.name.clone() }))
    }
}

fn publish(mounts: &Mounts, cluster: &str, request: &NodePublishVolumeRequest) -> Result<Empty> {
    let handle = required("volume_id", &request.volume_id)?;
    let target = required("target_path", &request.target_path)?;
    let capability = request.volume_capability.as_ref().ok_or_else(|| missing("volume_capability"))?;
    let mut flags = access::flags(capability)?;
    if request.readonly {
        flags |= MountFlags::RDONLY;
    }
    // A pod's author writes the attributes of an inline volume, and could name anyone's volume.
    if request.volume_context.get("csi.storage.k8s.io/ephemeral").is_some_and(|value| value == "true") {
        return Err(Error::invalid("inline volumes are not offered; use a claim or a generic ephemeral volume"));
    }
    let location = Location::new(handle, &request.volume_context, cluster)?;
    mounts.publish(&location, Path::new(target), flags, access::label(capability)?).map(|()| Empty {})
}

fn stats(mounts: &Mounts, request: &NodeGetVolumeStatsRequest) -> Result<NodeGetVolumeStatsResponse> {
    required("volume_id", &request.volume_id)?;
    let path = Path::new(required("volume_path", &request.volume_path)?);
    let absent = || Error::new(libc::ENOENT, format!("no Larder volume is mounted on {}", path.display()));
    let dead = || {
        "the mount was lost, and is made again once the cache node is ready; if that fails, delete the pod".to_owned()
    };
    let space = match mounts.health_at(path)?.ok_or_else(absent)? {
        Health::Served => mount::probe(path, STATS_TIMEOUT).map_err(|error| match error.errno {
            libc::ENOTCONN => dead(),
            _ => format!("the cache node does not answer: {error}"),
        }),
        Health::Waiting => Err("I/O is paused until the cache node returns".to_owned()),
        Health::Dead => Err(dead()),
    };
    let condition = VolumeCondition {
        abnormal: space.is_err(),
        message: space.as_ref().err().map_or("the volume is served", String::as_str).into(),
    };
    // The kubelet drops an answer without usage, and the condition with it.
    let unknown = vec![VolumeUsage { unit: Unit::Bytes.into(), ..VolumeUsage::default() }];
    Ok(NodeGetVolumeStatsResponse { usage: space.map_or(unknown, usage), volume_condition: Some(condition) })
}

fn usage(space: StatVfs) -> Vec<VolumeUsage> {
    let row = |unit: Unit, scale: u64, total: u64, free: u64, available: u64| {
        let scaled = |count: u64| i64::try_from(count.saturating_mul(scale)).unwrap_or(i64::MAX);
        let used = scaled(total.saturating_sub(free));
        VolumeUsage { available: scaled(available), total: scaled(total), used, unit: unit.into() }
    };
    vec![
        row(Unit::Bytes, space.f_frsize, space.f_blocks, space.f_bfree, space.f_bavail),
        row(Unit::Inodes, 1, space.f_files, space.f_ffree, space.f_ffree),
    ]
}
