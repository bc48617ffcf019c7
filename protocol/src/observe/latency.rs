//! The latency histograms. Those of prometheus-client take two locks and a hash for each value.

use std::{
    fmt,
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, NoLabelSet},
    metrics::MetricType,
};

use super::Kind;

/// The name, the label and the help of each `Kind`.
const FAMILIES: [(&str, &str, &str); 4] = [
    ("fs_call_seconds", "op", "How long file system calls took."),
    ("source_request_seconds", "method", "How long sources took to begin an answer."),
    ("rpc_client_seconds", "method", "How long this process waited for answers to begin."),
    ("rpc_server_seconds", "method", "How long this process took to begin its answers."),
];
/// In seconds.
const BOUNDS: [f64; 14] = [1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, f64::INFINITY];
/// Of one kind. The last stands for all that come after it.
const MAX_NAMES: usize = 128;

/// Filled from the front and never emptied, so a search takes no lock.
static SERIES: [[OnceLock<Series>; MAX_NAMES]; 4] = [const { [const { OnceLock::new() }; MAX_NAMES] }; 4];

pub(super) struct Series {
    pub name: &'static str,
    /// Apart from the name, which other threads read while these are written.
    counts: Box<([AtomicU64; BOUNDS.len()], AtomicU64)>,
}

pub(super) fn series(kind: Kind, name: &str) -> &'static Series {
    let new = |name: &str| Series { name: name.to_owned().leak(), counts: Box::default() };
    let [named @ .., last] = &SERIES[kind as usize];
    let found = named.iter().map(|slot| slot.get_or_init(|| new(name))).find(|series| series.name == name);
    found.unwrap_or_else(|| last.get_or_init(|| new("other")))
}

impl Series {
    pub fn record(&self, took: Duration) {
        let ((buckets, nanos), seconds) = (&*self.counts, took.as_secs_f64());
        buckets[BOUNDS.partition_point(|bound| *bound < seconds)].fetch_add(1, Relaxed);
        nanos.fetch_add(took.as_nanos() as u64, Relaxed);
    }
}

#[derive(Debug)]
pub(super) struct Histograms;

impl Collector for Histograms {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        for ((family, label, help), slots) in FAMILIES.into_iter().zip(&SERIES) {
            let mut family = encoder.encode_descriptor(family, help, None, MetricType::Histogram)?;
            for Series { name, counts } in slots.iter().map_while(OnceLock::get) {
                let buckets = Vec::from_iter(BOUNDS.into_iter().zip(counts.0.iter().map(|count| count.load(Relaxed))));
                let (sum, count) = (counts.1.load(Relaxed) as f64 / 1e9, buckets.iter().map(|bucket| bucket.1).sum());
                family.encode_family(&[(label, *name)])?.encode_histogram::<NoLabelSet>(sum, count, &buckets, None)?;
            }
        }
        Ok(())
    }
}
