//! What a node's lease saves, and what it costs.

use std::{
    fs::{self, File},
    time::{Duration, Instant},
};

use serde_json::json;

use crate::rig::{Larder, Tenant, cluster, leader, wait_until};

#[test]
fn warm_calls_make_no_rpc_and_a_cut_off_node_serves_nothing_stale() {
    let larder = Larder::alone();
    let tenant = Tenant::new("leases");
    let pods = tenant.mounted("data", json!({}));
    let masters = larder.pods("master");
    let spare = |node: &str| masters.iter().all(|pod| pod["spec"]["nodeName"] != node);
    let index = pods.iter().position(|pod| spare(&pod.node)).unwrap_or(0);
    let (reader, writer) = (&pods[index], &pods[(index + 1) % 3]);
    writer.sh("mkdir dir; echo old > dir/file").text();

    let warm = || {
        for _ in 0..50 {
            assert_eq!(fs::metadata(reader.data.join("dir/file")).unwrap().len(), 4);
            assert!(!fs::exists(reader.data.join("dir/absent")).unwrap());
            assert_eq!(fs::read(reader.data.join("dir/file")).unwrap(), b"old\n");
            File::open(reader.data.join("dir/file")).unwrap().lock().unwrap();
        }
    };
    let calls = || {
        let mut calls = leader(&larder).1.calls;
        calls.retain(|method, _| ["Lookup", "GetInode", "List", "Acquire", "Release", "Mutate"].contains(&&**method));
        calls
    };
    let cold = calls();
    warm();
    let before = calls();
    assert_ne!(before, cold, "the counters count");
    warm();
    assert_eq!(calls(), before);

    cluster(&format!("cut {}", reader.node));
    let start = Instant::now();
    fs::write(writer.data.join("dir/file"), "new\n").unwrap();
    fs::write(writer.data.join("dir/absent"), "here\n").unwrap();
    eprintln!("a cut-off node delayed the writer by {:.1?}", start.elapsed());
    // Still cut off, it must wait rather than answer from its caches.
    let dir = reader.data.join("dir");
    let reading =
        std::thread::spawn(move || ["file", "absent"].map(|name| fs::read_to_string(dir.join(name)).unwrap()));
    std::thread::sleep(Duration::from_secs(1));
    cluster(&format!("heal {}", reader.node));
    wait_until("the node to answer again", || reading.is_finished());
    assert_eq!(reading.join().unwrap(), ["new\n", "here\n"]);
}
