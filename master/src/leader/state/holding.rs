//! A node becomes a holder of whatever it is told.

use super::State;
use crate::leader::prelude::*;

/// Those that names lead to come first.
pub fn inodes_of(reply: &pb::MutateReply) -> impl Iterator<Item = &pb::Inode> {
    reply.names.iter().filter_map(|name| name.entry.as_ref()?.inode.as_ref()).chain(&reply.inodes)
}

impl State {
    /// Says whether the node may cache all of it.
    pub fn hold_reply(&mut self, node: &NodeId, reply: &pb::MutateReply) -> bool {
        let mut cachable = true;
        for name in &reply.names {
            self.leases.hold(node, name.parent);
            cachable &= !self.leases.is_name_blocked(name.parent, &name.name);
        }
        for inode in inodes_of(reply).filter(|inode| inode.nlink > 0) {
            cachable &= self.hold_inode(node, inode);
        }
        cachable
    }

    /// Says whether the node may cache it.
    pub fn hold_inode(&mut self, node: &NodeId, inode: &pb::Inode) -> bool {
        self.leases.hold(node, if inode.parent == 0 { inode.ino } else { inode.parent });
        !self.leases.is_inode_blocked(inode.ino)
    }
}
