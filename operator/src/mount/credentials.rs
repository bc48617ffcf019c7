//! A CacheMount's Secret. It is read by name at each round: the operator may not list or watch Secrets.

use std::{collections::HashSet, time::Duration};

use futures::future::join_all;
use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use larder_crds::CacheMount;
use larder_protocol::pb::Credentials;
use tokio::{sync::mpsc, time::sleep};

use crate::{Context, Problem, Result, finalizer};

pub async fn read(cx: &Context, mount: &CacheMount, name: Option<&str>) -> Result<Option<Credentials>> {
    let Some(name) = name else { return Ok(None) };
    let Some(secret) = cx.beside::<Secret>(mount).get_opt(name).await? else {
        let namespace = mount.namespace().unwrap_or_default();
        let remedy = "create it, or correct spec.source.secretRef.name";
        let message = format!("there is no Secret {name} in namespace {namespace}; {remedy}");
        return Err(Problem::fault("SecretMissing", message));
    };
    // A Secret may serve other programs too, so a value that is not text is passed over.
    let values = secret.data.into_iter().flatten().filter_map(|(key, value)| Some((key, text(&value.0)?)));
    Ok(Some(Credentials { values: values.collect() }))
}

/// Without what editors and shells add to a file that holds a key.
fn text(bytes: &[u8]) -> Option<String> {
    Some(larder_crds::decode(bytes)?.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_owned())
}

/// Keeps `wanted` from being deleted, and lets go of `held` if that is another Secret.
pub async fn hold(cx: &Context, mount: &CacheMount, wanted: Option<&str>, held: &mut String) -> Result<()> {
    if Some(held.as_str()) != wanted && !held.is_empty() {
        set(cx, mount, held, false).await?;
        held.clear();
    }
    if let Some(name) = wanted {
        set(cx, mount, name, true).await?;
        *held = name.to_owned();
    }
    Ok(())
}

/// Each CacheMount has a finalizer of its own, so several can share a Secret.
pub async fn set(cx: &Context, mount: &CacheMount, name: &str, held: bool) -> Result<()> {
    let api = cx.beside::<Secret>(mount);
    if let Some(secret) = api.get_opt(name).await? {
        finalizer::set(&api, &secret, &format!("larderfs.io/mount-{}", mount.uid().unwrap_or_default()), held).await?;
    }
    Ok(())
}

/// Credentials die with a leading master, and the nodes return only those of volumes in use.
/// This notices sooner than the next round would.
pub async fn wake_when_lost(cx: &Context, wake: mpsc::Sender<()>) {
    let mut lacking = HashSet::new();
    loop {
        let ask = async |name: String| cx.link(&cx.cluster(&name)?).await?.status().await;
        let answers = join_all(cx.clusters.state().iter().map(|cluster| ask(cluster.name_any()))).await;
        let volumes = answers.iter().flatten().flat_map(|answer| &answer.volumes);
        let now: HashSet<_> =
            volumes.filter(|volume| volume.needs_credentials).map(|volume| volume.volume.clone()).collect();
        if !now.is_subset(&lacking) {
            // If it is full, a round is due already.
            let _ = wake.try_send(());
        }
        lacking = now;
        sleep(Duration::from_secs(1)).await;
    }
}

#[cfg(test)]
mod tests {
    use super::text;

    #[test]
    fn a_key_is_the_same_however_it_was_saved() {
        for bytes in [&b"key"[..], b"key\n", b"\xef\xbb\xbfkey\r\n", b"\xff\xfek\0e\0y\0\r\0\n\0"] {
            assert_eq!(text(bytes).as_deref(), Some("key"));
        }
    }
}
