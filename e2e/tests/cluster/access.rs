//! What an administrator opens to tenants through a CacheCluster.

use std::{fs, os::unix::fs::symlink};

use larder_e2e::sh;
use serde_json::{Value, json};

use crate::rig::{Larder, OwnCluster, SYSTEM, Tenant, WebMock, items, kubectl, wait_until};

#[test]
fn namespaces_folders_and_the_clusters_identity_are_open_only_as_access_says() {
    let _larder = Larder::shared();
    // The nodes share this machine's /var/tmp, as real ones would a network file system.
    let root = tempfile::tempdir_in("/var/tmp").unwrap();
    let (ours, theirs) = (root.path().join("ours"), root.path().join("theirs"));
    for folder in [&ours, &theirs] {
        fs::create_dir(folder).unwrap();
        fs::write(folder.join("file"), folder.file_name().unwrap().as_encoded_bytes()).unwrap();
    }
    symlink("../theirs", ours.join("out")).unwrap();
    let tenant = Tenant::new("access");
    tenant.bucket.put("file", b"from the bucket");
    let spec = json!({
        "access": {"namespaceSelector": {"matchLabels": {"larder": "yes"}}, "fileRoots": [root.path()]},
        "master": {"ttlChecker": {"interval": "1s", "bucketInterval": "1s"}},
        "defaults": {"ttl": "2s", "ttlAction": "delete"},
    });
    let own = OwnCluster::new(&tenant, "node1", spec);

    // The pods get an identity from outside, as from a cloud's webhook. Here it is the test server's key.
    let keys = "AWS_ACCESS_KEY_ID=test AWS_SECRET_ACCESS_KEY=testsecret AWS_EC2_METADATA_DISABLED=true";
    let literals: String = keys.split(' ').map(|key| format!(" --from-literal={key}")).collect();
    kubectl(&format!("create secret generic -n {SYSTEM} {}{literals}", own.name)).text();
    wait_until("the cluster's objects", || items(&own.its("statefulsets,daemonsets")).len() == 3);
    let sets = kubectl(&format!("get -o name {}", own.its("statefulsets,daemonsets"))).text();
    kubectl(&format!("set env -n {SYSTEM} --from=secret/{} {sets}", own.name)).text();

    // Our own server on a link-local address, inside the test cluster's network, and one that redirects there.
    sh(root.path(), "ip -n larder-control address replace 169.254.7.7/32 dev br0");
    let link_local = WebMock::start("169.254.7.7", "200 OK");
    let detour = WebMock::start("10.213.0.1", &format!("302 Found\r\nlocation: {}", link_local.url));
    let mut by_option = tenant.source();
    by_option["options"]["endpoint"] = link_local.url.clone().into();

    let mut keyless = tenant.source();
    keyless["secretRef"] = Value::Null;
    keyless["options"]["disable_ec2_metadata"] = "true".into();
    let folder = |path: &std::path::Path| json!({"url": format!("file://{}", path.display())});
    let sources = [
        ("scratch", Value::Null),
        ("folder", folder(&ours)),
        ("outside", folder(root.path().parent().unwrap())),
        ("keyless", keyless),
        ("by-url", json!({"url": link_local.url})),
        ("by-option", by_option),
        ("by-redirect", json!({"url": detour.url})),
    ];
    tenant
        .apply(sources.map(|(name, source)| Tenant::cache_mount(name, json!({"cluster": own.name, "source": source}))));
    let metadata = json!({"name": own.name});
    let class = json!({
        "apiVersion": "storage.k8s.io/v1", "kind": "StorageClass", "metadata": metadata,
        "provisioner": "csi.larderfs.io", "parameters": {"cluster": own.name},
    });
    tenant.apply([class, Tenant::claim("claim", &own.name, "1Gi")]);
    tenant.wait_refused("scratch", "Ready", "namespaceSelector");
    tenant.wait_event("claim", "namespaceSelector");
    wait_until("every pod to have the identity", || {
        let pods = own.pods();
        pods.len() == 2 && pods.iter().all(|pod| pod["spec"].to_string().contains("AWS_EC2_METADATA_DISABLED"))
    });
    own.wait_ready();

    kubectl(&format!("label namespace {} larder=yes", tenant.namespace)).text();
    tenant.wait_refused("outside", "Ready", "fileRoots");
    tenant.wait_refused("keyless", "Ready", "denied");
    ["by-url", "by-option", "by-redirect"].iter().for_each(|mount| tenant.wait_refused(mount, "Ready", "link-local"));
    assert!(detour.callers() > 0 && link_local.callers() == 0);
    own.patch(&tenant, json!({"access": {"ambientCredentials": true}}));
    ["folder", "keyless", "by-url", "by-redirect"].iter().for_each(|mount| tenant.wait_ready(mount));
    assert!(link_local.callers() > 0);
    let [scratch, files, bucket] = tenant.start(["claim", "folder", "keyless"].map(|it| Tenant::pod(it, it, "node1")));
    assert_eq!(bucket.sh("cat file").text(), "from the bucket");
    assert_eq!(files.sh("cat file; echo new > written").text(), "ours");
    assert!(!files.sh("cat out/file").success, "a symbolic link does not lead out of the source");
    wait_until("the upload", || fs::read(ours.join("written")).is_ok_and(|bytes| bytes == b"new\n"));

    scratch.sh("echo brief > file").text();
    wait_until("the cluster's default TTL to take the file", || scratch.sh("ls").text().is_empty());
}
