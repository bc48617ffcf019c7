//! The order in which changes reach the source: data, then markers, then deletes.
//!
//! Each finished change has a [`Turn`]: a class, and two stamps. Others wait for it from `first`, its oldest change
//! that the source lacks. It waits for those before `last`, its newest, because that is the version that it will send.
//! The waits that are promised lead only to lower classes, so they can't form a cycle. Any other wait, and any wait for a
//! key, is given up where it would.

use larder_protocol::Ino;
use prost::Message;

pub const SMALL: u64 = 1 << 20;
/// How long a removal may be part of a larger one, such as `rm -r`, that is still going on.
pub const REMOVAL_WINDOW: u64 = 2_000_000_000;
/// Files that say that their directory is complete: Hadoop's, and that of PyTorch's distributed checkpoints.
pub const COMPLETIONS: [&str; 2] = ["_SUCCESS", ".metadata"];
/// How many directories above a file are taken to be able to have one for it.
pub const COMPLETION_REACH: usize = 3;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Enumeration)]
pub enum Class {
    /// Also a renamed directory, until its children are queued.
    Large = 0,
    /// Renamed over another file, or with the name of a commit.
    LargeReplacement = 1,
    Small = 2,
    /// It takes the place of an object.
    SmallReplacement = 3,
    /// By its name it points to other files, or says that they are complete.
    Commit = 4,
    /// Also the marker of an empty directory.
    Empty = 5,
}

/// How one change waits for an earlier one.
#[derive(Clone, Copy, PartialEq)]
pub enum Wait {
    Always,
    /// Unless the other has changed again since, or waits for this one.
    IfPossible,
}

impl Class {
    pub const ALL: [Self; 6] =
        [Self::Large, Self::LargeReplacement, Self::Small, Self::SmallReplacement, Self::Commit, Self::Empty];

    pub fn of(directory: &str, name: &str, size: u64, replaces: bool) -> Self {
        let commits = is_commit(name) || directory == "_delta_log";
        match size {
            0 => Self::Empty,
            1..=SMALL if commits => Self::Commit,
            1..=SMALL if replaces => Self::SmallReplacement,
            1..=SMALL => Self::Small,
            _ if commits || replaces => Self::LargeReplacement,
            _ => Self::Large,
        }
    }

    pub fn waits_for(self, earlier: Self) -> Option<Wait> {
        match (self, earlier) {
            (Self::Commit | Self::Empty, Self::Commit) => Some(Wait::IfPossible),
            _ if self == earlier => None,
            (Self::LargeReplacement, _) => Some(Wait::IfPossible),
            _ if earlier < self => Some(Wait::Always),
            (Self::SmallReplacement | Self::Commit, _) => Some(Wait::IfPossible),
            _ => None,
        }
    }
}

pub fn is_commit(name: &str) -> bool {
    COMPLETIONS.contains(&name) || matches!(name.split('.').next(), Some("latest" | "latest_checkpointed_iteration"))
}

/// A change's place in the order.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Turn {
    #[prost(enumeration = "Class", tag = "1")]
    pub class: i32,
    #[prost(uint64, tag = "2")]
    pub first: u64,
    #[prost(uint64, tag = "3")]
    pub last: u64,
    /// The oldest change that the task at its key does not carry, or 0.
    #[prost(uint64, tag = "4")]
    pub next: u64,
    /// It was made in a through mode, where its caller keeps the order. Only the parts of one rename wait for it.
    #[prost(bool, tag = "5")]
    pub awaited: bool,
    /// A version of it was replaced while it waited.
    #[prost(bool, tag = "6")]
    pub rewritten: bool,
}

/// A file that was removed before it had reached the source.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Cancelled {
    /// From its turn.
    #[prost(uint64, tag = "1")]
    pub first: u64,
    #[prost(uint64, tag = "2")]
    pub removed: u64,
}

/// What a flush covers. In `cache` mode, new data elsewhere stays back and holds nothing up.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Message)]
pub struct Scope {
    /// A directory, or 0.
    #[prost(uint64, tag = "1")]
    pub top: Ino,
    /// Tells one flush from another.
    #[prost(uint64, tag = "2")]
    pub mark: u64,
}
