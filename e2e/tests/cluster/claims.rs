//! Claims of our StorageClasses, and pods as people write them.

use std::fs;

use serde_json::{Value, json};

use crate::rig::{Larder, Pod, SYSTEM, Tenant, get, helm, kubectl, leader, root, scrape, text, wait_until};

fn example(name: &str) -> String {
    fs::read_to_string(root().join("examples").join(name)).unwrap()
}

/// For a claim of 4Mi.
fn fill_and_expand(tenant: &Tenant, claim: &str, pod: &Pod) {
    wait_until("df to show the size", || pod.space().starts_with("4096 "));
    let fill = "for i in 1 2 3 4 5 6 7 8; do dd if=/dev/zero of=$i bs=1M count=1 conv=fsync; done";
    let full = pod.sh(fill);
    assert!(!full.success && full.stderr.contains("No space"), "{full:?}");
    let claim = format!("pvc {claim}");
    tenant.patch(&claim, json!({"spec": {"resources": {"requests": {"storage": "64Mi"}}}}));
    wait_until("the claim to grow", || tenant.get(&claim)["status"]["capacity"]["storage"] == "64Mi");
    assert!(pod.space().starts_with("65536 "));
    pod.sh(fill).text();
    wait_until("the kubelet to have the figures", || {
        let summary = kubectl(&format!("get --raw /api/v1/nodes/{}/proxy/stats/summary", pod.node)).text();
        let summary: Value = serde_json::from_str(&summary).unwrap();
        let pods = summary["pods"].as_array().into_iter().flatten();
        pods.flat_map(|pod| pod["volume"].as_array().into_iter().flatten()).any(|volume| {
            volume["pvcRef"]["namespace"] == *tenant.namespace
                && volume["capacityBytes"] == 64 << 20
                && volume["usedBytes"].as_u64().is_some_and(|used| used >> 20 == 8)
        })
    });
}

#[test]
fn a_scratch_claim_is_shared_capped_expanded_and_reclaimed() {
    let larder = Larder::shared();
    let tenant = Tenant::new("scratch");
    tenant.with_file("apply", &example("scratch.yaml").replace("10Gi", "4Mi")).text();
    let mut user = Tenant::pod("user", "scratch", "node2");
    user["spec"]["securityContext"] = json!({"runAsUser": 1000, "runAsGroup": 1000, "fsGroup": 2000});
    user["spec"]["containers"][0]["volumeMounts"][0]["subPath"] = "part".into();
    let mut reader = Tenant::pod("reader", "scratch", "node3");
    reader["spec"]["volumes"][0]["persistentVolumeClaim"]["readOnly"] = true.into();
    let [user, reader] = tenant.start([user, reader]);
    wait_until("the example's pod", || reader.sh("test -s hello").success);
    user.sh("echo mine > file").text();
    assert_eq!(reader.sh("cat part/file; stat -c %u part/file").text(), "mine\n1000\n");
    assert!(reader.sh("touch other").stderr.contains("Read-only"));

    fill_and_expand(&tenant, "scratch", &user);

    // A hand-written PersistentVolume can show part of a volume.
    let volume = text(&tenant.get("pvc scratch"), "/spec/volumeName").to_owned();
    let is_in_metrics = || larder.pods("").iter().any(|pod| scrape(pod).contains(&volume));
    assert!(is_in_metrics());
    let attributes = json!({"volume": volume, "subdir": "part"});
    let spec = json!({
        "capacity": {"storage": "1Gi"}, "accessModes": ["ReadWriteMany"], "storageClassName": "",
        "claimRef": {"namespace": tenant.namespace, "name": "static"},
        "csi": {"driver": "csi.larderfs.io", "volumeHandle": tenant.namespace, "volumeAttributes": attributes},
    });
    let metadata = json!({"name": tenant.namespace});
    let by_hand = json!({"apiVersion": "v1", "kind": "PersistentVolume", "metadata": metadata, "spec": spec});
    tenant.apply([by_hand, Tenant::claim("static", "", "1Gi")]);
    let [pod] = tenant.start([Tenant::pod("static", "static", "node1")]);
    assert_eq!(pod.sh("cat file").text(), "mine\n");

    let reclaim =
        |policy| tenant.patch(&format!("pv {volume}"), json!({"spec": {"persistentVolumeReclaimPolicy": policy}}));
    reclaim("Retain");
    tenant.end_pods("");
    tenant.kubectl("delete pvc scratch").text();
    wait_until("the volume to be released", || get(&format!("pv {volume}"))["status"]["phase"] == "Released");
    let [pod] = tenant.start([Tenant::pod("retained", "static", "node1")]);
    assert_eq!(pod.sh("cat file").text(), "mine\n");

    tenant.end_pods("");
    tenant.kubectl("delete pvc static").text();
    kubectl(&format!("delete pv {}", tenant.namespace)).text();
    reclaim("Delete");
    wait_until("the PersistentVolume to go", || get(&format!("pv {volume}")).is_null());
    assert!(leader(&larder).1.volumes.iter().all(|known| known.volume != volume));
    wait_until("its metrics to go", || !is_in_metrics());
}

#[test]
fn directories_of_a_mount_go_only_to_the_namespaces_that_it_allows() {
    let _larder = Larder::shared();
    let (owner, guest) = (Tenant::new("owner"), Tenant::new("guest"));
    owner.bucket.put("private", b"not for guests");
    owner.apply([Tenant::cache_mount("datasets", json!({"source": owner.source(), "writeMode": "through"}))]);
    owner.wait_ready("datasets");
    let class = example("directories.yaml").replace("Namespace: default", &format!("Namespace: {}", owner.namespace));
    let class = class.replace("1Gi", "4Mi");
    guest.with_file("apply", &class).text();
    guest.wait_event("results", "allowedNamespaces");
    assert_eq!(guest.get("pvc results")["status"]["phase"], "Pending");

    owner.patch("mount datasets", json!({"spec": {"allowedNamespaces": [guest.namespace]}}));
    let [pod] = guest.start([Tenant::pod("guest", "results", "node1")]);
    assert_eq!(pod.sh("ls; echo 42 > answer").text(), "");
    let volume = text(&guest.get("pvc results"), "/spec/volumeName").to_owned();
    let key = format!("{}_results_{volume}/answer", guest.namespace);
    assert_eq!(owner.bucket.keys(), [&key, "private"]);

    // In this mode nothing leaves for the source, so all of it counts.
    owner.patch("mount datasets", json!({"spec": {"writeMode": "cache"}}));
    owner.wait_ready("datasets");
    let [whole] = owner.start([Tenant::pod("whole", "datasets", "node1")]);
    whole.sh("dd if=/dev/zero of=large bs=1M count=6 conv=fsync").text();
    assert_eq!(pod.space(), "4096 4096", "what is outside the directory does not count");
    fill_and_expand(&guest, "results", &pod);
    pod.sh("rm 1 2 3 4 5 6 7 8").text();
    assert_eq!(pod.space(), "65536 65536");
    whole.sh("rm large").text();
    owner.end_pods("whole");

    owner.kubectl("delete mount datasets --wait=false").text();
    owner.wait_refused("datasets", "Ready", &format!("{}/results", guest.namespace));
    guest.end_pods("guest");
    guest.with_file("delete", &class).text();
    wait_until("the CacheMount to go", || {
        owner.get("mount datasets").is_null() && get(&format!("pv {volume}")).is_null()
    });
    assert_eq!(owner.bucket.keys(), [&key, "private"], "nothing is deleted from the source");
}

#[test]
fn helm_test_passes_on_an_ephemeral_volume() {
    let _larder = Larder::shared();
    helm(&format!("test larder -n {SYSTEM}")).text();
}
