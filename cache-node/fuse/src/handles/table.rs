//! Open descriptors, and what the kernel holds for each node that has some. No I/O.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use larder_data::Backing;
use larder_protocol::{Ino, pb::ContentId};
use larder_vfs::files::File;

use super::Handle;
use crate::kernel::{ALIAS_SHIFT, NodeId, is_alias};

/// A backing id, and the cache file that it stands for.
pub type NodeBacking = (u32, Option<Backing>);

pub struct KernelInode {
    /// The version whose size and pages the kernel has.
    pub file: Arc<File>,
    /// The file's epoch when the pages were last known to be good.
    pub epoch: u64,
    pub opens: HashSet<u64>,
    /// The kernel takes only this backing file until every open has ended.
    pub backing: Option<NodeBacking>,
}

#[derive(Default)]
pub struct Table {
    pub(super) open: HashMap<u64, Arc<Handle>>,
    pub nodes: HashMap<NodeId, KernelInode>,
    /// What is in the kernel's page cache, for as long as it remembers the node.
    pub pages: HashMap<NodeId, ContentId>,
    /// The aliases among `nodes`.
    aliases: HashMap<Ino, Vec<NodeId>>,
}

impl Table {
    /// The node under which to show the `current` version: one that has it open already, else a free one.
    pub fn choose(&self, ino: Ino, current: Option<&Arc<File>>, avoid: impl Fn(NodeId) -> bool) -> NodeId {
        let has_it =
            |node: &NodeId| self.nodes.get(node).zip(current).is_some_and(|(n, file)| Arc::ptr_eq(&n.file, file));
        let known = [ino].into_iter().chain(self.aliases.get(&ino).into_iter().flatten().copied());
        let shared = known.filter(|node| !avoid(*node)).find(has_it);
        let mut all = (0..1 << (64 - ALIAS_SHIFT)).map(|alias| alias << ALIAS_SHIFT | ino);
        shared.or_else(|| all.find(|node| !avoid(*node) && !self.nodes.contains_key(node))).unwrap_or(ino)
    }

    pub(super) fn of(&self, file: &File) -> Vec<Arc<Handle>> {
        let nodes = self.aliases.get(&file.ino).into_iter().flatten().chain([&file.ino]);
        let handles = nodes.filter_map(|node| self.nodes.get(node)).flat_map(|node| &node.opens);
        handles.filter_map(|id| self.open.get(id)).filter(|handle| std::ptr::eq(&*handle.file, file)).cloned().collect()
    }

    /// `epoch` and `backing` become those of the handle's node, if this is its first open.
    pub fn insert(&mut self, handle: Arc<Handle>, epoch: u64, backing: Option<NodeBacking>) {
        let first = || KernelInode { file: handle.file.clone(), epoch, opens: HashSet::new(), backing };
        let entry = self.nodes.entry(handle.node).or_insert_with(first);
        entry.opens.insert(handle.id);
        if entry.opens.len() == 1 && is_alias(handle.node) {
            self.aliases.entry(handle.file.ino).or_default().push(handle.node);
        }
        self.open.insert(handle.id, handle);
    }

    /// Also returns the node if that was its last open.
    pub(super) fn remove(&mut self, id: u64) -> Option<(Arc<Handle>, Option<KernelInode>)> {
        let handle = self.open.remove(&id)?;
        let node = self.nodes.get_mut(&handle.node)?;
        node.opens.remove(&id);
        if !node.opens.is_empty() {
            return Some((handle, None));
        }
        if let Some(aliases) = self.aliases.get_mut(&handle.file.ino) {
            aliases.retain(|alias| *alias != handle.node);
            if aliases.is_empty() {
                self.aliases.remove(&handle.file.ino);
            }
        }
        let node = self.nodes.remove(&handle.node);
        Some((handle, node))
    }
}
