//! The operator's share of `/metrics`.

use std::sync::{Arc, LazyLock};

use kube::ResourceExt;
use larder_crds::{CacheCluster, CacheClusterStatus, CacheMount, CacheMountStatus};
use larder_protocol::metrics::{Counter, Family, Gauge, Labels, register};

use crate::report::holds;

type Figure<S> = (&'static str, &'static str, fn(&S) -> u64);

const MOUNT_FIGURES: [Figure<CacheMountStatus>; 6] = [
    ("mount_ready", "1 if the CacheMount is ready", |status| holds(&status.conditions, "Ready").into()),
    ("mount_upload_failing", "1 while the CacheMount's uploads fail", |status| {
        status.conditions.iter().any(|condition| condition.r#type == "Uploading" && condition.status == "False").into()
    }),
    ("mount_cached_bytes", "Bytes in the caches, summed over nodes", |status| status.cached_bytes),
    ("mount_dirty_bytes", "Bytes that are not in the source", |status| status.dirty_bytes),
    ("mount_pending_changes", "Changes that the source has not seen", |status| status.pending_changes),
    ("mount_conflicts", "Conflict copies that nobody has removed or renamed", |status| status.conflicts),
];

const CLUSTER_FIGURES: [Figure<CacheClusterStatus>; 2] = [
    ("cluster_ready", "1 if the CacheCluster is ready", |status| holds(&status.conditions, "Ready").into()),
    ("cluster_redundant", "1 if closed files survive the loss of a node", |status| {
        holds(&status.conditions, "Redundant").into()
    }),
];

static MOUNTS: LazyLock<[Family<Labels<2>, Gauge>; 6]> =
    LazyLock::new(|| MOUNT_FIGURES.map(|(name, help, _)| register(name, help, Family::default())));
static CLUSTERS: LazyLock<[Family<Labels<1>, Gauge>; 2]> =
    LazyLock::new(|| CLUSTER_FIGURES.map(|(name, help, _)| register(name, help, Family::default())));
static RECONCILES: LazyLock<Family<Labels<2>, Counter>> =
    LazyLock::new(|| register("operator_reconciles", "Reconciliations, by kind and outcome", Family::default()));

pub fn reconciled(kind: &str, done: bool) {
    RECONCILES.get_or_create(&[("kind", kind.into()), ("outcome", if done { "done" } else { "retry" }.into())]).inc();
}

/// None once it is gone.
pub fn mount(mount: &CacheMount, status: Option<&CacheMountStatus>) {
    // Prometheus gives `namespace` to the pod that it scrapes.
    let labels = [("mount_namespace", mount.namespace().unwrap_or_default()), ("mount", mount.name_any())];
    for (family, (.., read)) in MOUNTS.iter().zip(MOUNT_FIGURES) {
        match status {
            Some(status) => _ = family.get_or_create(&labels).set(read(status) as i64),
            None => _ = family.remove(&labels),
        }
    }
}

/// All at once: a cluster without volumes has no finalizer, so nobody tells us that it is gone.
pub fn clusters(clusters: &[Arc<CacheCluster>]) {
    for (family, (.., read)) in CLUSTERS.iter().zip(CLUSTER_FIGURES) {
        family.clear();
        for cluster in clusters {
            family.get_or_create(&[("cache_cluster", cluster.name_any())]).set(read(&cluster.status) as i64);
        }
    }
}
