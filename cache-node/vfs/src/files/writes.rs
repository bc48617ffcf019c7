//! Whether the writers on this node have finished a file. No I/O.

use std::{collections::BTreeMap, ops::Range};

use larder_protocol::pb::{self, WriteState};

#[derive(Default)]
pub struct Writes {
    /// The descriptors that have changed the file since they last finished it.
    open: BTreeMap<u64, Descriptor>,
    /// How one ended that did not finish. It holds until another begins to write.
    ended: WriteState,
    /// What the master has last heard.
    reported: WriteState,
    /// As in `pb::Writer`, until the master has heard of them.
    synced: bool,
    emptied: bool,
    by_reader: bool,
}

#[derive(Default)]
struct Descriptor {
    /// What failed writes have left out. If this is empty, any write makes up for them.
    missing: Option<Range<u64>>,
    /// Its last call was a `close` that did not look like the last. If it was, its release is about to say so.
    closing: bool,
}

impl Writes {
    pub fn state(&self) -> WriteState {
        match self.ended {
            _ if self.open.values().any(|descriptor| descriptor.missing.is_some()) => WriteState::Failed,
            WriteState::Finished if !self.open.is_empty() => WriteState::Open,
            ended => ended,
        }
    }

    pub fn has(&self, by: u64) -> bool {
        self.open.contains_key(&by)
    }

    /// `by` may change the file, and may not.
    pub fn expect(&mut self, by: u64) {
        self.open.entry(by).or_default();
    }

    pub fn begin(&mut self, by: u64) {
        if !self.has(by) {
            self.ended = WriteState::Finished;
        }
        (self.open.entry(by).or_default().closing, self.synced) = (false, false);
    }

    /// As `begin`, for a descriptor that the master may know to be open.
    pub fn resume(&mut self, by: u64) {
        self.begin(by);
        self.reported = WriteState::Open;
    }

    pub fn truncated(&mut self, by: u64, size: u64) {
        self.begin(by);
        self.emptied |= size == 0;
        if let Some(missing) = self.open.entry(by).or_default().missing.as_mut().filter(|it| size <= it.start) {
            *missing = size..size;
        }
    }

    pub fn missing(&self, by: u64) -> Option<Range<u64>> {
        self.open.get(&by)?.missing.clone()
    }

    pub fn failed(&mut self, by: u64, bytes: Range<u64>) {
        let missing = &mut self.open.entry(by).or_default().missing;
        let earlier = missing.take().filter(|earlier| !earlier.is_empty()).unwrap_or(bytes.clone());
        *missing = Some(earlier.start.min(bytes.start)..earlier.end.max(bytes.end));
    }

    /// An append has no offset, and goes on where the one that failed would have.
    pub fn succeeded(&mut self, by: u64, offset: Option<u64>, length: u64) {
        let Some(Descriptor { missing: slot, .. }) = self.open.get_mut(&by) else { return };
        let Some(missing) = slot else { return };
        let offset = offset.unwrap_or(missing.start);
        if offset <= missing.start {
            missing.start = missing.start.max(offset.saturating_add(length));
        }
        slot.take_if(|missing| missing.is_empty());
    }

    /// `Open` is for a `close` that is not the last.
    pub fn close(&mut self, by: u64, how: WriteState) {
        if how == WriteState::Open {
            self.open.entry(by).and_modify(|descriptor| descriptor.closing = true);
        } else if let Some(descriptor) = self.open.remove(&by) {
            self.ended = self.ended.max(if descriptor.missing.is_some() { WriteState::Failed } else { how });
        }
    }

    pub fn is_closing(&self) -> bool {
        self.open.values().any(|descriptor| descriptor.closing)
    }

    /// Finishes the file as it is, unless a write has failed. A reader can't do that for writers that are at work.
    pub fn sync(&mut self, by_writer: bool) {
        if by_writer || self.open.is_empty() {
            self.open.retain(|_, descriptor| descriptor.missing.is_some());
            self.ended = if self.ended == WriteState::Failed { self.ended } else { WriteState::Finished };
            self.by_reader = !by_writer && (self.by_reader || !self.synced);
            self.synced = true;
        }
    }

    /// For writes that the last process left. Their descriptors may come back, or may have ended with the mount.
    pub(crate) fn inherit(&mut self) {
        self.ended = WriteState::Open;
    }

    /// Their descriptors have not come back. Says whether there were such writes.
    pub(crate) fn abandon_inherited(&mut self) -> bool {
        let inherited = self.ended == WriteState::Open;
        self.ended = if inherited { WriteState::Abandoned } else { self.ended };
        inherited
    }

    pub(crate) fn report(&self, node: &str) -> pb::Writer {
        let Self { synced, emptied, by_reader, .. } = *self;
        pb::Writer { node: node.into(), state: self.state().into(), synced, emptied, by_reader }
    }

    /// Whether the master would do something else if it knew, even with the content that it has.
    pub(crate) fn is_unreported(&self) -> bool {
        self.synced || self.emptied || ![self.reported, WriteState::Open].contains(&self.state())
    }

    pub(crate) fn note_reported(&mut self, state: WriteState) {
        (self.reported, self.synced, self.emptied) = (state, false, false);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_a_failure(then: impl FnOnce(&mut Writes)) -> WriteState {
        let mut writes = Writes::default();
        writes.begin(1);
        writes.failed(1, 100..200);
        then(&mut writes);
        writes.sync(true);
        writes.close(1, WriteState::Finished);
        writes.state()
    }

    #[test]
    fn only_writing_all_that_failed_makes_up_for_it() {
        let writing = |pieces: &[(u64, u64)]| {
            after_a_failure(|writes| pieces.iter().for_each(|(at, length)| writes.succeeded(1, Some(*at), *length)))
        };
        assert_eq!([writing(&[]), writing(&[(100, 8)]), writing(&[(200, 500)])], [WriteState::Failed; 3]);
        assert_eq!([writing(&[(100, 100)]), writing(&[(0, 150), (150, 60)])], [WriteState::Finished; 2]);
        assert_eq!(after_a_failure(|writes| writes.succeeded(1, None, 100)), WriteState::Finished);
    }

    #[test]
    fn starting_over_makes_up_for_a_failure_and_giving_up_does_not() {
        assert_eq!(after_a_failure(|writes| writes.truncated(1, 0)), WriteState::Failed);
        let start_over = |writes: &mut Writes| {
            writes.truncated(1, 0);
            writes.succeeded(1, Some(0), 1);
        };
        assert_eq!(after_a_failure(start_over), WriteState::Finished);
    }

    #[test]
    fn a_writer_that_was_there_already_does_not_finish_what_another_abandoned() {
        let mut writes = Writes::default();
        [1, 2, 1].into_iter().for_each(|by| writes.begin(by));
        writes.close(2, WriteState::Abandoned);
        writes.begin(1);
        writes.close(1, WriteState::Finished);
        assert_eq!(writes.state(), WriteState::Abandoned);
        writes.begin(3);
        writes.sync(false);
        assert_eq!(writes.state(), WriteState::Open);
        writes.close(3, WriteState::Finished);
        assert_eq!(writes.state(), WriteState::Finished);
    }
}
