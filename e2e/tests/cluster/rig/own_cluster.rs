//! A CacheCluster that one test may change and break, beside the default one.

use serde_json::{Value, json};

use super::{SYSTEM, Tenant, condition, get, items, kubectl, wait_until};

/// One master, no workers, and a cache node on one node. It is deleted when dropped.
pub struct OwnCluster {
    pub name: String,
}

impl OwnCluster {
    pub fn new(tenant: &Tenant, node: &str, mut spec: Value) -> Self {
        let name = tenant.namespace.clone();
        (spec["master"]["replicas"], spec["worker"]["replicas"]) = (1.into(), 0.into());
        spec["cacheNode"]["nodeSelector"] = json!({"kubernetes.io/hostname": node});
        let metadata = json!({"name": name});
        tenant.apply([
            json!({"apiVersion": "larderfs.io/v1alpha1", "kind": "CacheCluster", "metadata": metadata, "spec": spec}),
        ]);
        Self { name }
    }

    pub fn patch(&self, tenant: &Tenant, spec: Value) {
        tenant.patch(&format!("cachecluster {}", self.name), json!({"spec": spec}));
    }

    /// Arguments for kubectl that choose its objects of these kinds.
    pub fn its(&self, kinds: &str) -> String {
        format!("{kinds} -n {SYSTEM} -l larderfs.io/cluster={}", self.name)
    }

    pub fn pods(&self) -> Vec<Value> {
        items(&self.its("pods"))
    }

    #[track_caller]
    pub fn wait_ready(&self) {
        let ready = || condition(&get(&format!("cachecluster {}", self.name)), "Ready").is_some_and(|(holds, _)| holds);
        wait_until("the CacheCluster to be ready", ready);
    }
}

impl Drop for OwnCluster {
    fn drop(&mut self) {
        kubectl(&format!("delete cachecluster {} --wait=false", self.name));
    }
}
