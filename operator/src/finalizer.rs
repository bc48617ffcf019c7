//! Finalizers. Those of other controllers are left as they are.

use kube::{Api, ResourceExt};
use serde_json::json;

use crate::{
    Result,
    apply::{self, Watched},
    problem::or_gone,
};

pub const IN_USE: &str = "larderfs.io/in-use";

pub fn has(object: &impl ResourceExt, finalizer: &str) -> bool {
    object.finalizers().iter().any(|name| name == finalizer)
}

/// Adds or removes a finalizer, and says whether that changed the object.
pub async fn set<K: Watched>(api: &Api<K>, object: &K, finalizer: &str, wanted: bool) -> Result<bool> {
    let too_late = wanted && object.meta().deletion_timestamp.is_some();
    if has(object, finalizer) == wanted || too_late {
        return Ok(false);
    }
    let others = object.finalizers().iter().map(String::as_str).filter(|name| *name != finalizer);
    let finalizers: Vec<_> = others.chain(wanted.then_some(finalizer)).collect();
    let patch = json!({"metadata": {"finalizers": finalizers, "resourceVersion": object.resource_version()}});
    or_gone(apply::merge(api, &object.name_any(), patch).await).map(|()| true)
}
