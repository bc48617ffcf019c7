//! The replies to each node's latest changes, so that a repeated request takes effect once.
//!
//! They are rows in a ring per node, committed with the change itself.

use std::collections::HashMap;

use prost::Message;

use super::{Db, Result};
use crate::leader::prelude::*;

const SLOTS: usize = 2048;

/// An index of the rings, each read when its node first asks for a change.
#[derive(Default)]
pub struct Answers(HashMap<NodeId, Ring>);

#[derive(Default)]
struct Ring {
    slots: HashMap<pb::RequestId, usize>,
    ids: Vec<pb::RequestId>,
    next: usize,
}

pub fn ring_key(node: &str) -> Key {
    keys::answers().text(node).tag(0)
}

impl Answers {
    pub fn find(&self, txn: &Txn, node: &str, id: &pb::RequestId) -> Result<Option<pb::MutateReply>> {
        let Some(slot) = self.0.get(node).and_then(|ring| ring.slots.get(id)) else { return Ok(None) };
        let answer: Option<Answer> = txn.read(&ring_key(node).number(*slot as u64))?;
        Ok(answer.map(|answer| records::decode(answer.reply)).transpose()?)
    }

    /// Call `advance` if the transaction is applied.
    pub fn write(&self, txn: &mut Txn, node: &str, id: pb::RequestId, reply: &pb::MutateReply) {
        let slot = self.0.get(node).map_or(0, |ring| ring.next);
        let answer = Answer { id, stamp: txn.stamp(), reply: reply.encode_to_vec().into() };
        txn.write(ring_key(node).number(slot as u64), &answer);
    }

    pub fn advance(&mut self, node: &NodeId, id: pb::RequestId) {
        let ring = self.0.entry(node.clone()).or_default();
        match ring.ids.get_mut(ring.next) {
            Some(old) => drop(ring.slots.remove(&std::mem::replace(old, id))),
            None => ring.ids.push(id),
        }
        ring.slots.insert(id, ring.next);
        ring.next = (ring.next + 1) % SLOTS;
    }

    pub fn unload(&mut self, node: &str) {
        self.0.remove(node);
    }

    pub fn load(&mut self, db: &Db, node: &NodeId) -> Result<()> {
        if !self.0.contains_key(node) {
            let rows = db.with_rows(|rows| records::read_all::<Answer>(rows, &ring_key(node)))?;
            let ids: Vec<_> = rows.iter().map(|(_, answer)| answer.id).collect();
            let newest = (0..rows.len()).max_by_key(|slot| rows[*slot].1.stamp);
            let next = newest.map_or(0, |slot| (slot + 1) % SLOTS);
            self.0.insert(node.clone(), Ring { slots: ids.iter().copied().zip(0..).collect(), ids, next });
        }
        Ok(())
    }
}
