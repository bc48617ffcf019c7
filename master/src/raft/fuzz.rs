//! For the fuzzer: the log's folder, with any records, bounds and tail.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    mem::replace,
    path::{Path, PathBuf},
};

use openraft::{EntryPayload, Membership};

use super::{
    Entry, LogId, Term, Vote,
    bounds::{Bounds, Place},
    journal::Journal,
    segment::{self, FORMAT, Record},
};
use crate::storage::{Batch, Changes, codec};

pub fn batch() -> Batch {
    Batch::of(&Changes::from([("gone".into(), None), ("key".into(), Some("value".into()))]))
}

fn files(dir: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(dir).expect("our folder").map(|item| item.expect("our folder").path());
    paths.map(|path| (path.clone(), fs::read(path).expect("our file"))).collect()
}

fn state(journal: &Journal) -> (Vec<Vec<u8>>, Option<LogId>) {
    let entries = journal.slots.values().map(|slot| codec::encode(&journal.read(slot).expect("it was replayed")));
    (entries.collect(), journal.purged)
}

/// Raw bytes for the log's end, the body of `bounds`, and then those of records. An empty one begins a segment.
pub fn log(parts: &[&[u8]]) -> bool {
    let [tail, bounds, records @ ..] = parts else { return false };
    let framed =
        |bodies: &[&[u8]]| [FORMAT].into_iter().chain(bodies.iter().copied().flat_map(codec::frame_of)).collect();
    let mut segments: Vec<Vec<u8>> = records.split(|body| body.is_empty()).take(4).map(framed).collect();
    check_flipped_bit(&segments[0], crc_fast::crc32_iscsi(tail) as usize);
    segments.last_mut().into_iter().for_each(|last| last.extend(*tail));
    let dir = tempfile::tempdir().expect("room");
    let dir = dir.path();
    for (number, bytes) in segments.iter().enumerate() {
        fs::write(dir.join(format!("{number:012}")), bytes).expect("room");
    }
    fs::write(dir.join("bounds"), codec::frame_of(bounds)).expect("room");

    let before = files(dir);
    let Ok(mut journal) = Journal::open(dir, 0) else {
        assert!(files(dir) == before, "a log that is refused was changed");
        return false;
    };
    let (found, vote) = (state(&journal), Vote::new(77, 0));
    journal.write(&Record::Vote(vote)).expect("room");
    journal.bounds().write(&Bounds::open(dir).expect("room")).expect("room");
    let journal = Journal::open(dir, 0).expect("it opened before");
    assert_eq!(journal.vote, Some(vote));
    assert!(!is_in_order(records) || state(&journal) == found, "it opens with other entries");
    true
}

/// Raft appends each entry after those with lower indices, and the bounds rely on that.
fn is_in_order(records: &[&[u8]]) -> bool {
    let mut next = 0;
    records.iter().filter_map(|body| codec::decode(body).ok()).all(|record| match record {
        Record::Entry(Entry { log_id, .. }) => replace(&mut next, u128::from(log_id.index) + 1) <= log_id.index.into(),
        Record::TruncateFrom(index) => {
            next = next.min(index.into());
            true
        }
        _ => true,
    })
}

/// In a sound segment, it is put right or ends the sound part. It never gives other records.
fn check_flipped_bit(segment: &[u8], choice: usize) {
    let mut bytes = segment.to_vec();
    if segment::decode(&mut bytes, 0).is_some_and(|whole| whole.end == segment.len() && !whole.records.is_empty()) {
        let bit = choice % (8 * bytes.len());
        bytes[bit / 8] ^= 1 << (bit % 8);
        let end = segment::decode(&mut bytes, 0).expect("a flipped bit is no newer format").end;
        assert!(bytes[..end] == segment[..end], "with bit {bit} flipped");
    }
}

pub fn logs() -> Vec<Vec<Vec<u8>>> {
    let id = |index| LogId::new(Term { term: 1, node_id: 0 }, index);
    let entry = |index, payload| codec::encode(&Record::Entry(Entry { log_id: id(index), payload }));
    let start = codec::encode(&Record::Start { owner: 0, vote: None, purged: None });
    let members = Membership::new_with_defaults(vec![BTreeSet::from([0])], [1]);
    let records = [
        start.clone(),
        codec::encode(&Record::Vote(Vote::new(1, 0))),
        entry(0, EntryPayload::Membership(members)),
        entry(1, EntryPayload::Blank),
        Vec::new(),
        start,
        entry(2, EntryPayload::Normal(batch())),
        entry(3, EntryPayload::Normal(batch())),
        codec::encode(&Record::TruncateFrom(3)),
        codec::encode(&Record::Purge(id(1))),
    ];
    let place = Place { segment: 1, offset: 1 };
    let bounds =
        codec::encode(&(1u8, Bounds { needed: place, synced: place, owner: 0, vote: None, purged: Some(id(1)) }));
    [bounds, Vec::new()].map(|bounds| [&[b"torn".to_vec(), bounds][..], &records].concat()).into()
}
