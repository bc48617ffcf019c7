//! CacheCluster: the masters, workers and cache nodes that serve volumes.

use std::{
    collections::BTreeMap,
    path::{Component, Path},
};

use k8s_openapi::{
    api::core::v1::{Affinity, Toleration},
    apimachinery::pkg::apis::meta::v1::LabelSelector,
};
use kube::core::{ClusterResourceScope, Selector, SelectorExt};
use larder_protocol::{
    Error, Result,
    policy::{self, Medium},
    units::{Size, Span},
};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    CacheClusterStatus, Pods,
    field::{Amount, Builtin, Scalar, Word},
    object::{Column, Object, Spec},
    ttl::{Defaults, TtlChecker},
    validation::{self, rule},
};

const MAX_WORKERS: u32 = 1000;
const MAX_TIERS: usize = 32;
const MIN_DISK: Size = Size(16 << 20);

pub type CacheCluster = Object<CacheClusterSpec>;

/// The pods that make up the cache, and who may use it.
#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields, expecting = "a map of settings")]
pub struct CacheClusterSpec {
    /// The masters, which keep names, leases and the upload queue.
    pub master: Master,
    /// The workers: a shared tier on volumes of their own.
    pub worker: Worker,
    /// The cache on each Kubernetes node.
    pub cache_node: CacheNode,
    /// For volumes without a source, in place of 7d and delete.
    pub defaults: Defaults,
    /// How long I/O waits for a master or cache node to return before it fails with EIO. Default: 2m.
    grace_period: Option<Amount<Span>>,
    /// What CacheMounts may use.
    pub access: Access,
    /// Added to the pods of the masters, workers and cache nodes: for a cloud identity, a private CA or a proxy.
    pub pods: Pods,
}

/// Where a role's pods run and what they get, under the names of a pod's spec.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Scheduling<'a> {
    resources: &'a Option<Resources>,
    node_selector: &'a Option<BTreeMap<String, Scalar>>,
    tolerations: &'a Option<Vec<Builtin<Toleration>>>,
    affinity: &'a Option<Builtin<Affinity>>,
    priority_class_name: &'a Option<String>,
}

/// serde can't refuse unknown fields beside a flattened struct, so the shared fields are spelt out in each role.
macro_rules! role {
    ($name:ident { $($fields:tt)* }) => {
        #[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
        #[serde(default, rename_all = "camelCase", deny_unknown_fields, expecting = "a map of settings")]
        pub struct $name {
            $($fields)*
            /// As in a container. Default: 50m of CPU. Masters request 128Mi, and the others 256Mi more than their memory
            /// tier, or 512Mi. Workers and cache nodes keep within a memory limit of 192Mi or more.
            resources: Option<Resources>,
            /// As in a pod. Linux is always asked for.
            node_selector: Option<BTreeMap<String, Scalar>>,
            /// As in a pod. Default: none for masters and workers; cache nodes tolerate every taint.
            tolerations: Option<Vec<Builtin<Toleration>>>,
            /// As in a pod. Default: masters and workers prefer distinct nodes.
            affinity: Option<Builtin<Affinity>>,
            /// As in a pod.
            priority_class_name: Option<String>,
        }

        impl $name {
            pub fn scheduling(&self) -> Scheduling<'_> {
                let Self { resources, node_selector, tolerations, affinity, priority_class_name, .. } = self;
                Scheduling { resources, node_selector, tolerations, affinity, priority_class_name }
            }
        }
    };
}

role!(Master {
    /// 1, 3 or 5. Three survive the loss of a node. Default: 3.
    #[schemars(extend("x-kubernetes-validations" = [rule("self in [1, 3, 5]", "not 1, 3 or 5")]))]
    replicas: Option<u32>,
    /// Each master's volume. It can't be changed once one is bound. Default size: 10Gi.
    storage: StorageSpec,
    /// How the leading master looks for expired files.
    pub ttl_checker: TtlChecker,
});

role!(Worker {
    /// With 0, the cache nodes do the workers' jobs. Default: 2.
    #[schemars(range(max = MAX_WORKERS))]
    replicas: Option<u32>,
    /// Each worker's volume. It can't be changed once one is bound. Default size: 100Gi.
    storage: StorageSpec,
});

role!(CacheNode {
    /// Where each node caches. At least one is a disk. Default: 256Mi of memory, and 50Gi of ssd in /var/lib/larder.
    #[schemars(length(max = MAX_TIERS), extend("x-kubernetes-validations" = validation::tiers()))]
    tiers: Option<Vec<Tier>>,
    /// Files up to this size are served from the memory tier. Default: 1Mi.
    streaming_threshold: Option<Amount<Size>>,
});

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a map of requests and limits")]
struct Resources {
    /// What the scheduler sets aside, such as {cpu: 500m, memory: 1Gi}.
    #[serde(skip_serializing_if = "Option::is_none")]
    requests: Option<BTreeMap<String, Scalar>>,
    /// What the container may use at most.
    #[serde(skip_serializing_if = "Option::is_none")]
    limits: Option<BTreeMap<String, Scalar>>,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "a map of size and storageClassName")]
struct StorageSpec {
    /// Such as 100Gi.
    size: Option<Amount<Size>>,
    /// Default: the Kubernetes cluster's default class.
    storage_class_name: Option<String>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Storage {
    pub size: Size,
    pub class: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a map of medium, path and size")]
#[schemars(extend("x-kubernetes-validations" = validation::tier()))]
struct Tier {
    /// memory, ssd or hdd. There may be several tiers of one medium.
    medium: Word<Medium>,
    /// For a disk: a folder on the node. Each CacheCluster keeps to a subfolder with its own name.
    path: Option<String>,
    /// The most that the tier holds, such as 50Gi. It holds less while its disk, or the memory limit, has no room.
    size: Amount<Size>,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields, expecting = "a map of settings")]
pub struct Access {
    /// A label selector for the namespaces that may have volumes here. Default: all.
    namespace_selector: Option<Builtin<LabelSelector>>,
    /// Folders that file:// sources may be in. Each must hold the same files on every node, as an NFS mount does.
    /// With any, masters and workers mount them from the node and run as root. Default: none.
    pub file_roots: Vec<String>,
    /// Let CacheMounts without a secretRef use the cloud identity of Larder's own pods, and let sources have
    /// link-local endpoints. Default: false.
    pub ambient_credentials: bool,
}

impl StorageSpec {
    fn or(&self, size: Size) -> Storage {
        Storage { size: self.size.map_or(size, |amount| amount.0), class: self.storage_class_name.clone() }
    }
}

impl Master {
    pub fn replicas(&self) -> u32 {
        self.replicas.unwrap_or(3)
    }

    pub fn storage(&self) -> Storage {
        self.storage.or(Size(10 << 30))
    }
}

impl Worker {
    pub fn replicas(&self) -> u32 {
        self.replicas.unwrap_or(2)
    }

    pub fn storage(&self) -> Storage {
        self.storage.or(Size(100 << 30))
    }
}

impl CacheNode {
    /// With paths as they are on the node.
    pub fn tiers(&self) -> Vec<policy::Tier> {
        let tier = |medium, path: &str, size| policy::Tier { medium, path: path.into(), size };
        match &self.tiers {
            Some(tiers) => tiers.iter().map(|t| tier(t.medium.0, t.path.as_deref().unwrap_or(""), t.size.0)).collect(),
            None => {
                vec![tier(Medium::Memory, "", Size(256 << 20)), tier(Medium::Ssd, "/var/lib/larder", Size(50 << 30))]
            }
        }
    }

    pub fn streaming_threshold(&self) -> Size {
        self.streaming_threshold.map_or(Size(1 << 20), |amount| amount.0)
    }
}

impl Access {
    fn selector(&self) -> Result<Selector> {
        let written = self.namespace_selector.clone().map(|selector| selector.0).unwrap_or_default();
        Selector::try_from(written).map_err(|error| Error::invalid(format!("access.namespaceSelector: {error}")))
    }

    pub fn admits_every_namespace(&self) -> bool {
        self.selector().is_ok_and(|selector| selector.selects_all())
    }

    pub fn admits(&self, namespace_labels: &BTreeMap<String, String>) -> bool {
        self.selector().is_ok_and(|selector| selector.matches(namespace_labels))
    }
}

impl CacheClusterSpec {
    pub fn grace_period(&self) -> Span {
        self.grace_period.map_or(Span::secs(120), |amount| amount.0)
    }
}

fn is_folder(path: &Path) -> bool {
    path.is_absolute() && path.parent().is_some() && !path.components().any(|part| part == Component::ParentDir)
}

impl Spec for CacheClusterSpec {
    type Scope = ClusterResourceScope;
    type Status = CacheClusterStatus;

    const KIND: &str = "CacheCluster";
    const PLURAL: &str = "cacheclusters";
    const NAMESPACED: bool = false;
    const SHORT_NAMES: &[&str] = &[];
    const ABOUT: &str =
        "The masters, workers and cache nodes that serve volumes. They run in the operator's namespace.";
    const COLUMNS: &[Column] = &[
        ("Masters", ".status.masters", false),
        ("Workers", ".status.workers", false),
        ("Nodes", ".status.cacheNodes", false),
        ("Redundant", ".status.conditions[?(@.type==\"Redundant\")].status", false),
    ];

    fn check(&self) -> Result<()> {
        let refuse = |message: String| Err(Error::invalid(message));
        if ![1, 3, 5].contains(&self.master.replicas()) {
            return refuse(format!("master.replicas: {} is not 1, 3 or 5", self.master.replicas()));
        }
        if self.worker.replicas() > MAX_WORKERS {
            return refuse(format!("worker.replicas: {} is not from 0 to {MAX_WORKERS}", self.worker.replicas()));
        }
        for (role, storage) in [("master", self.master.storage()), ("worker", self.worker.storage())] {
            if storage.size < MIN_DISK {
                return refuse(format!("{role}.storage.size: {} is less than {MIN_DISK}; add a unit", storage.size));
            }
        }
        if self.grace_period() < Span::secs(1) {
            return refuse("gracePeriod: must be at least 1s".into());
        }
        let within = |field: &'static str| move |error: Error| Error::invalid(format!("{field}.{error}"));
        self.master.ttl_checker.settings().check().map_err(within("master.ttlChecker"))?;
        self.defaults.scratch().check().map_err(within("defaults"))?;
        let tiers = self.cache_node.tiers();
        if tiers.len() > MAX_TIERS || tiers.iter().all(|tier| tier.medium == Medium::Memory) {
            return refuse(format!("cacheNode.tiers: give up to {MAX_TIERS}, at least one of them ssd or hdd"));
        }
        for (index, tier) in tiers.iter().enumerate() {
            let field = format!("cacheNode.tiers[{index}]");
            if tier.medium == Medium::Memory {
                if !tier.path.as_os_str().is_empty() {
                    return refuse(format!("{field}.path: memory has no path; remove it"));
                }
            } else if !is_folder(&tier.path) {
                return refuse(format!("{field}.path: give an absolute path without .., such as /var/lib/larder"));
            } else if tiers[..index].iter().any(|earlier| earlier.path == tier.path) {
                return refuse(format!("{field}.path: another tier has this path; give each its own"));
            } else if tier.size < MIN_DISK {
                return refuse(format!("{field}.size: {} is less than {MIN_DISK}; add a unit", tier.size));
            }
        }
        if let Some(index) = self.access.file_roots.iter().position(|root| !is_folder(Path::new(root))) {
            return refuse(format!("access.fileRoots[{index}]: give an absolute path without .., such as /mnt/nfs"));
        }
        self.pods.check().map_err(within("pods"))?;
        self.access.selector().map(drop)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_refusal_names_the_field_and_what_is_allowed() {
        let tier = |tier| json!({"cacheNode": {"tiers": [tier]}});
        let near = json!({"matchExpressions": [{"key": "a", "operator": "Near"}]});
        for (spec, field, hint) in [
            (json!({"master": {"replicas": 2}}), "spec.master.replicas:", "1, 3 or 5"),
            (json!({"master": {"ttlChecker": {"interval": 0}}}), "spec.master.ttlChecker.interval:", "1s"),
            (json!({"defaults": {"ttlAction": "flush"}}), "spec.defaults.ttlAction:", "none or delete"),
            (json!({"workers": {}}), "spec.workers:", "`worker`"),
            (json!({"worker": {"storage": {"size": 100}}}), "spec.worker.storage.size:", "unit"),
            (json!({"worker": {"tolerations": [{"kye": "a"}]}}), "spec.worker.tolerations[0]:", "`kye`"),
            (tier(json!({"medium": "nvme", "size": "1G"})), "spec.cacheNode.tiers[0].medium:", "memory, ssd, hdd"),
            (tier(json!({"medium": "ssd", "path": "/a", "size": "big"})), "spec.cacheNode.tiers[0].size:", "512Mi"),
            (tier(json!({"medium": "ssd", "size": "1G"})), "spec.cacheNode.tiers[0].path:", "absolute"),
            (tier(json!({"medium": "memory", "size": "1G"})), "spec.cacheNode.tiers:", "ssd or hdd"),
            (json!({"access": {"fileRoots": ["/"]}}), "spec.access.fileRoots[0]:", "/mnt/nfs"),
            (json!({"access": {"namespaceSelector": {"team": "a"}}}), "spec.access.namespaceSelector:", "`team`"),
            (json!({"access": {"namespaceSelector": near}}), "spec.access.namespaceSelector:", "operator"),
            (json!({"pods": {"labels": {"larderfs.io/cluster": "a"}}}), "spec.pods.labels:", "Larder's own"),
            (json!({"pods": {"env": [{"name": "POD_IP"}]}}), "spec.pods.env[0]:", "Larder's own"),
            (json!({"pods": {"env": [{"name": "A"}, {"name": "A"}]}}), "spec.pods.env[1]:", "twice"),
            (json!({"pods": {"volumes": [{"name": "cache-1"}]}}), "spec.pods.volumes[0]:", "Larder's own"),
            (json!({"pods": {"volumes": [{"name": "a", "secrets": {}}]}}), "spec.pods.volumes[0]:", "`secrets`"),
            (
                json!({"pods": {"volumeMounts": [{"name": "a", "mountPath": "/a"}]}}),
                "spec.pods.volumeMounts[0]:",
                "volumes",
            ),
        ] {
            let message = CacheClusterSpec::parse(&spec).unwrap_err().message;
            assert!(message.starts_with(field) && message.contains(hint), "{message}");
        }
    }

    #[test]
    fn a_selector_admits_only_its_namespaces() {
        let spec = json!({"access": {"namespaceSelector": {"matchLabels": {"team": "a"}}}});
        let access = CacheClusterSpec::parse(&spec).unwrap().access;
        assert!(access.admits(&[("team".into(), "a".into())].into()));
        assert!(!access.admits(&BTreeMap::new()) && !access.admits_every_namespace());
        assert!(Access::default().admits_every_namespace());
    }
}
