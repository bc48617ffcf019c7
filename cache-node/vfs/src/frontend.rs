//! What a volume tells those who serve it, such as a FUSE mount and the kernel behind that.

use std::sync::{Arc, Weak};

use futures::future::BoxFuture;
use larder_protocol::{Ino, pb};
use parking_lot::Mutex;

use crate::{files::File, locks::Descriptor};

pub trait Frontend: Send + Sync {
    fn is_closed(&self) -> bool;
    /// Returns once it would no longer answer from what is listed.
    fn invalidate<'a>(&'a self, invalidation: &'a pb::Invalidation) -> BoxFuture<'a, ()>;
    /// Likewise for a change that was made through another frontend on this node.
    fn invalidate_local<'a>(&'a self, reply: &'a pb::MutateReply) -> BoxFuture<'a, ()>;
    /// Drops a file's attributes, without waiting.
    fn expire(&self, ino: Ino);
    /// The next open must read these files anew.
    fn expire_bytes(&self, files: &[pb::FileVersion]);
    /// A draft of `file` has begun, was published or has ended.
    fn note_version(&self, file: &File);
    /// Stops a descriptor whose locks were lost from writing as if it had them. False if it is another's.
    fn fence(&self, descriptor: &Descriptor) -> bool;
    /// Likewise for all its descriptors that can write `file`.
    fn fence_writers(&self, file: &File);
    /// Is called every second or so.
    fn sweep(&self);
}

/// Nearly always one; a second appears while a detached mount still has open files.
#[derive(Default)]
pub struct Frontends(Mutex<Vec<Weak<dyn Frontend>>>);

impl Frontends {
    pub fn add(&self, frontend: Weak<dyn Frontend>) {
        let mut all = self.0.lock();
        all.retain(|known| known.strong_count() > 0);
        all.push(frontend);
    }

    pub fn all(&self) -> Vec<Arc<dyn Frontend>> {
        self.0.lock().iter().filter_map(Weak::upgrade).filter(|frontend| !frontend.is_closed()).collect()
    }

    pub fn each(&self, tell: impl Fn(&dyn Frontend)) {
        self.all().iter().for_each(|frontend| tell(&**frontend));
    }
}
