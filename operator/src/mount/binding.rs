//! A CacheMount's PersistentVolume and claim, each made for the other.

use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim};
use kube::{Resource, ResourceExt, api::PostParams, runtime::reflector::ObjectRef};
use larder_crds::{CacheMount, CacheMountSpec};
use larder_protocol::{policy::VolumeSpec, provision::Location, units::Size};
use serde_json::json;

use super::volume_id;
use crate::{
    Context, Problem, Result, apply, names,
    volume::{self, typed},
};

/// Kubernetes wants a size. Quotas are enforced by the masters, and can change.
const UNBOUNDED: Size = Size(1 << 50);

pub fn is_own(claim: &PersistentVolumeClaim, mount: &CacheMount) -> bool {
    claim.labels().get(names::MOUNT) == mount.metadata.uid.as_ref()
}

pub async fn ensure(cx: &Context, mount: &CacheMount, spec: &CacheMountSpec) -> Result<()> {
    let (name, id) = (mount.name_any(), volume_id(mount));
    let (claims, volumes) = (cx.beside::<PersistentVolumeClaim>(mount), cx.all::<PersistentVolume>());
    let claim = claims.get_opt(&name).await?;
    if claim.as_ref().is_some_and(|claim| !is_own(claim, mount)) {
        let remedy = "delete it, or give the CacheMount another name";
        return Err(Problem::fault("ClaimExists", format!("another PersistentVolumeClaim is named {name}; {remedy}")));
    }
    let volume = match cx.volumes.get(&ObjectRef::new(&id)) {
        Some(volume) => (*volume).clone(),
        None => volumes.create(&PostParams::default(), &persistent_volume(mount, spec, claim.as_ref())?).await?,
    };
    let claim = match claim {
        Some(claim) => claim,
        None => claims.create(&PostParams::default(), &claim_for(mount, &volume)?).await?,
    };
    let reserved_for = volume.spec.as_ref().and_then(|spec| spec.claim_ref.as_ref()?.uid.as_ref());
    if reserved_for.is_some() && reserved_for != claim.metadata.uid.as_ref() {
        // Someone deleted the earlier claim.
        let patch = json!({"spec": {"claimRef": {"uid": claim.uid(), "resourceVersion": null}}});
        apply::merge(&volumes, &id, patch).await?;
    }
    if claim.metadata.deletion_timestamp.is_some() {
        Err(Problem::waiting("ClaimDeleted", "the claim was deleted; it is made again once no pod uses it"))
    } else if claim.status.is_none_or(|status| status.phase.as_deref() != Some("Bound")) {
        Err(Problem::waiting("Binding", "the claim is being made"))
    } else {
        Ok(())
    }
}

fn persistent_volume(
    mount: &CacheMount,
    spec: &CacheMountSpec,
    claim: Option<&PersistentVolumeClaim>,
) -> Result<PersistentVolume> {
    let (id, settings) = (volume_id(mount), spec.volume(VolumeSpec::default()).map_err(Problem::invalid)?);
    let location = Location { cluster: spec.cluster().into(), volume: id.clone(), subdir: Vec::new() };
    let modes = claim.and_then(|claim| claim.spec.as_ref()?.access_modes.clone());
    let mode = if settings.read_only { "ReadOnlyMany" } else { "ReadWriteMany" };
    typed(json!({
        "metadata": {"name": id, "labels": {names::MOUNT: mount.uid()}},
        "spec": {
            "capacity": {"storage": settings.quota.unwrap_or(UNBOUNDED)},
            "accessModes": modes.unwrap_or_else(|| vec![mode.into()]),
            "storageClassName": "",
            "persistentVolumeReclaimPolicy": "Retain",
            "claimRef": {"namespace": mount.namespace(), "name": mount.name_any(), "uid": claim.and_then(ResourceExt::uid)},
            "csi": volume::source(&id, &location),
        },
    }))
}

fn claim_for(mount: &CacheMount, volume: &PersistentVolume) -> Result<PersistentVolumeClaim> {
    let offered = volume.spec.clone().unwrap_or_default();
    let owners: Vec<_> = mount.controller_owner_ref(&()).into_iter().collect();
    typed(json!({
        "metadata": {"name": mount.name_any(), "labels": {names::MOUNT: mount.uid()}, "ownerReferences": owners},
        "spec": {
            "accessModes": offered.access_modes,
            // A namespace's storage quota counts what is requested, and this takes no storage of its own.
            "resources": {"requests": {"storage": "1"}},
            "storageClassName": "",
            "volumeName": volume.name_any(),
        },
    }))
}
