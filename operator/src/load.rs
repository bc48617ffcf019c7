//! Reconciles CacheLoads. Each generation of one is a job with the masters, named after it, so none starts twice.

use std::{sync::Arc, time::Duration};

use k8s_openapi::api::core::v1::Node;
use kube::{ResourceExt, api::ListParams, runtime::controller::Action};
use larder_crds::{CacheLoad, CacheLoadSpec, CacheLoadStatus, CacheMount};
use larder_protocol::pb::{Load, LoadPhase, LoadRef, StartLoadRequest};

use crate::{
    Context, Problem, Result,
    context::drive,
    finalizer::{self, IN_USE},
    link::Link,
    names::DISCARD,
    problem::{fail_if_stale, if_found},
    report::{holds, rounded, set_condition},
};

const TIMEOUT: Duration = Duration::from_secs(10);

pub async fn run(cx: Arc<Context>) {
    drive(cx.controller(), cx, reconcile).await;
}

fn job_id(load: &CacheLoad) -> String {
    format!("{}-{}", load.uid().unwrap_or_default(), load.metadata.generation.unwrap_or(0))
}

fn has_ended(status: &CacheLoadStatus) -> bool {
    matches!(&*status.phase, "Succeeded" | "Failed" | "Cancelled")
}

async fn reconcile(load: Arc<CacheLoad>, cx: Arc<Context>) -> Result<Action> {
    let (api, deleted) = (cx.beside(&*load), load.metadata.deletion_timestamp.is_some());
    let current = load.status.job_id == job_id(&load);
    if (deleted || !current) && !load.status.job_id.is_empty() && !has_ended(&load.status) {
        let cancelled = cancel(&cx, &load.status).await;
        if !load.annotations().contains_key(DISCARD) {
            cancelled?;
        }
    }
    let wanted = !(deleted || (current && has_ended(&load.status)));
    if finalizer::set(&api, &*load, IN_USE, wanted).await? || !wanted {
        return Ok(Action::await_change());
    }

    let mut status = load.status.clone();
    if !current {
        status = CacheLoadStatus { conditions: status.conditions, phase: "Pending".into(), ..Default::default() };
    }
    let ready = follow(&cx, &load, &mut status).await.and_then(|job| record(&mut status, &job));
    fail_if_stale(&ready)?;
    status.observed_generation = load.metadata.generation.unwrap_or(0);
    let outcome = ready.as_ref().map(|()| "the files are in the cache");
    let event = set_condition(&mut status.conditions, "Ready", status.observed_generation, outcome);
    // Writing the status brings us here again, so without a pause a running job would be followed in a busy loop.
    if current && status.phase == load.status.phase && status != load.status {
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
    cx.reporter.status(&api, &load, &status, Vec::from_iter(event)).await?;
    Ok(Action::requeue(Duration::from_secs(2)))
}

/// Returns the job, which it starts once the status says where to find it.
async fn follow(cx: &Context, load: &CacheLoad, status: &mut CacheLoadStatus) -> Result<Load> {
    let spec = load.spec().map_err(Problem::invalid)?;
    let mount = cx.beside::<CacheMount>(load).get_opt(&spec.mount).await?;
    let missing =
        || format!("there is no CacheMount {} in this namespace; create it, or correct spec.mount", spec.mount);
    let mount = mount.ok_or_else(|| Problem::fault("MountMissing", missing()))?;
    if status.job_id.is_empty() || status.volume != mount.status.volume {
        if !holds(&mount.status.conditions, "Ready") {
            let message = format!("waiting for CacheMount {} to be ready", spec.mount);
            return Err(Problem::waiting("MountNotReady", message));
        }
        (status.job_id, status.cluster, status.volume) = (job_id(load), mount.status.cluster, mount.status.volume);
        return Ok(Load::default());
    }
    let link = cx.link(&cx.cluster(&status.cluster)?).await?;
    let job = &LoadRef { volume: status.volume.clone(), id: status.job_id.clone() };
    let known = link.masters.lifecycle(TIMEOUT, |mut master| async move { master.list_loads(job.clone()).await });
    if let Some(job) = if_found(known.await)?.and_then(|known| known.loads.into_iter().next()) {
        return Ok(job);
    }
    let LoadRef { volume, id } = job.clone();
    let hosts = hosts(cx, &link, &spec).await?;
    let request = &StartLoadRequest { volume, id, paths: spec.paths(), hosts, ..StartLoadRequest::default() };
    Ok(link.masters.lifecycle(TIMEOUT, |mut master| async move { master.start_load(request.clone()).await }).await?)
}

async fn hosts(cx: &Context, link: &Link, spec: &CacheLoadSpec) -> Result<Vec<String>> {
    let Some(selector) = spec.node_selector() else { return Ok(Vec::new()) };
    let (nodes, cluster) = (cx.all::<Node>().list_metadata(&ListParams::default()).await?, link.status().await?);
    let matching =
        nodes.iter().filter(|node| selector.iter().all(|(label, value)| node.labels().get(label) == Some(value)));
    let caches = |name: &String| cluster.members.iter().any(|member| !member.worker && member.host == *name);
    let hosts: Vec<_> = matching.map(ResourceExt::name_any).filter(caches).collect();
    if hosts.is_empty() {
        return Err(Problem::fault("NoNodes", "no node with a running cache node matches spec.nodeSelector"));
    }
    Ok(hosts)
}

async fn cancel(cx: &Context, status: &CacheLoadStatus) -> Result<()> {
    let Ok(cluster) = cx.cluster(&status.cluster) else { return Ok(()) };
    let (link, job) = (cx.link(&cluster).await?, &LoadRef { volume: status.volume.clone(), id: status.job_id.clone() });
    let cancel = link.masters.lifecycle(TIMEOUT, |mut master| async move { master.cancel_load(job.clone()).await });
    if_found(cancel.await).map(drop)
}

/// Succeeds if the job has.
fn record(status: &mut CacheLoadStatus, job: &Load) -> Result<()> {
    (status.bytes_done, status.bytes_total) = (job.bytes_done, job.bytes_total);
    (status.files_done, status.files_total) = (job.files_done, job.files_total);
    status.phase = format!("{:?}", job.phase());
    let empty = if job.phase() == LoadPhase::Succeeded { 100 } else { 0 };
    let percent = (u128::from(job.bytes_done) * 100).checked_div(job.bytes_total.into()).unwrap_or(empty);
    status.progress = format!("{percent}% of {}", rounded(job.bytes_total));
    let again = "to run it again, change it or make it anew";
    match job.phase() {
        LoadPhase::Succeeded => Ok(()),
        LoadPhase::Pending | LoadPhase::Running => Err(Problem::waiting("Loading", "the files are being loaded")),
        LoadPhase::Failed => Err(Problem::fault("LoadFailed", format!("{}; {again}", job.message))),
        LoadPhase::Cancelled => Err(Problem::fault("Cancelled", format!("the job was cancelled; {again}"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_job_shows_as_a_phase_and_a_share() {
        let shown = |phase: LoadPhase| {
            let job = Load { phase: phase.into(), bytes_done: 1 << 29, bytes_total: 2 << 30, ..Load::default() };
            let mut status = CacheLoadStatus::default();
            let ready = record(&mut status, &job).is_ok();
            assert_eq!(status.progress, "25% of 2.0Gi");
            (ready, has_ended(&status), status.phase)
        };
        assert_eq!(shown(LoadPhase::Running), (false, false, "Running".into()));
        assert_eq!(shown(LoadPhase::Succeeded), (true, true, "Succeeded".into()));
        assert_eq!(shown(LoadPhase::Failed), (false, true, "Failed".into()));
        assert_eq!(shown(LoadPhase::Cancelled), (false, true, "Cancelled".into()));
    }
}
