//! Keeps the masters in step with the PersistentVolumes that we provisioned.

use std::{sync::Arc, time::Duration};

use k8s_openapi::{
    api::core::v1::{PersistentVolume, PersistentVolumeClaim},
    apimachinery::pkg::api::resource::Quantity,
};
use kube::{
    Api, ResourceExt,
    api::{Patch, PatchParams},
    runtime::controller::Action,
};
use larder_protocol::{
    policy::VolumeSpec,
    provision::{self, DRIVER, Location},
};
use serde_json::json;

use super::PROVISIONED_BY;
use crate::{
    Context, Result, apply,
    finalizer::{self, IN_USE},
    names::DISCARD,
    problem::{Kind, if_found},
    volume,
};

const RECHECK: Duration = Duration::from_secs(60);

pub fn capacity(volume: &PersistentVolume) -> Option<&Quantity> {
    volume.spec.as_ref()?.capacity.as_ref()?.get("storage")
}

pub async fn reconcile(volume: Arc<PersistentVolume>, cx: Arc<Context>) -> Result<Action> {
    let ours = volume.annotations().get(PROVISIONED_BY).is_some_and(|name| name == DRIVER);
    let Some(location) = volume::location(&volume).filter(|_| ours && finalizer::has(&*volume, IN_USE)) else {
        return Ok(Action::await_change());
    };
    let policy = volume.spec.as_ref().and_then(|spec| spec.persistent_volume_reclaim_policy.as_deref());
    let (reclaim, deleted) = (policy == Some("Delete"), volume.metadata.deletion_timestamp.is_some());
    let outcome = match volume::phase(&volume) {
        "Released" if reclaim => remove(&cx, &volume, &location, true).await,
        phase if deleted && phase != "Bound" => remove(&cx, &volume, &location, reclaim).await,
        _ => provide(&cx, &volume, &location).await,
    };
    if let Some(problem) = outcome.as_ref().err().filter(|problem| problem.kind != Kind::Stale) {
        cx.reporter.event_once(&*volume, &problem.into()).await;
    }
    outcome.map(|()| Action::requeue(RECHECK))
}

/// The rest are directories of a CacheMount, whose files are left as they are: they may be in a source.
fn is_scratch(volume: &PersistentVolume, location: &Location) -> bool {
    location.volume == volume.name_any()
}

async fn provide(cx: &Context, volume: &PersistentVolume, location: &Location) -> Result<()> {
    let (cluster, quota) = (cx.cluster(&location.cluster)?, capacity(volume).and_then(volume::bytes));
    let link = cx.link(&cluster).await?;
    if let [directory] = &location.subdir[..] {
        // Under Retain, a released volume can outlast its CacheMount.
        if link.volume(&location.volume).await?.is_some() || volume::phase(volume) != "Released" {
            provision::set_quota(&link.masters, &location.volume, directory, quota).await?;
        }
    } else if quota.is_some() && is_scratch(volume, location) {
        let settings = VolumeSpec { quota, ..cluster.spec.defaults.scratch() };
        let known = link.volume(&location.volume).await?.and_then(|known| VolumeSpec::from_json(&known.spec).ok());
        // It is new, it has grown, or the cluster's defaults have changed.
        if known.as_ref() != Some(&settings) {
            provision::put(&link.masters, &location.volume, &settings).await?;
        }
    }
    tell_claim(cx, volume).await
}

/// Ends an expansion: the claim's status shows the new size.
async fn tell_claim(cx: &Context, volume: &PersistentVolume) -> Result<()> {
    let bound =
        volume.spec.as_ref().and_then(|spec| spec.claim_ref.clone()).filter(|_| volume::phase(volume) == "Bound");
    let Some((namespace, name)) = bound.and_then(|claim| claim.namespace.zip(claim.name)) else { return Ok(()) };
    let claims = Api::<PersistentVolumeClaim>::namespaced(cx.client.clone(), &namespace);
    let claim = claims.get_opt(&name).await?;
    let claim = claim.filter(|claim| claim.spec.as_ref().is_some_and(|spec| spec.volume_name == volume.metadata.name));
    let shown = claim.and_then(|claim| volume::bytes(claim.status?.capacity?.get("storage")?));
    if shown.is_some() && shown < capacity(volume).and_then(volume::bytes) {
        let patch = json!({"status": {"capacity": {"storage": capacity(volume)}}});
        claims.patch_status(&name, &PatchParams::default(), &Patch::Merge(patch)).await?;
    }
    Ok(())
}

async fn remove(cx: &Context, volume: &PersistentVolume, location: &Location, with_data: bool) -> Result<()> {
    if (with_data || !is_scratch(volume, location)) && cx.has_cluster(&location.cluster) {
        let deleted = async {
            let link = cx.link(&cx.cluster(&location.cluster)?).await?;
            let done = match &location.subdir[..] {
                [directory] => provision::set_quota(&link.masters, &location.volume, directory, None).await,
                _ if is_scratch(volume, location) => provision::delete(&link.masters, &location.volume).await,
                _ => Ok(()),
            };
            if_found(done).map(drop)
        };
        let deleted: Result<()> = deleted.await;
        if !volume.annotations().contains_key(DISCARD) {
            deleted?;
        }
    }
    let api = cx.all();
    if volume.metadata.deletion_timestamp.is_none() {
        // The finalizer goes in the next round. The other order could leave a volume that nobody looks at again.
        return apply::delete(&api, &volume.name_any()).await;
    }
    finalizer::set(&api, volume, IN_USE, false).await.map(drop)
}
