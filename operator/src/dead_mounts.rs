//! Tells pods whose mount has died, or has been made again. The CSI plugin knows, but has no access to Kubernetes.

use std::{
    collections::{BTreeSet, HashMap},
    time::Duration,
};

use futures::{StreamExt, stream};
use k8s_openapi::{api::core::v1::Pod, jiff::Timestamp};
use kube::{ResourceExt, api::ListParams};
use tokio::time::{sleep, timeout};

use crate::{Context, pods, report::NewEvent};

const INTERVAL: Duration = Duration::from_secs(3);
const TIMEOUT: Duration = Duration::from_secs(5);
/// Mounts die only when one of their holders does, so a node is asked only for this long afterwards.
const WATCH_SECONDS: i64 = 600;
const DEAD: &str = "larder_csi_dead_mount{pod_uid=\"";
const RESTORED: &str = "larder_csi_restored_mounts{pod_uid=\"";

pub async fn run(cx: &Context) {
    // The lines of each node's metrics that have had their event.
    let mut reported = HashMap::<String, BTreeSet<String>>::new();
    loop {
        sleep(INTERVAL).await;
        let holders = cx.pods.state_filter(pods::holds_mounts);
        let recent = |pod: &Pod| pods::ready_for(pod, Timestamp::now()).is_none_or(|seconds| seconds < WATCH_SECONDS);
        let restarted: BTreeSet<_> =
            holders.iter().filter(|pod| recent(pod)).filter_map(|pod| pods::node(pod)).collect();
        let plugins = holders.iter().filter(|pod| pods::role(pod) == "csi" && pods::is_ready(pod));
        let asks: Vec<_> = plugins
            .filter_map(|pod| Some(ask(cx, pods::node(pod).filter(|node| restarted.contains(node))?, pod)))
            .collect();
        let answers: Vec<_> = stream::iter(asks).buffer_unordered(16).collect().await;
        reported.retain(|node, _| restarted.contains(node.as_str()));
        for (node, samples) in answers.into_iter().flatten() {
            let known = reported.entry(node.clone()).or_default();
            let new: Vec<_> = samples.difference(known).collect();
            if new.is_empty() || timeout(TIMEOUT, report(cx, &node, &new)).await.is_ok_and(|done| done.is_ok()) {
                // A scrape can fall between the plugin's clearing and filling of a metric.
                known.extend(samples);
            }
        }
    }
}

async fn ask(cx: &Context, node: &str, plugin: &Pod) -> Option<(String, BTreeSet<String>)> {
    let page = cx.plugins.get(plugin, "/metrics").await?;
    // Each plugin counts from zero.
    let container = pods::container_id(plugin)?;
    let samples = page.lines().filter(|line| line.starts_with(DEAD) || line.starts_with(RESTORED));
    Some((node.into(), samples.map(|line| format!("{line} {container}")).collect()))
}

async fn report(cx: &Context, node: &str, samples: &[&String]) -> kube::Result<()> {
    let on_node = ListParams::default().fields(&format!("spec.nodeName={node}"));
    let kept = format!("What was written is kept in the cache on {node}, and is uploaded from there");
    for pod in cx.all::<Pod>().list_metadata(&on_node).await? {
        let uid = pod.uid().unwrap_or_default();
        let has = |metric| samples.iter().any(|sample| sample.starts_with(&format!("{metric}{uid}\"")));
        if has(DEAD) {
            let message = format!(
                "a Larder volume of this pod has lost both its cache node and its CSI plugin, or waited for longer than \
                 the grace period. Its I/O fails until the cache node is ready and it is mounted again. {kept}"
            );
            cx.reporter.event_once(&pod, &NewEvent::new(true, "MountLost", &message)).await;
        }
        if has(RESTORED) {
            let message = format!(
                "a Larder volume of this pod was lost, and is mounted again. {kept}. Locks have ended, and files and \
                 working directories from before give errors until they are opened again or the container restarts"
            );
            cx.reporter.event(&pod, &NewEvent::new(true, "MountRestored", &message)).await;
        }
    }
    Ok(())
}
