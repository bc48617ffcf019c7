use std::{fs, sync::Arc};

use openraft::{
    EntryPayload, RaftLogReader, StorageError,
    storage::{RaftLogStorage, RaftLogStorageExt},
    testing::log::{StoreBuilder, Suite},
};
use tempfile::TempDir;

use super::{
    Entry, LogId, Machine, Reign, Types, Vote,
    journal::{Journal, Record},
    log::Log,
};
use crate::storage::{Batch, Changes, Store};

struct OnDisk;

impl StoreBuilder<Types, Log, Machine, TempDir> for OnDisk {
    async fn build(&self) -> Result<(TempDir, Log, Machine), StorageError<Types>> {
        let dir = tempfile::tempdir().unwrap();
        let log = Log::open(&dir.path().join("log"), 0).unwrap();
        let machine = Machine(Arc::new(Store::open(&dir.path().join("db")).unwrap()));
        Ok((dir, log, machine))
    }
}

#[tokio::test]
async fn storage_passes_openrafts_suite() {
    Suite::test_all(OnDisk).await.unwrap();
}

fn id(term: u64, index: u64) -> LogId {
    LogId::new(Reign { term, node_id: 0 }, index)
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
    let mut log = Log::open(dir.path(), 0).unwrap();
    log.save_vote(&Vote::new(2, 0)).await.unwrap();
    for index in 0..30 {
        log.blocking_append([entry(id(1, index), 1 << 20)]).await.unwrap();
        log.purge(id(1, index.saturating_sub(3))).await.unwrap();
    }
    log.truncate_after(Some(id(1, 27))).await.unwrap();
    log.blocking_append([entry(id(2, 28), 10)]).await.unwrap();
    assert!(fs::read_dir(dir.path()).unwrap().count() <= 3);

    let mut log = Log::open(dir.path(), 0).unwrap();
    assert_eq!(ids(&mut log).await, [id(1, 27), id(2, 28)]);
    assert_eq!(log.read_vote().await.unwrap(), Some(Vote::new(2, 0)));
    assert_eq!(log.get_log_state().await.unwrap().last_purged_log_id, Some(id(1, 26)));
    assert!(Log::open(dir.path(), 1).err().unwrap().message.contains("belongs to master 0"));
}

#[tokio::test]
async fn a_torn_last_entry_is_dropped_and_the_log_goes_on() {
    let dir = tempfile::tempdir().unwrap();
    let mut log = Log::open(dir.path(), 0).unwrap();
    log.blocking_append([entry(id(1, 0), 10), entry(id(1, 1), 10)]).await.unwrap();
    let path = fs::read_dir(dir.path()).unwrap().next().unwrap().unwrap().path();
    let whole = fs::read(&path).unwrap();
    for (cut, zeros) in [(1, 0), (20, 0), (20, 4096)] {
        fs::write(&path, [&whole[..whole.len() - cut], &vec![0; zeros]].concat()).unwrap();
        let mut log = Log::open(dir.path(), 0).unwrap();
        log.blocking_append([entry(id(2, 1), 1)]).await.unwrap();
        assert_eq!(ids(&mut Log::open(dir.path(), 0).unwrap()).await, [id(1, 0), id(2, 1)]);
    }
}

proptest::proptest! {
    #![proptest_config(proptest::test_runner::Config::with_cases(64))]
    #[test]
    fn a_damaged_log_is_refused_or_ends_before_the_damage(at: proptest::sample::Index, bits in 1..=255u8) {
        let dir = tempfile::tempdir().unwrap();
        let mut journal = Journal::open(dir.path(), 0).unwrap();
        let mut ends = Vec::new();
        for index in 0..8 {
            journal.write(&Record::Entry(entry(id(1, index), 30))).unwrap();
            ends.push(journal.file.metadata().unwrap().len() as usize);
        }
        let path = fs::read_dir(dir.path()).unwrap().next().unwrap().unwrap().path();
        let mut bytes = fs::read(&path).unwrap();
        *at.get_mut(&mut bytes) ^= bits;
        fs::write(&path, &bytes).unwrap();
        match Journal::open(dir.path(), 0) {
            Ok(journal) => assert_eq!(journal.slots.len(), ends.partition_point(|end| *end <= at.index(bytes.len()))),
            Err(_) => assert_eq!(fs::read(&path).unwrap(), bytes),
        }
    }
}
