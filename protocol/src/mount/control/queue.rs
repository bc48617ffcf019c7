//! The answers of `larder queue` and `larder discard`.

use serde::{Deserialize, Serialize};

use super::{non_empty, seconds};
use crate::pb;

answers! {
    /// A change that the source lacks, or a conflict. Paths are from the volume's root.
    pub struct Waiting {
        pub path: String,
        /// `write`, `mkdir`, `rename`, `delete` or `conflict`.
        pub change: String,
        pub reason: String,
        /// In seconds since 1970.
        pub since: u64,
        /// Those that the source lacks.
        pub bytes: u64,
        /// Where the source has it, if that is elsewhere.
        pub from: Option<String>,
        /// Of a conflict: where the bytes are that were written to `path`.
        pub copy: Option<String>,
    }

    /// Part of a listing. It may be empty before the end.
    pub struct Queue {
        pub entries: Vec<Waiting>,
        /// Tells what waited by then from later changes.
        pub mark: u64,
        /// Absent at the end.
        pub more: Option<u64>,
    }

    pub struct Discarded {
        pub done: bool,
        /// The path of a change that is on its way to the source, and that it waits for.
        pub waiting_for: Option<String>,
        /// How many changes reached the source meanwhile, and so were not taken back.
        pub arrived: u64,
    }
}

impl Waiting {
    pub fn is_conflict(&self) -> bool {
        self.copy.is_some()
    }
}

impl From<pb::QueueEntry> for Waiting {
    fn from(pb::QueueEntry { path, change, reason, since, bytes, from, copy }: pb::QueueEntry) -> Self {
        Self { path, change, reason, since: seconds(since), bytes, from: non_empty(from), copy: non_empty(copy) }
    }
}

impl From<pb::DiscardReply> for Discarded {
    fn from(pb::DiscardReply { done, waiting_for, arrived, .. }: pb::DiscardReply) -> Self {
        Self { done, waiting_for: non_empty(waiting_for), arrived }
    }
}
