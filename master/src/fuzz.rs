//! What `e2e/fuzz` checks of this crate's parsers. That program's comment explains the table.

use std::{io::Write, sync::LazyLock};

use bytes::Bytes;
use futures::TryStreamExt;
use tokio::runtime::{Builder, Runtime};

use crate::{
    raft::{self, fuzz::batch},
    storage::{Batch, Changes, Result, Row, codec, dump},
};

pub type Parser = (&'static str, fn(&[&[u8]]) -> bool, fn() -> Vec<Vec<Vec<u8>>>);

pub const LOG: Parser = ("Raft log", raft::fuzz::log, raft::fuzz::logs);
pub const BACKUP: Parser = ("backup", backup, backups);

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Builder::new_current_thread().build().expect("a runtime"));

/// None if it is refused, which happens before the first row or never.
fn restored(bytes: &[u8]) -> Option<Changes> {
    let mut file = tempfile::tempfile().expect("room");
    file.write_all(bytes).expect("room");
    let rows = RUNTIME.block_on(dump::verified(file)).ok()?;
    Some(rows.map(|row| row.expect("it was verified")).map(|(key, value)| (key, Some(value))).collect())
}

/// The header, and then the body of each frame.
fn backup(parts: &[&[u8]]) -> bool {
    let bytes = Vec::from_iter(parts[0].iter().copied().chain(parts[1..].iter().copied().flat_map(codec::frame_of)));
    let Some(found) = restored(&bytes) else { return false };
    let rows = found.clone().into_iter().map(|(key, value)| Result::<Row>::Ok((key, value.unwrap_or_default())));
    let pieces: Vec<Bytes> = RUNTIME.block_on(async { dump::encode(rows).try_collect().await }).expect("rows");
    let mut again = pieces.concat();
    assert_eq!(restored(&again), Some(found));
    let bit = crc_fast::crc32_iscsi(&bytes) as usize % (8 * again.len());
    assert_eq!(restored(&again[..bit / 8]), None, "cut short");
    again[bit / 8] ^= 1 << (bit % 8);
    assert_eq!(restored(&again), None, "with bit {bit} flipped");
    true
}

fn backups() -> Vec<Vec<Vec<u8>>> {
    vec![vec![b"larder-dump\n\x01".into(), codec::encode(&batch()), codec::encode(&Batch::default())]]
}

#[test]
fn the_seeds_are_accepted() {
    for (name, check, seeds) in [LOG, BACKUP] {
        assert!(seeds().iter().all(|seed| check(&Vec::from_iter(seed.iter().map(Vec::as_slice)))), "{name}");
    }
}
