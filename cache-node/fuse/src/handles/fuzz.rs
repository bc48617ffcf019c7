//! For the fuzzer: the handle journal that a successor inherits.

use std::os::unix::fs::FileExt;

use larder_protocol::{handover::new_journal, pb::ContentId};
use larder_vfs::{files::Access, locks::Locks};

use super::{
    Inheritance,
    journal::{HandleJournal, HandleRecord, Record, Slot},
};

const SLOT: usize = 128;

/// Each part is a slot.
pub fn journal(parts: &[&[u8]]) -> bool {
    let file = new_journal().expect("a file");
    let copy = || file.try_clone().expect("a descriptor");
    for (slot, part) in parts.iter().enumerate() {
        file.write_all_at(&[part, &[0; SLOT][..]].concat()[..SLOT], (slot * SLOT) as u64).expect("room");
    }
    let Ok((journal, Some(mut records))) = HandleJournal::open(copy()) else { return false };

    // Whatever was read can be written again, and a new record takes the place of none.
    for (slot, record) in records.clone() {
        journal.put(slot, &record).expect("it fitted before");
        records.push((journal.add(&record).expect("it fitted before"), record));
    }
    records.sort_by_key(|(slot, _)| slot.0);
    let read = || HandleJournal::open(copy()).expect("it opened before").1.unwrap_or_default();
    assert_eq!(read(), records);

    // A successor that comes too late for the locks leaves none, and every handle.
    for locks in [Some(&Locks::new("node".into())), None] {
        assert!(Inheritance::read(copy(), locks).expect("it opened before").resumed);
    }
    let handles =
        |records: &[(_, Record)]| records.iter().filter(|(_, kind)| matches!(kind, Record::Handle(_))).count();
    assert_eq!(handles(&read()), handles(&records));
    assert!(!read().iter().any(|(_, record)| matches!(record, Record::Lock { .. })));
    true
}

pub fn journals() -> Vec<Vec<Vec<u8>>> {
    let handle = HandleRecord {
        request: 3,
        node: 4,
        access: Access::Read,
        version: (ContentId { high: 5, low: 6 }, 7),
        follows: true,
        backing: Some(8),
        append: Some((9, 10)),
        fenced: false,
        writing: <_>::default(),
    };
    let id = handle.id(Slot(1));
    let lock = |handle| Record::Lock { ino: 4, handle, owner: 3, pid: 4, start: 5, end: 6, exclusive: true };
    let records = [Record::Header { version: 1, client: 2 }, Record::Handle(handle), Record::Free, lock(id), lock(0)];
    vec![records.iter().map(|record| postcard::to_stdvec(record).expect("plain data")).collect()]
}
