//! The check that `helm uninstall` runs first.

use std::time::Duration;

use k8s_openapi::api::{admissionregistration::v1::ValidatingAdmissionPolicyBinding, core::v1::PersistentVolume};
use kube::{Api, Client, ResourceExt, api::ListParams};
use larder_crds::{CacheCluster, CacheMount};
use tokio::time::{Instant, sleep};

use crate::{
    Problem, Result,
    finalizer::{self, IN_USE},
    names::IN_USE_POLICY,
    volume,
};

/// For the operator to finish removals that have begun.
const TIMEOUT: Duration = Duration::from_secs(30);
/// API servers take a second to notice that a binding has gone.
const POLICY_LAG: Duration = Duration::from_secs(3);

/// Succeeds once nothing needs the operator or the pods any more.
pub async fn check(client: Client) -> Result<()> {
    let (deadline, all) = (Instant::now() + TIMEOUT, ListParams::default());
    loop {
        let (mut remaining, mut mounts_stay) = (Vec::new(), false);
        for mount in Api::<CacheMount>::all(client.clone()).list(&all).await? {
            remaining.push(format!("CacheMount {}/{}", mount.namespace().unwrap_or_default(), mount.name_any()));
            mounts_stay |= mount.metadata.deletion_timestamp.is_none();
        }
        for volume in Api::<PersistentVolume>::all(client.clone()).list(&all).await? {
            remaining.extend(volume::location(&volume).map(|_| format!("volume {}", volume::describe(&volume))));
        }
        if remaining.is_empty() {
            let clusters = Api::<CacheCluster>::all(client.clone()).list(&all).await?;
            let held = clusters.iter().filter(|cluster| finalizer::has(*cluster, IN_USE));
            remaining.extend(held.map(|cluster| format!("the finalizer of CacheCluster {}", cluster.name_any())));
            let binding = Api::<ValidatingAdmissionPolicyBinding>::all(client.clone()).get_opt(IN_USE_POLICY).await?;
            remaining.extend(binding.map(|_| format!("ValidatingAdmissionPolicyBinding {IN_USE_POLICY}")));
        }
        if remaining.is_empty() {
            sleep(POLICY_LAG).await;
            return Ok(());
        }
        if mounts_stay || Instant::now() > deadline {
            let names = volume::few(remaining);
            return Err(Problem::fault("InUse", format!("Larder is still in use; first delete {names}")));
        }
        sleep(Duration::from_secs(1)).await;
    }
}
