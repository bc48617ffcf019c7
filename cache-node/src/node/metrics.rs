//! The node's share of `/metrics`: the counters of `larder stats`, by volume.

use std::{
    fmt,
    sync::{Arc, Weak},
};

use larder_data::counters::Counters;
use larder_protocol::metrics::{
    prometheus_client::{
        collector::Collector,
        encoding::{DescriptorEncoder, NoLabelSet},
        metrics::MetricType,
    },
    register_collector,
};

use super::CacheNode;

type Figure = (&'static str, &'static str, fn(&Counters) -> u64);

const COUNTERS: [Figure; 9] = [
    ("cache_hits", "Opens that needed nothing from the source", Counters::hits),
    ("cache_misses", "Opens that needed bytes from the source", |counters| counters.misses.get()),
    ("cache_errors", "Failures of a cache disk", |counters| counters.cache_errors.get()),
    ("passthrough_opens", "Opens that the kernel serves by itself", |counters| counters.passthrough_opens.get()),
    ("cache_read_bytes", "Read from the cache, without passthrough", |counters| counters.cache_load.volume.get()),
    ("cache_written_bytes", "Written to the cache", |counters| counters.cache_store.volume.get()),
    ("peer_read_bytes", "Read from other nodes", |counters| counters.peer_load.volume.get()),
    ("source_read_bytes", "Downloaded", |counters| counters.backend_load.volume.get()),
    ("source_written_bytes", "Uploaded", |counters| counters.backend_store.volume.get()),
];

#[derive(Debug)]
struct Figures(Weak<CacheNode>);

pub fn publish(node: &Arc<CacheNode>) {
    register_collector(Figures(Arc::downgrade(node)));
}

impl Collector for Figures {
    fn encode(&self, mut page: DescriptorEncoder) -> fmt::Result {
        let Some(node) = self.0.upgrade() else { return Ok(()) };
        let volumes = node.open_volumes();
        for (name, help, read) in COUNTERS {
            let mut metric = page.encode_descriptor(name, help, None, MetricType::Counter)?;
            for volume in &volumes {
                let labels = [("volume", volume.id.as_str())];
                metric.encode_family(&labels)?.encode_counter::<NoLabelSet, _, u64>(&read(&volume.counters), None)?;
            }
        }
        let mut metric = page.encode_descriptor("cached_bytes", "In this node's cache", None, MetricType::Gauge)?;
        for volume in &volumes {
            let bytes = node.data.usage(&volume.id) as i64;
            metric.encode_family(&[("volume", volume.id.as_str())])?.encode_gauge(&bytes)?;
        }
        let (capacity, free) = node.data.space();
        let dirty = capacity.saturating_sub(free);
        for (name, help, bytes) in [
            ("cache_capacity_bytes", "The size of this node's cache", capacity),
            ("cache_dirty_bytes", "Of that, what is not in the source and can't be evicted", dirty),
        ] {
            page.encode_descriptor(name, help, None, MetricType::Gauge)?.encode_gauge(&(bytes as i64))?;
        }
        Ok(())
    }
}
