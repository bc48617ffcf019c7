//! The log of evictions, from which a node that was away learns what to drop.
//!
//! It is bounded. A node that was away for longer than it reaches back drops all that it has of the volumes concerned.

use larder_protocol::{
    Result,
    pb::{self, event::Kind},
};
use prost::Message;

use super::{
    Leader,
    state::{State, now},
};
use crate::{
    namespace::{
        keys::{self, Key},
        records::{self, VolumeRecord},
    },
    storage::{Changes, Rows},
};

/// About 300,000 files.
const MAX_BYTES: u64 = if cfg!(test) { 4096 } else { 8 << 20 };
const PAGE_BYTES: usize = MAX_BYTES as usize / 8;

#[derive(Clone, Copy, PartialEq, Message)]
struct Log {
    #[prost(uint64, tag = "1")]
    last: u64,
    #[prost(uint64, tag = "2")]
    bytes: u64,
}

fn log(rows: &dyn Rows) -> Result<Log> {
    Ok(records::read(rows, &keys::eviction_log())?.unwrap_or_default())
}

/// Removes the oldest entries until the rest fit.
fn trim(rows: &dyn Rows, log: &mut Log, changes: &mut Changes) -> Result<()> {
    let (from, to) = (keys::evictions(), keys::evictions().end());
    let mut oldest = rows.scan(&from, &to);
    while log.bytes > MAX_BYTES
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
    pub(super) fn last_eviction(&self) -> Result<u64> {
        Ok(self.with_rows(log)?.last)
    }

    /// Returns the event for the nodes.
    pub(super) fn log_eviction(&mut self, mut evict: pb::Evict) -> Result<Kind> {
        let (mut log, mut changes) = (self.with_rows(log)?, Changes::new());
        // By the clock, so that stamps also grow across a restore.
        (evict.previous, evict.stamp) = (log.last, (log.last + 1).max(larder_protocol::now() as u64));
        log = Log { last: evict.stamp, bytes: log.bytes + evict.encoded_len() as u64 };
        if log.bytes > MAX_BYTES {
            self.with_rows(|rows| trim(rows, &mut log, &mut changes))?;
        }
        changes.extend([
            records::row(keys::evictions().number(evict.stamp), &evict),
            records::row(keys::eviction_log(), &log),
        ]);
        self.pipeline.propose(changes);
        Ok(Kind::Evict(evict))
    }

    /// Has every node drop copies, now or when it returns.
    pub(super) fn evict(&mut self, evict: pb::Evict) {
        match self.log_eviction(evict) {
            Ok(event) => self.leases.broadcast(&event, now()),
            Err(error) => tracing::error!(%error, "can't evict; the nodes keep their copies"),
        }
    }
}

impl Leader {
    pub async fn list_evictions(&self, request: pb::ListEvictionsRequest) -> Result<pb::ListEvictionsReply> {
        self.lock()?.with_rows(|rows| {
            let mut reply = pb::ListEvictionsReply { through: log(rows)?.last, end: true, ..Default::default() };
            for (key, record) in records::read_all::<VolumeRecord>(rows, &keys::volumes())? {
                if record.forgotten_eviction > request.after {
                    let volume = keys::volumes().text_in(&key);
                    reply.evictions.push(pb::Evict { volume, everything: true, ..Default::default() });
                }
            }
            let (from, to) = (Key::after(&keys::evictions().number(request.after)), keys::evictions().end());
            let mut bytes = 0;
            for row in rows.scan(&from, &to) {
                let evict: pb::Evict = records::decode(row?.1)?;
                if bytes >= PAGE_BYTES {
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
