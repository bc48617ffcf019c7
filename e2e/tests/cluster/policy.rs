//! Rules and TTLs of a CacheMount, changed while it is mounted.

use serde_json::json;

use crate::rig::{Larder, Tenant, wait_until};

#[test]
fn rules_and_ttls_apply_without_a_remount_and_a_bad_change_leaves_them() {
    let _larder = Larder::shared();
    let tenant = Tenant::new("policy");
    ["live/a", "raw/a", "plain"].iter().for_each(|name| tenant.bucket.put(name, b"text"));
    let rules = |off: &str| json!([{"path": off, "cache": "off"}, {"path": "raw/**", "tags": ["raw"]}]);
    let spec = json!({"source": tenant.source(), "writeMode": "cache", "rules": rules("live/**")});
    let pods = tenant.mounted("data", spec);
    let downloads = |name: &str| {
        let before = tenant.bucket.downloaded();
        assert_eq!(pods[0].sh(&format!("cat {name} {name}")).text(), "texttext");
        (tenant.bucket.downloaded() - before) / 4
    };
    assert_eq!(["live/a", "raw/a", "plain"].map(downloads), [2, 1, 1]);

    pods.iter().for_each(|pod| _ = pod.sh("cat raw/a plain").text());
    wait_until("every node to have copies", || pods.iter().all(|pod| pod.cached_bytes("") == 8));
    pods[1].larder("invalidate --tag raw", "");
    wait_until("the tagged copies to go", || pods.iter().all(|pod| pod.cached_bytes("raw") == 0));
    assert_eq!(["raw/a", "plain"].map(downloads), [1, 0]);

    tenant.patch("mount data", json!({"spec": {"rules": rules("plain")}}));
    wait_until("the new rule", || downloads("plain") == 2);
    assert!(downloads("live/a") <= 1, "the kernel may still have its pages");
    tenant.patch("mount data", json!({"spec": {"rules": rules("[")}}));
    tenant.wait_refused("data", "Ready", "rules[0]");
    tenant.wait_refused("data", "Ready", "the earlier settings stay in force");
    assert_eq!(["plain", "live/a"].map(downloads), [2, 0]);

    pods[2].sh("echo unsent > written").text();
    assert_eq!(tenant.bucket.get("written"), None);
    tenant.patch("mount data", json!({"spec": {"rules": null, "ttl": "2s", "ttlAction": "flush"}}));
    wait_until("the export", || tenant.bucket.get("written").is_some_and(|bytes| bytes == b"unsent\n"));
    wait_until("every copy to expire", || pods.iter().all(|pod| pod.cached_bytes("") == 0));
    assert_eq!(pods[0].sh("cat written plain").text(), "unsent\ntext");
}
