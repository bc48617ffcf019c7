//! What this layer knows of volumes and their files.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use futures::future::BoxFuture;
use larder_protocol::{
    Ino,
    pb::{self, ContentId, Fate as ContentStatus},
    policy::AutoLoad,
};
use larder_source::Source;
use parking_lot::Mutex;

use crate::Result;
use crate::counters::Counters;

/// What a volume tells the layers below it.
pub trait Origin: Send + Sync {
    fn volume(&self) -> &str;
    fn counters(&self) -> &Counters;
    fn source(&self) -> Result<Source>;
    /// Where a version is now, fresh from the master. None if it has been superseded.
    fn locate(&self, ino: Ino, id: ContentId) -> BoxFuture<'_, Result<Option<pb::Content>>>;

    /// A clean version is about to be put into the cache, in part at least.
    fn caching(&self, _ino: Ino, _id: ContentId) {}

    /// Has the whole file loaded by a job, if one can be had, and gives its id.
    fn load_as_job(&self, _ino: Ino) -> BoxFuture<'_, Option<String>> {
        Box::pin(async { None })
    }

    /// Tells the master that this node can't produce a dirty version. `InUse` while the file is open for writing.
    fn report_loss(&self, _ino: Ino, _id: ContentId, _loss: pb::Loss) -> BoxFuture<'_, Result<ContentStatus>> {
        Box::pin(async { Ok(ContentStatus::Unknown) })
    }

    /// Whether what is written goes to the source unasked, so that a writer in need of room has something to wait for.
    fn uploads(&self) -> bool {
        self.source().is_ok()
    }
}

/// Finds the volumes that peers ask about.
pub trait Origins: Send + Sync {
    fn origin(&self, volume: &str) -> BoxFuture<'_, Result<Arc<dyn Origin>>>;
}

#[derive(Clone)]
pub struct FileRef {
    pub origin: Arc<dyn Origin>,
    pub ino: Ino,
    pub content: pb::Content,
    pub placement: Placement,
}

#[derive(Debug, Clone, Default)]
pub struct Placement {
    pub auto_load: AutoLoad,
    pub cache: CacheUse,
    /// The path of the [`Rule`] that the file falls under, if any.
    pub rule: String,
    pub format: Format,
}

/// How a kind of file is read, which its first reads can't show.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Format {
    /// All of it, in any order.
    Weights,
    /// Its end, and then exact ranges.
    Columns,
    #[default]
    Other,
}

impl Format {
    pub fn of(name: &str) -> Self {
        match name.rsplit_once('.').map(|(_, extension)| extension) {
            Some("safetensors" | "gguf" | "pt" | "pth" | "ckpt" | "onnx") => Self::Weights,
            Some("parquet" | "orc") => Self::Columns,
            _ => Self::Other,
        }
    }
}

/// What reads of clean data do with the cache.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum CacheUse {
    #[default]
    Keep,
    /// Use what is cached, and add nothing.
    NoFill,
    Off,
    /// Read the source, and update the cache.
    Mirror,
}

impl Placement {
    pub fn reads_cache(&self) -> bool {
        matches!(self.cache, CacheUse::Keep | CacheUse::NoFill)
    }
}

/// The volumes in use, by id, so that what happens in the store reaches their counters.
#[derive(Default)]
pub struct Volumes(Mutex<HashMap<String, Weak<dyn Origin>>>);

impl Volumes {
    pub fn register(&self, origin: &Arc<dyn Origin>) {
        let mut volumes = self.0.lock();
        if !volumes.get(origin.volume()).is_some_and(|known| std::ptr::addr_eq(known.as_ptr(), Arc::as_ptr(origin))) {
            volumes.retain(|_, known| known.strong_count() > 0);
            volumes.insert(origin.volume().to_owned(), Arc::downgrade(origin));
        }
    }

    pub fn get(&self, volume: &str) -> Option<Arc<dyn Origin>> {
        self.0.lock().get(volume).and_then(Weak::upgrade)
    }
}
