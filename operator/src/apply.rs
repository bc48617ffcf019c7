//! Server-side apply, skipped when the object is already as wanted.

use std::{
    collections::HashMap,
    fmt::Debug,
    hash::{DefaultHasher, Hash, Hasher},
};

use kube::{
    Api, Client, Resource, ResourceExt,
    api::{ApiResource, DeleteParams, DynamicObject, GroupVersionKind, Patch, PatchParams},
};
use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{Result, problem::or_gone};

/// Shows that a field was dropped from what we want, which comparing with the live object can't.
const WANTED: &str = "larderfs.io/wanted";
const MAX_REMEMBERED: usize = 4096;

pub trait Watched: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static {}
impl<K: Resource<DynamicType = ()> + Clone + Debug + DeserializeOwned + Send + Sync + 'static> Watched for K {}

pub struct Applier {
    client: Client,
    /// By uid: each object as our last apply left it. The server rewrites some values, such as 0.5 as 500m.
    applied: Mutex<HashMap<String, u64>>,
}

impl Applier {
    pub fn new(client: Client) -> Self {
        Self { client, applied: Mutex::default() }
    }

    /// Creates the object, or repairs it.
    pub async fn ensure(&self, wanted: Value) -> Result<()> {
        let mut wanted = without_nulls(wanted);
        let stamp = format!("{:016x}", digest(&wanted));
        wanted["metadata"]["annotations"][WANTED] = stamp.clone().into();
        let (api, name) = (self.api(&wanted), wanted["metadata"]["name"].as_str().unwrap_or_default());
        if let Some(live) = api.get_opt(name).await?.filter(|live| live.annotations().get(WANTED) == Some(&stamp)) {
            let untouched = self.applied.lock().get(&live.uid().unwrap_or_default()) == Some(&fingerprint(&live));
            if untouched || serde_json::to_value(&live).is_ok_and(|live| covers(&live, &wanted)) {
                return Ok(());
            }
        }
        tracing::info!(kind = wanted["kind"].as_str(), name, "applying");
        let live = api.patch(name, &PatchParams::apply("larder").force(), &Patch::Apply(&wanted)).await?;
        let mut applied = self.applied.lock();
        if applied.len() >= MAX_REMEMBERED {
            applied.clear();
        }
        applied.insert(live.uid().unwrap_or_default(), fingerprint(&live));
        Ok(())
    }

    fn api(&self, object: &Value) -> Api<DynamicObject> {
        let text = |field: &str| object[field].as_str().unwrap_or_default();
        let (group, version) = text("apiVersion").split_once('/').unwrap_or(("", text("apiVersion")));
        let resource = ApiResource::from_gvk(&GroupVersionKind::gvk(group, version, text("kind")));
        match object["metadata"]["namespace"].as_str() {
            Some(namespace) => Api::namespaced_with(self.client.clone(), namespace, &resource),
            None => Api::all_with(self.client.clone(), &resource),
        }
    }
}

/// One that is gone already counts as deleted.
pub async fn delete<K: Watched>(api: &Api<K>, name: &str) -> Result<()> {
    or_gone(api.delete(name, &DeleteParams::default()).await)
}

pub async fn merge<K: Watched>(api: &Api<K>, name: &str, patch: Value) -> kube::Result<K> {
    api.patch(name, &PatchParams::default(), &Patch::Merge(patch)).await
}

pub fn digest(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

fn fingerprint(live: &DynamicObject) -> u64 {
    digest(&(&live.data["spec"], live.labels()))
}

/// Lets the functions that build objects write an absent field as `None`.
pub fn without_nulls(value: Value) -> Value {
    match value {
        Value::Object(fields) => fields
            .into_iter()
            .filter(|field| !field.1.is_null())
            .map(|(name, value)| (name, without_nulls(value)))
            .collect(),
        Value::Array(items) => items.into_iter().map(without_nulls).collect(),
        plain => plain,
    }
}

/// Whether `live` has all of `wanted`. The server adds defaults, and leaves out what is empty.
fn covers(live: &Value, wanted: &Value) -> bool {
    match (live, wanted) {
        (_, Value::Object(fields)) => fields.iter().all(|(name, value)| covers(&live[name], value)),
        (Value::Array(live), Value::Array(wanted)) => {
            live.len() == wanted.len() && live.iter().zip(wanted).all(|(live, wanted)| covers(live, wanted))
        }
        (Value::Null, Value::Array(wanted)) => wanted.is_empty(),
        _ => live == wanted,
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn defaults_are_not_drift_but_changes_are() {
        let wanted = without_nulls(json!({"a": {"b": 1, "c": null, "d": []}, "e": [{"f": "x"}]}));
        assert!(covers(&json!({"a": {"b": 1, "c": 2}, "e": [{"f": "x", "g": 1}]}), &wanted));
        assert!(!covers(&json!({"a": {"b": 2}, "e": [{"f": "x"}]}), &wanted));
        assert!(!covers(&json!({"e": [{"f": "x"}]}), &wanted));
        assert!(!covers(&json!({"a": {"b": 1}, "e": [{"f": "x"}, {"f": "y"}]}), &wanted));
    }
}
