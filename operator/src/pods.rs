//! What a pod's status says.

use k8s_openapi::{
    api::core::v1::{ContainerStatus, Pod, PodCondition},
    jiff::Timestamp,
};
use kube::ResourceExt;

use crate::names::COMPONENT;

pub fn label<'a>(pod: &'a Pod, name: &str) -> &'a str {
    pod.labels().get(name).map_or("", String::as_str)
}

/// Its component, such as `master` or `csi`.
pub fn role(pod: &Pod) -> &str {
    label(pod, COMPONENT)
}

/// Whether it is one of the two that hold a node's mounts.
pub fn holds_mounts(pod: &Pod) -> bool {
    matches!(role(pod), "csi" | "cache-node")
}

/// Also for a DaemonSet's pod that is not scheduled yet.
pub fn node(pod: &Pod) -> Option<&str> {
    let spec = pod.spec.as_ref()?;
    spec.node_name.as_deref().or_else(|| {
        let required =
            &spec.affinity.as_ref()?.node_affinity.as_ref()?.required_during_scheduling_ignored_during_execution;
        let term = required.as_ref()?.node_selector_terms.first()?;
        Some(term.match_fields.as_ref()?.first()?.values.as_ref()?.first()?)
    })
}

fn condition<'a>(pod: &'a Pod, name: &str) -> Option<&'a PodCondition> {
    pod.status.as_ref()?.conditions.as_ref()?.iter().find(|condition| condition.type_ == name)
}

fn container(pod: &Pod) -> Option<&ContainerStatus> {
    pod.status.as_ref()?.container_statuses.as_ref()?.first()
}

pub fn container_id(pod: &Pod) -> Option<&str> {
    container(pod)?.container_id.as_deref()
}

/// For how many seconds its present container has been ready, if it is.
pub fn ready_for(pod: &Pod, now: Timestamp) -> Option<i64> {
    let ready =
        condition(pod, "Ready").filter(|ready| ready.status == "True" && pod.metadata.deletion_timestamp.is_none())?;
    let started = container(pod)?.state.as_ref()?.running.as_ref()?.started_at.as_ref()?.0;
    Some(now.as_second() - ready.last_transition_time.as_ref()?.0.max(started).as_second())
}

pub fn is_ready(pod: &Pod) -> bool {
    ready_for(pod, Timestamp::now()).is_some()
}

pub fn is_running(pod: &Pod) -> bool {
    container(pod).and_then(|container| container.state.as_ref()?.running.as_ref()).is_some()
}

/// By its own kubelet's word, so never for a pod on a node that is merely silent.
pub fn has_stopped(pod: &Pod) -> bool {
    container(pod).is_some() && !is_running(pod)
}

/// Why it can't start, if that is more than a matter of time.
pub fn failure(pod: &Pod) -> Option<String> {
    if let Some(unplaced) = condition(pod, "PodScheduled").filter(|scheduled| scheduled.status == "False") {
        return Some(format!("can't be scheduled: {}", unplaced.message.as_deref().unwrap_or("no node fits")));
    }
    let container = container(pod)?;
    let waiting = container.state.as_ref()?.waiting.as_ref()?;
    match waiting.reason.as_deref()? {
        "ContainerCreating" => None,
        "ErrImagePull" | "ImagePullBackOff" | "ErrImageNeverPull" => {
            Some(format!("can't pull {}; check the chart's image values", container.image))
        }
        "CrashLoopBackOff" => {
            let log = container.last_state.as_ref().and_then(|state| state.terminated.as_ref()?.message.as_deref());
            Some(format!("keeps exiting: {}", log.and_then(|log| log.lines().next_back()).unwrap_or("see its log")))
        }
        reason => Some(format!("can't start: {}", waiting.message.as_deref().unwrap_or(reason))),
    }
}
