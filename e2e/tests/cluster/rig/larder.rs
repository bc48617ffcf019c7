//! The one installation.

use std::{
    sync::{Mutex, MutexGuard, PoisonError},
    thread,
    time::Instant,
};

use larder_e2e::wait_until;
use serde_json::Value;

use super::{cluster, condition, get, helm, is_running, items, kubectl, text};

pub const SYSTEM: &str = "larder-system";
pub const NODES: [&str; 3] = ["node1", "node2", "node3"];

static TURN: Mutex<()> = Mutex::new(());

/// A test's turn. If the test fails, this tells what Larder said, and undoes any sabotage.
pub struct Larder {
    start: Instant,
    _turn: MutexGuard<'static, ()>,
}

impl Larder {
    /// Installed as the README says, unless it is there already.
    pub fn installed() -> Self {
        let larder = Self { _turn: TURN.lock().unwrap_or_else(PoisonError::into_inner), start: Instant::now() };
        if !helm(&format!("status larder -n {SYSTEM}")).success {
            helm(&format!("install larder charts/larder -n {SYSTEM} --create-namespace")).text();
        }
        larder.wait_ready();
        larder
    }

    pub fn with(masters: u32, workers: u32) -> Self {
        let larder = Self::installed();
        larder.scale(masters, workers);
        larder
    }

    pub fn scale(&self, masters: u32, workers: u32) {
        let status = &get("cachecluster default")["status"];
        if status["masters"] != format!("{masters}/{masters}") || status["workers"] != format!("{workers}/{workers}") {
            let spec = "defaultCluster.spec";
            self.upgrade(&format!("{spec}.master.replicas={masters},{spec}.worker.replicas={workers}"));
            self.wait_ready();
        }
    }

    pub fn upgrade(&self, values: &str) {
        helm(&format!("upgrade larder charts/larder -n {SYSTEM} --reuse-values --set {values}")).text();
    }

    #[track_caller]
    pub fn wait_ready(&self) {
        let ready = |object: &Value| condition(object, "Ready").is_some_and(|(holds, _)| holds);
        let settled = |pod: &Value| ready(pod) && pod["metadata"]["deletionTimestamp"].is_null();
        wait_until("Larder to be ready", || ready(&get("cachecluster default")) && self.pods("").iter().all(settled));
    }

    /// Of one component, or of all.
    pub fn pods(&self, component: &str) -> Vec<Value> {
        let is = if component.is_empty() { "" } else { "=" };
        items(&format!("pods -n {SYSTEM} -l app.kubernetes.io/component{is}{component}"))
    }

    pub fn pod_on(&self, component: &str, node: &str) -> Value {
        self.pods(component).into_iter().find(|pod| pod["spec"]["nodeName"] == node).unwrap()
    }

    /// Returns once its successor is ready.
    pub fn restart(&self, pod: &Value) {
        let component = text(pod, "/metadata/labels/app.kubernetes.io~1component");
        let count = self.pods(component).len();
        kubectl(&format!("delete pod -n {SYSTEM} {} --wait=false", text(pod, "/metadata/name"))).text();
        let serves = |new: &Value| {
            new["metadata"]["uid"] != pod["metadata"]["uid"] && condition(new, "Ready").is_some_and(|(holds, _)| holds)
        };
        wait_until("a successor", || self.pods(component).iter().filter(|pod| serves(pod)).count() == count);
    }

    /// Sends SIGKILL to the pod's container, which the kubelet then starts again.
    pub fn kill(pod: &Value) {
        let container = text(pod, "/status/containerStatuses/0/containerID").trim_start_matches("containerd://");
        cluster(&format!("on {} ctr -n k8s.io tasks kill -s KILL {container}", text(pod, "/spec/nodeName")));
    }

    pub fn run_operator(&self, on: bool) {
        kubectl(&format!("scale -n {SYSTEM} deployment/larder-operator --replicas={}", 2 * u8::from(on))).text();
        wait_until("the operator", || self.pods("operator").iter().any(is_running) == on);
    }

    pub fn logs(&self, tail: i32) -> String {
        let selector = "-l app.kubernetes.io/name=larder --prefix --ignore-errors --max-log-requests=20";
        let outcome = kubectl(&format!("logs -n {SYSTEM} {selector} --tail={tail}"));
        String::from_utf8_lossy(&outcome.stdout).into_owned()
    }
}

impl Drop for Larder {
    fn drop(&mut self) {
        eprintln!("took {:.0?}", self.start.elapsed());
        if !thread::panicking() {
            return;
        }
        for node in NODES {
            cluster(&format!("heal {node}"));
            cluster(&format!("boot {node}"));
        }
        kubectl(&format!("scale -n {SYSTEM} deployment/larder-operator --replicas=2"));
        for what in ["cacheclusters,cachemounts,pods -A -o wide", "events -A --field-selector=type=Warning"] {
            eprintln!("{}", String::from_utf8_lossy(&kubectl(&format!("get {what}")).stdout));
        }
        eprintln!("{}", self.logs(25));
    }
}
