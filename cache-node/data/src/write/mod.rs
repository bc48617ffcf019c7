//! The live file of the node that has the write token.

mod edit;
mod loss;
mod replica;
mod write_behind;

use std::{
    collections::HashMap,
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use bytes::{Bytes, BytesMut};
use larder_protocol::{
    observe::Stage,
    pb::{self, ContentId, Fate as ContentStatus},
};
use larder_store::{BLOCK, Editor, Error as StoreError, Miss, Stop, span};
use parking_lot::Mutex;
use tokio::task::JoinHandle;

pub use self::{edit::*, loss::*, replica::*, write_behind::*};
use crate::interrupt::interruptible;
use crate::read::{Fetcher, Reader, Role, concat};
use crate::{Data, Error, FileRef, Result, because};

/// A change needs at most its two edge blocks fetched or repaired, and a truncation one.
const PREPARATIONS: usize = 8;

/// A version that is ready to be published.
#[derive(Debug, Clone, PartialEq)]
pub struct Sealed {
    pub id: ContentId,
    pub size: u64,
    /// This node first.
    pub holders: Vec<String>,
}

/// The caller runs one change or seal at a time, and reads at any time. Dropping it loses nothing: unpublished writes
/// are then listed by [`Data::unpublished`].
pub struct Draft {
    data: Arc<Data>,
    editor: Arc<Editor>,
    untracked: Arc<AtomicBool>,
    links: Mutex<Links>,
    behind: WriteBehind,
    /// It began from a version that was synced, which it must not replace with one that a power cut could take.
    stays_synced: bool,
}

/// What the draft knows of the world outside the store.
struct Links {
    /// The last published version.
    base: FileRef,
    /// Reads the blocks that no writer has touched.
    reader: Option<Arc<Reader>>,
    /// The version that each other node got last.
    copies: HashMap<String, ContentId>,
    filling: Option<JoinHandle<()>>,
}

impl Draft {
    pub(crate) fn new(data: Arc<Data>, editor: Editor, base: FileRef) -> Self {
        let copies = base.content.holders.iter().map(|holder| (holder.clone(), base.content.content_id())).collect();
        let stays_synced = data.is_synced(&base.content);
        let links = Mutex::new(Links { base, reader: None, copies, filling: None });
        let behind = WriteBehind::new(editor.size());
        Self { data, editor: Arc::new(editor), untracked: Arc::default(), links, behind, stays_synced }
    }

    /// Leaves things as the death of the process would.
    #[cfg(test)]
    pub(crate) fn kill(self) {
        self.editor.kill();
    }

    pub fn size(&self) -> u64 {
        self.editor.size()
    }

    /// Since the last `published`.
    pub fn changed(&self) -> bool {
        self.editor.is_changed()
    }

    /// Short only at the end of the file.
    pub async fn read(&self, offset: u64, len: u32) -> Result<Bytes> {
        let (mut at, end) = (offset, offset.saturating_add(len.into()).min(self.size()));
        let (mut parts, mut repaired) = (Vec::new(), None);
        while at < end {
            let gap = self.editor.first_gap(at..end);
            let part = match gap.clone().filter(|gap| gap.start == at) {
                Some(gap) => self.read_base(gap).await?,
                None => {
                    let (editor, range) = (self.editor.clone(), at..gap.map_or(end, |gap| gap.start));
                    match editor.queue().spawn(move || editor.read(range)).await? {
                        Ok(bytes) if bytes.is_empty() => break,
                        Ok(bytes) => bytes,
                        Err(Miss::Damaged(index, _)) if repaired < Some(index) => {
                            self.repair(index).await?;
                            repaired = Some(index);
                            continue;
                        }
                        Err(_) => return Err(damaged()),
                    }
                }
            };
            at += part.len() as u64;
            parts.push(part);
        }
        let bytes = concat(parts);
        self.links.lock().base.origin.counters().cache_load.record(bytes.len() as u64);
        Ok(bytes)
    }

    /// Bytes of blocks that no writer has touched.
    async fn read_base(&self, range: Range<u64>) -> Result<Bytes> {
        let len = self.editor.inherited().clamp(range.start, range.end) - range.start;
        let reader = {
            let links = &mut *self.links.lock();
            links.reader.get_or_insert_with(|| Arc::new(self.data.reader(links.base.clone()))).clone()
        };
        let mut read = reader.read(range.start, len as u32).await;
        // Every later version has the same bytes there, and one of them may be the one that the master knows.
        for file in self.versions().into_iter().filter(|file| file.content.content_id() != reader.content_id()) {
            if matches!(read, Err(Error::Stale(_))) {
                read = self.data.reader(file).read(range.start, len as u32).await;
            }
        }
        let bytes = read?;
        if bytes.len() as u64 == range.end - range.start {
            return Ok(bytes);
        }
        let mut padded = BytesMut::from(bytes);
        padded.resize((range.end - range.start) as usize, 0);
        Ok(padded.freeze())
    }

    /// The base, and the version that awaits publishing.
    fn versions(&self) -> Vec<FileRef> {
        let versions = self.editor.versions();
        let links = self.links.lock();
        versions.into_iter().map(|(id, size)| links.version(id, size)).collect()
    }

    async fn repair(&self, index: u64) -> Result<()> {
        let mut failure = damaged();
        for file in self.versions().into_iter().rev().filter(|file| span(index, file.content.size) > 0) {
            match Fetcher::new(&self.data, file, Role::Load).repair(index, false).await {
                Ok(_) => return Ok(()),
                Err(error) if error.is_temporary() => failure = error,
                Err(_) => {}
            }
        }
        Err(failure)
    }

    /// Writes at once, unless that would take a download or an eviction. Blocks.
    pub fn try_write(&self, offset: u64, data: &[u8]) -> Option<Result<()>> {
        let _wait = Stage::Disk.begin();
        match self.editor.write(offset, data) {
            Ok(()) => self.count_write(data.len()),
            Err(Stop::Failed(StoreError::DiskFull { .. })) => return None,
            Err(Stop::Failed(error)) => return Some(Err(error.into())),
            Err(_) => return None,
        }
        self.behind.follow(&self.editor, &self.data.runtime);
        Some(Ok(()))
    }

    /// Once it returns, the bytes survive the death of this process.
    pub async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        let len = data.len();
        self.change(move |editor| editor.write(offset, &data)).await.inspect(|()| self.count_write(len))
    }

    fn count_write(&self, len: usize) {
        self.links.lock().base.origin.counters().cache_store.record(len as u64);
    }

    pub async fn truncate(&self, size: u64) -> Result<()> {
        self.change(move |editor| editor.truncate(size)).await
    }

    /// Punches a hole. The size stays.
    pub async fn zero(&self, offset: u64, len: u64) -> Result<()> {
        self.change(move |editor| editor.zero(offset..offset.saturating_add(len))).await
    }

    /// Sets room aside for writes to this range, as long as the draft lives. The size stays.
    pub async fn reserve(&self, offset: u64, len: u64) -> Result<()> {
        let end = offset.checked_add(len).filter(|end| i64::try_from(*end).is_ok());
        let end = end.ok_or(StoreError::TooLarge)?;
        if len == 0 { Ok(()) } else { self.change(move |editor| editor.reserve(offset..end)).await }
    }

    async fn change(&self, change: impl Fn(&Editor) -> Result<(), Stop> + Send + Sync + 'static) -> Result<()> {
        let change = Arc::new(change);
        let (mut wait, mut preparations) = (Wait::new(), 0);
        let mut fills: Vec<(u64, Bytes)> = Vec::new();
        while preparations < PREPARATIONS {
            let (editor, change, given) = (self.editor.clone(), change.clone(), fills.clone());
            let attempt = move |editor: &Editor| {
                given.iter().try_for_each(|(index, bytes)| editor.fill(*index, bytes))?;
                change(editor)
            };
            match self.editor.queue().run(move || editor.with_eviction(attempt)).await? {
                Ok(()) => return Ok(()),
                Err(Stop::Short(shortage)) => {
                    wait.after(&self.data, shortage).await?;
                    continue;
                }
                Err(Stop::Absent(index)) => {
                    let len = span(index, self.editor.inherited());
                    let read = Box::pin(self.read_base(index * BLOCK..index * BLOCK + len));
                    fills.push((index, interruptible(read).await?));
                }
                Err(Stop::Damaged(index)) => self.repair(index).await?,
                Err(stop) => return Err(stop.into()),
            }
            preparations += 1;
        }
        Err(damaged())
    }

    /// Says whether the kernel may write the file behind our back, as it does for a shared mapping over passthrough.
    /// Until the first seal after that ends, the draft counts as changed, and sealing reads all of it.
    pub fn untracked(&self, on: bool) {
        self.untracked.store(on, Relaxed);
    }

    /// Must follow `untracked(true)` before the kernel writes, so that a successor knows too.
    pub async fn record_untracked(&self) -> Result<()> {
        if self.untracked.load(Relaxed) && !self.editor.is_untracked() {
            let editor = self.editor.clone();
            editor.queue().run(move || editor.mark_untracked()).await?;
        }
        Ok(())
    }

    /// Makes a version of the file as it is, on `copies` hosts as far as there are that many. None if nothing has
    /// changed since `published`. With no change between, it gives the same version again.
    pub async fn seal(&self, copies: u32, durable: bool) -> Result<Option<Sealed>> {
        let (editor, untracked) = (self.editor.clone(), self.untracked.clone());
        let durable = durable || self.stays_synced;
        let seal = move || editor.seal(ContentId::random(), durable, || untracked.load(Relaxed));
        let Some((id, size)) = self.editor.queue().run(seal).await?? else { return Ok(None) };
        let mut holders = vec![self.data.node_id().to_owned()];
        if copies > 1 && size > 0 {
            let (file, known) = {
                let links = self.links.lock();
                (links.version(id, size), links.copies.clone())
            };
            holders = self.data.add_holders(&file, holders, &known, copies, durable).await?;
        }
        self.links.lock().copies = holders.iter().map(|holder| (holder.clone(), id)).collect();
        Ok(Some(Sealed { id, size, holders }))
    }

    /// The master has `id`, which is the base from now on.
    pub async fn published(&self, id: ContentId) -> Result<()> {
        let editor = self.editor.clone();
        self.editor.queue().run(move || editor.publish(id)).await??;
        // The master sends a status only to holders, and this node may just have copied the base to edit it.
        let base = self.links.lock().base.content.clone();
        let borrowed = !base.holders.is_empty() && !base.holders.iter().any(|holder| holder == self.data.node_id());
        if borrowed && base.dirty && base.content_id() != id {
            self.data.set_status(base.content_id(), ContentStatus::Gone).await;
        }
        let (versions, missing) = (self.editor.versions(), self.editor.missing());
        let mut links = self.links.lock();
        if let Some(&(id, size)) = versions.first() {
            (links.base, links.reader) = (links.version(id, size), None);
        }
        // Should the object change before the upload, this is what lets the whole file become a conflict copy.
        let is_filling = links.filling.as_ref().is_some_and(|filling| !filling.is_finished());
        if missing > 0 && missing <= self.data.space().1 / 2 && !is_filling {
            let (data, file) = (self.data.clone(), links.base.clone());
            links.filling = Some(tokio::spawn(async move {
                if let Err(error) = data.prefetch(file).await {
                    tracing::debug!(%error, "stopped fetching the rest of a changed file");
                }
            }));
        }
        Ok(())
    }

    /// Makes what was published survive a power cut, on every holder.
    pub async fn sync(&self) -> Result<()> {
        let editor = self.editor.clone();
        editor.queue().spawn(move || editor.sync()).await??;
        let base = self.links.lock().base.content.clone();
        self.data.sync_others(base.content_id(), &base.holders).await.map(drop)
    }

    /// For a file that has been synced: to await once the draft is dropped, so that its end survives a power cut too.
    pub fn sync_of_end(&self) -> Option<impl Future<Output = Result<()>> + Send + use<>> {
        let (queue, sync) = self.editor.is_durable().then(|| (self.editor.queue(), self.editor.manifest_sync()))?;
        Some(async move { Ok(queue.spawn(sync).await?.map_err(StoreError::from)?) })
    }

    /// Drops the unpublished writes. The draft takes no more.
    pub async fn discard(&self) {
        self.links.lock().filling.take().inspect(|filling| filling.abort());
        let editor = self.editor.clone();
        if let Err(error) = editor.queue().spawn(move || editor.discard()).await {
            tracing::error!(%error, "can't discard a draft");
        }
    }
}

impl Links {
    fn version(&self, id: ContentId, size: u64) -> FileRef {
        let mut file = self.base.clone();
        if file.content.content_id() != id {
            // The reader may have learnt where the object has moved.
            let known = self.reader.as_ref().map(|reader| reader.fetcher.file().content);
            let object = known.map_or(file.content.object, |content| content.object);
            let holders = self.copies.iter().filter(|(_, has)| **has == id).map(|(holder, _)| holder.clone()).collect();
            file.content = pb::Content { id: Some(id), size, object, dirty: true, holders };
        }
        file
    }
}

fn damaged() -> Error {
    Error::Failed(because("data that is not in the source is damaged on disk, and no other node has it"))
}
