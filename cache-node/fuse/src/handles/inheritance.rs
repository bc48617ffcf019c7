//! The descriptors and locks that the last process left in a mount's journal.

use std::{collections::HashSet, fs::File, sync::Arc};

use larder_protocol::pb::Lock;
use larder_vfs::locks::{Descriptor, Locks};

use super::journal::{HandleJournal, HandleRecord, Record, Slot};
use crate::Result;

pub struct Inheritance {
    pub(crate) journal: Arc<HandleJournal>,
    pub(crate) handles: Vec<(Slot, HandleRecord)>,
    /// Another process has served this mount.
    pub resumed: bool,
}

impl Inheritance {
    /// Needs no master, so that the locks can be claimed when the session opens. Without `locks` it is too late for
    /// that, and their descriptors are fenced. Blocks.
    pub fn read(state: File, locks: Option<&Locks>) -> Result<Self> {
        let (journal, records) = HandleJournal::open(state)?;
        let (journal, resumed, records) = (Arc::new(journal), records.is_some(), records.unwrap_or_default());
        let handle = |(slot, record): &(Slot, Record)| match record {
            Record::Handle(handle) => Some((*slot, handle.clone())),
            _ => None,
        };
        let mut handles: Vec<_> = records.iter().filter_map(handle).collect();
        let open: HashSet<_> = handles.iter().map(|(slot, record)| record.id(*slot)).collect();
        let mut fenced = HashSet::new();
        for (slot, record) in records {
            let Record::Lock { ino, handle, owner, pid, start, end, exclusive } = record else { continue };
            if let Some(locks) = locks.filter(|_| open.contains(&handle)) {
                let lock = Lock { owner, pid, start, end, exclusive, ..Lock::default() };
                locks.restore(ino, lock, Descriptor { journal: journal.clone(), handle }, slot.0);
            } else {
                fenced.insert(handle);
                journal.remove(slot)?;
            }
        }
        for (slot, record) in handles.iter_mut().filter(|(slot, record)| fenced.contains(&record.id(*slot))) {
            record.fenced = true;
            journal.put(*slot, &Record::Handle(record.clone()))?;
        }
        Ok(Self { journal, handles, resumed })
    }
}
