//! A cluster's conditions, from what its workloads, pods and masters say.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use k8s_openapi::api::{
    apps::v1::{DaemonSet, StatefulSet},
    core::v1::Pod,
};
use kube::ResourceExt;
use larder_crds::CacheClusterSpec;
use larder_protocol::{pb::StatusReply, plugin::Report};

use super::scale::replicas;
use crate::{Problem, Result, pods};

pub struct Observed {
    pub masters: Option<StatefulSet>,
    pub workers: Option<StatefulSet>,
    pub cache_nodes: Option<DaemonSet>,
    pub plugins: Option<DaemonSet>,
    /// The cluster's own, and the CSI plugins.
    pub pods: Vec<Arc<Pod>>,
    /// What the plugins said, by node.
    pub reports: BTreeMap<String, Report>,
    pub answer: Result<Arc<StatusReply>>,
}

#[derive(Default)]
struct Replicas {
    wanted: u32,
    ready: u32,
    rolled: bool,
}

/// Whether it is past any change of its pods' template.
pub fn is_rolled(set: &StatefulSet) -> bool {
    set.status.as_ref().is_some_and(|status| {
        let current = status.current_revision == status.update_revision
            && status.updated_replicas.unwrap_or(0) == status.replicas;
        status.observed_generation == set.metadata.generation && (current || status.replicas == 0)
    })
}

fn of_stateful_set(set: Option<&StatefulSet>, wanted: u32) -> Replicas {
    let ready = set.and_then(|set| set.status.as_ref()?.ready_replicas).unwrap_or(0) as u32;
    Replicas { wanted, ready, rolled: set.is_some_and(is_rolled) && replicas(set) == wanted }
}

fn of_daemon_set(set: Option<&DaemonSet>) -> Replicas {
    let Some((set, status)) = set.and_then(|set| Some((set, set.status.as_ref()?))) else { return Replicas::default() };
    let updated = status.updated_number_scheduled.unwrap_or(0) == status.desired_number_scheduled;
    let rolled = updated && status.observed_generation == set.metadata.generation;
    Replicas { wanted: status.desired_number_scheduled as u32, ready: status.number_ready as u32, rolled }
}

impl Observed {
    /// With each role's name and its component label.
    fn roles(&self, spec: &CacheClusterSpec) -> [(&'static str, &'static str, Replicas); 4] {
        [
            ("masters", "master", of_stateful_set(self.masters.as_ref(), spec.master.replicas())),
            ("workers", "worker", of_stateful_set(self.workers.as_ref(), spec.worker.replicas())),
            ("cache nodes", "cache-node", of_daemon_set(self.cache_nodes.as_ref())),
            ("CSI plugins", "csi", of_daemon_set(self.plugins.as_ref())),
        ]
    }

    /// Ready masters, workers and cache nodes, each of those wanted.
    pub fn counts(&self, spec: &CacheClusterSpec) -> (String, String, String) {
        let [masters, workers, nodes, _] = self.roles(spec).map(|(.., role)| format!("{}/{}", role.ready, role.wanted));
        (masters, workers, nodes)
    }

    pub fn ready(&self, spec: &CacheClusterSpec) -> Result<()> {
        let failures = self.pods.iter().filter_map(|pod| Some((pod.name_any(), pods::node(pod), pods::failure(pod)?)));
        if let Some((pod, node, failure)) = failures.min_by_key(|(pod, ..)| (!pod.contains("-master-"), pod.clone())) {
            let place = node.map(|node| format!(" on {node}")).unwrap_or_default();
            return Err(Problem::fault("PodFailing", format!("pod {pod}{place} {failure}")));
        }
        self.check_plugins()?;
        for (role, component, Replicas { wanted, ready, rolled }) in self.roles(spec) {
            if ready < wanted {
                let places = self.not_ready_on(component);
                let message =
                    format!("{ready} of {wanted} {role} are ready{places}; if this lasts, describe their pods");
                return Err(Problem::waiting("PodsNotReady", message));
            } else if !rolled || ready > wanted {
                return Err(Problem::waiting("Updating", format!("the {role} are being brought up to date")));
            }
        }
        if of_daemon_set(self.cache_nodes.as_ref()).wanted == 0 {
            return Err(Problem::fault("NoNodes", "no node runs a cache node; check spec.cacheNode.nodeSelector"));
        }
        self.check_pairs()?;
        let (voters, wanted) = (self.answer.clone()?.voters, spec.master.replicas());
        if voters != wanted {
            return Err(Problem::waiting("Updating", format!("{voters} masters vote, on the way to {wanted}")));
        }
        Ok(())
    }

    /// Whether closed files would survive the loss of any one node just now.
    pub fn redundant(&self) -> Result<&'static str> {
        let answer = self.answer.clone()?;
        if answer.voters < 3 {
            return Err(Problem::waiting("SingleMaster", "names live on one master; set spec.master.replicas to 3"));
        }
        // Kubernetes takes most of a minute to miss a dead node. The masters miss its members within a lease.
        let member_nodes = self.pods.iter().filter(|pod| matches!(pods::role(pod), "cache-node" | "worker"));
        let silent = |node: &&str| answer.members.iter().all(|member| member.host != *node);
        let silent: BTreeSet<_> = member_nodes.filter_map(|pod| pods::node(pod)).filter(silent).collect();
        let mut masters = BTreeMap::<_, u32>::new();
        for pod in self.pods.iter().filter(|pod| pods::role(pod) == "master" && pods::is_ready(pod)) {
            *masters.entry(pods::node(pod).unwrap_or_default()).or_default() += 1;
        }
        masters.retain(|node, _| !silent.contains(node));
        let (node, most) = masters.iter().max_by_key(|(_, count)| **count).map_or(("", 0), |(node, n)| (node, *n));
        let ready: u32 = masters.values().sum();
        if ready - most <= answer.voters / 2 {
            let message = match most {
                ..=1 => format!("only {ready} of {} masters are ready", answer.voters),
                _ => format!("{most} masters are on node {node}; spread them with spec.master.affinity"),
            };
            return Err(Problem::fault("MastersAtRisk", message));
        }
        let hosts: BTreeSet<_> =
            answer.members.iter().filter(|member| !member.draining).map(|member| &member.host).collect();
        if hosts.len() < 2 {
            return Err(Problem::fault("SingleNode", "cache nodes and workers run on fewer than two nodes"));
        }
        match answer.volumes.iter().map(|volume| volume.under_replicated).sum::<u64>() {
            0 => Ok("closed files survive the loss of any one node, in volumes with replicas of 2 or more"),
            files => Err(Problem::waiting("CopiesMissing", format!("{files} files lack a copy, which is being made"))),
        }
    }
}

#[cfg(test)]
pub mod tests {
    use larder_protocol::pb::{Member, VolumeStatus};
    use serde_json::json;

    use super::*;
    use crate::{names::COMPONENT, volume::typed};

    const THEN: &str = "2020-01-01T00:00:00Z";

    pub fn set(replicas: u32) -> StatefulSet {
        typed(json!({
            "spec": {"replicas": replicas},
            "status": {"replicas": replicas, "readyReplicas": replicas, "updatedReplicas": replicas},
        }))
        .unwrap()
    }

    pub fn seen(answer: StatusReply) -> Observed {
        let status = json!({"desiredNumberScheduled": 3, "numberReady": 3, "updatedNumberScheduled": 3});
        let daemons: DaemonSet = typed(json!({"status": status})).unwrap();
        let (cache_nodes, plugins, answer) = (Some(daemons.clone()), Some(daemons), Ok(Arc::new(answer)));
        let (pods, reports) = (vec![pod("csi", "a", true), pod("cache-node", "a", true)], BTreeMap::new());
        Observed { masters: Some(set(3)), workers: Some(set(2)), cache_nodes, plugins, pods, reports, answer }
    }

    fn master(node: &str) -> Arc<Pod> {
        pod("master", node, true)
    }

    fn pod(component: &str, node: &str, ready: bool) -> Arc<Pod> {
        let status = json!({
            "conditions": [{"type": "Ready", "status": if ready { "True" } else { "False" }, "lastTransitionTime": THEN}],
            "containerStatuses": [{"state": {"running": {"startedAt": THEN}}}],
        });
        let pod = json!({"metadata": {"labels": {COMPONENT: component}}, "spec": {"nodeName": node}, "status": status});
        Arc::new(typed(pod).unwrap())
    }

    #[test]
    fn redundant_tells_the_truth() {
        let reason = |voters, masters: &str, hosts: &str, under_replicated| {
            let members = hosts.split(' ').map(|host| Member { host: host.into(), ..Member::default() }).collect();
            let volumes = vec![VolumeStatus { under_replicated, ..VolumeStatus::default() }];
            let answer = StatusReply { voters, members, volumes, ..StatusReply::default() };
            let seen = Observed { pods: masters.split(' ').map(master).collect(), ..seen(answer) };
            seen.redundant().map_or_else(|problem| problem.reason, |_| "")
        };
        assert_eq!(reason(3, "a b c", "a b", 0), "");
        assert_eq!(reason(5, "a a b b c", "a b", 0), "");
        assert_eq!(reason(1, "a", "a b", 0), "SingleMaster");
        assert_eq!(reason(3, "a b", "a b", 0), "MastersAtRisk");
        assert_eq!(reason(3, "a a b", "a b", 0), "MastersAtRisk");
        assert_eq!(reason(3, "a b c", "a a", 0), "SingleNode");
        assert_eq!(reason(3, "a b c", "a b", 1), "CopiesMissing");
    }

    #[test]
    fn a_master_on_a_node_that_has_fallen_silent_does_not_count() {
        let members = ["a", "b"].map(|host| Member { host: host.into(), ..Member::default() }).into();
        let node = json!({"metadata": {"labels": {COMPONENT: "cache-node"}}, "spec": {"nodeName": "c"}});
        let pods = vec![master("a"), master("b"), master("c"), Arc::new(typed(node).unwrap())];
        let seen = Observed { pods, ..seen(StatusReply { voters: 3, members, ..StatusReply::default() }) };
        assert_eq!(seen.redundant().unwrap_err().message, "only 2 of 3 masters are ready");
    }

    #[test]
    fn ready_names_the_nodes_that_cannot_mount() {
        let (spec, mut seen) = (CacheClusterSpec::default(), seen(StatusReply { voters: 3, ..Default::default() }));
        seen.pods.extend(["b", "c", "d"].map(|node| pod("csi", node, false)));
        seen.plugins = typed(json!({"status": {"desiredNumberScheduled": 4, "numberReady": 1}})).ok();
        assert!(
            seen.ready(&spec).unwrap_err().message.contains("1 of 4 CSI plugins are ready, and not those on b, c, d")
        );
        for (node, obstacle) in [("a", "outdated"), ("b", "not registered"), ("c", "no FUSE"), ("d", "not registered")]
        {
            seen.reports.insert(node.into(), Report { obstacle: Some(obstacle.into()), ..Report::default() });
        }
        assert_eq!(seen.ready(&spec).unwrap_err().message, "no pod can mount a volume on b, d: not registered");
    }

    #[test]
    fn plugins_and_cache_nodes_on_different_nodes_are_not_ready() {
        let pods = vec![pod("csi", "a", true), pod("cache-node", "b", true)];
        let seen = Observed { pods, ..seen(StatusReply { voters: 3, ..Default::default() }) };
        assert_eq!(seen.ready(&CacheClusterSpec::default()).unwrap_err().reason, "NoNodes");
    }

    #[test]
    fn nodes_are_listed_by_their_kernel() {
        let mut seen = seen(StatusReply::default());
        seen.pods.extend(["b", "c"].map(|node| pod("cache-node", node, true)));
        for (node, release) in [("a", "6.1.0"), ("b", "5.10.0"), ("c", "6.1.0"), ("elsewhere", "6.12.0")] {
            let features = if release == "6.1.0" { vec!["no-flush".into()] } else { vec![] };
            let kernel = larder_protocol::kernel::Kernel { release: release.into(), features };
            seen.reports.insert(node.into(), Report { kernel, obstacle: None });
        }
        let rows: Vec<_> =
            seen.kernels().into_iter().map(|it| (it.nodes.concat(), it.gives.len(), it.lacks.len())).collect();
        assert_eq!(rows, [("b".into(), 0, 4), ("ac".into(), 1, 3)]);
    }

    #[test]
    fn ready_names_the_cause() {
        let (spec, healthy) = (CacheClusterSpec::default(), || seen(StatusReply { voters: 3, ..Default::default() }));
        assert_eq!(healthy().ready(&spec), Ok(()));
        assert!(
            Observed { workers: Some(set(1)), ..healthy() }
                .ready(&spec)
                .unwrap_err()
                .message
                .contains("1 of 2 workers")
        );
        let unplaced = json!({"type": "PodScheduled", "status": "False", "message": "unbound claim"});
        let pod = typed(json!({"metadata": {"name": "p"}, "status": {"conditions": [unplaced]}})).unwrap();
        let problem = Observed { pods: vec![Arc::new(pod)], ..healthy() }.ready(&spec).unwrap_err();
        assert_eq!(problem.message, "pod p can't be scheduled: unbound claim");
    }
}
