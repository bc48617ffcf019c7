//! A mount's open descriptors, and their journal.

pub(crate) mod drop_behind;
#[cfg(any(test, clippy, fuzzing))]
pub mod fuzz;
mod inheritance;
pub(crate) mod io_mode;
pub(crate) mod journal;
mod jumps;
mod table;

use std::sync::{
    Arc,
    atomic::{AtomicBool, AtomicU32},
};

use larder_data::Placement;
use larder_vfs::{
    Error as VfsError,
    files::{Access, File},
    locks::Descriptor,
    volume::Reads,
};
use parking_lot::{Mutex, MutexGuard};

use self::{
    drop_behind::DropBehind,
    journal::{HandleJournal, HandleRecord, Record, Slot, Writing},
    jumps::Jumps,
    table::Table,
};
pub use self::{inheritance::Inheritance, io_mode::Io};
use crate::{Error, Result, kernel::NodeId};

pub(crate) struct Handle {
    pub id: u64,
    pub node: NodeId,
    pub access: Access,
    pub file: Arc<File>,
    pub reads: Reads,
    slot: Slot,
    record: Mutex<HandleRecord>,
    /// It has written, so its `close` must publish.
    pub wrote: AtomicBool,
    /// The thread that last wrote data through it, which is 0 if it is not known.
    pub writer: Mutex<Option<u32>>,
    /// That thread's process, if the descriptor `rewrites`. Any of its threads may be the one that closes at a kill.
    pub writer_process: AtomicU32,
    /// Nothing was written since a `close` that may have been its last.
    pub may_be_closed: AtomicBool,
    /// A running program has it open.
    pub executes: AtomicBool,
    pub drop_behind: Arc<tokio::sync::Mutex<DropBehind>>,
    pub(crate) jumps: Mutex<Jumps>,
}

impl Handle {
    pub fn new(file: Arc<File>, slot: Slot, record: HandleRecord, placement: Placement) -> Arc<Self> {
        let (wrote, writer, writer_process, may_be_closed, executes, drop_behind, jumps) = Default::default();
        let (id, node, access, reads) = (record.id(slot), record.node, record.access, Reads::new(placement));
        let record = record.into();
        Self {
            id,
            node,
            access,
            file,
            reads,
            slot,
            record,
            wrote,
            writer,
            writer_process,
            may_be_closed,
            executes,
            drop_behind,
            jumps,
        }
        .into()
    }

    pub fn record(&self) -> HandleRecord {
        self.record.lock().clone()
    }

    pub fn writing(&self) -> Writing {
        self.record.lock().writing
    }

    pub fn check_fence(&self) -> Result<(), VfsError> {
        if self.record.lock().fenced { Err(VfsError::Fenced) } else { Ok(()) }
    }
}

pub(crate) struct Handles {
    table: Mutex<Table>,
    pub journal: Arc<HandleJournal>,
}

impl Handles {
    pub fn new(journal: Arc<HandleJournal>) -> Self {
        Self { table: Mutex::default(), journal }
    }

    pub fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock()
    }

    pub fn get(&self, id: u64) -> Result<Arc<Handle>> {
        self.table().open.get(&id).cloned().ok_or(Error::BadHandle)
    }

    pub fn matching(&self, wanted: impl Fn(&Handle) -> bool) -> Vec<Arc<Handle>> {
        self.table().open.values().filter(|handle| wanted(handle)).cloned().collect()
    }

    /// The version that is open through `node`, if any.
    pub fn file_of(&self, node: NodeId) -> Option<Arc<File>> {
        self.table().nodes.get(&node).map(|open| open.file.clone())
    }

    pub fn descriptor(&self, handle: u64) -> Descriptor {
        Descriptor { journal: self.journal.clone(), handle }
    }

    /// Also gives its node's backing, if that was the node's last open.
    pub fn remove(&self, id: u64) -> Option<(Arc<Handle>, Option<table::NodeBacking>)> {
        let (handle, node) = self.table().remove(id)?;
        handle.record.lock().node = 0;
        if let Err(error) = self.journal.remove(handle.slot) {
            tracing::warn!(%error, "can't record that a file was closed");
        }
        Some((handle, node.and_then(|node| node.backing)))
    }

    pub fn amend(&self, handle: &Handle, change: impl FnOnce(&mut HandleRecord)) -> std::io::Result<()> {
        let mut record = handle.record.lock();
        change(&mut record);
        // A handle that was released meanwhile must not overwrite its slot's next owner.
        if record.node == 0 { Ok(()) } else { self.journal.put(handle.slot, &Record::Handle(record.clone())) }
    }

    pub fn amend_writing(&self, handle: &Handle, change: impl FnOnce(&mut Writing)) {
        if let Err(error) = self.amend(handle, |record| change(&mut record.writing)) {
            tracing::warn!(%error, "after a restart, a file that is not whole could pass for finished");
        }
    }

    /// Stops a descriptor from writing. False if it is not open.
    pub fn fence(&self, id: u64) -> bool {
        self.get(id).is_ok_and(|handle| self.amend(&handle, |record| record.fenced = true).is_ok())
    }

    /// Brings the journal up to date when a draft of `file` begins, is published or ends.
    pub fn note_version(&self, file: &File) {
        let (version, written) = {
            let view = file.view();
            ((view.content_id(), view.inode.size()), view.draft.is_some() || view.written.is_some())
        };
        let handles = self.table().of(file);
        for handle in handles {
            let (now, recorded) = ((version, written || handle.access != Access::Read), handle.record());
            if (recorded.version, recorded.follows) != now
                && let Err(error) = self.amend(&handle, |record| (record.version, record.follows) = now)
            {
                tracing::warn!(%error, "a descriptor would have the wrong version after a restart");
            }
        }
    }
}
