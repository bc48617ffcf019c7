//! Scaling the shared tier down.

use std::fs;

use larder_e2e::{MIB, assert_same, pattern};
use serde_json::json;

use crate::rig::{Larder, SYSTEM, Tenant, get, leader, scrape, wait_until};

#[test]
fn workers_are_drained_before_they_are_stopped() {
    const FILES: u64 = 64;
    let larder = Larder::alone();
    larder.scale(larder.pods("master").len() as u32, 2);
    wait_until("the members", || leader(&larder).1.members.len() == 5);
    let tenant = Tenant::new("drain");
    let pods = tenant.mounted("data", json!({}));
    let kept_by = |role| -> u64 {
        let pages: String = larder.pods(role).iter().map(scrape).collect();
        pages.lines().filter_map(|line| line.strip_prefix("larder_cache_dirty_bytes ")?.parse::<u64>().ok()).sum()
    };
    let size = FILES * MIB as u64;
    (0..FILES).for_each(|index| fs::write(pods[0].data.join(index.to_string()), pattern(index, MIB)).unwrap());
    assert!(kept_by("worker") >= size && kept_by("cache-node") < 2 * size, "the second copies are on the workers");

    larder.upgrade("defaultCluster.spec.worker.replicas=0");
    let wanted = || get(&format!("statefulset -n {SYSTEM} larder-default-worker"))["spec"]["replicas"].clone();
    larder_e2e::wait_until("a worker to be told to stop", || wanted() != 2);
    assert!(kept_by("cache-node") >= 2 * size, "by then the cache nodes have both copies");
    larder.wait_ready();
    for index in 0..FILES {
        assert_same(&fs::read(pods[1].data.join(index.to_string())).unwrap(), &pattern(index, MIB), "a file");
    }
}
