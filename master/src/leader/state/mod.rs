//! All that the leader's lock covers, as parts that each keep their own fields. Nothing here waits.

mod answers;
mod db;
mod dispatch;
mod evictions;
mod holding;
mod imports;
mod loads;
mod members;
mod refusals;
mod schedule;
mod walks;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
    time::Instant,
};

use larder_protocol::policy::VolumeSpec;
use tokio::sync::Notify;

pub use self::{answers::*, db::*, dispatch::*, holding::*, imports::*, loads::*, schedule::*, walks::*};
use self::{members::Members, refusals::Refusals};
use super::{Error, Result, WireError, prelude::*};

/// The queue finds the others again.
const MAX_TOO_LONG: usize = 256;

pub fn now() -> Instant {
    Instant::now()
}

/// Empties a map that is full. What it loses is found out again.
fn with_room<K, V>(map: &mut HashMap<K, V>, limit: usize) -> &mut HashMap<K, V> {
    if map.len() >= limit {
        map.clear();
    }
    map
}

pub struct State {
    pub db: Db,
    pub leases: Leases,
    pub tokens: Tokens,
    pub pins: Pins,
    pub answers: Answers,
    pub imports: Imports,
    pub walks: Walks,
    pub schedule: Schedule,
    pub dispatch: Dispatch,
    pub loads: Loads,
    pub discards: Discards,
    pub health: BTreeMap<String, Health>,
    pub signals: Arc<Signals>,
    limits: Limits,
    cluster: Cluster,
    restoring: bool,
    volumes: BTreeMap<String, Arc<Volume>>,
    orders: Orders,
    members: Members,
    /// Some of the inodes whose paths their sources can't store, with their volumes.
    too_long: BTreeSet<(String, Ino)>,
    /// Since the last sync of the log, with the nodes to tell.
    statuses: Vec<(pb::Settled, Vec<String>)>,
}

#[derive(Default)]
pub struct Signals {
    pub proposed: Notify,
    /// An acknowledgement, a release or a session's end may let a waiting call go on.
    pub unblocked: Notify,
    /// A task is ready to be taken.
    pub work: Notify,
    /// A task or an import has ended, well or not.
    pub progress: Notify,
    pub statuses: Notify,
    pub too_long: Notify,
    pub batch_offered: Notify,
    /// A load's phase may have changed.
    pub load_changed: Notify,
}

/// What the background tasks last found of a volume.
#[derive(Default)]
pub struct Health {
    /// Why something in the queue has no task.
    pub stuck: Option<WireError>,
    /// With the `members_version` that it was counted at.
    pub under_replicated: Option<(u64, u64)>,
    pub refusals: Refusals,
}

impl Nodes for State {
    fn is_writing(&self, ino: Ino) -> bool {
        self.tokens.is_writing(ino) || self.leases.is_recovering()
    }

    fn is_pinned(&self, ino: Ino) -> bool {
        self.pins.is_pinned(ino)
    }

    fn is_live(&self, node: &str) -> bool {
        self.leases.is_live(node)
    }

    fn orders(&self) -> &Orders {
        &self.orders
    }

    fn limits(&self) -> &Limits {
        &self.limits
    }
}

impl State {
    /// Reads volumes, sessions and open tasks, and nothing of the namespace.
    pub fn load(config: &Config, limits: Limits, store: &Arc<Store>) -> Result<Self> {
        let (view, signals) = (store.view(), Arc::<Signals>::default());
        let rows: &dyn Rows = &*view;
        let db = Db::new(store.clone(), records::read(rows, &keys::counters())?.unwrap_or_default(), signals.clone());
        let mut state = Self {
            db,
            leases: Leases::new(config.lease, config.grace_period),
            tokens: Tokens::new(rand::random()),
            pins: Pins::default(),
            answers: Answers::default(),
            imports: Imports::default(),
            walks: Walks::default(),
            schedule: Schedule::default(),
            dispatch: Dispatch::default(),
            loads: Loads::default(),
            discards: Discards::default(),
            health: BTreeMap::new(),
            signals,
            limits,
            cluster: records::read(rows, &keys::cluster())?.unwrap_or_default(),
            restoring: rows.get(&keys::restoring())?.is_some(),
            volumes: BTreeMap::new(),
            orders: Orders::default(),
            members: Members::default(),
            too_long: BTreeSet::new(),
            statuses: Vec::new(),
        };
        for (key, record) in records::read_all::<VolumeRecord>(rows, &keys::volumes())? {
            let spec = VolumeSpec::from_json(&record.spec).map_err(Error::Relayed)?;
            let volume = Volume::open(&keys::volumes().text_in(&key), record.root, spec, None);
            state.loads.read(rows, &volume)?;
            state.set_volume(volume);
        }
        let sessions = records::read_all::<SessionRecord>(rows, &keys::sessions())?;
        // Nodes that are still running these tasks get a moment to finish them first.
        let due = now() + if sessions.len() > 1 { config.lease / 4 } else { Default::default() };
        for (_, record) in sessions {
            state.leases.inherit(record.member, record.confirmed, now());
        }
        for (_, job) in records::read_all::<Job>(rows, &keys::jobs())? {
            state.dispatch.put(job, due).attempts = 2;
        }
        Ok(state)
    }

    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    pub fn is_restoring(&self) -> bool {
        self.restoring
    }

    pub fn begin_restore(&mut self) {
        self.restoring = true;
        self.db.put(keys::restoring(), &());
    }

    pub fn volume(&self, id: &str) -> Result<Arc<Volume>> {
        self.volumes.get(id).cloned().ok_or_else(|| Error::NoVolume(id.into()))
    }

    pub fn volumes(&self) -> Vec<Arc<Volume>> {
        self.volumes.values().cloned().collect()
    }

    pub fn set_volume(&mut self, volume: Volume) {
        self.walks.forget(volume.root);
        self.volumes.insert(volume.id.clone(), Arc::new(volume));
    }

    pub fn forget_volume(&mut self, volume: &Volume) {
        self.volumes.remove(&volume.id);
        self.health.remove(&volume.id);
        self.walks.forget(volume.root);
        self.orders.forget(volume);
        self.loads.drop_volume(&volume.id);
    }

    /// An inode of any volume that still exists, without its `Bulk`.
    pub fn locate(&self, ino: Ino) -> Result<Option<(Arc<Volume>, InodeRecord)>> {
        let node: Option<InodeRecord> = self.db.get(&keys::inode(ino))?;
        Ok(node.and_then(|node| Some((self.volumes.values().find(|volume| volume.root == node.root)?.clone(), node))))
    }

    pub fn plan<T, E>(&self, volume: &Volume, plan: impl FnOnce(&mut Txn) -> Result<T, E>) -> Result<(T, Effects), E> {
        self.db.with_rows(|rows| {
            let mut txn = Txn::new(rows, volume, self, self.db.sequence(), larder_protocol::now());
            Ok((plan(&mut txn)?, txn.finish()))
        })
    }

    pub fn read<T>(&self, volume: &Volume, read: impl FnOnce(&Txn) -> Plan<T>) -> Result<T> {
        Ok(self.plan(volume, |txn| read(txn))?.0)
    }

    /// A change that no node can notice, and so waits for none.
    pub fn change<T>(&mut self, volume: &Volume, plan: impl FnOnce(&mut Txn) -> Plan<T>) -> Result<T> {
        let (value, effects) = self.plan(volume, plan)?;
        debug_assert!(effects.touched.directories.is_empty());
        self.apply(volume, effects);
        Ok(value)
    }

    pub fn apply(&mut self, volume: &Volume, effects: Effects) {
        self.db.propose(effects.changes);
        self.orders.apply(volume, effects.order);
        for ino in effects.too_long.into_iter().take(MAX_TOO_LONG.saturating_sub(self.too_long.len())) {
            self.too_long.insert((volume.id.clone(), ino));
            self.signals.too_long.notify_one();
        }
        self.imports.outdate(volume.root, &effects.outdated, effects.scan);
        if effects.scan == 0 {
            self.walks.outdate(volume.root, &effects.outdated);
        }
        for status in effects.statuses.into_iter().filter(|(_, nodes)| !nodes.is_empty()) {
            self.statuses.push(status);
            self.signals.statuses.notify_one();
        }
        for directory in effects.removed_directories {
            self.leases.drop_holders(directory);
        }
        for (id, job) in effects.jobs {
            if let Some(job) = job {
                self.dispatch.put(job, now());
                self.signals.work.notify_waiters();
            } else {
                self.dispatch.remove(id);
                self.signals.progress.notify_waiters();
            }
        }
        if !effects.evicted.is_empty() {
            self.evict(pb::Evict { volume: volume.id.clone(), files: effects.evicted, ..Default::default() });
        }
        evictions::report_expiries(&volume.id, &effects.expired);
        for notice in effects.notices {
            tracing::warn!(volume = volume.id, "{}", notice.message);
        }
    }

    pub fn take_too_long(&mut self) -> BTreeSet<(String, Ino)> {
        std::mem::take(&mut self.too_long)
    }

    pub fn take_statuses(&mut self) -> Vec<(pb::Settled, Vec<String>)> {
        std::mem::take(&mut self.statuses)
    }

    /// Also drops the pins that holders asked for, on files that were not deleted after all.
    pub fn end_change(&mut self, change: ChangeId) {
        for ino in self.leases.end_change(change) {
            if self.pins.is_pinned(ino)
                && !self.leases.is_inode_blocked(ino)
                && matches!(self.db.get::<()>(&keys::orphans().number(ino)), Ok(None))
            {
                self.pins.clear(ino);
            }
        }
    }
}
