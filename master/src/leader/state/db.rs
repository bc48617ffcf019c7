//! The rows as they will be once all that is proposed is committed.
//!
//! One entry is on its way through Raft at a time, and carries all that gathered meanwhile.

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
};

use bytes::Bytes;
use prost::Message;

use super::{Result, Signals};
use crate::leader::prelude::*;

const ENTRY_BYTES: usize = 1 << 20;
/// Rows that are read under one hold of the lock.
pub const ROW_SLICE: usize = 512;

/// Its size is bounded by the calls and tasks in progress, because each waits for its proposal.
pub struct Db {
    store: Arc<Store>,
    sequence: Sequence,
    /// What the store does not have yet.
    ahead: Changes,
    proposed: u64,
    /// The last proposal to change each key in `ahead`.
    authors: HashMap<Bytes, u64>,
    /// Each with the number of its last proposal.
    entries: VecDeque<(Batch, u64)>,
    signals: Arc<Signals>,
}

impl Db {
    pub fn new(store: Arc<Store>, counters: Counters, signals: Arc<Signals>) -> Self {
        let (ahead, proposed, authors, entries) = Default::default();
        Self { store, sequence: Sequence::new(counters), ahead, proposed, authors, entries, signals }
    }

    pub fn sequence(&self) -> &Sequence {
        &self.sequence
    }

    pub fn stamp(&self) -> u64 {
        self.sequence.stamp(larder_protocol::now())
    }

    /// Must not be nested: the store's lock is not reentrant.
    pub fn with_rows<T>(&self, read: impl FnOnce(&dyn Rows) -> T) -> T {
        read(&Layered { changes: &self.ahead, below: &*self.store.view() })
    }

    pub fn get<T: Message + Default>(&self, key: &Key) -> Result<Option<T>> {
        Ok(self.with_rows(|rows| records::read(rows, key))?)
    }

    pub fn slice(&self, from: &Key, to: &Key, limit: usize) -> Result<Vec<Row>> {
        self.with_rows(|rows| rows.scan(from, to).take(limit).map(|row| Ok(row?)).collect())
    }

    pub fn put(&mut self, key: Key, record: &impl Message) {
        self.propose([records::row(key, record)].into());
    }

    pub fn delete(&mut self, key: Key) {
        self.propose([(key.into(), None)].into());
    }

    pub fn propose(&mut self, changes: Changes) {
        if changes.is_empty() {
            return;
        }
        self.proposed += 1;
        if self.entries.back().is_none_or(|(batch, _)| batch.bytes() >= ENTRY_BYTES) {
            self.entries.push_back(Default::default());
        }
        if let Some((batch, last)) = self.entries.back_mut() {
            batch.extend(&changes);
            *last = self.proposed;
        }
        self.authors.extend(changes.keys().map(|key| (key.clone(), self.proposed)));
        self.ahead.extend(changes);
        self.signals.proposed.notify_one();
    }

    /// The number of the last proposal.
    pub fn proposed(&self) -> u64 {
        self.proposed
    }

    pub fn next_entry(&mut self) -> Option<(Batch, u64)> {
        self.entries.pop_front()
    }

    pub fn retire(&mut self, committed: u64) {
        for (key, _) in self.authors.extract_if(|_, author| *author <= committed) {
            self.ahead.remove(&key);
        }
        // Visiting a map costs its capacity, which one large import would otherwise leave high.
        self.authors.shrink_to(64);
    }
}
