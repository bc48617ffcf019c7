//! A server's plain HTTP port, for probes and Prometheus.

use std::{
    future::ready,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use anyhow::{Context, Result};
use axum::{
    Router,
    http::{StatusCode, header::CONTENT_TYPE},
    routing::get,
};
use larder_csi_driver::Readiness;
use larder_protocol::{
    metrics::{self, Family, Gauge},
    net::bind_tcp,
    plugin::REPORT_PATH,
};

#[derive(clap::Args)]
pub struct Http {
    /// Answer GET /readyz and /metrics here
    #[arg(long, value_name = "IP:PORT")]
    http: Option<SocketAddr>,
}

impl Http {
    /// Returns the flag that /readyz shows.
    pub async fn start(&self, role: &'static str) -> Result<Arc<AtomicBool>> {
        let flag = Arc::<AtomicBool>::default();
        let shown = flag.clone();
        self.serve(role, Router::new(), move || (!shown.load(Relaxed)).then(|| "not ready".into())).await?;
        Ok(flag)
    }

    pub async fn start_for_plugin(&self) -> Result<Arc<Readiness>> {
        let readiness = Arc::<Readiness>::default();
        let (reported, shown) = (readiness.clone(), readiness.clone());
        let report =
            move || ready(([(CONTENT_TYPE, "application/json")], serde_json::json!(reported.report()).to_string()));
        self.serve("csi", Router::new().route(REPORT_PATH, get(report)), move || shown.report().obstacle).await?;
        Ok(readiness)
    }

    async fn serve(
        &self,
        role: &'static str,
        routes: Router,
        obstacle: impl Fn() -> Option<String> + Clone + Send + Sync + 'static,
    ) -> Result<()> {
        let version = env!("CARGO_PKG_VERSION");
        tracing::info!(role, version, "starting");
        let build = metrics::register("build_info", "The running role and version", Family::<_, Gauge>::default());
        build.get_or_create(&[("role", role), ("version", version)]).set(1);

        let Some(address) = self.http else { return Ok(()) };
        let readyz = move || match obstacle() {
            None => ready((StatusCode::OK, "ready\n".to_owned())),
            Some(cause) => ready((StatusCode::SERVICE_UNAVAILABLE, format!("{cause}\n"))),
        };
        let scrape = async || ([(CONTENT_TYPE, metrics::CONTENT_TYPE)], metrics::render());
        let routes = routes.route("/readyz", get(readyz)).route("/metrics", get(scrape));
        let listener = bind_tcp(&address.to_string()).await.with_context(|| format!("can't listen on {address}"))?;
        tokio::spawn(axum::serve(listener, routes).into_future());
        Ok(())
    }
}
