//! The kernel's side of a mount: its ids, its callers, and what we ask of it.
//!
//! The kernel's node id is the master's inode number, so it means the same to a successor. When that node is
//! taken (open on an older version, or known under a stale name) the file gets an *alias*: the same number with a
//! count in the top bits. The kernel caches nothing about an alias, so aliases never need invalidating.

use std::{fs::File, ops::Range};

pub type NodeId = u64;

pub const ROOT: NodeId = 1;
pub(crate) const ALIAS_SHIFT: u32 = 48;
pub(crate) const ALL_PAGES: Range<u64> = 0..i64::MAX as u64;

/// Every call may block.
pub trait Kernel: Send + Sync {
    /// Takes no lock. False if the kernel does not know the node.
    fn expire_attributes(&self, node: NodeId) -> bool;
    /// Waits for reads and writes of those pages.
    fn drop_pages(&self, node: NodeId, bytes: Range<u64>);
    /// Waits for the directory's lock.
    fn drop_name(&self, parent: NodeId, name: &str);
    /// The mount's device number, by which its files can be found among those of a process.
    fn device(&self) -> Option<(u32, u32)>;
    fn can_pass_through(&self) -> bool;
    /// Whether a descriptor that bypasses the page cache can be mapped shared, as it can since Linux 6.6.
    fn can_map_direct(&self) -> bool;
    /// Offers a file for passthrough, and returns its backing id.
    fn register(&self, file: &File) -> Option<u32>;
    fn unregister(&self, backing: u32);
}

/// Who asks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Caller {
    /// The same when a request is sent again.
    pub request: u64,
    /// The last process may have acted on it.
    pub repeat: bool,
    pub pid: u32,
    pub uid: u32,
    pub gid: u32,
}

pub(crate) fn is_alias(node: NodeId) -> bool {
    node >> ALIAS_SHIFT != 0
}
