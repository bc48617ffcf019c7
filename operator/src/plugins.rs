//! Asks the CSI plugins what their nodes' kernels give, and why they are not ready.

use std::{
    collections::{HashMap, HashSet},
    net::SocketAddr,
    time::Duration,
};

use futures::{StreamExt, stream};
use k8s_openapi::api::core::v1::Pod;
use kube::runtime::reflector::Store;
use larder_protocol::plugin::{REPORT_PATH, Report};
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::{names::HTTP_PORT, pods};

const INTERVAL: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(5);

pub struct Plugins {
    http: reqwest::Client,
    /// By container, as a node may come back with another kernel.
    reports: Mutex<HashMap<String, Report>>,
}

impl Plugins {
    pub fn new() -> reqwest::Result<Self> {
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(TIMEOUT).build()?;
        Ok(Self { http, reports: Mutex::default() })
    }

    /// None if the plugin does not answer.
    pub async fn get(&self, plugin: &Pod, path: &str) -> Option<String> {
        let address = SocketAddr::new(plugin.status.as_ref()?.pod_ip.as_ref()?.parse().ok()?, HTTP_PORT);
        self.http.get(format!("http://{address}{path}")).send().await.ok()?.text().await.ok()
    }

    pub fn report(&self, plugin: &Pod) -> Option<Report> {
        self.reports.lock().get(pods::container_id(plugin)?).cloned()
    }

    /// A ready plugin has nothing new to say.
    async fn refresh(&self, plugin: &Pod) {
        let Some(container) = pods::container_id(plugin) else { return };
        if pods::is_ready(plugin) && self.report(plugin).is_some_and(|report| report.obstacle.is_none()) {
            return;
        }
        let (answer, mut reports) = (self.get(plugin, REPORT_PATH).await, self.reports.lock());
        match answer {
            // The first release has no such page.
            Some(page) => drop(reports.insert(container.into(), serde_json::from_str(&page).unwrap_or_default())),
            None => reports.get_mut(container).into_iter().for_each(|report| report.obstacle = None),
        }
    }

    pub async fn run(&self, own_pods: &Store<Pod>) {
        loop {
            let running = own_pods.state_filter(|pod| pods::role(pod) == "csi" && pods::is_running(pod));
            let containers: HashSet<_> = running.iter().filter_map(|pod| pods::container_id(pod)).collect();
            self.reports.lock().retain(|container, _| containers.contains(container.as_str()));
            stream::iter(&running).for_each_concurrent(32, |plugin| self.refresh(plugin)).await;
            sleep(INTERVAL).await;
        }
    }
}
