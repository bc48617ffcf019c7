//! Replaces outdated cache nodes and CSI plugins. A node's mounts live as long as one of the two does, so Kubernetes
//! must not do that by itself.

mod plan;

use std::time::Duration;

use k8s_openapi::{
    api::{
        apps::v1::{ControllerRevision, DaemonSet, StatefulSet},
        core::v1::{Pod, PodTemplateSpec},
    },
    apimachinery::pkg::apis::meta::v1::OwnerReference,
    jiff::Timestamp,
};
use kube::{
    ResourceExt,
    api::{DeleteParams, ListParams, Preconditions},
};
use tokio::time::{sleep, timeout};

use self::plan::{Holder, State};
use crate::{
    Context, Result,
    cluster::is_rolled,
    names::{self, CLUSTER},
    pods,
    problem::or_gone,
};

const REVISION: &str = "controller-revision-hash";
/// Covers the time that a new pod takes to fetch the mounts from its partner, and a probe's delay.
const SETTLE_SECONDS: i64 = 2;
/// A pod that outstays its grace period by this much is on a dead node.
const LOST_SECONDS: i64 = 60;

pub async fn run(cx: &Context) {
    loop {
        let outcome = timeout(Duration::from_secs(60), step(cx)).await.unwrap_or(Ok(false));
        let busy = outcome.inspect_err(|problem| tracing::warn!("can't update the nodes' pods: {problem}")) == Ok(true);
        sleep(Duration::from_millis(if busy { 700 } else { 3000 })).await;
    }
}

/// Says whether a rollout is under way. It reads past the caches: an outdated view could stop both of a pair.
async fn step(cx: &Context) -> Result<bool> {
    let ours = ListParams::default().labels(names::OURS);
    let mut daemons = cx.own::<DaemonSet>().list(&ours).await?.items;
    if daemons.iter().all(is_updated) {
        return Ok(false);
    }
    let revisions = cx.own::<ControllerRevision>().list(&ours).await?.items;
    let sets = cx.own::<StatefulSet>().list(&ours).await?.items;
    let all_pods = cx.own::<Pod>().list(&ours).await?.items;

    // Masters and workers, then cache nodes, then the plugins; and only under the operator of that version.
    let current = |template: Option<&PodTemplateSpec>| template.and_then(image_of) == Some(&cx.options.image);
    daemons.sort_by_key(|daemon| !daemon.labels().contains_key(CLUSTER));
    let (mut holders, mut cache_nodes_done) = (Vec::new(), true);
    for daemon in &daemons {
        let owned =
            |owners: &[OwnerReference]| owners.iter().any(|owner| Some(&owner.uid) == daemon.metadata.uid.as_ref());
        let newest = revisions.iter().filter(|revision| owned(revision.owner_references())).max_by_key(|r| r.revision);
        let own: Vec<_> = all_pods.iter().filter(|pod| owned(pod.owner_references())).collect();
        // Between a pod and its successor there is nothing to see, so wait.
        let complete = daemon.status.as_ref().is_some_and(|status| {
            status.observed_generation == daemon.metadata.generation
                && own.len() >= status.desired_number_scheduled as usize
        });
        let Some(newest) = newest.and_then(|newest| newest.labels().get(REVISION)).filter(|_| complete) else {
            return Ok(true);
        };
        let cluster = daemon.labels().get(CLUSTER);
        let mut earlier = sets.iter().filter(|set| set.labels().get(CLUSTER) == cluster);
        let has_image = current(daemon.spec.as_ref().map(|spec| &spec.template));
        let due = has_image
            && earlier.all(|set| is_rolled(set) && current(set.spec.as_ref().map(|spec| &spec.template)))
            && (cluster.is_some() || cache_nodes_done);
        for pod in own {
            let (state, outdated) = (state(pod, Timestamp::now()), pods::label(pod, REVISION) != newest);
            cache_nodes_done &= due && !(outdated && state == State::Ready);
            // A plugin that can't become ready would keep its cache node, and so itself, waiting for good.
            let due = due || (has_image && cluster.is_none() && !pods::is_ready(pod));
            holders.push(Holder { pod, node: pods::node(pod).unwrap_or_default(), state, outdated, due });
        }
    }
    for pod in plan::next(&holders) {
        tracing::info!(pod = pod.name_any(), node = pods::node(pod), "replacing an outdated pod");
        let unchanged = Preconditions { resource_version: pod.resource_version(), uid: pod.uid() };
        or_gone(cx.own::<Pod>().delete(&pod.name_any(), &DeleteParams::default().preconditions(unchanged)).await)?;
    }
    Ok(true)
}

fn image_of(template: &PodTemplateSpec) -> Option<&str> {
    template.spec.as_ref()?.containers.first()?.image.as_deref()
}

fn is_updated(daemon: &DaemonSet) -> bool {
    daemon.status.as_ref().is_some_and(|status| {
        status.observed_generation == daemon.metadata.generation
            && status.updated_number_scheduled.unwrap_or(0) >= status.desired_number_scheduled
    })
}

fn state(pod: &Pod, now: Timestamp) -> State {
    match (&pod.metadata.deletion_timestamp, pods::ready_for(pod, now)) {
        (Some(due), _) if now.as_second() > due.0.as_second() + LOST_SECONDS => State::Lost,
        (Some(_), _) => State::Leaving,
        (None, Some(seconds)) if seconds >= SETTLE_SECONDS => State::Ready,
        (None, _) if pods::is_running(pod) => State::Unready,
        (None, _) => State::Stopped,
    }
}
