//! Commands that travel through a mount, so that they work in a pod and reach only that volume.
//!
//! A command is a `getxattr` whose name is [`PREFIX`] and a [`Request`] in JSON; the value is a [`Reply`] in JSON.
//! That works on read-only mounts and opens nothing. No command takes long: callers repeat those that wait.

use std::{collections::BTreeMap, path::Path};

use serde::{Deserialize, Serialize, de::DeserializeOwned};

pub use self::queue::{Discarded, Queue, Waiting};
pub use crate::pb::LoadPhase as Phase;
use crate::{Error, Result, pb};

/// Each field has a default, because the command and the server may be of different versions.
macro_rules! answers {
    ($($item:item)+) => {
        $(#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)] #[serde(default)] $item)+
    };
}

mod queue;

pub const PREFIX: &str = "larder.control.";
/// The attribute that [`confirm`] sets.
pub const CONFIRM: &str = "larder.confirm";
const MAX_REPLY: usize = 64 << 10;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "snake_case")]
pub enum Request {
    /// Answered with [`Status`].
    Status,
    /// Answered with [`Stats`].
    Stats,
    /// Answered with [`Progress`]. `mark` is 0 at first, then the one from the first answer.
    Flush { mark: u64 },
    /// Loads the file or subtree. Answered with [`Job`].
    Load,
    /// Answered with a list of the latest [`Job`]s that lie under the path, oldest first.
    Jobs,
    /// Answered with [`Job`].
    Job { id: String },
    /// Answered with [`Job`].
    Cancel { id: String },
    /// Answered with [`Invalidated`]. `from` is absent at first, then `next` from the last answer.
    Invalidate { tag: Option<String>, from: Option<(u64, u64)> },
    /// Answered with [`Refreshed`]. `from` is absent at first, then `next` from the last answer.
    Refresh { from: Option<(u64, u64, i64)> },
    /// Asks the source whether the directory has this name by now. Answered with nothing.
    Find { name: String },
    /// Sent to the nearest directory that exists, with the rest of the path. Answered with nothing.
    Undelete { path: String },
    /// Answered with the source's URL for the path, or none for a scratch volume.
    SourceUrl,
    /// Answered with [`Undeleted`]. `from` is absent at first, then `next` from the last answer.
    UndeleteBelow { from: Option<(u64, u64)> },
    /// Sent to the nearest file or directory that exists, with the rest of the path. Answered with [`Queue`].
    Queue { path: String, only_conflicts: bool },
    /// Sent to the same place, with `more` from the last answer. Answered with [`Queue`].
    MoreQueue { id: u64 },
    /// Sent as `Queue` is, with the `mark` of its first answer. Answered with an id, and changes nothing yet.
    Discard { path: String, mark: u64 },
    /// Begins or follows a discard, which on a writable volume needs [`confirm`] first. Answered with [`Discarded`].
    Discarding { id: u64 },
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply<T> {
    Ok(T),
    Error { errno: i32, message: String },
}

answers! {
    /// Of a file, or summed over a directory's subtree.
    pub struct Status {
        pub size: u64,
        pub files: u64,
        pub cached_bytes: u64,
        pub dirty_bytes: u64,
        /// Cached bytes by medium.
        pub tiers: BTreeMap<String, u64>,
        /// Uploads, renames and deletes that the source has not seen.
        pub pending_changes: u64,
        pub upload_error: Option<String>,
        /// The subtree was too large to sum in the time that one command may take.
        pub partial: bool,
        /// When the TTL of the file or directory itself ends, in seconds since 1970, and what happens then.
        pub expires_at: Option<u64>,
        pub ttl_action: Option<String>,
        /// What came of it the last time.
        pub ttl_result: Option<String>,
        /// The latest about the file or the subtree, oldest first.
        pub events: Vec<Event>,
        /// Conflict copies that nobody has removed or renamed.
        pub conflicts: u64,
    }

    /// Something that a user should hear of, such as data that was set aside or lost.
    pub struct Event {
        /// In seconds since 1970.
        pub at: u64,
        pub reason: String,
        /// From the volume's root.
        pub path: String,
        pub message: String,
        pub kept: Vec<Kept>,
    }

    /// Where bytes are that could not stay under their name.
    pub struct Kept {
        /// The machine that `path` is on, or none if `path` is in the volume.
        pub host: Option<String>,
        pub path: String,
    }

    /// A load.
    pub struct Job {
        pub id: String,
        /// From the volume's root.
        pub paths: Vec<String>,
        /// A read started it.
        pub automatic: bool,
        pub phase: Phase,
        pub bytes_done: u64,
        pub bytes_total: u64,
        pub files_done: u64,
        pub files_total: u64,
        pub error: Option<String>,
        /// In seconds since 1970.
        pub started_at: u64,
        pub ended_at: Option<u64>,
    }

    pub struct Invalidated {
        /// In this step.
        pub files: u64,
        /// Absent when it is done.
        pub next: Option<(u64, u64)>,
    }

    pub struct Refreshed {
        /// In this step.
        pub directories: u64,
        /// Absent when it is done.
        pub next: Option<(u64, u64, i64)>,
    }

    pub struct Undeleted {
        /// In this step.
        pub restored: u64,
        /// Absent when it is done.
        pub next: Option<(u64, u64)>,
    }

    /// For one volume on one node, since the server started.
    pub struct Stats {
        pub server_pid: u32,
        pub passthrough: bool,
        pub passthrough_opens: u64,
        pub cache_disabled: u64,
        pub cache_hits: u64,
        pub cache_misses: u64,
        pub cache_hit_ratio: f64,
        pub cache_errors: u64,
        pub cache_load_calls: u64,
        pub cache_load_volume: u64,
        pub cache_store_calls: u64,
        pub cache_store_volume: u64,
        pub cache_delete_calls: u64,
        pub backend_load_calls: u64,
        pub backend_load_volume: u64,
        pub backend_store_calls: u64,
        pub backend_store_volume: u64,
        pub backend_delete_calls: u64,
        pub peer_load_calls: u64,
        pub peer_load_volume: u64,
        /// As in [`Status`], for the whole volume.
        pub conflicts: u64,
    }

    pub struct Progress {
        pub mark: u64,
        pub pending_changes: u64,
        pub pending_bytes: u64,
        /// The command adds them at the end.
        pub conflicts: Vec<Waiting>,
        /// Why the last attempt failed. The server keeps trying.
        pub error: Option<String>,
        /// The files that are not waited for, because no writer has finished them.
        pub unfinished_files: u64,
        /// The first of them.
        pub unfinished: Vec<Unfinished>,
    }

    pub struct Unfinished {
        /// From the volume's root.
        pub path: String,
        pub reason: String,
    }
}

impl From<pb::Notice> for Event {
    fn from(pb::Notice { time, reason, message, path, kept, .. }: pb::Notice) -> Self {
        let place = |pb::Kept { host, path }| Kept { host: non_empty(host), path };
        Self { at: seconds(time), reason, path, message, kept: kept.into_iter().map(place).collect() }
    }
}

impl From<pb::Load> for Job {
    fn from(load: pb::Load) -> Self {
        Self {
            phase: load.phase(),
            id: load.id,
            paths: load.paths,
            automatic: load.automatic,
            bytes_done: load.bytes_done,
            bytes_total: load.bytes_total,
            files_done: load.files_done,
            files_total: load.files_total,
            error: non_empty(load.message),
            started_at: seconds(load.started),
            ended_at: (load.ended != 0).then(|| seconds(load.ended)),
        }
    }
}

impl pb::WriteState {
    /// Why a file in this state is not uploaded.
    pub fn reason(self) -> &'static str {
        match self {
            Self::Finished => "it is finished",
            Self::Open => "it is still open for writing, or was when its mount ended",
            Self::Abandoned => "it was still open when its writer was killed or its mount ended",
            Self::Failed => "a write to it failed",
        }
    }

    pub fn remedy(self) -> &'static str {
        match self {
            Self::Finished | Self::Failed => "write it again, or take it back with `larder discard`",
            Self::Open | Self::Abandoned => "`sync FILE` uploads it as it is, and `larder discard` takes it back",
        }
    }
}

impl From<pb::FlushReply> for Progress {
    fn from(reply: pb::FlushReply) -> Self {
        let pb::FlushReply { mark, pending_changes, pending_bytes, unfinished_files, .. } = reply;
        let describe = |file: pb::UnfinishedFile| Unfinished { reason: file.state().reason().into(), path: file.path };
        let unfinished = reply.unfinished.into_iter().map(describe).collect();
        let error = reply.failure.map(|failure| failure.message);
        Self { mark, pending_changes, pending_bytes, error, unfinished_files, unfinished, conflicts: Vec::new() }
    }
}

fn seconds(nanos: i64) -> u64 {
    (nanos / 1_000_000_000) as u64
}

fn non_empty(text: String) -> Option<String> {
    Some(text).filter(|text| !text.is_empty())
}

/// Sends a command to the server behind `path`. Blocks.
pub fn ask<T: DeserializeOwned>(path: &Path, request: &Request) -> Result<T> {
    let name = format!("{PREFIX}{}", serde_json::to_string(request).map_err(|error| Error::io(error.to_string()))?);
    let mut value = vec![0; MAX_REPLY];
    let length = rustix::fs::getxattr(path, name, &mut value[..]).map_err(|errno| match errno {
        rustix::io::Errno::OPNOTSUPP | rustix::io::Errno::NODATA => {
            Error::invalid(format!("{} is not in a Larder mount", path.display()))
        }
        rustix::io::Errno::RANGE => Error::new(libc::ERANGE, "the name is too long to be sent through the mount"),
        errno => Error::from(errno).context(path.display()),
    })?;
    match serde_json::from_slice(&value[..length]) {
        Ok(Reply::Ok(answer)) => Ok(answer),
        Ok(Reply::Error { errno, message }) => Err(Error::new(errno, message).context(path.display())),
        Err(error) => Err(Error::io(format!("the server's answer makes no sense to this version: {error}"))),
    }
}

/// Shows the server that the caller's mount is not read-only, which the kernel checks only for a change. Blocks.
pub fn confirm(path: &Path, id: u64) -> Result<()> {
    Ok(rustix::fs::setxattr(path, CONFIRM, &id.to_be_bytes(), rustix::fs::XattrFlags::empty())?)
}
