//! The plugin's share of `/metrics`.

use std::{collections::BTreeMap, path::Path, sync::LazyLock};

use larder_protocol::{
    Result,
    metrics::{Counter, Family, Gauge, Labels, register},
};
use tonic::{Code, Response, Status};

use crate::Reply;

static CALLS: LazyLock<Family<Labels<2>, Counter>> =
    LazyLock::new(|| register("csi_calls", "CSI calls, by method and gRPC code", Family::default()));

static MOUNTS: LazyLock<Family<Labels<1>, Gauge>> =
    LazyLock::new(|| register("csi_mounts", "Pods' mounts on this node: served, waiting or dead", Family::default()));

static DEAD: LazyLock<Family<Labels<1>, Gauge>> =
    LazyLock::new(|| register("csi_dead_mount", "1 for each pod here whose mount has died", Family::default()));

static RESTORED: LazyLock<Family<Labels<1>, Gauge>> = LazyLock::new(|| {
    register("csi_restored_mounts", "For each pod here, how many dead mounts were replaced", Family::default())
});

/// The operator reads this and the next, and gives each pod an event.
pub fn set_dead<'a>(mountpoints: impl Iterator<Item = &'a Path>) {
    DEAD.clear();
    by_pod(mountpoints.map(|path| (path, 1))).keys().for_each(|pod| _ = DEAD.get_or_create(pod).set(1));
}

pub fn set_restored<'a>(mountpoints: impl Iterator<Item = (&'a Path, i64)>) {
    RESTORED.clear();
    by_pod(mountpoints).iter().for_each(|(pod, count)| _ = RESTORED.get_or_create(pod).set(*count));
}

/// The kubelet's paths have `pods/UID/` in them.
fn by_pod<'a>(mountpoints: impl Iterator<Item = (&'a Path, i64)>) -> BTreeMap<Labels<1>, i64> {
    let mut counts = BTreeMap::new();
    for (path, count) in mountpoints {
        if let Some(uid) = path.iter().skip_while(|name| *name != "pods").nth(1) {
            *counts.entry([("pod_uid", uid.to_string_lossy().into())]).or_default() += count;
        }
    }
    counts
}

pub fn set_mounts(state: &str, count: usize) {
    MOUNTS.get_or_create(&[("state", state.into())]).set(count as i64);
}

/// Counts a call, logs its failure, and turns its outcome into the answer.
pub fn answer<T>(method: &'static str, outcome: Result<T>) -> Reply<T> {
    let outcome = outcome.inspect_err(|error| tracing::warn!(method, %error, "a CSI call failed"));
    let answer = outcome.map(Response::new).map_err(crate::status);
    let code = answer.as_ref().map_or_else(Status::code, |_| Code::Ok);
    CALLS.get_or_create(&[("method", method.into()), ("code", format!("{code:?}"))]).inc();
    answer
}
