//! Copies of dirty versions: making them on other nodes, and taking them in.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, TryStreamExt, future::join_all, stream};
use larder_protocol::pb::{self, ContentId, Member};
use larder_store::{BLOCK, Base, Editor, Export, Label, Miss, Purpose, Shortage, Start, Status, Stop, Store};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use crate::peer::Pieces;
use crate::read::{Fetcher, Role};
use crate::{Cause, Data, Error, FileRef, Result, because};

const BLOCKS_PER_PIECE: usize = 8;
const PAUSE: Duration = Duration::from_millis(100);

/// The versions that are being copied to this node. Only one copy of each arrives at a time.
#[derive(Default)]
pub struct Arrivals(Mutex<HashSet<ContentId>>);

struct Arrival<'a>(&'a Arrivals, ContentId);

impl Drop for Arrival<'_> {
    fn drop(&mut self) {
        self.0.0.lock().remove(&self.1);
    }
}

fn start(recipe: &pb::Recipe, id: ContentId, dirty: bool) -> Start {
    let pb::Recipe { cluster, volume, ino, path, uploads, .. } = recipe.clone();
    let (label, base) = (Label { cluster, volume, ino, path }, Base { id, dirty, ..Base::default() });
    Start { label, base, rule: String::new(), purpose: Purpose::Replica, uploads }
}

fn is_transient(error: &Error) -> bool {
    matches!(error, Error::Unreachable(_) | Error::Busy(_))
}

impl Data {
    /// Copies a dirty version that this node holds until `copies` hosts have it, and returns all its holders.
    pub async fn replicate(self: &Arc<Self>, file: FileRef, copies: u32) -> Result<Vec<String>> {
        if self.store.status(file.content.content_id()) != Some(Status::Dirty) {
            return Err(Error::SUPERSEDED);
        }
        let mut holders = file.content.holders.clone();
        if !holders.iter().any(|holder| holder == self.node_id()) {
            holders.push(self.node_id().to_owned());
        }
        // Nothing says whether it has been synced, so the new copy is.
        self.add_holders(&file, holders, &HashMap::new(), copies, true).await
    }

    /// Adds to `holders`. `known` says which version other nodes have, so that they get only what has changed.
    pub(super) async fn add_holders(
        self: &Arc<Self>,
        file: &FileRef,
        mut holders: Vec<String>,
        known: &HashMap<String, ContentId>,
        copies: u32,
        durable: bool,
    ) -> Result<Vec<String>> {
        let (id, deadline) = (file.content.content_id(), self.peers.deadline());
        // By member, with its address.
        let mut failures: HashMap<String, (String, Error)> = HashMap::new();
        loop {
            let needed = self.peers.shortfall(&holders, copies);
            if needed == 0 || self.store.status(id) == Some(Status::Clean) {
                return Ok(holders);
            }
            let mut targets = self.peers.targets(file.ino, &holders, |member| failures.contains_key(member), known);
            targets.truncate(needed);
            if targets.is_empty() {
                let retryable = failures.values().any(|(_, error)| is_transient(error)) && Instant::now() < deadline;
                if !retryable && let Some((address, error)) = failures.values().next().cloned() {
                    let variant =
                        if matches!(error, Error::Full(_) | Error::Busy(_)) { Error::Full } else { Error::Failed };
                    return Err(variant(error.during(format!("can't make {copies} copies of the file: {address}"))));
                }
                failures.retain(|_, (_, error)| !is_transient(error));
                sleep(PAUSE).await;
                continue;
            }
            let sends = targets.iter().map(|to| self.send(file, to, known.get(&to.id).copied(), durable));
            for (sent, target) in join_all(sends).await.into_iter().zip(&targets) {
                match sent {
                    Ok(()) => holders.push(target.id.clone()),
                    Err(error @ Error::Stale(_)) if self.store.status(id) != Some(Status::Clean) => return Err(error),
                    Err(error) => drop(failures.insert(target.id.clone(), (target.address.clone(), error))),
                }
            }
        }
    }

    async fn send(self: &Arc<Self>, file: &FileRef, to: &Member, base: Option<ContentId>, durable: bool) -> Result<()> {
        let id = file.content.content_id();
        let export = |base| self.store.export(id, base).ok_or(Error::SUPERSEDED);
        if base == Some(id) && self.peers.sync(to, id).await.is_ok() {
            return Ok(());
        }
        let changes = export(base)?;
        let partial = changes.base.is_some();
        let push = |export| self.peers.replicate(to, self.pieces(export, durable, Some(file)));
        match push(changes).await {
            Err(Error::NotFound(_)) if partial => push(export(None)?).await,
            sent => sent,
        }
    }

    /// With its `file`, blocks that are damaged here are taken from another holder.
    pub(crate) fn pieces(self: &Arc<Self>, export: Export, durable: bool, file: Option<&FileRef>) -> Pieces {
        let fetcher = file.map(|file| Fetcher::new(self, file.clone(), Role::Load));
        let Label { cluster, volume, ino, path } = export.label.clone();
        let recipe = pb::Recipe {
            id: Some(export.id),
            size: export.size,
            base: export.base.map(|(id, _)| id),
            base_dirty: export.base.is_some_and(|(_, dirty)| dirty),
            cut: export.cut,
            durable,
            uploads: export.uploads,
            bytes: export.blocks.iter().map(|(_, len)| u64::from(*len)).sum(),
            cluster,
            volume,
            ino,
            path,
        };
        let count = export.blocks.len().div_ceil(BLOCKS_PER_PIECE).max(1);
        let (store, export, mut recipe) = (self.store.clone(), Arc::new(export), Some(recipe));
        let piece = move |number: usize| {
            let (store, export, fetcher, recipe) = (store.clone(), export.clone(), fetcher.clone(), recipe.take());
            async move {
                let read = store.queue_of(export.id).spawn(move || -> Vec<_> {
                    let blocks = export.blocks.iter().skip(number * BLOCKS_PER_PIECE).take(BLOCKS_PER_PIECE);
                    blocks.map(|block| (block.0, store.read_block(export.id, *block))).collect()
                });
                let mut blocks = Vec::new();
                for (index, read) in read.await? {
                    let data = match (read, &fetcher) {
                        (Ok(data), _) => data,
                        (Err(miss), Some(fetcher)) => fetcher.repair(index, !matches!(miss, Miss::Damaged(..))).await?,
                        (Err(Miss::Damaged(_, error)), None) => {
                            return Err(Error::Failed(Cause::Message(error.to_string().into())));
                        }
                        (Err(_), None) => return Err(Error::SUPERSEDED),
                    };
                    blocks.push(pb::BlockData { index, data });
                }
                Ok(pb::Piece { recipe, blocks, last: number + 1 == count })
            }
        };
        stream::iter(0..count).map(piece).buffered(2).boxed()
    }

    /// Makes dirty content that has no draft survive a power cut, on every holder.
    pub async fn sync(&self, id: ContentId, holders: &[String]) -> Result<()> {
        let status = self.on_disk(id, move |store| store.status(id).map(|status| store.sync(id).map(|()| status)));
        let here = status.await?.transpose()?.is_some_and(|status| status != Status::Foreign);
        let answered = self.sync_others(id, holders).await?;
        if here || answered || holders.iter().all(|holder| holder == self.node_id()) {
            return Ok(());
        }
        Err(Error::Failed(because("no node that has this file answers")))
    }

    /// Returns whether any holder answered. One that has left the cluster is no longer a holder, and one that does
    /// not have the version has been told that it is uploaded or superseded.
    pub(super) async fn sync_others(&self, id: ContentId, holders: &[String]) -> Result<bool> {
        let deadline = self.peers.deadline();
        loop {
            let members = self.peers.others(holders);
            let answers = join_all(members.iter().map(|holder| self.peers.sync(holder, id))).await;
            match answers.into_iter().filter_map(Result::err).find(|error| !matches!(error, Error::NotFound(_))) {
                None => return Ok(!members.is_empty()),
                Some(error) if is_transient(&error) && Instant::now() < deadline => sleep(PAUSE).await,
                Some(error) => return Err(Error::Failed(error.during("can't sync a copy of the file"))),
            }
        }
    }

    /// Makes this node a holder of the version that `pieces` describe, all at once or not at all.
    pub(crate) async fn receive(self: &Arc<Self>, mut pieces: Pieces) -> Result<()> {
        let first = pieces.try_next().await?.unwrap_or_default();
        let recipe =
            first.recipe.clone().ok_or_else(|| Error::BadRequest("a copy must start with its recipe".into()))?;
        let id = recipe.id.unwrap_or_default();
        if !self.arriving.0.lock().insert(id) {
            return Err(Error::Busy(because("another copy of this version is arriving")));
        }
        let _arrival = Arrival(&self.arriving, id);
        let (own, durable) = (start(&recipe, id, true), recipe.durable);
        let known = move |store: &Arc<Store>| match store.adopt(&own) {
            true if durable => store.sync(id).map(|()| true),
            adopted => Ok(adopted),
        };
        if self.on_disk(id, known).await?? {
            return Ok(());
        }
        let editor = match self.assemble(stream::iter([Ok(first)]).chain(pieces).boxed()).await {
            Err(Error::Full(_) | Error::Busy(_)) if self.set_aside_unknown().await => {
                return Err(Stop::Short(Shortage::Uploading).into());
            }
            editor => editor?,
        };
        Ok(editor.queue().spawn(move || editor.seal_replica(id, durable)).await??)
    }

    /// Follows a recipe, in the file of its base or in a new one.
    pub(super) async fn assemble(&self, mut pieces: Pieces) -> Result<Editor> {
        let cut_short = || Error::Unreachable(because("the copy was cut short"));
        let mut piece = pieces.try_next().await?.ok_or_else(cut_short)?;
        let (store, recipe) = (self.store.clone(), piece.recipe.take().unwrap_or_default());
        if recipe.cut > recipe.size || recipe.size > i64::MAX as u64 - BLOCK {
            return Err(Error::BadRequest("the recipe's sizes make no sense".into()));
        }
        let disk = store.disk_to_write(recipe.bytes);
        let queue = recipe.base.map_or_else(|| store.queue(Some(disk)), |base| store.queue_of(base));
        let begin = move || -> Result<Editor> {
            let start = start(&recipe, recipe.base.unwrap_or_default(), recipe.base_dirty);
            let editor = match recipe.base {
                Some(_) => store.edit_in_place(&start)?.ok_or(Error::NOT_HERE)?,
                None => store.edit_anew(&start, disk, recipe.cut, false)?,
            };
            // Once the base is touched it can't take a second try, so find out first if there is room.
            editor.with_eviction(|editor| editor.reserve_bytes(recipe.bytes))?;
            editor.with_eviction(|editor| editor.truncate(recipe.cut))?;
            editor.with_eviction(|editor| editor.truncate(recipe.size))?;
            Ok(editor)
        };
        let mut editor = queue.spawn(begin).await??;
        loop {
            let (last, queue) = (piece.last, editor.queue());
            let put = move || {
                let put = |block: &pb::BlockData| editor.with_eviction(|editor| editor.put(block.index, &block.data));
                piece.blocks.iter().try_for_each(put).map(|()| editor)
            };
            editor = queue.spawn(put).await??;
            if last {
                return Ok(editor);
            }
            piece = pieces.try_next().await?.ok_or_else(cut_short)?;
        }
    }
}
