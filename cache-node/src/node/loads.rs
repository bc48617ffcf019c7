//! Runs the batches of the master's loads.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures::{StreamExt, TryStreamExt, future::join_all, stream};
use larder_data::Error as DataError;
use larder_protocol::{Error, Ino, Result, pb};
use larder_vfs::rpc;
use parking_lot::Mutex;
use tokio::{sync::Semaphore, task::JoinSet, time::sleep};

use super::CacheNode;

const BATCHES_AT_ONCE: usize = 4;
/// Small files are bound by latency; large ones share a budget of their own.
const FILES_AT_ONCE: usize = 16;
const REPORT_EVERY: Duration = Duration::from_millis(250);
const CALL_TIMEOUT: Duration = Duration::from_secs(10);

impl CacheNode {
    pub(super) async fn run_loads(self: Arc<Self>) {
        let (slots, mut batches) = (Arc::new(Semaphore::new(BATCHES_AT_ONCE)), JoinSet::new());
        while let Ok(slot) = slots.clone().acquire_owned().await {
            while batches.try_join_next().is_some() {}
            let request = pb::TakeBatchRequest { session: self.session.id() };
            match self.session.lifecycle_within(CALL_TIMEOUT, rpc!(take_batch, request)).await {
                Ok(batch) if batch.files.is_empty() => {}
                Ok(batch) => {
                    let node = self.clone();
                    batches.spawn(async move {
                        node.run_batch(&batch).await;
                        drop(slot);
                    });
                }
                Err(_) => sleep(REPORT_EVERY).await,
            }
        }
    }

    /// Ends early if the master no longer wants it, or can't be told.
    async fn run_batch(&self, batch: &pb::Batch) {
        let done = Mutex::new(HashMap::new());
        let report = |outcome: Option<Result<()>>| {
            let cached = |file: &pb::Inode| {
                file.content.as_ref().map_or(0, |it| self.data.residency(it.content_id()).cached_bytes)
            };
            let bytes =
                |file: &pb::Inode| done.lock().get(&file.ino).copied().unwrap_or_else(|| cached(file).min(file.size()));
            let (ended, failure) = (outcome.is_some(), outcome.and_then(Result::err).map(Into::into));
            let bytes_done = batch.files.iter().map(bytes).sum();
            let request = pb::ReportBatchRequest { batch: batch.id, bytes_done, ended, failure };
            async move { self.session.lifecycle_within(CALL_TIMEOUT, rpc!(report_batch, request.clone())).await }
        };
        let wanted = async {
            sleep(REPORT_EVERY).await;
            while report(None).await.is_ok_and(|reply| !reply.stop) {
                sleep(REPORT_EVERY).await;
            }
        };
        tokio::select! {
            outcome = self.load_files(batch, &done) => drop(report(Some(outcome)).await),
            () = wanted => {}
        }
    }

    async fn load_files(&self, batch: &pb::Batch, done: &Mutex<HashMap<Ino, u64>>) -> Result<()> {
        let volume = &self.volume(&batch.volume).await?;
        let load = |index: usize| async move {
            let inode = &batch.files[index];
            let file = volume.file_ref(inode, volume.policy.placement(inode).await);
            let loaded = match (batch.shared, batch.guess) {
                (true, _) => self.data.load_shared(file).await,
                (false, true) => self.data.prefetch(file).await,
                (false, false) => self.data.load(file).await,
            };
            match loaded {
                // A file that has been deleted or rewritten meanwhile is no reason to give up on the others.
                Ok(_) | Err(DataError::Stale(_) | DataError::NotFound(_)) => {
                    done.lock().insert(inode.ino, inode.size())
                }
                Err(error) => return Err(Error::from(error).context(&inode.name)),
            };
            Ok(())
        };
        stream::iter(0..batch.files.len()).map(Ok).try_for_each_concurrent(FILES_AT_ONCE, load).await
    }

    pub(super) async fn report_cached(self: Arc<Self>) {
        loop {
            sleep(REPORT_EVERY).await;
            let volumes = self.open_volumes();
            join_all(volumes.iter().map(|volume| volume.ttl_reports.send())).await;
        }
    }
}
