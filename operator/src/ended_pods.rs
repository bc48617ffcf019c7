//! Clears away our pods once they have ended. A successor is made only when the old pod is gone, and I/O may be
//! waiting for it, yet some kubelets take up to a minute to confirm a deletion.

use std::time::Duration;

use k8s_openapi::api::core::v1::Pod;
use kube::{
    ResourceExt,
    api::{DeleteParams, Preconditions},
};
use tokio::time::{sleep, timeout};

use crate::{Context, pods};

const INTERVAL: Duration = Duration::from_millis(500);
const TIMEOUT: Duration = Duration::from_secs(10);

pub async fn run(cx: &Context) {
    let api = cx.own::<Pod>();
    loop {
        sleep(INTERVAL).await;
        let waited_for = |pod: &Pod| pod.metadata.deletion_grace_period_seconds > Some(0) && pods::has_stopped(pod);
        for pod in cx.pods.state_filter(waited_for) {
            let same = Preconditions { uid: pod.uid(), resource_version: None };
            let now = DeleteParams::default().grace_period(0).preconditions(same);
            // If this fails, the kubelet still gets there.
            let _ = timeout(TIMEOUT, api.delete(&pod.name_any(), &now)).await;
        }
    }
}
