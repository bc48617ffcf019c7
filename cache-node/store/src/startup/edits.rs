//! Edits that a crash or a power cut left open.

use std::{fs, io::ErrorKind, sync::Arc};

use crate::Store;
use crate::disk::Disk;
use crate::format::{Block, Edit, Effects, History, Op, span};
use crate::index::{Entry, Writing};

#[derive(Debug, PartialEq)]
enum Recovery {
    /// It has no writes that anyone waits for.
    End,
    /// Only the process died, so the file has every write.
    Resume,
    /// As on a local disk, the file is what reached the disk: all that was synced, and maybe some later writes.
    ResumeUntracked,
    /// All of it was sealed, so checksums can tell whether it reached the disk.
    ResumeIfIntact,
    /// Publishing a torn file would spoil the good version that the source or a replica has.
    SetAside,
}

fn recovery(history: &History, edit: &Edit, suspect: bool, deleted: bool) -> Recovery {
    match suspect {
        _ if edit.replica || deleted => Recovery::End,
        true if history.durable || (edit.base.size == 0 && history.moved) => Recovery::ResumeUntracked,
        _ if !history.is_unpublished() => Recovery::End,
        false => Recovery::Resume,
        true if !history.moved && !edit.untracked => Recovery::ResumeIfIntact,
        true => Recovery::SetAside,
    }
}

/// Writes are not recorded one by one: the file itself says how long it is, and what its touched blocks hold.
pub fn catch_up(disk: &Disk, slot: u64, state: &mut Writing) -> Option<Op> {
    state.history.as_ref().filter(|history| history.moved || history.is_untracked())?;
    let size = fs::metadata(disk.path(slot)).map_or(state.layout.size, |metadata| metadata.len());
    state.change(|state| {
        state.apply(Op::Resize(size), &mut Effects::default());
        for &index in &state.history.as_ref()?.touched {
            state.layout.set(index, Some(Block::unsummed(span(index, size))));
        }
        Some(Op::Resize(size))
    })
}

/// Writes that look unfinished are soon dropped, but what a damaged manifest has lost may be their seal.
pub fn keep_unsealed(disk: &Disk, entry: &Entry) {
    if let Some(history) = entry.state.read().history.as_ref().filter(|history| history.moved) {
        let kept = disk.lost_path(entry.slot).and_then(|to| fs::hard_link(disk.path(entry.slot), &to).map(|()| to));
        tracing::warn!(path = history.label.path, ?kept, "the damaged manifest may have lost a version of a file");
    }
}

impl Store {
    pub(super) fn recover_edit(&self, entry: &Arc<Entry>) {
        let disk = &self.disks[entry.disk];
        let record_size = |state: &mut Writing| {
            if let Some(resize) = catch_up(disk, entry.slot, state) {
                self.commit_anyway(entry, state, vec![resize]);
            }
        };
        let mut state = entry.state.write();
        record_size(&mut state);
        let Some((history, edit)) = state.history.as_ref().zip(state.edit()) else { return };
        let deleted = fs::metadata(disk.path(entry.slot)).is_err_and(|error| error.kind() == ErrorKind::NotFound);
        let ops = match recovery(history, edit, state.suspect, deleted) {
            Recovery::End => vec![Op::End],
            Recovery::Resume => return,
            Recovery::ResumeUntracked => vec![Op::Untracked(true), Op::Suspect(false)],
            Recovery::ResumeIfIntact if self.is_intact(entry, &state) => vec![Op::Suspect(false)],
            Recovery::ResumeIfIntact | Recovery::SetAside => {
                self.keep_torn(entry, history);
                vec![Op::End]
            }
        };
        self.commit_anyway(entry, &mut state, ops);
        record_size(&mut state);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Base;
    use larder_protocol::pb::ContentId;

    #[test]
    fn an_edit_goes_on_only_if_its_file_can_be_trusted() {
        for (facts, wanted) in [
            ("", Recovery::End),
            ("suspect", Recovery::End),
            ("moved", Recovery::Resume),
            ("sealed durable", Recovery::Resume),
            ("moved deleted", Recovery::End),
            ("moved replica durable suspect", Recovery::End),
            ("durable suspect", Recovery::ResumeUntracked),
            ("moved new suspect", Recovery::ResumeUntracked),
            ("sealed new suspect", Recovery::ResumeIfIntact),
            ("sealed untracked suspect", Recovery::SetAside),
            ("moved suspect", Recovery::SetAside),
        ] {
            let is = |fact: &str| facts.contains(fact);
            let base = Base { size: u64::from(!is("new")), ..Base::default() };
            let sealed = is("sealed").then(ContentId::random);
            let edit = Edit { base, sealed, untracked: is("untracked"), replica: is("replica"), attached: false };
            let history =
                History { edit: Some(edit.clone()), moved: is("moved"), durable: is("durable"), ..History::default() };
            assert_eq!(recovery(&history, &edit, is("suspect"), is("deleted")), wanted, "{facts}");
        }
    }
}
