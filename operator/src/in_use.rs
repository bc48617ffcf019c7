//! Binds the chart's policy against removing the driver, for as long as there are volumes.

use std::time::Duration;

use k8s_openapi::api::admissionregistration::v1::ValidatingAdmissionPolicyBinding;
use serde_json::json;
use tokio::time::{Instant, sleep, timeout};

use crate::{Context, Problem, Result, apply, names::IN_USE_POLICY, volume};

const TICK: Duration = Duration::from_secs(1);
const REPAIR_EVERY: Duration = Duration::from_secs(60);
const TIMEOUT: Duration = Duration::from_secs(10);

pub async fn run(cx: &Context) {
    let mut done: Option<(bool, Instant)> = None;
    loop {
        let wanted = cx.volumes.find(|volume| volume::location(volume).is_some()).is_some();
        if done.is_none_or(|(bound, at)| bound != wanted || at.elapsed() > REPAIR_EVERY) {
            let late = |_| Err(Problem::fault("TimedOut", "Kubernetes does not answer"));
            match timeout(TIMEOUT, set(cx, wanted)).await.unwrap_or_else(late) {
                Ok(()) => done = Some((wanted, Instant::now())),
                Err(problem) => {
                    tracing::warn!("can't update the binding of the policy {IN_USE_POLICY}: {problem}");
                    sleep(TIMEOUT).await;
                }
            }
        }
        sleep(TICK).await;
    }
}

async fn set(cx: &Context, bound: bool) -> Result<()> {
    // Policies came with Kubernetes 1.30.
    let served = cx.client.list_api_group_resources("admissionregistration.k8s.io/v1").await?.resources;
    if served.iter().all(|resource| resource.kind != "ValidatingAdmissionPolicyBinding") {
        return Ok(());
    }
    if !bound {
        return apply::delete(&cx.all::<ValidatingAdmissionPolicyBinding>(), IN_USE_POLICY).await;
    }
    let binding = json!({
        "apiVersion": "admissionregistration.k8s.io/v1",
        "kind": "ValidatingAdmissionPolicyBinding",
        "metadata": {"name": IN_USE_POLICY},
        "spec": {"policyName": IN_USE_POLICY, "validationActions": ["Deny"]},
    });
    cx.applier.ensure(binding).await
}
