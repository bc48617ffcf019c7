//! What this process shows on `/metrics`. Names get the prefix `larder_`.
//!
//! Labels must have few values: a volume, a method or a medium, never a path.

use std::sync::LazyLock;

use parking_lot::Mutex;
pub use prometheus_client;
pub use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prometheus_client::{
    collector::Collector,
    encoding::text,
    registry::{Metric, Registry},
};

pub type Labels<const N: usize> = [(&'static str, String); N];

pub const CONTENT_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

static REGISTRY: LazyLock<Mutex<Registry>> = LazyLock::new(|| {
    let mut registry = Registry::with_prefix("larder");
    registry.register_collector(Box::new(super::latency::Histograms));
    Mutex::new(registry)
});

/// Returns the metric, to be kept and updated. A counter's name gets `_total` added. Call it once for each name.
pub fn register<M: Metric + Clone>(name: &str, help: &str, metric: M) -> M {
    REGISTRY.lock().register(name, help, metric.clone());
    metric
}

/// For figures that are kept elsewhere, and read at each scrape.
pub fn register_collector(collector: impl Collector) {
    REGISTRY.lock().register_collector(Box::new(collector));
}

pub fn render() -> String {
    let mut page = String::new();
    if text::encode(&mut page, &REGISTRY.lock()).is_err() {
        tracing::warn!("a metric could not be written");
    }
    page
}

#[cfg(test)]
mod tests {
    use prometheus_client::metrics::counter::Counter;

    #[test]
    fn a_registered_counter_shows_its_latest_value() {
        super::register("test_calls", "Calls", Counter::<u64>::default()).inc_by(3);
        assert!(super::render().contains("\nlarder_test_calls_total 3\n"));
    }
}
