//! What the chart and the operator hand to Kubernetes and Prometheus.

use std::{collections::BTreeSet, fs, process::Command};

use larder_e2e::run;
use serde_json::{Value, json};

use crate::rig::{Larder, SYSTEM, Tenant, helm, items, kubectl, root, scrape, text, wait_until};

#[test]
fn alerts_and_the_dashboard_use_metrics_that_exist() {
    let larder = Larder::shared();
    let tenant = Tenant::new("metrics");
    tenant.apply([Tenant::cache_mount("data", json!({"source": tenant.source()}))]);
    let [pod] = tenant.start([Tenant::pod("user", "data", "node1")]);
    assert!(!pod.data.join("absent").exists());
    let files = root().join("charts/larder/files");
    run(Command::new("promtool").args(["check", "rules"]).arg(files.join("alerts.yaml"))).text();

    let queries = ["alerts.yaml", "dashboard.json"].map(|name| fs::read_to_string(files.join(name)).unwrap()).concat();
    let words = |text: &str| -> BTreeSet<String> {
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        words.filter(|word| word.starts_with("larder_")).map(str::to_owned).collect()
    };
    let mut used = words(&queries);
    assert!(used.len() > 10);
    let calls = ["fs_call", "source_request", "rpc_client", "rpc_server"];
    used.extend(calls.map(|kind| format!("larder_{kind}_seconds_bucket")));
    wait_until("every metric to show in a scrape", || {
        let pages: String = larder.pods("").iter().map(scrape).collect();
        let samples: Vec<_> = pages.lines().filter(|line| !line.starts_with('#')).collect();
        used.is_subset(&words(&samples.join("\n")))
    });
}

#[test]
fn every_role_has_metrics_and_logs_json_at_a_settable_level() {
    let larder = Larder::shared();
    for role in ["operator", "csi", "master", "worker", "cache-node"] {
        let pod = &larder.pods(role)[0];
        assert!(scrape(pod).contains(&format!("larder_build_info{{role=\"{role}\"")));
        let log = kubectl(&format!("logs -n {SYSTEM} {}", text(pod, "/metadata/name"))).text();
        let levelled = |line| serde_json::from_str::<Value>(line).is_ok_and(|line| line["level"].is_string());
        assert!(!log.is_empty() && log.lines().all(levelled), "{log}");
    }
    // It fails as soon as it has said that it is starting.
    let flags = "serve master --dir /dev/null/none --listen 127.0.0.1:0 --peer 0=127.0.0.1:1 --log-level";
    let says_so = |level| larder_e2e::larder(flags.split(' ').chain([level])).stderr.contains("starting");
    assert_eq!(["info", "warn"].map(says_so), [true, false]);
}

/// Those of the newest Kubernetes, which is ahead of the test cluster's.
#[test]
fn manifests_fit_current_schemas() {
    let _larder = Larder::shared();
    let tenant = Tenant::new("schemas");
    tenant.apply([Tenant::cache_mount("data", json!({})), Tenant::claim("claim", "larder", "1Gi")]);
    tenant.wait_ready("data");
    let values = "-f examples/production-values.yaml --set monitoring.dashboard=true,defaultCluster.enabled=false";
    let mut manifests = helm(&format!("template larder charts/larder --include-crds {values}")).text();
    let made = items(&format!("statefulsets,daemonsets,services,pdb -n {SYSTEM} -l larderfs.io/cluster=default"));
    let volumes = items("pv").into_iter().filter(|volume| volume["spec"]["csi"].is_object());
    for object in made.into_iter().chain(volumes).chain([tenant.get("pvc data")]) {
        manifests += &format!("\n---\n{object}");
    }
    let file = tempfile::Builder::new().suffix(".yaml").tempfile().unwrap();
    fs::write(&file, manifests).unwrap();
    let report = run(Command::new("kubernetes-validate").arg("--strict").arg(file.path())).text();
    assert!(report.matches("INFO").count() > 25 && !report.contains("WARN"), "{report}");
}
