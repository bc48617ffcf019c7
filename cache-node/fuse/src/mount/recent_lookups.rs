//! Names that were looked up while they were changing, and so come with no invalidation.
//!
//! `rename` looks up both of its names, and succeeds without asking if they lead to one node. Another machine may make
//! the same rename between the two look-ups. So the second name must lead to another node, or both renames would win.

use std::collections::VecDeque;

use larder_protocol::Ino;
use parking_lot::Mutex;

use super::Attributes;
use crate::kernel::NodeId;

const KEPT: usize = 256;
/// The kernel may ask twice for each of the two names.
const IN_ONE_CALL: usize = 3;

#[derive(Default)]
pub struct RecentLookups(Mutex<VecDeque<Lookup>>);

struct Lookup {
    pid: u32,
    parent: Ino,
    name: String,
    node: NodeId,
}

impl RecentLookups {
    /// The nodes that this caller has just found under other names.
    pub fn elsewhere(&self, pid: u32, parent: Ino, name: &str) -> Vec<NodeId> {
        let all = self.0.lock();
        let own = all.iter().rev().filter(|seen| seen.pid == pid).take(IN_ONE_CALL);
        own.filter(|seen| (seen.parent, &*seen.name) != (parent, name)).map(|seen| seen.node).collect()
    }

    pub fn note(&self, pid: u32, parent: Ino, name: &str, found: &Attributes) {
        let mut all = self.0.lock();
        if !found.ttl.is_zero() {
            all.retain(|seen| seen.pid != pid);
        } else if found.inode.is_dir() || found.inode.nlink == 1 {
            if all.len() == KEPT {
                all.pop_front();
            }
            all.push_back(Lookup { pid, parent, name: name.into(), node: found.node });
        }
    }

    /// After a rename made here, which the kernel has followed.
    pub fn forget(&self, parent: Ino, name: &str) {
        self.0.lock().retain(|seen| (seen.parent, &*seen.name) != (parent, name));
    }
}
