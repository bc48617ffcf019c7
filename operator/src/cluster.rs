//! Reconciles CacheClusters.

mod health;
mod nodes;
mod objects;
mod pod;
mod scale;
mod storage;

use std::{sync::Arc, time::Duration};

use k8s_openapi::api::{
    apps::v1::{DaemonSet, StatefulSet},
    core::v1::{PersistentVolume, Service},
};
use kube::{
    ResourceExt,
    runtime::{controller::Action, reflector::ObjectRef, watcher},
};
use larder_crds::{CacheCluster, CacheClusterStatus};

pub use self::health::is_rolled;
use self::{health::Observed, objects::ClusterObjects};
use crate::{
    Context, Problem, Result, apply, certificates,
    context::{Cluster, accepted, drive},
    finalizer::{self, IN_USE},
    metrics,
    names::{self, Role},
    pods,
    problem::fail_if_stale,
    report::set_condition,
    volume,
};

/// With the prefix, the role and a revision's hash, it must fit a label.
const MAX_NAME: usize = 30;

pub async fn run(cx: Arc<Context>) {
    let ours = watcher::Config::default().labels(names::OURS);
    let of_volume = |volume: PersistentVolume| volume::location(&volume).map(|at| ObjectRef::new(&at.cluster));
    let controller = cx
        .controller()
        .owns(cx.own::<StatefulSet>(), ours.clone())
        .owns(cx.own::<DaemonSet>(), ours)
        .watches(cx.all(), watcher::Config::default(), of_volume);
    drive(controller, cx, reconcile).await;
}

async fn reconcile(cluster: Arc<CacheCluster>, cx: Arc<Context>) -> Result<Action> {
    let name = cluster.name_any();
    let here = |volume: &PersistentVolume| volume::location(volume).is_some_and(|at| at.cluster == name);
    let volumes = cx.volumes.state_filter(here);
    let deleted = cluster.metadata.deletion_timestamp.is_some();
    let discarded = deleted && cluster.annotations().contains_key(names::DISCARD);
    let held = !volumes.is_empty() && !discarded;
    if finalizer::set(&cx.all(), &*cluster, IN_USE, held).await? || (deleted && !held) {
        return Ok(Action::await_change());
    }

    let mut status = cluster.status.clone();
    let (generation, mut events) = (cluster.metadata.generation.unwrap_or(0), Vec::new());
    let wanted = check_name(&name).and_then(|()| cluster.spec().map_err(Problem::invalid));
    let mut ready = wanted.as_ref().map(drop).map_err(Problem::clone);
    if let Some(spec) = wanted.ok().or_else(|| accepted(&status.accepted_spec)) {
        let in_force = Cluster { object: cluster.clone(), spec };
        let outcome = provide(&cx, &in_force, &mut status).await;
        if let Ok(seen) = &outcome {
            if ready.is_ok() {
                status.accepted_spec = cluster.written.to_string();
            }
            let redundant = seen.redundant();
            events.extend(set_condition(&mut status.conditions, "Redundant", generation, redundant.as_ref().copied()));
        }
        ready = ready.and(outcome.and_then(|seen| seen.ready(&in_force.spec)));
    }
    if deleted {
        let names = volume::few(volumes.iter().map(|volume| volume::describe(volume)).collect());
        ready = Err(Problem::waiting("InUse", format!("it is kept until its volumes are deleted: {names}")));
    }
    fail_if_stale(&ready)?;
    let outcome = ready.as_ref().map(|()| "a master leads, every pod is up to date and ready, and each node can mount");
    events.extend(set_condition(&mut status.conditions, "Ready", generation, outcome));
    status.observed_generation = generation;
    metrics::clusters(&cx.clusters.state());
    cx.reporter.status(&cx.all(), &cluster, &status, events).await?;
    Ok(Action::requeue(Duration::from_secs(if ready.is_ok() { 5 } else { 2 })))
}

fn check_name(name: &str) -> Result<()> {
    if name.len() <= MAX_NAME && !name.contains('.') {
        return Ok(());
    }
    Err(Problem::fault("InvalidSpec", format!("metadata.name: use at most {MAX_NAME} characters, and no dot")))
}

async fn provide(cx: &Context, in_force: &Cluster, status: &mut CacheClusterStatus) -> Result<Observed> {
    let (cluster, spec, name) = (&*in_force.object, &in_force.spec, in_force.object.name_any());
    certificates::ensure(cx, cluster).await?;
    let before = observe(cx, in_force).await?;
    if let Ok(answer) = &before.answer {
        status.cluster_id.clone_from(&answer.cluster);
    }
    (status.masters, status.workers, status.cache_nodes) = before.counts(spec);
    status.kernels = before.kernels();
    storage::allow_change(cx, &name, Role::Master, before.masters.as_ref(), &spec.master.storage()).await?;
    storage::allow_change(cx, &name, Role::Worker, before.workers.as_ref(), &spec.worker.storage()).await?;

    let builder =
        ClusterObjects { cluster, spec, options: &cx.options, budgets: cx.budgets, open_shift: cx.open_shift };
    let masters = scale::masters(spec.master.replicas(), &before, !status.cluster_id.is_empty());
    for object in builder.masters(masters) {
        cx.applier.ensure(object).await?;
    }
    for id in masters..scale::replicas(before.masters.as_ref()) {
        let service = format!("{}-{id}", Role::Master.name(&name));
        apply::delete(&cx.own::<Service>(), &service).await?;
    }
    // Workers follow the masters to a new version. The cache nodes' turn is up to `rollout`.
    let now = cx.own::<StatefulSet>().get(&Role::Master.name(&name)).await?;
    if before.workers.is_none() || is_rolled(&now) {
        for object in builder.workers(scale::workers(spec.worker.replicas(), &before)) {
            cx.applier.ensure(object).await?;
        }
    }
    for object in builder.cache_nodes() {
        cx.applier.ensure(object).await?;
    }
    if let Some(request) = scale::drain(spec.worker.replicas(), &before) {
        cx.link(in_force).await?.drain(&request).await?;
    }
    observe(cx, in_force).await
}

async fn observe(cx: &Context, cluster: &Cluster) -> Result<Observed> {
    let (name, sets, daemons) = (cluster.object.name_any(), cx.own::<StatefulSet>(), cx.own::<DaemonSet>());
    let pods = cx.pods.state_filter(|pod| pods::label(pod, names::CLUSTER) == name || pods::role(pod) == "csi");
    // Waiting for masters that are not there would only delay their start.
    let answer = match pods.iter().any(|pod| pods::role(pod) == "master" && pods::is_running(pod)) {
        true => cx.link(cluster).await?.status().await,
        false => Err(Problem::waiting("NoMaster", "no master is running")),
    };
    Ok(Observed {
        masters: sets.get_opt(&Role::Master.name(&name)).await?,
        workers: sets.get_opt(&Role::Worker.name(&name)).await?,
        cache_nodes: daemons.get_opt(&Role::CacheNode.name(&name)).await?,
        plugins: daemons.get_opt(names::CSI_DAEMON_SET).await?,
        reports: pods.iter().filter_map(|pod| Some((pods::node(pod)?.to_owned(), cx.plugins.report(pod)?))).collect(),
        pods,
        answer,
    })
}
