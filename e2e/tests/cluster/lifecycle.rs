//! A cluster's long life, and the end of its pods when all else is gone.

use std::process::Command;

use larder_e2e::{run, sh};
use serde_json::{Value, json};

use crate::rig::{Larder, OwnCluster, SYSTEM, Tenant, is_running, kubectl, text, tls_file, wait_until};

#[test]
fn a_pod_awaits_its_cache_node_and_outlasts_a_renewed_certificate_and_a_restore() {
    let _larder = Larder::shared();
    let tenant = Tenant::new("upkeep");
    let own = OwnCluster::new(&tenant, "no-node-yet", json!({}));
    tenant.bucket.put("file", b"text");
    tenant.apply([Tenant::cache_mount("data", json!({"cluster": own.name, "source": tenant.source()}))]);
    tenant.wait_ready("data");
    // A pod may come before its node's cache does.
    tenant.apply([Tenant::pod("user", "data", "node2")]);
    tenant.wait_event("user", "is not ready on this node");
    own.patch(&tenant, json!({"cacheNode": {"nodeSelector": {"kubernetes.io/hostname": "node2"}}}));
    let pod = tenant.running("user");
    own.wait_ready();
    pod.sh("chmod 600 file; ln -s file link").text();

    let (pods, old) = (own.pods(), tls_file(&own.name, "tls.crt"));
    kubectl(&format!("annotate secret -n {SYSTEM} larder-{}-tls larderfs.io/renew-at=1 --overwrite", own.name)).text();
    wait_until("a new certificate", || tls_file(&own.name, "tls.crt") != old);
    let new = tls_file(&own.name, "tls.crt");
    let presents_it = |pod: &Value| {
        let address =
            format!("{}:{}", text(pod, "/status/podIP"), pod["spec"]["containers"][0]["ports"][0]["containerPort"]);
        String::from_utf8_lossy(&run(Command::new("openssl").args(["s_client", "-connect", &address])).stdout)
            .contains(&new)
    };
    let mut nudges = 0..;
    wait_until("the master and the cache node to present it", || {
        // A change to a pod makes the kubelet look at its Secret now, and not in a minute.
        kubectl(&format!("annotate {} nudge={} --overwrite", own.its("pods"), nudges.next().unwrap())).text();
        pods.iter().all(presents_it)
    });
    assert_eq!(pod.sh("cat link").text(), "text");

    // The commands are those of the manual.
    let folder = tempfile::tempdir().unwrap();
    let in_master = |words: &str, redirection: &str| {
        let exec = format!("kubectl exec -i -n {SYSTEM} larder-{}-master-0 --", own.name);
        sh(folder.path(), &format!("{exec} larder {words} --tls-dir /etc/larder/tls - {redirection} backup"));
    };
    in_master("backup", ">");
    pod.sh("chmod 644 file; rm link").text();
    in_master("restore", "<");
    wait_until("the earlier state", || pod.sh("stat -c %a file; readlink link").stdout == b"600\nfile\n");
    pod.sh("echo later > new").text();
    wait_until("the upload", || tenant.bucket.get("new").is_some());
    let containers = |pods: &[Value]| {
        Vec::from_iter(pods.iter().map(|pod| text(pod, "/status/containerStatuses/0/containerID").to_owned()))
    };
    assert_eq!(containers(&own.pods()), containers(&pods), "nothing was restarted");
}

#[test]
fn a_pod_ends_without_its_cache_mount_its_cache_node_or_a_master() {
    let _larder = Larder::shared();
    let tenant = Tenant::new("ending");
    let own = OwnCluster::new(&tenant, "node3", json!({"gracePeriod": "15s"}));
    let names = ["discarded", "abandoned"];
    tenant.apply(names.map(|name| Tenant::cache_mount(name, json!({"cluster": own.name}))));
    names.iter().for_each(|name| tenant.wait_ready(name));
    own.wait_ready();
    // Each has written to a file that it will close as it ends.
    let pods = tenant.start(names.map(|name| {
        let mut pod = Tenant::pod(name, name, "node3");
        pod["spec"]["containers"][0]["command"][2] =
            "trap exit TERM; sleep 86400 & exec 3>/data/open; echo >&3; wait".into();
        pod["spec"]["terminationGracePeriodSeconds"] = 2.into();
        pod
    }));
    wait_until("the files", || pods.iter().all(|pod| pod.sh("test -s open").success));

    tenant.kubectl("annotate mount discarded larderfs.io/discard=true").text();
    tenant.kubectl("delete mount discarded").text();
    tenant.kubectl("delete pod discarded --wait=false").text();
    wait_until("the first pod to stop", || !is_running(&tenant.get("pod discarded")));

    let nowhere = json!({"nodeSelector": {"no-node": "has-this"}});
    own.patch(&tenant, json!({"master": nowhere, "cacheNode": nowhere}));
    wait_until("the master and the cache node to stop", || !own.pods().iter().any(is_running));
    tenant.kubectl("delete pod abandoned --wait=false").text();
    wait_until("both pods to go", || tenant.kubectl("get pods -o name").text().is_empty());
    tenant.kubectl("annotate mount abandoned larderfs.io/discard=true").text();
}
