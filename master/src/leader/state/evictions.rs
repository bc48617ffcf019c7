//! The log of evictions, from which a node that was away learns what to drop.
//!
//! It is bounded. A node that was away for longer than it reaches back drops all that it has of the volumes concerned.

use std::sync::LazyLock;

use larder_protocol::{
    metrics::{
        self,
        prometheus_client::metrics::{counter::Counter, family::Family},
    },
    pb::event::Kind,
};
use prost::Message;

use super::{Result, State, now};
use crate::leader::prelude::*;

static RESULTS: LazyLock<Family<[(&str, &str); 1], Counter>> =
    LazyLock::new(|| metrics::register("ttl_results", "What came of expired files and directories", Family::default()));

pub fn report_expiries(volume: &str, expired: &[(Ino, String, &'static str)]) {
    for (ino, name, result) in expired {
        RESULTS.get_or_create(&[("result", result)]).inc();
        // Copies of clean data come and go all the time.
        if matches!(*result, "evicted" | "kept") {
            tracing::debug!(volume, ino, name, result, "a TTL has ended");
        } else {
            tracing::info!(volume, ino, name, result, "a TTL has ended");
        }
    }
}

#[derive(Clone, Copy, PartialEq, Message)]
struct Log {
    #[prost(uint64, tag = "1")]
    last: u64,
    #[prost(uint64, tag = "2")]
    bytes: u64,
}

/// Removes the oldest entries until the rest fit.
fn trim(rows: &dyn Rows, limit: u64, log: &mut Log, changes: &mut Changes) -> Result<()> {
    let (from, to) = (keys::evictions(), keys::evictions().end());
    let mut oldest = rows.scan(&from, &to);
    while log.bytes > limit
        && let Some((key, value)) = oldest.next().transpose()?
    {
        log.bytes = log.bytes.saturating_sub(value.len() as u64);
        changes.insert(key, None);
        let evict: pb::Evict = records::decode(value)?;
        let key = keys::volumes().text(&evict.volume);
        if let Some(record) = records::read::<VolumeRecord>(rows, &key)? {
            changes.extend([records::row(key, &VolumeRecord { forgotten_eviction: evict.stamp, ..record })]);
        }
    }
    Ok(())
}

impl State {
    pub fn last_eviction(&self) -> Result<u64> {
        Ok(self.db.get::<Log>(&keys::eviction_log())?.unwrap_or_default().last)
    }

    /// Returns the event for the nodes.
    pub fn log_eviction(&mut self, mut evict: pb::Evict) -> Result<Kind> {
        let mut log: Log = self.db.get(&keys::eviction_log())?.unwrap_or_default();
        let (limit, mut changes) = (self.limits.eviction_log_bytes, Changes::new());
        // By the clock, so that stamps also grow across a restore.
        (evict.previous, evict.stamp) = (log.last, (log.last + 1).max(larder_protocol::now() as u64));
        log = Log { last: evict.stamp, bytes: log.bytes + evict.encoded_len() as u64 };
        if log.bytes > limit {
            self.db.with_rows(|rows| trim(rows, limit, &mut log, &mut changes))?;
        }
        changes.extend([records::row(keys::evictions().number(evict.stamp), &evict)]);
        changes.extend([records::row(keys::eviction_log(), &log)]);
        self.db.propose(changes);
        Ok(Kind::Evict(evict))
    }

    /// Has every node drop copies, now or when it returns.
    pub fn evict(&mut self, evict: pb::Evict) {
        match self.log_eviction(evict) {
            Ok(event) => self.leases.broadcast(&event, now()),
            Err(error) => tracing::error!(%error, "can't evict; the nodes keep their copies"),
        }
    }

    pub fn evictions_after(&self, after: u64) -> Result<pb::ListEvictionsReply> {
        let mut reply = pb::ListEvictionsReply { through: self.last_eviction()?, end: true, ..Default::default() };
        self.db.with_rows(|rows| {
            for (key, record) in records::read_all::<VolumeRecord>(rows, &keys::volumes())? {
                if record.forgotten_eviction > after {
                    let volume = keys::volumes().text_in(&key);
                    reply.evictions.push(pb::Evict { volume, everything: true, ..Default::default() });
                }
            }
            let (from, to) = (Key::after(&keys::evictions().number(after)), keys::evictions().end());
            let mut bytes = 0;
            for row in rows.scan(&from, &to) {
                let evict: pb::Evict = records::decode(row?.1)?;
                if bytes >= self.limits.eviction_log_bytes as usize / 8 {
                    (reply.through, reply.end) = (evict.previous, false);
                    break;
                }
                bytes += evict.encoded_len();
                reply.evictions.push(evict);
            }
            Ok(reply)
        })
    }
}
