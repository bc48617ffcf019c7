//! Gives a claim its PersistentVolume, and makes that as large as the claim asks.

use std::{collections::BTreeMap, sync::Arc};

use k8s_openapi::{
    api::{
        core::v1::{PersistentVolume, PersistentVolumeClaim, PersistentVolumeClaimSpec},
        storage::v1::StorageClass,
    },
    apimachinery::pkg::api::resource::Quantity,
};
use kube::{
    Api, Resource, ResourceExt,
    api::PostParams,
    runtime::{controller::Action, reflector::ObjectRef},
};
use larder_crds::{CacheMount, CacheMountSpec, is_name};
use larder_protocol::provision::{DRIVER, Location};
use serde_json::json;

use super::PROVISIONED_BY;
use crate::{
    Context, Problem, Result, apply,
    context::accepted,
    finalizer::IN_USE,
    names,
    problem::Kind,
    report::NewEvent,
    volume::{self, typed},
};

/// Kubernetes sets these once it is time to provision; the first is the older.
const WANTED_FROM: [&str; 2] =
    ["volume.beta.kubernetes.io/storage-provisioner", "volume.kubernetes.io/storage-provisioner"];

/// What a StorageClass's parameters ask for.
#[derive(Debug, PartialEq)]
enum Target<'a> {
    Scratch { cluster: &'a str },
    Directory { namespace: &'a str, mount: &'a str },
}

pub async fn reconcile(claim: Arc<PersistentVolumeClaim>, cx: Arc<Context>) -> Result<Action> {
    let ours = WANTED_FROM.iter().any(|key| claim.annotations().get(*key).is_some_and(|name| name == DRIVER));
    let Some(spec) = claim.spec.as_ref().filter(|_| ours && claim.metadata.deletion_timestamp.is_none()) else {
        return Ok(Action::await_change());
    };
    let name = format!("pvc-{}", claim.uid().unwrap_or_default());
    let outcome = match cx.volumes.get(&ObjectRef::new(&name)) {
        Some(volume) => grow(&cx, spec, &volume).await,
        None if spec.volume_name.is_none() => provision(&cx, &claim, spec, &name).await,
        None => Ok(()),
    };
    if let Some(problem) = outcome.as_ref().err().filter(|problem| problem.kind != Kind::Stale) {
        cx.reporter.event_once(&*claim, &NewEvent::new(true, "ProvisioningFailed", &problem.message)).await;
    }
    outcome.map(|()| Action::await_change())
}

fn requested(spec: &PersistentVolumeClaimSpec) -> Result<&Quantity> {
    let size = spec.resources.as_ref().and_then(|resources| resources.requests.as_ref()?.get("storage"));
    size.filter(|size| volume::bytes(size).is_some()).ok_or_else(|| refuse("request a size below 8Ei, such as 10Gi"))
}

fn refuse(message: impl Into<String>) -> Problem {
    Problem::fault("ProvisioningFailed", message)
}

async fn grow(cx: &Context, spec: &PersistentVolumeClaimSpec, volume: &PersistentVolume) -> Result<()> {
    let wanted = requested(spec)?;
    if super::scratch::capacity(volume).and_then(volume::bytes) < volume::bytes(wanted) {
        let patch = json!({"spec": {"capacity": {"storage": wanted}}});
        apply::merge(&cx.all::<PersistentVolume>(), &volume.name_any(), patch).await?;
    }
    Ok(())
}

async fn provision(
    cx: &Context,
    claim: &PersistentVolumeClaim,
    spec: &PersistentVolumeClaimSpec,
    name: &str,
) -> Result<()> {
    if spec.volume_mode.as_deref() == Some("Block") {
        return Err(refuse("Larder has no block volumes; remove volumeMode"));
    } else if spec.data_source.is_some() || spec.data_source_ref.is_some() || spec.selector.is_some() {
        return Err(refuse("Larder makes only empty volumes; remove dataSource and selector"));
    }
    let old_style = claim.annotations().get("volume.beta.kubernetes.io/storage-class");
    let class = old_style.or(spec.storage_class_name.as_ref()).filter(|class| is_name(class));
    let class = cx.all::<StorageClass>().get(class.ok_or_else(|| refuse("give a storageClassName"))?).await?;
    if class.provisioner != DRIVER {
        return Ok(());
    }
    let own_namespace = claim.namespace().unwrap_or_default();
    let (location, mount) = match target(&class.parameters.clone().unwrap_or_default())? {
        Target::Scratch { cluster } => {
            (Location { cluster: cluster.into(), volume: name.into(), subdir: vec![] }, None)
        }
        Target::Directory { namespace, mount } => {
            let mount = shared_mount(cx, namespace, mount, &own_namespace).await?;
            let subdir = vec![format!("{own_namespace}_{:.100}_{name}", claim.name_any())];
            (Location { cluster: mount.status.cluster, volume: mount.status.volume, subdir }, mount.metadata.uid)
        }
    };
    let cluster = cx.cluster(&location.cluster)?;
    cluster.takes_new_volumes()?;
    cx.admit(&cluster, &own_namespace).await?;
    cx.link(&cluster).await?.status().await?;
    let volume: PersistentVolume = typed(json!({
        "metadata": {
            "name": name,
            "labels": {names::MOUNT: mount},
            "annotations": {PROVISIONED_BY: DRIVER},
            "finalizers": [IN_USE],
        },
        "spec": {
            "capacity": {"storage": requested(spec)?},
            "accessModes": spec.access_modes,
            "storageClassName": class.name_any(),
            "persistentVolumeReclaimPolicy": class.reclaim_policy,
            "mountOptions": class.mount_options,
            "claimRef": claim.object_ref(&()),
            "csi": volume::source(name, &location),
        },
    }))?;
    cx.all().create(&PostParams::default(), &volume).await?;
    Ok(())
}

async fn shared_mount(cx: &Context, namespace: &str, name: &str, user: &str) -> Result<CacheMount> {
    let mount = Api::<CacheMount>::namespaced(cx.client.clone(), namespace).get_opt(name).await?;
    let live = mount.filter(|mount| mount.metadata.deletion_timestamp.is_none());
    let ready = live.and_then(|mount| Some((accepted::<CacheMountSpec>(&mount.status.accepted_spec)?, mount)));
    let missing = format!("the StorageClass names CacheMount {namespace}/{name}, which is missing or not ready");
    let (spec, mount) = ready.ok_or_else(|| refuse(missing))?;
    if user != namespace && !spec.allows(user) {
        return Err(refuse(format!("CacheMount {namespace}/{name} does not list {user} in spec.allowedNamespaces")));
    }
    Ok(mount)
}

fn target(parameters: &BTreeMap<String, String>) -> Result<Target<'_>> {
    // These are for Kubernetes' own provisioner, and tools put them on every class: an fstype, and Secrets for calls.
    let ours = parameters.iter().filter(|(key, _)| !key.starts_with("csi.storage.k8s.io/"));
    let given: Vec<_> = ours.map(|(key, value)| (key.as_str(), value.as_str())).collect();
    match given[..] {
        [] => Ok(Target::Scratch { cluster: "default" }),
        [("cluster", cluster)] => Ok(Target::Scratch { cluster }),
        [("mount", mount), ("mountNamespace", namespace)] if is_name(mount) && is_name(namespace) => {
            Ok(Target::Directory { namespace, mount })
        }
        _ => Err(refuse(format!(
            "the StorageClass has the parameters {parameters:?}; give none, or cluster, or mount and mountNamespace"
        ))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parameters_name_a_cluster_or_a_mount() {
        let map = |pairs: &[(&str, &str)]| pairs.iter().map(|&(key, value)| (key.into(), value.into())).collect();
        assert_eq!(target(&map(&[])), Ok(Target::Scratch { cluster: "default" }));
        let with_fstype = map(&[("cluster", "c"), ("csi.storage.k8s.io/fstype", "ext4")]);
        assert_eq!(target(&with_fstype), Ok(Target::Scratch { cluster: "c" }));
        let directory = Target::Directory { namespace: "n", mount: "m" };
        assert_eq!(target(&map(&[("mountNamespace", "n"), ("mount", "m")])), Ok(directory));
        for bad in [&[("mount", "m")][..], &[("clutser", "c")], &[("mount", "../m"), ("mountNamespace", "n")]] {
            assert!(target(&map(bad)).unwrap_err().message.contains(bad[0].0));
        }
    }
}
