//! The plugin's share of `/metrics`.

use std::{path::Path, sync::LazyLock};

use larder_protocol::{
    Result,
    metrics::{
        prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge},
        register,
    },
};
use tonic::{Code, Response, Status};

type Labels<const N: usize> = [(&'static str, String); N];

static CALLS: LazyLock<Family<Labels<2>, Counter>> =
    LazyLock::new(|| register("csi_calls", "CSI calls, by method and gRPC code", Family::default()));

static MOUNTS: LazyLock<Family<Labels<1>, Gauge>> =
    LazyLock::new(|| register("csi_mounts", "Pods' mounts on this node: served, waiting or dead", Family::default()));

static DEAD: LazyLock<Family<Labels<1>, Gauge>> =
    LazyLock::new(|| register("csi_dead_mount", "1 for each pod here whose mount has died", Family::default()));

/// The operator reads this, and gives each pod an event. The kubelet's paths have `pods/UID/` in them.
pub fn set_dead<'a>(mountpoints: impl Iterator<Item = &'a Path>) {
    DEAD.clear();
    for uid in mountpoints.filter_map(|path| path.iter().skip_while(|name| *name != "pods").nth(1)) {
        DEAD.get_or_create(&[("pod_uid", uid.to_string_lossy().into())]).set(1);
    }
}

pub fn set_mounts(state: &str, count: usize) {
    MOUNTS.get_or_create(&[("state", state.into())]).set(count as i64);
}

/// Counts a call, logs its failure, and turns its outcome into the answer.
pub fn answer<T>(method: &'static str, outcome: Result<T>) -> Result<Response<T>, Status> {
    let outcome = outcome.inspect_err(|error| tracing::warn!(method, %error, "a CSI call failed"));
    let answer = outcome.map(Response::new).map_err(crate::status);
    let code = answer.as_ref().map_or_else(Status::code, |_| Code::Ok);
    CALLS.get_or_create(&[("method", method.into()), ("code", format!("{code:?}"))]).inc();
    answer
}
