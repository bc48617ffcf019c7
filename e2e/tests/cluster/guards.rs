//! Tenants keep to what is theirs.

use std::{fs, path::Path};

use larder_e2e::{sh, wait_until};
use larder_protocol::net::Network;
use serde_json::json;

use crate::rig::{Larder, Tenant, condition, get, kubectl, leader, status};

#[test]
fn a_mount_gets_only_what_access_allows() {
    let _larder = Larder::installed();
    let (tenant, neighbour) = (Tenant::new("guarded"), Tenant::new("neighbour"));
    neighbour.secret("theirs", "test", "testsecret");
    let mut borrowed = tenant.source();
    borrowed["secretRef"]["name"] = "theirs".into();
    let mut inline = tenant.source();
    inline["options"]["secret_access_key"] = "an-inline-key".into();
    let mut profile = tenant.source();
    profile["options"]["profile"] = "default".into();
    let refused = [
        ("borrowed", borrowed, "no Secret theirs"),
        ("inline", inline, "move it to the source's Secret"),
        ("profile", profile, "ambientCredentials"),
        ("file", json!({"url": "file:///mnt/volumes"}), "fileRoots"),
    ];
    tenant.apply(refused.iter().map(|(name, source, _)| Tenant::cache_mount(name, json!({"source": source}))));
    for (name, _, words) in refused {
        tenant.wait_refused(name, "Ready", words);
        assert!(!tenant.get(&format!("mount {name}"))["status"].to_string().contains("an-inline-key"));
    }

    let access = |selector| {
        tenant.patch("cachecluster default", json!({"spec": {"access": {"namespaceSelector": selector}}}));
        wait_until("the change", || condition(&get("cachecluster default"), "Ready").is_some());
    };
    access(json!({"matchLabels": {"larder": "yes"}}));
    tenant.apply([Tenant::cache_mount("scratch", json!({})), Tenant::claim("claim", "larder", "1Gi")]);
    tenant.wait_refused("scratch", "Ready", "namespaceSelector");
    tenant.wait_event("claim", "namespaceSelector");
    kubectl(&format!("label namespace {} larder=yes", tenant.namespace)).text();
    tenant.wait_ready("scratch");
    wait_until("the claim", || tenant.get("pvc claim")["status"]["phase"] == "Bound");
    access(json!(null));
}

#[test]
fn keys_can_change_are_held_until_uploads_end_and_show_nowhere() {
    let larder = Larder::installed();
    let tenant = Tenant::new("keys");
    tenant.secret("keys", "reader", "readersecret");
    tenant.apply([Tenant::cache_mount("data", json!({"source": tenant.source()}))]);
    let [pod] = tenant.start([Tenant::pod("writer", "data", "node1")]);
    pod.sh("echo precious > file").text();
    tenant.wait_refused("data", "Uploading", "");
    assert_eq!(tenant.get("mount data")["status"]["dirtyBytes"], 9);

    tenant.kubectl("delete mount/data secret/keys --wait=false").text();
    tenant.wait_refused("data", "Ready", "no pod uses");
    tenant.end_pods("writer");
    wait_until("the claim to go", || tenant.get("pvc data").is_null());
    tenant.wait_refused("data", "Ready", "not reached the source");
    let shown = [larder.logs(-1), kubectl("get pv,pvc,mounts,cacheclusters,events,pods -A -o json").text()].concat();
    assert!(shown.contains("larder-operator") && !shown.contains("testsecret") && !shown.contains("readersecret"));
    let state = std::env::var("LARDER_CLUSTER_DIR").unwrap_or("/var/tmp/larder-cluster".into());
    assert!(fs::exists(Path::new(&state).join("node1/disk/var/lib/larder/default")).unwrap());
    // A node's cached blocks are large, and hold only what was in the bucket.
    let stored = "find node*/disk/{mnt/volumes,var/lib/larder} -type f \\( -size -8M -o -path '*/master/*' \\) -print0 \
        | xargs -0 grep -slaE 'testsecret|readersecret' || true";
    assert_eq!(sh(Path::new(&state), stored), "");

    tenant.secret("keys", "test", "testsecret");
    wait_until("the CacheMount and its Secret to go", || {
        tenant.get("mount data").is_null() && tenant.get("secret keys").is_null()
    });
    assert_eq!(tenant.bucket.get("file").unwrap(), b"precious\n");
}

#[test]
fn unflushed_data_holds_its_mount_until_the_mode_is_changed() {
    let _larder = Larder::installed();
    let tenant = Tenant::new("unflushed");
    tenant.apply([Tenant::cache_mount("data", json!({"source": tenant.source(), "writeMode": "cache"}))]);
    let [pod] = tenant.start([Tenant::pod("writer", "data", "node1")]);
    pod.sh("echo precious > file").text();
    tenant.end_pods("writer");
    tenant.kubectl("delete mount data --wait=false").text();
    tenant.wait_refused("data", "Ready", "not reached the source");
    assert_eq!(tenant.bucket.get("file"), None);
    tenant.patch("mount data", json!({"spec": {"writeMode": "asyncThrough"}}));
    wait_until("the CacheMount to go", || tenant.get("mount data").is_null());
    assert_eq!(tenant.bucket.get("file").unwrap(), b"precious\n");
}

#[test]
fn masters_refuse_a_client_without_a_certificate() {
    let larder = Larder::installed();
    assert!(status(&Network::default(), &leader(&larder).0).is_none());
}
