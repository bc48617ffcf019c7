//! The loads of all volumes, and the batches of them that nodes can take.

use std::{
    collections::BTreeMap,
    fmt,
    time::{Duration, Instant},
};

use larder_protocol::pb::LoadPhase;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use super::{Error, Result, State, WireError, now};
use crate::leader::prelude::*;

const MAX_ENDED: usize = 128;
/// A batch whose node says nothing for this long is offered again.
const SILENCE: Duration = Duration::from_secs(10);

type BatchOutcome = oneshot::Receiver<Result<(), WireError>>;

/// Where files are loaded to.
#[derive(Clone)]
pub enum Target {
    Shared,
    Host(String),
    /// A node, by its id.
    Reader(String),
}

impl Target {
    fn includes(&self, member: &pb::Member, has_workers: bool) -> bool {
        !member.draining
            && match self {
                Self::Shared => member.worker == has_workers,
                Self::Host(host) => member.host == *host && !member.worker,
                Self::Reader(id) => member.id == *id,
            }
    }

    /// The nodes that make it up.
    pub fn members<'a>(&'a self, state: &'a State) -> impl Iterator<Item = &'a pb::Member> {
        let has_workers = has_workers(state);
        state.leases.live().map(|session| &session.member).filter(move |member| self.includes(member, has_workers))
    }
}

fn has_workers(state: &State) -> bool {
    state.leases.live().any(|session| session.member.worker && !session.member.draining)
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Shared => f.write_str("the cache"),
            Self::Host(host) => write!(f, "the cache on {host}"),
            Self::Reader(_) => f.write_str("the reader's cache"),
        }
    }
}

struct Offer {
    load: LoadId,
    bytes_done: u64,
    target: Target,
    batch: pb::Batch,
    /// When its node was last heard of.
    heard: Option<Instant>,
    /// Taken when it has ended.
    outcome: Option<oneshot::Sender<Result<(), WireError>>>,
}

#[derive(Default)]
pub struct Loads {
    /// With what stops each.
    all: BTreeMap<LoadId, (LoadRecord, CancellationToken)>,
    offers: BTreeMap<u64, Offer>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct LoadId {
    pub volume: String,
    pub id: String,
}

impl Loads {
    pub fn read(&mut self, rows: &dyn Rows, volume: &Volume) -> Result<()> {
        for (_, record) in records::read_all::<LoadRecord>(rows, &VolumeKeys(volume.root).loads())? {
            self.insert(LoadId { volume: volume.id.clone(), id: record.load.id.clone() }, record);
        }
        Ok(())
    }

    /// Returns what stops it.
    pub fn insert(&mut self, id: LoadId, record: LoadRecord) -> CancellationToken {
        self.all.entry(id).insert_entry((record, CancellationToken::new())).get().1.clone()
    }

    pub fn unfinished(&self) -> impl Iterator<Item = (LoadId, CancellationToken)> {
        self.all.iter().filter(|(_, (it, _))| it.load.ended == 0).map(|(id, (_, stop))| (id.clone(), stop.clone()))
    }

    pub fn drop_volume(&mut self, volume: &str) {
        self.all.extract_if(.., |id, _| id.volume == volume).for_each(|(_, (_, stop))| stop.cancel());
    }

    pub fn of_volume(&self, volume: &str) -> impl Iterator<Item = (&LoadId, &LoadRecord)> {
        let from = LoadId { volume: volume.to_owned(), id: String::new() };
        self.all.range(from..).take_while(move |(id, _)| id.volume == volume).map(|(id, (record, _))| (id, record))
    }

    pub fn of_kind(&self, volume: &str, automatic: bool, ended: bool) -> impl Iterator<Item = (&LoadId, &LoadRecord)> {
        self.of_volume(volume).filter(move |(_, it)| it.load.automatic == automatic && (it.load.ended != 0) == ended)
    }

    pub fn record(&self, id: &LoadId) -> Result<&LoadRecord> {
        self.all.get(id).map(|(record, _)| record).ok_or_else(|| Error::NoJob(id.id.clone()))
    }

    /// With the progress of the batches that are out.
    pub fn status(&self, id: &LoadId) -> Result<pb::Load> {
        let mut load = self.record(id)?.load.clone();
        let out = self.offers.values().filter(|offer| offer.load == *id && load.ended == 0);
        load.bytes_done += out.map(|offer| offer.bytes_done).sum::<u64>();
        // Files can be added while it runs.
        (load.bytes_total, load.files_total) =
            (load.bytes_total.max(load.bytes_done), load.files_total.max(load.files_done));
        Ok(load)
    }

    /// Says whether the batch is still wanted.
    pub fn report(&mut self, request: pb::ReportBatchRequest) -> bool {
        let Some(offer) = self.offers.get_mut(&request.batch).filter(|it| it.outcome.is_some()) else { return false };
        (offer.heard, offer.bytes_done) = (Some(now()), request.bytes_done);
        if let Some(outcome) = offer.outcome.take_if(|_| request.ended) {
            let _ = outcome.send(request.failure.map_or(Ok(()), |failure| Err(failure.into())));
        }
        true
    }

    pub fn withdraw(&mut self, batch: u64) {
        self.offers.remove(&batch);
    }
}

impl State {
    /// Returns the id that it gives the batch, and the outcome.
    pub fn offer_batch(&mut self, load: &LoadId, target: &Target, batch: pb::Batch) -> (u64, BatchOutcome) {
        let (id, (sender, outcome)) = (self.db.stamp(), oneshot::channel());
        let (load, target, batch) = (load.clone(), target.clone(), pb::Batch { id, ..batch });
        self.loads.offers.insert(id, Offer { load, bytes_done: 0, target, batch, heard: None, outcome: Some(sender) });
        self.signals.batch_offered.notify_waiters();
        (id, outcome)
    }

    pub fn take_batch(&mut self, node: &str) -> Option<pb::Batch> {
        let (member, has_workers) = (&self.leases.session(node)?.member, has_workers(self));
        let is_free = |offer: &Offer| offer.outcome.is_some() && offer.heard.is_none_or(|it| it.elapsed() > SILENCE);
        let offer = self.loads.offers.values_mut().find(|it| is_free(it) && it.target.includes(member, has_workers))?;
        offer.heard = Some(now());
        Some(offer.batch.clone())
    }

    /// Changes a load that has not ended.
    pub fn update_load(&mut self, id: &LoadId, change: impl FnOnce(&mut LoadRecord)) -> Result<()> {
        let keys = VolumeKeys(self.volume(&id.volume)?.root);
        let Some((record, stop)) = self.loads.all.get_mut(id).filter(|(record, _)| record.load.ended == 0) else {
            return Ok(());
        };
        change(record);
        if !matches!(record.load.phase(), LoadPhase::Pending | LoadPhase::Running) {
            (record.load.ended, record.lanes) = (larder_protocol::now(), Vec::new());
            stop.cancel();
        }
        self.db.put(keys.loads().text(&id.id), record);
        self.signals.load_changed.notify_waiters();

        let automatic = record.load.automatic;
        let ended = self.loads.of_kind(&id.volume, automatic, true);
        let ended: Vec<_> = ended.map(|(id, record)| (record.load.ended, id)).collect();
        if let Some(oldest) = ended.iter().min().filter(|_| ended.len() > MAX_ENDED).map(|(_, id)| (*id).clone()) {
            self.loads.all.remove(&oldest);
            self.db.delete(keys.loads().text(&oldest.id));
        }
        Ok(())
    }
}
