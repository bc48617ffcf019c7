//! Removes a CacheMount once it is unmounted and uploaded. Nothing here touches the source.

use k8s_openapi::api::core::v1::{PersistentVolume, PersistentVolumeClaim};
use kube::ResourceExt;
use larder_crds::{CacheMount, CacheMountSpec, CacheMountStatus};

use super::{binding, credentials, placement, serve, volume_id};
use crate::{
    Context, Problem, Result, apply,
    context::accepted,
    names::{self, DISCARD},
    volume,
};

/// Fails with what it is waiting for.
pub async fn remove(cx: &Context, mount: &CacheMount, status: &mut CacheMountStatus) -> Result<()> {
    let Some(spec) = accepted::<CacheMountSpec>(&mount.status.accepted_spec) else {
        // It never had a claim, so there is nothing to lose, and no reason to wait for a master.
        forget_attempt(cx, mount).await.unwrap_or_else(|problem| tracing::warn!("leaving an empty volume: {problem}"));
        return Ok(());
    };
    let discard = mount.annotations().contains_key(DISCARD);
    match empty(cx, mount, &spec, discard).await {
        Ok(()) => {}
        Err(problem) if discard => tracing::warn!(name = mount.name_any(), "discarded without the masters: {problem}"),
        Err(problem) => {
            // Uploads go on meanwhile. They need credentials, and maybe a mended spec or another write mode.
            let cause = serve(cx, mount, &spec, status).await.err().map(|cause| format!(" ({cause})"));
            let remedy = format!("to give up on its data, annotate it {DISCARD}=true");
            let message = format!("being deleted: {problem}{}; {remedy}", cause.unwrap_or_default());
            return Err(Problem { message, ..problem });
        }
    }
    apply::delete(&cx.all::<PersistentVolume>(), &volume_id(mount)).await?;
    placement::set(cx, mount, &[]).await?;
    for secret in [spec.secret_name().unwrap_or_default(), &mount.status.held_secret] {
        if !secret.is_empty() {
            credentials::set(cx, mount, secret, false).await?;
        }
    }
    Ok(())
}

async fn empty(cx: &Context, mount: &CacheMount, spec: &CacheMountSpec, discard: bool) -> Result<()> {
    let (claims, name) = (cx.beside::<PersistentVolumeClaim>(mount), mount.name_any());
    let claim = claims.get_opt(&name).await?.filter(|claim| binding::is_own(claim, mount));
    if claim.as_ref().is_some_and(|claim| claim.metadata.deletion_timestamp.is_none()) {
        apply::delete(&claims, &name).await?;
    }
    if !discard {
        if claim.is_some() {
            return Err(Problem::waiting("InUse", "waiting until no pod uses its claim"));
        }
        let others = cx.volumes.state_filter(|volume| {
            let ours = volume.labels().get(names::MOUNT) == mount.metadata.uid.as_ref();
            ours && volume.name_any() != volume_id(mount) && volume::phase(volume) != "Released"
        });
        if !others.is_empty() {
            let names = volume::few(others.iter().map(|volume| volume::describe(volume)).collect());
            return Err(Problem::waiting("InUse", format!("waiting for the claims with directories in it: {names}")));
        }
    }
    if !cx.has_cluster(spec.cluster()) {
        return Ok(());
    }
    cx.link(&cx.cluster(spec.cluster())?).await?.delete(&volume_id(mount), discard).await
}

/// Deletes the volume of a spec that was never accepted.
pub async fn forget_attempt(cx: &Context, mount: &CacheMount) -> Result<()> {
    let tried = Some(mount.status.cluster.clone()).filter(|name| !name.is_empty());
    let name = tried.or_else(|| mount.spec().ok().map(|spec| spec.cluster().to_owned())).unwrap_or_default();
    let Ok(cluster) = cx.cluster(&name) else { return Ok(()) };
    cx.link(&cluster).await?.delete(&volume_id(mount), false).await
}
