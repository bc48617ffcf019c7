//! Turning written files back into cache: ending their edits, and forgetting the versions that nobody needs.

use std::{sync::Arc, time::Duration};

use larder_protocol::pb::ContentId;

use crate::Store;
use crate::format::{History, Op, Status, Version};
use crate::index::{Entry, Writing};

/// How long a superseded version stays readable, for readers that opened it just as it was replaced.
pub const GRACE: Duration = Duration::from_secs(5);
/// With more versions than this, a file's oldest get no grace.
const MAX_VERSIONS: usize = 16;

/// What an entry is once some of its versions are forgotten.
#[derive(Debug, PartialEq)]
enum Remainder {
    Nothing,
    /// One version, which the source or another node has, and which is the live file.
    Plain,
    History,
}

/// The versions that nobody needs, and whose `grace` is over.
fn expired(history: &History, grace: Duration, is_pinned: impl Fn(ContentId) -> bool) -> Vec<ContentId> {
    let (edit, count) = (history.edit.as_ref(), history.versions.len());
    let is_expired = |&(at, version): &(usize, &Version)| {
        let current = at + 1 == count && !history.moved;
        let needed = version.status == Status::Dirty
            || (current && version.status != Status::Gone)
            || is_pinned(version.id)
            || edit.is_some_and(|edit| current || edit.base.id == version.id || edit.sealed == Some(version.id));
        // A reader that comes late finds a clean version in the source, or nowhere.
        !needed && (version.status != Status::Gone || version.since.elapsed() >= grace || at + MAX_VERSIONS < count)
    };
    history.versions.iter().enumerate().filter(is_expired).map(|(_, version)| version.id).collect()
}

fn remainder(history: &History, expired: &[ContentId]) -> Remainder {
    let mut left = history.versions.iter().filter(|version| !expired.contains(&version.id));
    let live = |id| !history.moved && history.versions.last().is_some_and(|newest| newest.id == id);
    match (left.next(), left.next()) {
        _ if history.edit.is_some() => Remainder::History,
        (None, _) => Remainder::Nothing,
        (Some(Version { id, status: Status::Clean | Status::Foreign, .. }), None) if live(*id) => Remainder::Plain,
        _ => Remainder::History,
    }
}

impl Store {
    /// Forgets the versions that nobody needs, then removes the entry or makes it plain if that is all that is left.
    pub(crate) fn prune(&self, entry: &Arc<Entry>, state: &mut Writing, grace: Duration) -> bool {
        let Some(history) = &state.history else { return false };
        let index = self.index.lock();
        let expired = expired(history, grace, |id| index.is_pinned(id));
        drop(index);
        let forget = expired.iter().map(|id| Op::Forget(*id));
        match remainder(history, &expired) {
            Remainder::History if expired.is_empty() => return false,
            Remainder::History => self.commit_anyway(entry, state, forget.collect()),
            Remainder::Nothing => self.remove(entry, state),
            Remainder::Plain => {
                self.commit_anyway(entry, state, forget.chain([Op::Collapse]).collect());
                let mut index = self.index.lock();
                index.pending(entry.disk).unrecorded.insert(entry.slot, entry.clone());
                let to_evict = index.to_evict().contains(&state.id);
                drop(index);
                if to_evict {
                    self.remove_if_unused(entry, state);
                }
            }
        }
        true
    }

    pub fn forget_expired(&self, disk: usize, grace: Duration) -> bool {
        let expiring: Vec<_> = self.index.lock().disks()[disk].expiring.values().cloned().collect();
        let pruned = expiring.iter().filter(|entry| {
            let state = entry.state.try_write_for(Duration::from_millis(10));
            state.is_some_and(|mut state| self.prune(entry, &mut state, grace))
        });
        pruned.count() > 0
    }

    pub(crate) fn end_edit(&self, entry: &Arc<Entry>, state: &mut Writing) {
        let sealed = state.edit().and_then(|edit| edit.sealed.filter(|_| !edit.replica));
        let gone = sealed.filter(|id| state.view(*id).is_some_and(|view| view.status == Status::Dirty));
        let ops = gone.map(|id| Op::SetStatus(id, Status::Gone)).into_iter().chain([Op::End]).collect();
        self.commit_anyway(entry, state, ops);
        self.prune(entry, state, GRACE);
    }

    /// Ends the edit, unless that would lose writes.
    pub(crate) fn release(&self, entry: &Arc<Entry>, state: &mut Writing) {
        if state.history.as_ref().is_some_and(|history| history.is_unpublished()) {
            state.change(|state| state.set_attached(false));
        } else {
            self.end_edit(entry, state);
        }
    }

    /// Its editor was dropped while the file was in use, and could not release it.
    pub(crate) fn is_dropped(&self, entry: &Entry) -> bool {
        self.index.lock().pending(entry.disk).dropped.contains_key(&entry.slot)
    }

    /// For the collector, and for whoever would otherwise find such an edit still open.
    pub(crate) fn release_if_dropped(&self, entry: &Arc<Entry>) {
        if self.is_dropped(entry) {
            let mut state = entry.state.write();
            if self.index.lock().pending(entry.disk).dropped.remove(&entry.slot).is_some() {
                self.release(entry, &mut state);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::{Base, Edit};

    fn id(low: usize) -> ContentId {
        ContentId { high: 1, low: low as u64 }
    }

    /// Version `n` has the id `n`.
    fn history(statuses: &[Status]) -> History {
        let version = |(at, &status)| {
            let (undo, since) = (<_>::default(), std::time::Instant::now());
            Version { id: id(at), size: 0, inherited: 0, status, floor: 0, undo, since }
        };
        History { versions: statuses.iter().enumerate().map(version).collect(), ..History::default() }
    }

    #[test]
    fn only_what_nobody_needs_is_forgotten() {
        use Status::{Clean, Dirty, Foreign, Gone};
        let (long, none) = (Duration::from_secs(3600), Duration::ZERO);
        let edit = Some(Edit { base: Base { id: id(0), ..Base::default() }, ..Edit::default() });
        let cases: [(History, _, Option<usize>, &[usize], _); 11] = [
            (history(&[Clean, Dirty]), long, None, &[0], Remainder::History),
            (history(&[Clean, Clean]), long, None, &[0], Remainder::Plain),
            (history(&[Clean, Clean]), long, Some(0), &[], Remainder::History),
            (history(&[Gone, Foreign]), long, None, &[], Remainder::History),
            (history(&[Gone, Foreign]), none, None, &[0], Remainder::Plain),
            (history(&[Gone]), none, None, &[0], Remainder::Nothing),
            (history(&[Clean, Gone]), none, Some(0), &[1], Remainder::History),
            (history(&[Gone; MAX_VERSIONS + 1]), long, None, &[0], Remainder::History),
            (History { moved: true, ..history(&[Clean]) }, long, None, &[0], Remainder::Nothing),
            (History { edit: edit.clone(), ..history(&[Gone, Gone, Gone]) }, none, None, &[1], Remainder::History),
            (History { edit, ..history(&[]) }, none, None, &[], Remainder::History),
        ];
        for (history, grace, pinned, forgotten, rest) in cases {
            let expired = expired(&history, grace, |it| pinned.map(id) == Some(it));
            assert_eq!(expired, Vec::from_iter(forgotten.iter().copied().map(id)), "{history:?}");
            assert_eq!(remainder(&history, &expired), rest, "{history:?}");
        }
    }
}
