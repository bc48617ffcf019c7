//! Reconciles CacheMounts.
//!
//! A spec is accepted once its source has answered. Only then is the claim made, and from then on the URL and the
//! cluster are fixed, and the accepted spec stays in force while a later one is refused.

mod access;
mod binding;
mod credentials;
mod figures;
mod notices;
mod placement;
mod removal;

use std::{sync::Arc, time::Duration};

use k8s_openapi::api::core::v1::PersistentVolumeClaim;
use kube::{
    ResourceExt,
    runtime::{controller::Action, watcher},
};
use larder_crds::{CacheMount, CacheMountSpec, CacheMountStatus};
use larder_protocol::{
    pb::{PutVolumeReply, PutVolumeRequest},
    policy::VolumeSpec,
};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;

use crate::{
    Context, Problem, Result,
    context::{accepted, drive},
    finalizer::{self, IN_USE},
    metrics, names,
    problem::fail_if_stale,
    report::{NewEvent, set_condition},
};

pub async fn run(cx: Arc<Context>) {
    let (wake, woken) = mpsc::channel(1);
    let controller = cx
        .controller()
        .owns(cx.all::<PersistentVolumeClaim>(), watcher::Config::default().labels(names::MOUNT))
        .reconcile_all_on(ReceiverStream::new(woken));
    tokio::join!(drive(controller, cx.clone(), reconcile), credentials::wake_when_lost(&cx, wake));
}

/// Also the name of its PersistentVolume. A CacheMount that is made again shares nothing with its namesake.
fn volume_id(mount: &CacheMount) -> String {
    format!("larder-{}", mount.uid().unwrap_or_default())
}

async fn reconcile(mount: Arc<CacheMount>, cx: Arc<Context>) -> Result<Action> {
    let api = cx.beside(&*mount);
    let mut status = mount.status.clone();
    let ready = if mount.metadata.deletion_timestamp.is_some() {
        let removed =
            if finalizer::has(&*mount, IN_USE) { removal::remove(&cx, &mount, &mut status).await } else { Ok(()) };
        if removed.is_ok() {
            finalizer::set(&api, &*mount, IN_USE, false).await?;
            metrics::mount(&mount, None);
            return Ok(Action::await_change());
        }
        removed
    } else if finalizer::set(&api, &*mount, IN_USE, true).await? {
        return Ok(Action::await_change());
    } else {
        provide(&cx, &mount, &mut status).await
    };
    fail_if_stale(&ready)?;

    status.observed_generation = mount.metadata.generation.unwrap_or(0);
    let outcome = ready.as_ref().map(|()| "pods can use the claim of the same name");
    let mut events =
        Vec::from_iter(set_condition(&mut status.conditions, "Ready", status.observed_generation, outcome));
    if let Ok(cluster) = cx.cluster(&status.cluster)
        && let Ok(link) = cx.link(&cluster).await
        && let Ok(Some(volume)) = link.volume(&status.volume).await
    {
        events.extend(figures::record(&mut status, &volume));
        let write = |number, events| cx.reporter.numbered_event(&*mount, number, events);
        notices::tell(&mut status.last_notice, &volume.notices, write).await;
        placement::update(&cx, &mount, &mut status, &volume).await;
    }
    metrics::mount(&mount, Some(&status));
    cx.reporter.status(&api, &mount, &status, events).await?;
    Ok(Action::requeue(Duration::from_secs(if ready.is_ok() { 10 } else { 3 })))
}

async fn provide(cx: &Context, mount: &CacheMount, status: &mut CacheMountStatus) -> Result<()> {
    // The claim waits for the next round, so that it never exists before the status says that the spec is fixed.
    let Some(before) = accepted(&status.accepted_spec) else {
        offer(cx, mount, None, status).await?;
        return Err(Problem::waiting("Binding", "the claim is being made"));
    };
    let served = serve(cx, mount, &before, status).await;
    let bound = binding::ensure(cx, mount, &accepted(&status.accepted_spec).unwrap_or(before)).await;
    served.and(bound)
}

/// Keeps a volume that has had a claim supplied with the last spec that works, and with its Secret.
async fn serve(cx: &Context, mount: &CacheMount, before: &CacheMountSpec, status: &mut CacheMountStatus) -> Result<()> {
    let mut outcome = offer(cx, mount, Some(before), status).await;
    let spec = accepted(&status.accepted_spec).unwrap_or_else(|| before.clone());
    if let Err(problem) = &mut outcome
        && put(cx, mount, &spec).await.is_ok()
        && mount.spec().as_ref() != Ok(&spec)
    {
        problem.message.push_str(" (the earlier settings stay in force)");
    }
    credentials::hold(cx, mount, spec.secret_name(), &mut status.held_secret).await?;
    outcome
}

/// Gives the masters the spec as it is written now, and accepts it if that works.
async fn offer(
    cx: &Context,
    mount: &CacheMount,
    before: Option<&CacheMountSpec>,
    status: &mut CacheMountStatus,
) -> Result<()> {
    let spec = mount.spec().map_err(Problem::invalid)?;
    if let Some(before) = before {
        check_fixed(before, &spec)?;
    }
    let cluster = cx.cluster(spec.cluster())?;
    cx.admit(&cluster, &mount.namespace().unwrap_or_default()).await?;
    if before.is_none() {
        cluster.takes_new_volumes()?;
        // The volume of an earlier attempt may have another URL, or be in another cluster.
        if mount.metadata.generation != Some(status.observed_generation) || status.source != figures::source(&spec) {
            removal::forget_attempt(cx, mount).await?;
        }
    }
    let PutVolumeReply { source_failure: failure, unused_prefix } = put(cx, mount, &spec).await?;
    if unused_prefix && before.is_none() {
        let message = "the source has no objects, so the volume starts empty; if it should have some, check the prefix";
        cx.reporter.event_once(mount, &NewEvent::new(false, "EmptySource", message)).await;
    }
    (status.cluster, status.volume) = (spec.cluster().into(), volume_id(mount));
    status.source = figures::source(&spec);
    if failure.is_none() || before.is_some() {
        status.accepted_spec = mount.written.to_string();
    }
    failure.map_or(Ok(()), |failure| Err(Problem::fault("SourceFailing", failure.message)))
}

fn check_fixed(before: &CacheMountSpec, spec: &CacheMountSpec) -> Result<()> {
    let (field, old) = if spec.url() != before.url() {
        ("source.url", before.url().unwrap_or("nothing"))
    } else if spec.cluster() != before.cluster() {
        ("cluster", before.cluster())
    } else {
        return Ok(());
    };
    let remedy = format!("set it back to {old}, or make another CacheMount");
    Err(Problem::fault("InvalidSpec", format!("spec.{field}: can't be changed once the claim exists; {remedy}")))
}

async fn put(cx: &Context, mount: &CacheMount, spec: &CacheMountSpec) -> Result<PutVolumeReply> {
    let cluster = cx.cluster(spec.cluster())?;
    let defaults = if spec.url().is_some() { VolumeSpec::default() } else { cluster.spec.defaults.scratch() };
    let mut settings = spec.volume(defaults).map_err(Problem::invalid)?;
    if let Some(source) = &mut settings.source {
        access::grant(source, &cluster.spec.access, spec.secret_name().is_some())?;
    }
    let credentials = credentials::read(cx, mount, spec.secret_name()).await?;
    let request = PutVolumeRequest { volume: volume_id(mount), spec: settings.to_json(), credentials };
    cx.link(&cluster).await?.put(&request).await
}
