//! One mount of a volume: a method for each kind of request, with no FUSE types, so that tests drive it without a kernel.

mod attributes;
mod closing;
mod io;
mod last_close;
mod locking;
mod names;
mod open;
mod recent_lookups;
mod unopened;

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

pub use attributes::{Attributes, Change};
use futures::{StreamExt, TryStreamExt, future::BoxFuture, stream};
use larder_protocol::{Ino, pb};
use larder_vfs::{
    commands::Commands,
    files::{Access, File},
    found,
    frontend::Frontend,
    locks::{Descriptor, Locks},
    volume::{Requester, Volume},
};
pub use names::Listed;
pub use open::Opened;

use crate::{
    Result,
    handles::{Handles, Inheritance},
    invalidation::{Counts, Invalidator},
    kernel::{ALIAS_SHIFT, ALL_PAGES, Caller, Kernel, NodeId, ROOT},
    processes::Target,
};

pub struct Mount {
    pub volume: Arc<Volume>,
    pub invalidator: Invalidator,
    locks: Arc<Locks>,
    kernel: Arc<dyn Kernel>,
    handles: Handles,
    /// Their opens, which have no handles.
    directories: Counts,
    recent_lookups: recent_lookups::RecentLookups,
    commands: Commands,
    closed: AtomicBool,
    /// There if the kernel opens files without asking.
    unopened: Option<unopened::Unopened>,
}

impl Mount {
    /// Takes up the descriptors that the last process left.
    pub async fn start(
        volume: Arc<Volume>,
        locks: Arc<Locks>,
        kernel: Arc<dyn Kernel>,
        inheritance: Inheritance,
        skips_open: bool,
    ) -> Result<Arc<Self>> {
        let mount = Arc::new(Self {
            invalidator: Invalidator::new(kernel.clone(), volume.root),
            handles: Handles::new(inheritance.journal),
            commands: Commands::new(volume.clone()),
            unopened: skips_open.then(Default::default),
            directories: Counts::default(),
            recent_lookups: Default::default(),
            closed: false.into(),
            volume,
            locks,
            kernel,
        });
        mount.volume.frontends.add(Arc::<Self>::downgrade(&mount));
        let inodes = Vec::from_iter(inheritance.handles.iter().map(|(_, record)| mount.ino(record.node)));
        let names = &mount.volume.names;
        let asked = stream::iter(inodes).map(|ino| async move { found(names.inode(ino).await) });
        let inodes: Vec<_> = asked.buffered(32).try_collect().await?;
        for ((slot, record), inode) in inheritance.handles.into_iter().zip(inodes) {
            mount.reopen(slot, record, inode.map(|inode| inode.value)).await;
        }
        Ok(mount)
    }

    pub fn skips_open(&self) -> bool {
        self.unopened.is_some()
    }

    /// The kernel has ended the connection, and will release nothing.
    pub async fn close(&self) {
        self.closed.store(true, Relaxed);
        let open = self.handles.matching(|_| true);
        for handle in &open {
            let view = handle.file.view();
            if view.writes.has(handle.id) && view.inode.nlink > 0 && self.volume.policy.has_source() {
                let path = if view.path.is_empty() { &view.inode.name } else { &view.path };
                tracing::warn!(volume = self.volume.id, "{path} is still open for writing as its mount ends");
            }
        }
        for handle in open {
            self.release(handle.id).await;
        }
    }

    /// The kernel has dropped a node, and its pages with it.
    pub fn forget(&self, node: NodeId) {
        self.handles.table().pages.remove(&node);
    }

    fn ino(&self, node: NodeId) -> Ino {
        if node == ROOT { self.volume.root } else { node & ((1 << ALIAS_SHIFT) - 1) }
    }

    /// How `/proc` shows a file that has these numbers.
    fn target(&self, numbers: [u64; 2]) -> Option<Target> {
        Some(Target { device: self.kernel.device()?, numbers })
    }

    /// Without a caller, the master can't tell a repeat.
    fn by(&self, caller: Option<Caller>) -> Requester<'_> {
        let id = caller.map(|caller| pb::RequestId { client: self.handles.journal.client(), serial: caller.request });
        Requester { frontend: self, id, repeat: caller.is_some_and(|caller| caller.repeat) }
    }
}

impl Frontend for Mount {
    fn is_closed(&self) -> bool {
        self.closed.load(Relaxed)
    }

    fn invalidate<'a>(&'a self, invalidation: &'a pb::Invalidation) -> BoxFuture<'a, ()> {
        let was_directory = |ino| self.volume.names.last_seen(ino).is_some_and(|inode| inode.is_dir());
        Box::pin(self.invalidator.apply(invalidation, was_directory))
    }

    fn invalidate_local<'a>(&'a self, reply: &'a pb::MutateReply) -> BoxFuture<'a, ()> {
        Box::pin(self.invalidator.apply_local(reply))
    }

    fn expire(&self, ino: Ino) {
        self.invalidator.expire(ino);
    }

    fn expire_bytes(&self, files: &[pb::FileVersion]) {
        let (kernel, nodes) =
            (self.kernel.clone(), Vec::from_iter(files.iter().map(|it| self.invalidator.node(it.ino))));
        if self.skips_open() {
            tokio::task::spawn_blocking(move || nodes.into_iter().for_each(|node| kernel.drop_pages(node, ALL_PAGES)));
        } else {
            nodes.into_iter().for_each(|node| self.forget(node));
        }
    }

    fn note_version(&self, file: &File) {
        self.handles.note_version(file);
    }

    fn fence(&self, descriptor: &Descriptor) -> bool {
        *descriptor == self.handles.descriptor(descriptor.handle) && self.handles.fence(descriptor.handle)
    }

    fn fence_writers(&self, file: &File) {
        let writers = self.handles.matching(|it| std::ptr::eq(&*it.file, file) && it.access != Access::Read);
        writers.iter().for_each(|handle| _ = self.handles.fence(handle.id));
    }

    fn sweep(&self) {
        self.unopened.iter().for_each(unopened::Unopened::sweep);
    }
}
