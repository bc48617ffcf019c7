//! Tenants keep to what is theirs.

use std::{fs, process::Command};

use larder_e2e::{run, sh};
use larder_protocol::net::Network;
use serde_json::json;

use crate::rig::{Larder, Tenant, kubectl, leader, state_dir, status, text, tls_file, wait_until};

#[test]
fn a_mount_gets_only_what_access_allows() {
    let _larder = Larder::shared();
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
}

#[test]
fn a_namespace_gets_nothing_of_anothers_volume_or_cache() {
    let _larder = Larder::shared();
    let (owner, other) = (Tenant::new("holder"), Tenant::new("outsider"));
    owner.bucket.put("file", b"private");
    owner.apply([Tenant::cache_mount("data", json!({"source": owner.source()}))]);
    let [pod] = owner.start([Tenant::pod("owner", "data", "node2")]);
    assert_eq!(pod.sh("cat file").text(), "private");
    let volume = text(&owner.get("mount data"), "/status/volume").to_owned();

    let mut keyless = owner.source();
    keyless["secretRef"] = json!(null);
    let mut claim = Tenant::claim("named", "", "1Mi");
    claim["spec"]["volumeName"] = volume.clone().into();
    let mut inline = Tenant::pod("inline", "", "node2");
    let csi = json!({"driver": "csi.larderfs.io", "volumeAttributes": {"volume": volume}});
    inline["spec"]["volumes"] = json!([{"name": "data", "csi": csi}]);
    let mounts = [("keyless", keyless), ("keyed", owner.source())];
    other.apply(mounts.map(|(name, source)| Tenant::cache_mount(name, json!({"source": source}))));
    other.apply([claim, inline]);
    other.wait_refused("keyless", "Ready", "denied");
    other.wait_event("named", "already bound");
    other.wait_event("inline", "Ephemeral");

    // Even with keys of its own, it is served by the source and not from the owner's copy.
    let [pod] = other.start([Tenant::pod("keyed", "keyed", "node2")]);
    assert_eq!(pod.sh("cat file").text(), "private");
    assert_eq!(owner.bucket.downloaded(), 2 * 7);
}

#[test]
fn keys_can_change_are_held_until_uploads_end_and_show_nowhere() {
    let larder = Larder::shared();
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
    assert!(state_dir().join("node1/disk/var/lib/larder/default").exists());
    // A node's cached blocks are large, and hold only what was in the bucket.
    let stored = "find node*/disk/{mnt/volumes,var/lib/larder} -type f \\( -size -8M -o -path '*/master/*' \\) -print0 \
        | xargs -0 grep -slaE 'testsecret|readersecret' || true";
    assert_eq!(sh(&state_dir(), stored), "");

    tenant.secret("keys", "test", "testsecret");
    wait_until("the CacheMount and its Secret to go", || {
        tenant.get("mount data").is_null() && tenant.get("secret keys").is_null()
    });
    assert_eq!(tenant.bucket.get("file").unwrap(), b"precious\n");
}

#[test]
fn unflushed_data_holds_its_mount_until_the_mode_is_changed() {
    let _larder = Larder::shared();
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
fn every_rpc_port_refuses_a_client_without_the_clusters_certificate() {
    let larder = Larder::shared();
    assert!(status(&Network::default(), &leader(&larder).0).is_none());

    let dir = tempfile::tempdir().unwrap();
    ["tls.crt", "tls.key"].iter().for_each(|name| fs::write(dir.path().join(name), tls_file("default", name)).unwrap());
    sh(dir.path(), "openssl req -x509 -key tls.key -subj /CN=larder -out self-signed.crt");
    for role in ["master", "worker", "cache-node"] {
        let pod = &larder.pods(role)[0];
        let port = &pod["spec"]["containers"][0]["ports"][0]["containerPort"];
        let url = format!("https://{}:{port}/", text(pod, "/status/podIP"));
        let is_answered = |identity: &str| {
            let mut curl = Command::new("curl");
            curl.current_dir(&dir).args(["-sk", "--http2", "--noproxy", "*", &url]);
            run(curl.args(identity.split_whitespace())).success
        };
        let identities = ["", "--key tls.key --cert self-signed.crt", "--key tls.key --cert tls.crt"];
        assert_eq!(identities.map(is_answered), [false, false, true], "{role}");
    }
}
