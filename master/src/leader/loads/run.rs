//! Runs one load: counts its files, and then hands them to nodes in batches, once for each place that they go to.

use std::{sync::Arc, time::Duration};

use futures::{
    StreamExt, TryStreamExt,
    future::try_join_all,
    stream::{self, FuturesOrdered},
};
use larder_protocol::{pb::LoadPhase, policy::CacheMode};
use tokio_util::sync::CancellationToken;

use super::locate;
use crate::leader::{Error, Leader, LoadId, Result, State, Target, WireError, now, prelude::*, source::Purpose};

/// Batches out for each node that can run them.
const WINDOW: usize = 4;
const MAX_WINDOW: usize = 64;
/// Paths that are compared with the source at once.
const REFRESHES: usize = 16;
const ATTEMPTS: u32 = 5;
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const TAKE_TIMEOUT: Duration = Duration::from_secs(3);
const TICK: Duration = Duration::from_secs(1);

fn targets(record: &LoadRecord) -> Vec<Target> {
    match &record.load.hosts[..] {
        _ if record.load.automatic => vec![Target::Reader(record.reader.clone())],
        [] => vec![Target::Shared],
        hosts => hosts.iter().cloned().map(Target::Host).collect(),
    }
}

fn size(files: &[pb::Inode]) -> u64 {
    files.iter().map(pb::Inode::size).sum()
}

/// Repeats a step that needs the source.
async fn with_retries<T, F: Future<Output = Result<T>>>(step: impl Fn() -> F) -> Result<T> {
    let mut failures = 0;
    loop {
        match step().await {
            // A new leader may have to wait for the credentials.
            Err(error) if error.is_unavailable() || failures + 1 < ATTEMPTS => {
                tokio::time::sleep(FIRST_PAUSE * 2u32.pow(failures)).await;
                failures += u32::from(!error.is_unavailable());
            }
            outcome => return outcome,
        }
    }
}

impl Leader {
    pub async fn run_load(self: Arc<Self>, id: LoadId, stop: CancellationToken) {
        let Some(result) = stop.run_until_cancelled(self.drive(&id)).await else { return };
        let conclude = |LoadRecord { load, .. }: &mut LoadRecord| match result {
            Ok(()) => {
                (load.bytes_total, load.files_total) = (load.bytes_done, load.files_done);
                load.set_phase(LoadPhase::Succeeded);
            }
            Err(error) => {
                tracing::warn!(volume = id.volume, job = id.id, %error, "a load has failed");
                load.message = error.to_string();
                load.set_phase(LoadPhase::Failed);
            }
        };
        // It fails only if the volume, and the load with it, is gone.
        let _ = self.lock().and_then(|mut state| state.update_load(&id, conclude));
    }

    async fn drive(self: &Arc<Self>, id: &LoadId) -> Result<()> {
        let mut record = self.lock()?.loads.record(id)?.clone();
        if record.load.phase() == LoadPhase::Pending && !record.load.automatic {
            let paths = record.tops.iter().copied().zip(record.load.paths.clone());
            let refreshes = Vec::from_iter(paths.map(|(top, path)| self.refresh_top(id, top, path)));
            record.tops = stream::iter(refreshes).buffered(REFRESHES).try_collect().await?;
            self.lock()?.update_load(id, |stored| stored.tops.clone_from(&record.tops))?;
        }
        let record = &record;
        let targets = targets(record);
        if record.load.phase() == LoadPhase::Pending {
            let (mut lane, mut files, mut bytes) = (LoadLane::default(), 0, 0);
            while let Some(batch) = self.next_batch(id, record, &mut lane).await? {
                (files, bytes) = (files + batch.len() as u64, bytes + size(&batch));
            }
            let (mut state, copies) = (self.lock()?, targets.len() as u64);
            let totals = (files * copies, bytes * copies);
            state.update_load(id, |record| (record.load.files_total, record.load.bytes_total) = totals)?;
            for target in &targets {
                let room: u64 = target.members(&state).map(|member| member.capacity).sum();
                if (1..bytes).contains(&room) {
                    return Err(Error::LoadTooLarge(format!("it has {bytes} bytes, and {target} holds {room}")));
                }
            }
            state.update_load(id, |record| {
                record.lanes = vec![LoadLane::default(); targets.len()];
                record.load.set_phase(LoadPhase::Running);
            })?;
        }
        let feeds =
            Vec::from_iter(targets.iter().enumerate().map(|(lane, target)| self.feed(id, record, lane, target)));
        try_join_all(feeds).await.map(drop)
    }

    /// Compares one of the load's paths with the source, and says what it leads to then.
    async fn refresh_top(self: &Arc<Self>, id: &LoadId, top: Ino, path: String) -> Result<Ino> {
        let mut request = pb::RefreshRequest { volume: id.volume.clone(), ino: top, ..Default::default() };
        loop {
            let reply = with_retries(|| self.refresh_tree(request.clone())).await?;
            (request.from, request.since) = (reply.next, reply.since);
            if request.from.is_none() {
                break;
            }
        }
        if self.lock()?.locate(top)?.is_some() {
            return Ok(top);
        }
        // The object may have been replaced by one with a new inode.
        Ok(self.importing(&id.volume, |txn| locate(txn, txn.volume.root, &path)).await?.0)
    }

    /// Batches end in any order, but are recorded in order, so that the stored place is one to resume from.
    async fn feed(self: &Arc<Self>, id: &LoadId, record: &LoadRecord, index: usize, target: &Target) -> Result<()> {
        let window = (WINDOW * target.members(&*self.lock()?).count()).clamp(WINDOW, MAX_WINDOW);
        let (mut next, mut out) = (record.lanes.get(index).copied().unwrap_or_default(), FuturesOrdered::new());
        loop {
            while out.len() < window
                && let Some(batch) = self.next_batch(id, record, &mut next).await?
            {
                let (lane, files, bytes) = (next, batch.len() as u64, size(&batch));
                let running = self.run_batch(id, target, batch);
                out.push_back(async move { running.await.map(|offer| (offer, lane, files, bytes)) });
            }
            let Some((_offer, lane, files, bytes)) = out.try_next().await? else { return Ok(()) };
            self.lock()?.update_load(id, |record| {
                record.lanes[index] = lane;
                record.load.files_done += files;
                record.load.bytes_done += bytes;
            })?;
        }
    }

    /// The next files from `lane` on, which it moves past them.
    async fn next_batch(
        self: &Arc<Self>,
        id: &LoadId,
        record: &LoadRecord,
        lane: &mut LoadLane,
    ) -> Result<Option<Vec<pb::Inode>>> {
        let mut batch = Vec::new();
        while let Some(&top) =
            record.tops.get(lane.top as usize).filter(|_| batch.len() < STRIDE_FILES && size(&batch) < STRIDE_BYTES)
        {
            let from = lane.cursor;
            let stride = with_retries(|| self.importing(&id.volume, move |txn| txn.stride(top, from, true))).await?;
            let next_top = LoadLane { top: lane.top + 1, ..LoadLane::default() };
            *lane = stride.next.map_or(next_top, |cursor| LoadLane { cursor, ..*lane });
            {
                let mut state = self.lock()?;
                let volume = state.volume(&id.volume)?;
                for directory in stride.unlisted {
                    self.want_listing(&mut state, &id.volume, directory, Purpose::Read);
                }
                let is_cached =
                    |path: &str| volume.spec.rules.find(path).is_none_or(|rule| rule.cache != CacheMode::Off);
                batch.extend(stride.files.into_iter().filter(|(path, _)| is_cached(path)).map(|(_, node)| node.inode));
            }
            tokio::task::yield_now().await;
        }
        Ok(Some(batch).filter(|batch| !batch.is_empty()))
    }

    /// Its bytes count as progress for as long as the result lives.
    async fn run_batch(&self, load: &LoadId, target: &Target, files: Vec<pb::Inode>) -> Result<impl Drop + Send> {
        let (shared, guess) = (matches!(target, Target::Shared), matches!(target, Target::Reader(_)));
        let batch = pb::Batch { id: 0, volume: load.volume.clone(), files, shared, guess };
        let mut failures = 0;
        loop {
            let (id, mut outcome) = self.lock()?.offer_batch(load, target, batch.clone());
            // Withdrawing it stops the node that runs it.
            let (offered, mut last_present) = (scopeguard::guard(id, |id| self.state().loads.withdraw(id)), now());
            let result = loop {
                if let Ok(result) = tokio::time::timeout(TICK, &mut outcome).await {
                    break result.unwrap_or_else(|_| Err(WireError::io("the batch was withdrawn")));
                }
                if target.members(&*self.lock()?).next().is_some() {
                    last_present = now();
                } else if last_present.elapsed() > self.replica.config.grace_period {
                    return Err(Error::Stalled(format!("{target} is not running; start it, and load again")));
                }
            };
            failures += 1;
            match result {
                Err(error) if failures < ATTEMPTS && error.errno != libc::ENOSPC => drop(offered),
                result => return result.map(|()| offered).map_err(Error::Relayed),
            }
            tokio::time::sleep(FIRST_PAUSE * 2u32.pow(failures - 1)).await;
        }
    }

    pub async fn take_batch(&self, request: pb::TakeBatchRequest) -> Result<pb::Batch> {
        let take = |state: &mut State| Ok(state.take_batch(&state.leases.node(request.session)?));
        Ok(self.wait(&self.signals.batch_offered, TAKE_TIMEOUT, take).await?.unwrap_or_default())
    }

    pub async fn report_batch(&self, request: pb::ReportBatchRequest) -> Result<pb::ReportBatchReply> {
        Ok(pb::ReportBatchReply { stop: !self.lock()?.loads.report(request) })
    }
}
