use std::{fs, path::PathBuf, sync::Arc};

use openraft::{
    EntryPayload, RaftLogReader, StorageError,
    storage::{RaftLogStorage, RaftLogStorageExt},
    testing::log::{StoreBuilder, Suite},
};
use tempfile::TempDir;

use super::{Entry, LogId, Machine, Term, Vote, log::Log};
use crate::{
    storage::{Batch, Changes, Store, Types},
    tests::LIMITS,
};

struct OnDisk;

impl StoreBuilder<Types, Log, Machine, TempDir> for OnDisk {
    async fn build(&self) -> Result<(TempDir, Log, Machine), StorageError<Types>> {
        let dir = tempfile::tempdir().unwrap();
        let log = Log::open(&dir.path().join("log"), 0, Arc::default()).unwrap();
        let machine = Machine(Arc::new(Store::open(&dir.path().join("db")).unwrap()));
        Ok((dir, log, machine))
    }
}

#[tokio::test]
async fn storage_passes_openrafts_suite() {
    Suite::test_all(OnDisk).await.unwrap();
}

fn id(term: u64, index: u64) -> LogId {
    LogId::new(Term { term, node_id: 0 }, index)
}

fn entry(log_id: LogId, bytes: usize) -> Entry {
    let mut batch = Batch::default();
    batch.extend(&Changes::from([("key".into(), Some(vec![7; bytes].into()))]));
    Entry { log_id, payload: EntryPayload::Normal(batch) }
}

async fn ids(log: &mut Log) -> Vec<LogId> {
    log.try_get_log_entries(..).await.unwrap().iter().map(|entry| entry.log_id).collect()
}

#[tokio::test]
async fn the_log_is_compacted_and_reopens_as_it_was() {
    let dir = tempfile::tempdir().unwrap();
    let mut log = Log::open(dir.path(), 0, Arc::default()).unwrap();
    log.save_vote(&Vote::new(2, 0)).await.unwrap();
    for index in 0..30 {
        log.blocking_append([entry(id(1, index), 1 << 20)]).await.unwrap();
        log.purge(id(1, index.saturating_sub(3))).await.unwrap();
    }
    log.truncate_after(Some(id(1, 27))).await.unwrap();
    log.blocking_append([entry(id(2, 28), 10)]).await.unwrap();
    assert!(fs::read_dir(dir.path()).unwrap().count() <= 4);

    let mut log = Log::open(dir.path(), 0, Arc::default()).unwrap();
    assert_eq!(ids(&mut log).await, [id(1, 27), id(2, 28)]);
    assert_eq!(log.read_vote().await.unwrap(), Some(Vote::new(2, 0)));
    assert_eq!(log.get_log_state().await.unwrap().last_purged_log_id, Some(id(1, 26)));
    assert!(Log::open(dir.path(), 1, Arc::default()).err().unwrap().to_string().contains("belongs to master 0"));
}

/// Eight synced entries of which the first two are purged, and then two more that a lone master has not synced.
struct Written {
    dir: TempDir,
    path: PathBuf,
    whole: Vec<u8>,
    /// Where each entry ends.
    ends: Vec<usize>,
    synced: usize,
    bounds: Vec<u8>,
}

impl Written {
    async fn new() -> Self {
        let dir = tempfile::tempdir().unwrap();
        let (mut log, path) = (Log::open(dir.path(), 0, Arc::default()).unwrap(), dir.path().join("000000000000"));
        let (length, mut ends, mut synced) = (|| path.metadata().unwrap().len() as usize, Vec::new(), 0);
        log.set_lazy(true);
        log.save_vote(&Vote::new(1, 0)).await.unwrap();
        for index in 0..10 {
            log.blocking_append([entry(id(1, index), 5)]).await.unwrap();
            ends.push(length());
            if index == 7 {
                log.purge(id(1, 1)).await.unwrap();
                log.sync().await.unwrap();
                synced = length();
            }
        }
        let (whole, bounds) = (fs::read(&path).unwrap(), fs::read(dir.path().join("bounds")).unwrap());
        Self { dir, path, whole, ends, synced, bounds }
    }

    /// The indexes of the entries that a segment of these bytes gives.
    async fn open(&self, bytes: &[u8]) -> crate::storage::Result<Vec<u64>> {
        fs::write(&self.path, bytes).unwrap();
        fs::write(self.dir.path().join("bounds"), &self.bounds).unwrap();
        let mut log = Log::open(self.dir.path(), 0, Arc::default())?;
        assert_eq!(log.read_vote().await.unwrap(), Some(Vote::new(1, 0)));
        Ok(ids(&mut log).await.iter().map(|id| id.index).collect())
    }

    async fn assert_refused(&self, bytes: &[u8]) {
        let error = self.open(bytes).await.unwrap_err();
        assert!(error.is_damage() && error.to_string().contains(self.path.to_str().unwrap()), "{error}");
        assert_eq!(fs::read(&self.path).unwrap(), bytes);
    }
}

#[tokio::test]
async fn a_tail_that_was_never_synced_may_be_torn_anywhere() {
    let log = Written::new().await;
    let (whole, synced) = (&log.whole, log.synced);
    let cut = &whole[..whole.len() - 3];
    assert_eq!(log.open(cut).await.unwrap(), Vec::from_iter(2..9));
    assert_eq!(log.open(&[cut, &[0; 4096]].concat()).await.unwrap(), Vec::from_iter(2..9));
    let mut out_of_order = whole.clone();
    out_of_order[synced..log.ends[8]].fill(0);
    assert_eq!(log.open(&out_of_order).await.unwrap(), Vec::from_iter(2..8));

    Log::open(log.dir.path(), 0, Arc::default()).unwrap().blocking_append([entry(id(2, 8), 5)]).await.unwrap();
    assert_eq!(ids(&mut Log::open(log.dir.path(), 0, Arc::default()).unwrap()).await[5..], [id(1, 7), id(2, 8)]);
}

#[tokio::test]
async fn a_flipped_bit_anywhere_is_put_right() {
    let log = Written::new().await;
    for at in 0..log.whole.len() {
        let mut bytes = log.whole.clone();
        bytes[at] ^= 1 << (at % 8);
        assert_eq!(log.open(&bytes).await.unwrap(), Vec::from_iter(2..10), "byte {at}");
        assert_eq!(fs::read(&log.path).unwrap(), log.whole);
    }
}

#[tokio::test]
async fn wider_damage_to_what_was_synced_is_refused_unless_that_is_no_longer_needed() {
    let log = Written::new().await;
    for at in 1..log.synced {
        let mut bytes = log.whole.clone();
        bytes[at] ^= 0x5a;
        if at < log.ends[1] {
            assert_eq!(log.open(&bytes).await.unwrap(), Vec::from_iter(2..10), "byte {at}");
        } else {
            log.assert_refused(&bytes).await;
        }
    }
    for length in [0, 1, log.ends[0], log.ends[1], log.ends[6], log.synced - 1] {
        log.assert_refused(&log.whole[..length]).await;
    }
    fs::remove_file(&log.path).unwrap();
    assert!(Log::open(log.dir.path(), 0, Arc::default()).err().unwrap().is_damage());
}

#[tokio::test]
async fn damaged_bounds_cost_nothing() {
    let mut log = Written::new().await;
    log.bounds[10] ^= 1;
    assert_eq!(log.open(&log.whole).await.unwrap(), Vec::from_iter(2..10));
}

#[tokio::test]
async fn an_entry_that_is_damaged_while_the_log_is_open_is_not_handed_out() {
    let written = Written::new().await;
    let (mut log, mut bytes) = (Log::open(written.dir.path(), 0, Arc::default()).unwrap(), written.whole.clone());
    bytes[written.ends[4] - 1] ^= 1;
    fs::write(&written.path, bytes).unwrap();
    assert!(log.try_get_log_entries(..).await.unwrap_err().to_string().contains("000000000000 is damaged"));
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_applied_during_the_last_checkpoint_is_not_purged() {
    let dir = tempfile::tempdir().unwrap();
    let config = crate::Config::single(dir.path().into(), format!("unix:{}/socket", dir.path().display()));
    let replica = Arc::new(super::Replica::open(config.clone(), LIMITS, crate::namespace::cluster_id).await.unwrap());
    let members = std::collections::BTreeMap::from([(replica.id, openraft::BasicNode::new("a"))]);
    replica.raft.initialize(members).await.unwrap();
    replica.raft.wait(None).applied_index_at_least(Some(1), "it leads").await.unwrap();
    let (store, (running, ended)) = (replica.store.clone(), std::sync::mpsc::channel::<()>());
    // Stands for Raft's worker, which outlives a shutdown.
    let worker = std::thread::spawn(move || {
        for index in (2..).take_while(|_| ended.try_recv() == Err(std::sync::mpsc::TryRecvError::Empty)) {
            store.apply(Batch::default(), |position| position.last_log_id = Some(id(9, index))).unwrap();
        }
    });
    replica.close().await.unwrap();
    drop(running);
    worker.join().unwrap();
    let reopen = move || super::folder::open(&config, &LIMITS, 0).err().map(|error| error.to_string());
    assert_eq!(tokio::task::spawn_blocking(reopen).await.unwrap(), None);
}
