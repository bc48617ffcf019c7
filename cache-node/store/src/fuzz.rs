//! For the fuzzer: the manifest's records, and a start on whatever sequence of them a damaged disk has left.

use std::{borrow::Cow, fs, io::Cursor, os::unix::fs::FileExt, path::Path, sync::Arc};

use larder_protocol::{
    pb::ContentId,
    policy::{Medium, Tier},
    units::Size,
};

use crate::disk::create;
use crate::format::{BLOCK, Block, Class, Edit, History, Label, Op, Page, Record, Saved, Status, decode, encode};
use crate::startup::recover;
use crate::{Settings, Store};

const MAX_BLOCKS: u64 = 4;
const MAX_PLACES: u32 = 8;
const CONTENT: &[u8] = b"some bytes";

fn id(low: u64) -> ContentId {
    ContentId { high: 0, low }
}

/// The first part is raw bytes to go before the others, which are the payloads of records.
fn encoded(parts: &[&[u8]], is_wanted: impl Fn(&Record) -> bool) -> Option<Vec<Vec<u8>>> {
    let frame = |part: &&[u8]| encode(&postcard::from_bytes(part).ok().filter(&is_wanted)?).ok();
    parts[1..].iter().map(frame).collect()
}

fn decoded(bytes: &[u8]) -> (Vec<Vec<u8>>, u64) {
    let mut found = Vec::new();
    let each = |record: Record| found.push(encode(&record).expect("it was decoded"));
    let end = decode(Cursor::new(bytes), bytes.len() as u64, each).expect("memory can be read");
    (found, end.len)
}

pub fn records(parts: &[&[u8]]) -> bool {
    assert!(decoded(parts[0]).1 <= parts[0].len() as u64);
    let Some(frames) = encoded(parts, |_| true).filter(|frames| !frames.is_empty()) else { return false };
    let mut bytes = frames.concat();
    let whole = (frames, bytes.len() as u64);
    assert_eq!(decoded(&bytes), whole);
    let bit = crc_fast::crc32_iscsi(parts[0]) as usize % (8 * bytes.len());
    bytes[bit / 8] ^= 1 << (bit % 8);
    assert_eq!(decoded(&bytes), whole, "with bit {bit} flipped");
    true
}

/// A record with a right checksum is Larder's, so its numbers are in range. Its place among the others may be any.
fn is_in_range(op: &Op) -> bool {
    let size_fits = |size: &u64| *size <= MAX_BLOCKS * BLOCK;
    let fits = |index: &u64, block: &Block| *index < MAX_BLOCKS && u64::from(block.len) <= BLOCK;
    let history_fits = |history: &History| {
        let saved = || history.versions.iter().flat_map(|version| &version.undo);
        let kept = || {
            saved().filter_map(|(_, saved)| if let Saved::Kept(block, at) = saved { Some((block, at)) } else { None })
        };
        saved().map(|(index, _)| index).chain(&history.touched).all(|index| *index < MAX_BLOCKS)
            && kept().all(|(block, place)| fits(&0, block) && *place < MAX_PLACES)
            && kept().map(|(block, _)| block.charge()).sum::<u64>() == history.undo_charge
            && history.versions.iter().all(|version| size_fits(&version.size) && version.inherited <= version.size)
    };
    match op {
        Op::Create { size, inherited, .. } => size_fits(size) && inherited <= size,
        Op::Used { at, .. } => *at < 1 << 62,
        Op::Set(blocks) => blocks.iter().all(|(index, block)| fits(index, block)),
        Op::Punch(indices) | Op::Touch(indices) => indices.iter().all(|index| *index < MAX_BLOCKS),
        Op::Keep(index, block, place) => fits(index, block) && *place < MAX_PLACES,
        Op::Resize(size) => size_fits(size),
        Op::History(history) => history_fits(history),
        Op::Stored(pages) => {
            pages.iter().all(|page| page.number == 0 && page.present < 1 << MAX_BLOCKS && page.place < MAX_PLACES)
        }
        _ => true,
    }
}

/// The first part's length picks the format, whether the machine was restarted, and the settings.
pub fn start(parts: &[&[u8]]) -> bool {
    let (format, boot) = (1 + parts[0].len() % 2, ["this", "next"][parts[0].len() / 2 % 2]);
    let settings = || Settings {
        boot: Some(boot.into()),
        ..if parts[0].len() & 4 == 0 { Settings::EAGER } else { Settings::DEFAULT }
    };
    let is_wanted = |record: &Record| match record {
        Record::Entry(slot, ops) => {
            *slot < 4 && ops.iter().all(|op| is_in_range(op) && (format > 1 || !matches!(op, Op::Stored(_))))
        }
        _ => true,
    };
    let Some(frames) = encoded(parts, is_wanted) else { return false };
    let work = std::env::temp_dir().join(format!("larder-fuzz-{}", ContentId::random()));
    let (dir, out) = (work.join("cache"), work.join("out"));
    fs::create_dir_all(dir.join("data/0/0")).expect("room");
    fs::write(dir.join("format"), format!("larder-store {format}\n")).expect("room");
    fs::write(dir.join("manifest-0"), frames.concat()).expect("room");
    for name in ["undo", "data/0/0/0000000000000001", "data/0/0/0000000000000002"] {
        create(&dir.join(name)).and_then(|file| file.write_all_at(CONTENT, 0)).expect("room");
    }

    let store = open(&dir, settings());
    let first = unsent(&store);
    store.compact(0).expect("room");
    drop(store);
    let store = open(&dir, settings());
    assert_eq!(unsent(&store), first, "a compaction and a restart change what has yet to reach the source");
    for (id, length) in (0..8).map(id).map(|id| (id, store.residency(id).cached_bytes.min(2 * BLOCK))) {
        assert!(store.read(id, 0..length).ok().is_none_or(|bytes| bytes.len() as u64 == length));
    }
    drop(store);
    // It may refuse a name, as one with a NUL in it.
    assert!(
        recover(&dir, &out, false)
            .unwrap_or_default()
            .iter()
            .all(|copy| copy.to.starts_with(&out) && copy.missing <= copy.size)
    );
    fs::remove_dir_all(work).expect("our own folder");
    true
}

fn open(dir: &Path, settings: Settings) -> Arc<Store> {
    let tier = Tier { medium: Medium::Ssd, path: dir.to_owned(), size: Size(1 << 30) };
    Store::open(&[tier], 0, settings, Box::new(|_, _| {})).expect("no manifest keeps a node from starting").0
}

fn unsent(store: &Store) -> Vec<String> {
    let dirty = store.dirty().into_iter().map(|(label, id, _)| format!("{label:?} {id}"));
    let mut all: Vec<_> = dirty.chain(store.unpublished().iter().map(|edit| format!("{edit:?}"))).collect();
    all.sort();
    all
}

pub fn manifests() -> Vec<Vec<Vec<u8>>> {
    let (size, block) = (CONTENT.len() as u64, Block::of(CONTENT, false));
    let create =
        |low, size| Op::Create { volume: "v".into(), id: id(low), status: Status::Clean, size, inherited: size };
    let label = Label { volume: "v".into(), ino: 2, path: "a/b".into(), ..Label::default() };
    let begin = Op::Begin { label, edit: Edit::default(), uploads: true };
    let cached = [create(1, size), Op::Set(vec![(0, block)]), Op::Used { at: 1, class: Class::Hot, rule: "*".into() }];
    let written = [begin, Op::Keep(0, block, 0), Op::Touch(vec![0]), Op::Resize(size), Op::Seal(id(2)), Op::Durable];
    let sent = [Op::Publish(id(2)), Op::End, Op::SetStatus(id(2), Status::Clean), Op::Forget(id(1)), Op::Collapse];
    let odd =
        [Op::Untracked(true), Op::Adopt(id(1)), Op::Relabel("../c".into()), Op::Punch(vec![0]), Op::Suspect(true)];
    let large = [create(3, 3 * BLOCK), Op::Stored(vec![Page { number: 0, place: 0, present: 5, own: 1 }]), Op::Remove];
    let lives = [
        &[&cached[..], &written, &sent][..],
        &[&cached, &written],
        &[&cached, &written, &odd],
        &[&large[..2]],
        &[&large],
    ];
    let seed = |(life, choice): (&[&[Op]], usize)| {
        let steps = life.concat().into_iter().map(|op| Record::Entry(1, Cow::Owned(vec![op])));
        let records =
            [Record::Start { boot: "this".into(), node: "n".into() }].into_iter().chain(steps).chain([Record::Gap]);
        [vec![0; choice]]
            .into_iter()
            .chain(records.map(|record| postcard::to_stdvec(&record).expect("plain data")))
            .collect()
    };
    lives.into_iter().zip([0, 2, 1, 1, 3]).map(seed).collect()
}

#[test]
fn the_seeds_are_accepted() {
    for check in [records, start] {
        assert!(manifests().iter().all(|seed| check(&Vec::from_iter(seed.iter().map(Vec::as_slice)))));
    }
}
