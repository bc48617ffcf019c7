//! Warming up.

use std::fs;

use larder_e2e::{MIB, assert_same, pattern};
use serde_json::json;

use crate::rig::{Larder, Tenant, kubectl, root, wait_for, wait_until};

#[test]
fn after_a_load_a_pod_on_that_node_downloads_nothing() {
    let _larder = Larder::shared();
    let tenant = Tenant::new("load");
    let files = || (0..6).map(|index| (format!("train/{index}"), pattern(index, 1 + index as usize * 2 * MIB)));
    files().for_each(|(name, bytes)| tenant.bucket.put(&name, &bytes));
    tenant.bucket.put("other", &pattern(9, MIB));
    let size: u64 = files().map(|(_, bytes)| bytes.len() as u64).sum();

    tenant.with_file("apply", &fs::read_to_string(root().join("examples/load.yaml")).unwrap()).text();
    tenant.wait_event("warm-train", "no CacheMount datasets");
    tenant.apply([Tenant::cache_mount("datasets", json!({"source": tenant.source()}))]);
    tenant.wait_event("warm-train", "spec.nodeSelector");
    kubectl("label node node2 gpu=true --overwrite").text();
    tenant.kubectl("wait cacheload/warm-train --for=condition=Ready --timeout=3m").text();
    kubectl("label node node2 gpu-").text();
    let status = &tenant.get("cacheload warm-train")["status"];
    assert_eq!([&status["bytesDone"], &status["bytesTotal"], &status["filesDone"]], [size, size, 6]);
    let table = tenant.kubectl("get cacheloads").text();
    assert!(table.contains("Succeeded") && table.contains("100% of 30.0Mi"), "{table}");
    assert_eq!(tenant.bucket.downloaded(), size);

    let [pod] = tenant.start([Tenant::pod("reader", "datasets", "node2")]);
    files().for_each(|(name, bytes)| assert_same(&fs::read(pod.data.join(&name)).unwrap(), &bytes, &name));
    assert_eq!(tenant.bucket.downloaded(), size);
    let stats = pod.larder("stats --json", "");
    let stats: serde_json::Value = serde_json::from_str(&stats).unwrap();
    assert_eq!([&stats["cache_hits"], &stats["cache_misses"]], [6, 0]);

    // Only that node is warm, whatever the workers on the others hold, and the example's pod goes there.
    wait_until("the label", || tenant.get("mount datasets")["status"]["warmNodes"] == json!(["node2"]));
    let example = fs::read_to_string(root().join("examples/warm-placement.yaml")).unwrap();
    tenant.with_file("apply", &example.replace("/default.", &format!("/{}.", tenant.namespace))).text();
    assert_eq!(wait_for("the scheduler", || tenant.get("pod near-the-data")["spec"].get("nodeName").cloned()), "node2");

    // A change runs it again.
    tenant.patch("cacheload warm-train", json!({"spec": {"paths": ["other"], "nodeSelector": null}}));
    wait_until("the second load", || tenant.get("cacheload warm-train")["status"]["progress"] == "100% of 1.0Mi");
    assert_same(&fs::read(pod.data.join("other")).unwrap(), &pattern(9, MIB), "other");
    assert_eq!(tenant.bucket.downloaded(), size + MIB as u64);
    tenant.patch("cacheload warm-train", json!({"spec": {"paths": ["absent"]}}));
    tenant.wait_event("warm-train", "absent");
}
