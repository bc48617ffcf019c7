//! Labels the nodes that hold a volume's data, so that pods can prefer them.

use k8s_openapi::api::core::v1::Node;
use kube::{
    ResourceExt,
    api::{ListParams, Patch, PatchParams},
};
use larder_crds::{CacheMount, CacheMountStatus};
use larder_protocol::pb::VolumeStatus;
use serde_json::json;

use crate::{Context, Result, problem::or_gone};

const MAX_LABEL_NAME: usize = 63;

fn label(mount: &CacheMount) -> String {
    let name = format!("{}.{}", mount.namespace().unwrap_or_default(), mount.name_any());
    format!("warm.larderfs.io/{}", if name.len() <= MAX_LABEL_NAME { name } else { super::volume_id(mount) })
}

/// A source is imported only as it is visited, so the fullest node is the measure of what is in use.
fn warm_nodes(volume: &VolumeStatus) -> Vec<String> {
    // A worker's share is as near to any node as to its own.
    let nodes = volume.reports.iter().filter(|(node, _)| !node.is_empty());
    let most = nodes.clone().map(|(_, report)| report.cached_bytes).max().unwrap_or(0);
    let warm = nodes.filter(|(_, report)| report.cached_bytes >= most.div_ceil(2).max(1));
    warm.map(|(node, _)| node.clone()).collect()
}

/// Labels are a hint, so a failure here leaves the CacheMount ready.
pub async fn update(cx: &Context, mount: &CacheMount, status: &mut CacheMountStatus, volume: &VolumeStatus) {
    status.warm_label = label(mount);
    let nodes = warm_nodes(volume);
    // A new leader has no reports at first.
    if nodes != status.warm_nodes && !volume.reports.is_empty() {
        match set(cx, mount, &nodes).await {
            Ok(()) => status.warm_nodes = nodes,
            Err(problem) => tracing::warn!("can't label the warm nodes: {problem}"),
        }
    }
}

pub async fn set(cx: &Context, mount: &CacheMount, warm: &[String]) -> Result<()> {
    let (api, label) = (cx.all::<Node>(), label(mount));
    let labelled = api.list_metadata(&ListParams::default().labels(&label)).await?;
    let labelled: Vec<_> = labelled.iter().map(ResourceExt::name_any).collect();
    let removed = labelled.iter().filter(|node| !warm.contains(node)).map(|node| (node, None));
    let added = warm.iter().filter(|node| !labelled.contains(node)).map(|node| (node, Some("true")));
    for (node, value) in removed.chain(added).collect::<Vec<_>>() {
        let patch = json!({"metadata": {"labels": {&label: value}}});
        or_gone(api.patch_metadata(node, &PatchParams::default(), &Patch::Merge(patch)).await)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use larder_protocol::pb::VolumeReport;

    use super::*;

    #[test]
    fn a_node_is_warm_with_half_of_what_the_fullest_has() {
        let warm = |cached: [u64; 4]| {
            let reports = cached.map(|cached_bytes| VolumeReport { cached_bytes, ..VolumeReport::default() });
            let reports = ["a", "b", "c", ""].map(String::from).into_iter().zip(reports).collect();
            warm_nodes(&VolumeStatus { reports, ..VolumeStatus::default() }).join("")
        };
        assert_eq!(warm([100, 49, 50, 900]), "ac");
        assert_eq!(warm([0, 0, 0, 900]), "");
    }
}
