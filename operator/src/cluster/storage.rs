//! A StatefulSet's storage can't be changed, yet a misspelt class must be mendable.

use k8s_openapi::api::{apps::v1::StatefulSet, core::v1::PersistentVolumeClaim};
use kube::{
    ResourceExt,
    api::{DeleteParams, ListParams, Preconditions},
};
use larder_crds::Storage;

use crate::{
    Context, Problem, Result,
    names::{CLUSTER, COMPONENT, Role},
    problem::or_gone,
    volume,
};

/// Removes the role's StatefulSet and claims if they are for other storage and have never held data.
pub async fn allow_change(
    cx: &Context,
    cluster: &str,
    role: Role,
    live: Option<&StatefulSet>,
    wanted: &Storage,
) -> Result<()> {
    let Some((live, old)) = live.and_then(|live| Some((live, storage(live)?))).filter(|(_, old)| old != wanted) else {
        return Ok(());
    };
    let api = cx.own::<PersistentVolumeClaim>();
    let claims =
        api.list(&ListParams::default().labels(&format!("{CLUSTER}={cluster},{COMPONENT}={}", role.word()))).await?;
    if claims.iter().any(|claim| claim.spec.as_ref().is_some_and(|spec| spec.volume_name.is_some())) {
        let class = old.class.map_or("no storageClassName".into(), |class| format!("storageClassName {class}"));
        let remedy = format!("set it back to size {} and {class}", old.size);
        let message = format!("spec.{}.storage: can't be changed once a volume is bound; {remedy}", role.word());
        return Err(Problem::fault("InvalidSpec", message));
    }
    // The claims go first: while the old StatefulSet is there, this step is repeated.
    for claim in claims {
        let unchanged = Preconditions { resource_version: claim.resource_version(), uid: None };
        or_gone(api.delete(&claim.name_any(), &DeleteParams::default().preconditions(unchanged)).await)?;
    }
    or_gone(cx.own::<StatefulSet>().delete(&live.name_any(), &DeleteParams::background()).await)?;
    Err(Problem::waiting("Starting", format!("making the {}s again on other storage", role.word())))
}

fn storage(set: &StatefulSet) -> Option<Storage> {
    let claim = set.spec.as_ref()?.volume_claim_templates.as_ref()?.first()?.spec.as_ref()?;
    let size = volume::bytes(claim.resources.as_ref()?.requests.as_ref()?.get("storage")?)?;
    Some(Storage { size, class: claim.storage_class_name.clone() })
}
