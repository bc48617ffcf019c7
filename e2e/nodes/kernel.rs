//! Stands in for a kernel. If it caches, it keeps names, attributes and bytes for as long as a real one may, so an
//! invalidation that is missing shows as a stale answer.

use std::{collections::HashMap, fs::File, ops::Range, time::Instant};

use larder_fuse::{
    kernel::{Kernel, NodeId},
    mount::Attributes,
};
use parking_lot::{Mutex, MutexGuard};

#[derive(Default)]
pub struct TestKernel {
    /// Else every call reaches the node.
    pub caches: bool,
    cache: Mutex<Cache>,
}

#[derive(Default)]
pub struct Cache {
    /// Counts the invalidations. An answer that one may have overtaken is not kept.
    pub version: u64,
    names: HashMap<(NodeId, String), (NodeId, Instant)>,
    /// Each node that it knows, with its attributes unless they were expired.
    nodes: HashMap<NodeId, Option<(Attributes, Instant)>>,
    pub pages: HashMap<NodeId, Vec<u8>>,
}

impl TestKernel {
    pub fn new(caches: bool) -> Self {
        Self { caches, ..Self::default() }
    }

    pub fn cache(&self) -> MutexGuard<'_, Cache> {
        self.cache.lock()
    }

    /// Takes an answer to a question that was asked at `version`, with the name that it was for.
    pub fn keep(&self, version: u64, name: Option<(NodeId, &str)>, found: &Attributes) {
        let (mut cache, until) = (self.cache(), Instant::now() + found.ttl);
        let keep = self.caches && cache.version == version;
        cache.nodes.insert(found.node, keep.then(|| (found.clone(), until)));
        cache.names.extend(name.filter(|_| keep).map(|(parent, name)| ((parent, name.into()), (found.node, until))));
    }
}

impl Cache {
    pub fn name(&self, parent: NodeId, name: &str) -> Option<NodeId> {
        self.names.get(&(parent, name.into())).filter(|(_, until)| *until > Instant::now()).map(|(node, _)| *node)
    }

    pub fn attributes(&self, node: NodeId) -> Option<Attributes> {
        self.nodes.get(&node)?.clone().filter(|(_, until)| *until > Instant::now()).map(|(found, _)| found)
    }

    /// What a kernel does when it is told ESTALE.
    pub fn drop_names(&mut self) {
        self.names.clear();
    }
}

impl Kernel for TestKernel {
    fn expire_attributes(&self, node: NodeId) -> bool {
        let mut cache = self.cache();
        cache.version += 1;
        cache.nodes.get_mut(&node).map(Option::take).is_some() || !self.caches
    }

    fn drop_pages(&self, node: NodeId, _: Range<u64>) {
        self.cache().pages.remove(&node);
    }

    fn drop_name(&self, parent: NodeId, name: &str) {
        let mut cache = self.cache();
        cache.version += 1;
        cache.names.remove(&(parent, name.into()));
    }

    fn device(&self) -> Option<(u32, u32)> {
        None
    }

    fn can_pass_through(&self) -> bool {
        false
    }

    fn can_map_direct(&self) -> bool {
        true
    }

    fn register(&self, _: &File) -> Option<u32> {
        None
    }

    fn unregister(&self, _: u32) {}
}
