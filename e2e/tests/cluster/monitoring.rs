//! What the chart and the operator hand to Kubernetes and Prometheus.

use std::{collections::BTreeSet, fs, process::Command};

use larder_e2e::{run, wait_until};
use serde_json::json;

use crate::rig::{Larder, SYSTEM, Tenant, helm, items, root, text};

#[test]
fn alerts_and_the_dashboard_use_metrics_that_exist() {
    let larder = Larder::installed();
    let tenant = Tenant::new("metrics");
    tenant.apply([Tenant::cache_mount("data", json!({"source": tenant.source()}))]);
    tenant.start([Tenant::pod("user", "data", "node1")]);
    let files = root().join("charts/larder/files");
    run(Command::new("promtool").args(["check", "rules"]).arg(files.join("alerts.yaml"))).text();

    let queries = ["alerts.yaml", "dashboard.json"].map(|name| fs::read_to_string(files.join(name)).unwrap()).concat();
    let words = |text: &str| -> BTreeSet<String> {
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        words.filter(|word| word.starts_with("larder_")).map(str::to_owned).collect()
    };
    let used = words(&queries);
    assert!(used.len() > 10);
    wait_until("every metric to show in a scrape", || {
        let scrape = |pod| {
            let url = format!("http://{}:7480/metrics", text(&pod, "/status/podIP"));
            run(Command::new("curl").args(["-fsS", "--noproxy", "*", &url])).text()
        };
        let pages: String = larder.pods("").into_iter().map(scrape).collect();
        let samples: Vec<_> = pages.lines().filter(|line| !line.starts_with('#')).collect();
        used.is_subset(&words(&samples.join("\n")))
    });
}

/// The test cluster is old, and users' clusters are not.
#[test]
fn manifests_fit_current_schemas() {
    let _larder = Larder::installed();
    let tenant = Tenant::new("schemas");
    tenant.apply([Tenant::cache_mount("data", json!({})), Tenant::claim("claim", "larder", "1Gi")]);
    tenant.wait_ready("data");
    let values = "-f examples/production-values.yaml --set monitoring.dashboard=true,defaultCluster.enabled=false";
    let mut manifests = helm(&format!("template larder charts/larder --include-crds {values}")).text();
    let made = items(&format!("statefulsets,daemonsets,services,pdb -n {SYSTEM} -l larderfs.io/cluster"));
    let volumes = items("pv").into_iter().filter(|volume| volume["spec"]["csi"].is_object());
    for mut object in made.into_iter().chain(volumes).chain([tenant.get("pvc data")]) {
        // As the operator writes it where discovery offers that version.
        if object["apiVersion"] == "policy/v1beta1" {
            object["apiVersion"] = "policy/v1".into();
        }
        // The old server's own additions.
        object.as_object_mut().unwrap().remove("status");
        manifests += &format!(
            "\n---\n{}",
            object.to_string().replace("\"creationTimestamp\":null,", "").replace("\"creationTimestamp\":null", "")
        );
    }
    let file = tempfile::Builder::new().suffix(".yaml").tempfile().unwrap();
    fs::write(&file, manifests).unwrap();
    let report = run(Command::new("kubernetes-validate").arg("--strict").arg(file.path())).text();
    assert!(report.matches("INFO").count() > 25 && !report.contains("WARN"), "{report}");
}
