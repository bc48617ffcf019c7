//! Which nodes still read files that have lost, or are about to lose, their last name.

use std::collections::{HashMap, HashSet};

use larder_protocol::Ino;

use super::NodeId;

#[derive(Default)]
pub struct Pins(HashMap<Ino, HashSet<NodeId>>);

impl Pins {
    pub fn pin(&mut self, node: &NodeId, ino: Ino) {
        self.0.entry(ino).or_default().insert(node.clone());
    }

    pub fn unpin(&mut self, node: &NodeId, ino: Ino) {
        if self.0.get_mut(&ino).is_some_and(|nodes| nodes.remove(node) && nodes.is_empty()) {
            self.0.remove(&ino);
        }
    }

    pub fn unpin_all(&mut self, node: &NodeId) {
        self.0.retain(|_, nodes| !(nodes.remove(node) && nodes.is_empty()));
    }

    /// For a file that kept its name after all.
    pub fn clear(&mut self, ino: Ino) {
        self.0.remove(&ino);
    }

    pub fn is_pinned(&self, ino: Ino) -> bool {
        self.0.contains_key(&ino)
    }
}
