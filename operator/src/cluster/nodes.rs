//! What can be said of each Kubernetes node: whether a pod can mount there, and what its kernel gives.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::core::v1::Pod;
use larder_crds::KernelStatus;

use super::health::Observed;
use crate::{Problem, Result, pods, volume::few};

/// A status must stay small.
const NAMED_NODES: usize = 100;

impl Observed {
    /// Those with a pod of this component that is `chosen`.
    fn nodes(&self, component: &str, chosen: impl Fn(&Pod) -> bool) -> BTreeSet<&str> {
        let own = self.pods.iter().filter(|pod| pods::role(pod) == component && chosen(pod));
        own.filter_map(|pod| pods::node(pod)).collect()
    }

    /// Words that name the nodes on which this component is not ready, if it has pods there.
    pub(super) fn not_ready_on(&self, component: &str) -> String {
        let nodes = self.nodes(component, |pod| !pods::is_ready(pod));
        let names = few(nodes.iter().map(|node| (*node).into()).collect());
        if nodes.is_empty() { String::new() } else { format!(", and not those on {names}") }
    }

    /// Fails with the first cause that a plugin gives, and all the nodes that have it.
    pub(super) fn check_plugins(&self) -> Result<()> {
        let unready = self.nodes("csi", |pod| !pods::is_ready(pod));
        let obstacle = |node: &str| self.reports.get(node)?.obstacle.as_ref();
        let Some(cause) = unready.iter().find_map(|node| obstacle(node)) else { return Ok(()) };
        let alike = unready.iter().filter(|node| obstacle(node) == Some(cause)).map(|node| (*node).into());
        Err(Problem::waiting("CannotMount", format!("no pod can mount a volume on {}: {cause}", few(alike.collect()))))
    }

    /// Mounting takes a plugin and a cache node on one node.
    pub(super) fn check_pairs(&self) -> Result<()> {
        if self.nodes("csi", |_| true).is_disjoint(&self.nodes("cache-node", |_| true)) {
            let remedy = "check the chart's csi values, and spec.cacheNode.nodeSelector";
            let message = format!("no node runs both a CSI plugin and a cache node; {remedy}");
            return Err(Problem::fault("NoNodes", message));
        }
        Ok(())
    }

    pub(super) fn kernels(&self) -> Vec<KernelStatus> {
        let mut nodes = BTreeMap::<_, Vec<_>>::new();
        for node in self.nodes("cache-node", |_| true) {
            if let Some(report) = self.reports.get(node).filter(|report| !report.kernel.release.is_empty()) {
                nodes.entry(&report.kernel).or_default().push(node);
            }
        }
        let statuses = nodes.into_iter().map(|(kernel, nodes)| KernelStatus {
            release: kernel.release.clone(),
            node_count: nodes.len() as u64,
            nodes: nodes.into_iter().take(NAMED_NODES).map(str::to_owned).collect(),
            gives: kernel.features.clone(),
            lacks: kernel.lacks(),
        });
        statuses.collect()
    }
}
