//! The objects that make up a cluster, as a pure function of its spec.

use kube::{Resource, ResourceExt};
use larder_crds::{CacheCluster, CacheClusterSpec, Storage};
use serde_json::{Value, json};

use crate::{
    Options,
    names::{HTTP_PORT, MASTER_PORT, Role},
};

pub struct ClusterObjects<'a> {
    pub cluster: &'a CacheCluster,
    pub spec: &'a CacheClusterSpec,
    pub options: &'a Options,
    /// The API version of disruption budgets.
    pub budgets: &'a str,
    pub open_shift: bool,
}

impl ClusterObjects<'_> {
    pub fn masters(&self, pods: u32) -> Vec<Value> {
        let role = Role::Master;
        let address = |id| {
            let pod = format!("{}-{id}", self.name(role));
            let spec = json!({
                "selector": {"statefulset.kubernetes.io/pod-name": pod},
                "ports": [{"name": "rpc", "port": MASTER_PORT, "protocol": "TCP"}],
                // Masters become ready by finding each other.
                "publishNotReadyAddresses": true,
            });
            self.object(role, "v1", "Service", &pod, spec)
        };
        let own = [self.headless(role), self.budget(role), self.stateful_set(role, pods, &self.spec.master.storage())];
        (0..pods).map(address).chain(own).collect()
    }

    pub fn workers(&self, pods: u32) -> Vec<Value> {
        let role = Role::Worker;
        vec![self.headless(role), self.budget(role), self.stateful_set(role, pods, &self.spec.worker.storage())]
    }

    pub fn cache_nodes(&self) -> Vec<Value> {
        let role = Role::CacheNode;
        let spec = json!({
            "selector": {"matchLabels": self.labels(role)},
            // `rollout` replaces the pods, never together with their node's CSI plugin.
            "updateStrategy": {"type": "OnDelete"},
            "template": self.pod(role),
        });
        vec![self.headless(role), self.object(role, "apps/v1", "DaemonSet", &self.name(role), spec)]
    }

    fn stateful_set(&self, role: Role, pods: u32, storage: &Storage) -> Value {
        let claim = json!({
            "metadata": {"name": "data"},
            "spec": {
                "accessModes": ["ReadWriteOnce"],
                "storageClassName": storage.class,
                "resources": {"requests": {"storage": storage.size}},
            },
        });
        let spec = json!({
            "replicas": pods,
            "serviceName": self.name(role),
            "podManagementPolicy": "Parallel",
            "selector": {"matchLabels": self.labels(role)},
            "template": self.pod(role),
            "volumeClaimTemplates": [claim],
        });
        self.object(role, "apps/v1", "StatefulSet", &self.name(role), spec)
    }

    fn headless(&self, role: Role) -> Value {
        let ports = json!([{"name": "http", "port": HTTP_PORT, "protocol": "TCP"}]);
        let spec = json!({"clusterIP": "None", "selector": self.labels(role), "ports": ports});
        self.object(role, "v1", "Service", &self.name(role), spec)
    }

    fn budget(&self, role: Role) -> Value {
        let spec = json!({"maxUnavailable": 1, "selector": {"matchLabels": self.labels(role)}});
        self.object(role, self.budgets, "PodDisruptionBudget", &self.name(role), spec)
    }

    fn object(&self, role: Role, api_version: &str, kind: &str, name: &str, spec: Value) -> Value {
        let owners: Vec<_> = self.cluster.controller_owner_ref(&()).into_iter().collect();
        let namespace = &self.options.namespace;
        let metadata =
            json!({"name": name, "namespace": namespace, "labels": self.labels(role), "ownerReferences": owners});
        json!({"apiVersion": api_version, "kind": kind, "metadata": metadata, "spec": spec})
    }

    fn name(&self, role: Role) -> String {
        role.name(&self.cluster.name_any())
    }

    pub(super) fn labels(&self, role: Role) -> Value {
        role.labels(&self.cluster.name_any())
    }
}

#[cfg(test)]
mod tests {
    use k8s_openapi::api::{
        apps::v1::{DaemonSet, StatefulSet},
        core::v1::Service,
        policy::v1::PodDisruptionBudget,
    };
    use serde::{Serialize, de::DeserializeOwned};

    use super::*;
    use crate::{apply::without_nulls, volume::typed};

    fn objects(spec: Value) -> Vec<Value> {
        objects_on(false, spec)
    }

    fn objects_on(open_shift: bool, spec: Value) -> Vec<Value> {
        let cluster: CacheCluster = typed(json!({"metadata": {"name": "c", "uid": "1"}, "spec": spec})).unwrap();
        let options = Options {
            namespace: "system".into(),
            identity: "operator".into(),
            image: "larder:1".into(),
            image_pull_policy: "IfNotPresent".into(),
            image_pull_secrets: vec!["pull".into()],
            pod_log_level: "info".into(),
            check_uninstall: false,
        };
        let spec = cluster.spec().unwrap();
        let builder =
            ClusterObjects { cluster: &cluster, spec: &spec, options: &options, budgets: "policy/v1", open_shift };
        [builder.masters(3), builder.workers(2), builder.cache_nodes()]
            .concat()
            .into_iter()
            .map(without_nulls)
            .collect()
    }

    fn template(objects: &[Value], role: Role) -> &Value {
        let mut pods = objects.iter().map(|object| &object["spec"]["template"]);
        pods.find(|pod| pod["metadata"]["labels"][crate::names::COMPONENT] == role.word()).unwrap()
    }

    fn pod(objects: &[Value], role: Role) -> &Value {
        &template(objects, role)["spec"]
    }

    /// The types are generated from a current Kubernetes, and drop any field that it lacks.
    #[test]
    fn every_field_is_known_to_kubernetes() {
        fn again<T: DeserializeOwned + Serialize>(object: &Value) -> Value {
            let mut object = serde_json::to_value(typed::<T>(object.clone()).unwrap()).unwrap();
            if let Some(Value::Object(claim)) = object.pointer_mut("/spec/volumeClaimTemplates/0") {
                claim.retain(|name, _| name != "apiVersion" && name != "kind");
            }
            object
        }
        for object in objects(json!({"access": {"fileRoots": ["/mnt/nfs"]}})) {
            let parsed = match object["kind"].as_str().unwrap() {
                "StatefulSet" => again::<StatefulSet>(&object),
                "DaemonSet" => again::<DaemonSet>(&object),
                "Service" => again::<Service>(&object),
                _ => again::<PodDisruptionBudget>(&object),
            };
            assert_eq!(parsed, object);
        }
    }

    #[test]
    fn only_cache_nodes_are_privileged_and_nobody_gets_the_authoritys_key() {
        let objects = objects(json!({}));
        for role in [Role::Master, Role::Worker] {
            let (pod, container) = (pod(&objects, role), &pod(&objects, role)["containers"][0]["securityContext"]);
            assert_eq!(pod["securityContext"]["runAsNonRoot"], true);
            assert_eq!(pod["securityContext"]["seccompProfile"]["type"], "RuntimeDefault");
            assert_eq!(container["allowPrivilegeEscalation"], false);
            assert_eq!(container["capabilities"], json!({"drop": ["ALL"]}));
            assert!(!pod.to_string().contains("hostPath") && pod["hostPID"].is_null());
        }
        assert_eq!(pod(&objects, Role::CacheNode)["containers"][0]["securityContext"]["privileged"], true);
        assert!(!json!(objects).to_string().contains("ca.key"));
    }

    #[test]
    fn on_openshift_the_namespace_chooses_the_ids() {
        let constraint = |pod: &Value| pod["metadata"]["annotations"]["openshift.io/required-scc"].clone();
        let objects = objects_on(true, json!({}));
        for role in [Role::Master, Role::Worker] {
            assert_eq!(constraint(template(&objects, role)), "restricted-v2");
            assert!(!pod(&objects, role).to_string().contains("65532"));
        }
        assert_eq!(constraint(template(&objects, Role::CacheNode)), "privileged");
        let with_roots = objects_on(true, json!({"access": {"fileRoots": ["/mnt/nfs"]}}));
        assert_eq!(constraint(template(&with_roots, Role::Master)), "privileged");
    }

    #[test]
    fn every_pod_asks_for_linux_and_gets_the_additions() {
        let objects = objects(json!({"worker": {"nodeSelector": {"a": "b"}}, "pods": {
            "labels": {"azure.workload.identity/use": true},
            "annotations": {"note": "text"},
            "env": [{"name": "HTTPS_PROXY", "value": "http://proxy"}],
            "volumes": [{"name": "ca", "configMap": {"name": "ca"}}],
            "volumeMounts": [{"name": "ca", "mountPath": "/ca"}],
        }}));
        for role in [Role::Master, Role::Worker, Role::CacheNode] {
            let (metadata, pod) = (&template(&objects, role)["metadata"], pod(&objects, role));
            let last = |list: &Value| list.as_array().unwrap().last().unwrap()["name"].clone();
            assert_eq!(pod["nodeSelector"]["kubernetes.io/os"], "linux");
            assert_eq!(metadata["labels"]["azure.workload.identity/use"], "true");
            assert_eq!(metadata["annotations"], json!({"note": "text"}));
            let container = &pod["containers"][0];
            assert_eq!(
                [&container["env"], &container["volumeMounts"], &pod["volumes"]].map(last),
                ["HTTPS_PROXY", "ca", "ca"]
            );
        }
        assert_eq!(pod(&objects, Role::Worker)["nodeSelector"]["a"], "b");
    }

    #[test]
    fn the_default_request_is_what_a_cache_node_allows_itself() {
        let request =
            |spec| pod(&objects(spec), Role::CacheNode)["containers"][0]["resources"]["requests"]["memory"].clone();
        let tiers = json!([{"medium": "memory", "size": "1G"}, {"medium": "ssd", "path": "/a", "size": "1T"}]);
        assert_eq!([json!({}), json!({"cacheNode": {"tiers": tiers}})].map(request), ["512Mi", "1280Mi"]);
    }

    #[test]
    fn the_spec_reaches_the_pods() {
        let tiers = json!([{"medium": "memory", "size": "1G"}, {"medium": "hdd", "path": "/mnt/$(a)", "size": "2T"}]);
        let node = json!({"tiers": tiers, "nodeSelector": {"gpu": true}, "resources": {"limits": {"cpu": 2}}});
        let objects = objects(json!({"cacheNode": node, "gracePeriod": "90s", "master": {"replicas": 1}}));
        let node = pod(&objects, Role::CacheNode);
        let args = node["containers"][0]["args"].to_string();
        for wanted in ["--tier=memory::1Gi", "--tier=hdd:/cache/1:2Ti", "--grace-period=1m30s"] {
            assert!(args.contains(wanted), "{args}");
        }
        assert!(node["volumes"].to_string().contains("/mnt/$(a)/c"));
        assert_eq!(node["nodeSelector"]["gpu"], "true");
        assert_eq!(node["containers"][0]["resources"], json!({"limits": {"cpu": "2"}}));
        let args = pod(&objects, Role::Master)["containers"][0]["args"].to_string();
        assert!(args.contains("--peer=0=larder-c-master-0.system.svc:7400") && !args.contains("--peer=1"), "{args}");
    }
}
