//! Which nodes still read files that have lost, or are about to lose, their last name.

use std::{
    collections::{HashMap, HashSet},
    time::Instant,
};

use larder_protocol::Ino;

use super::NodeId;

#[derive(Default)]
pub struct Pins {
    nodes: HashMap<Ino, HashSet<NodeId>>,
    /// Until then a restarted node may get back descriptors whose pins it has forgotten.
    pub uncertain_until: Option<Instant>,
}

impl Pins {
    pub fn pin(&mut self, node: &NodeId, ino: Ino) {
        self.nodes.entry(ino).or_default().insert(node.clone());
    }

    pub fn unpin(&mut self, node: &NodeId, ino: Ino) {
        if self.nodes.get_mut(&ino).is_some_and(|nodes| nodes.remove(node) && nodes.is_empty()) {
            self.nodes.remove(&ino);
        }
    }

    pub fn unpin_all(&mut self, node: &NodeId) {
        self.nodes.retain(|_, nodes| !(nodes.remove(node) && nodes.is_empty()));
    }

    /// For a file that kept its name after all.
    pub fn clear(&mut self, ino: Ino) {
        self.nodes.remove(&ino);
    }

    pub fn is_pinned(&self, ino: Ino) -> bool {
        self.nodes.contains_key(&ino)
    }
}
