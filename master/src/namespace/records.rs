//! What rows hold. They are protobuf messages, so a later version can add fields.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use larder_protocol::{
    Ino,
    pb::{self, task::Kind},
};
use prost::Message;

use super::{Cancelled, Key, Scope, Turn, keys, unfinished::Unfinished};
use crate::storage::{self, Rows};

pub fn decode<T: Message + Default>(value: Bytes) -> storage::Result<T> {
    let damaged = |error| storage::Error::Undecodable("a row of the master's database is damaged", Arc::new(error));
    T::decode(value).map_err(damaged)
}

pub fn read<T: Message + Default>(rows: &dyn Rows, key: &Key) -> storage::Result<Option<T>> {
    rows.get(key)?.map(decode).transpose()
}

/// Every record under `prefix`, with its key.
pub fn read_all<T: Message + Default>(rows: &dyn Rows, prefix: &Key) -> storage::Result<Vec<(Bytes, T)>> {
    rows.scan(prefix, &prefix.end()).map(|row| row.and_then(|(key, value)| Ok((key, decode(value)?)))).collect()
}

/// The change that stores `record` at `key`.
pub fn row(key: Key, record: &impl Message) -> (Bytes, Option<Bytes>) {
    (key.into(), Some(record.encode_to_vec().into()))
}

pub fn cluster_id(rows: &dyn Rows) -> storage::Result<String> {
    Ok(read::<Cluster>(rows, &keys::cluster())?.unwrap_or_default().id)
}

/// The object that stands for a directory.
pub fn marker_object(key: String) -> pb::Object {
    pb::Object { key, ..Default::default() }
}

#[derive(Clone, PartialEq, Message)]
pub struct Cluster {
    #[prost(string, tag = "1")]
    pub id: String,
    /// Inodes up to this one are from before a restore, so nodes may have versions of them that nobody else knows.
    #[prost(uint64, tag = "3")]
    pub restored_up_to: Ino,
    /// Numbers that were given to inodes which a restore or a power cut has taken, oldest first.
    #[prost(message, repeated, tag = "4")]
    pub lost: Vec<InoRange>,
    /// The boot of the machine on which a lone master leads. Empty after an orderly stop.
    #[prost(string, tag = "5")]
    pub lone_boot: String,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct InoRange {
    #[prost(uint64, tag = "1")]
    pub after: Ino,
    #[prost(uint64, tag = "2")]
    pub last: Ino,
}

impl Cluster {
    pub fn lose(&mut self, after: Ino, last: Ino) {
        const MAX_RANGES: usize = 256;
        self.lost.push(InoRange { after, last });
        self.lost.drain(..self.lost.len().saturating_sub(MAX_RANGES));
    }

    pub fn has_lost(&self, ino: Ino) -> bool {
        self.lost.iter().any(|range| range.after < ino && ino <= range.last)
    }
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Counters {
    #[prost(uint64, tag = "1")]
    pub last_ino: Ino,
    #[prost(uint64, tag = "2")]
    pub last_stamp: u64,
}

#[derive(Clone, PartialEq, Message)]
pub struct VolumeRecord {
    #[prost(uint64, tag = "1")]
    pub root: Ino,
    #[prost(string, tag = "2")]
    pub spec: String,
    #[prost(message, repeated, tag = "3")]
    pub notices: Vec<pb::Notice>,
    #[prost(uint64, tag = "10")]
    pub credentials_stamp: u64,
    /// The stamp of its latest eviction that the log no longer has.
    #[prost(uint64, tag = "11")]
    pub forgotten_eviction: u64,
}

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Usage {
    #[prost(uint64, tag = "1")]
    pub dirty_bytes: u64,
    /// The length of `Lane::Moves`.
    #[prost(uint64, tag = "2")]
    pub moves: u64,
    /// The length of `Lane::Writes`.
    #[prost(uint64, tag = "3")]
    pub writes: u64,
}

/// An inode, and how it stands with the source.
#[derive(Clone, PartialEq, Message)]
pub struct InodeRecord {
    #[prost(message, required, tag = "1")]
    pub inode: pb::Inode,
    /// Its volume's root.
    #[prost(uint64, tag = "2")]
    pub root: Ino,
    /// Its names after the first.
    #[prost(message, repeated, tag = "3")]
    pub links: Vec<pb::Link>,
    /// Its owner and permissions are the volume's `imported` ones, whatever those are now.
    #[prost(bool, tag = "4")]
    pub follows_spec: bool,
    /// The stamp of its oldest change that the source lacks, or 0.
    #[prost(uint64, tag = "5")]
    pub queued: u64,
    /// The task that is out for it, or 0.
    #[prost(uint64, tag = "6")]
    pub task: u64,
    /// The stamp of its oldest change that `task` does not carry, or 0.
    #[prost(uint64, tag = "7")]
    pub again: u64,
    /// The content that `task` reads.
    #[prost(message, optional, tag = "8")]
    pub uploading: Option<pb::ContentId>,
    /// It was made for writing, and has not been published yet.
    #[prost(bool, tag = "9")]
    pub unpublished: bool,
    /// Its object was changed outside, and is not ours to replace or delete.
    #[prost(bool, tag = "10")]
    pub foreign: bool,
    /// It is a conflict copy of this content, which nodes keep under another inode.
    #[prost(message, optional, tag = "11")]
    pub alias: Option<pb::ContentId>,
    #[prost(message, required, tag = "12")]
    pub dir: Directory,
    /// When it was cached or last written, or 0 if its TTL is not running.
    #[prost(int64, tag = "13")]
    pub since: i64,
    /// Its place in the index of expiries, or 0.
    #[prost(uint64, tag = "14")]
    pub due: u64,
    #[prost(enumeration = "Export", tag = "15")]
    pub export: i32,
    #[prost(string, tag = "16")]
    pub ttl_result: String,
    /// In a row: its attributes and further names are in a `Bulk`.
    #[prost(bool, tag = "17")]
    pub has_bulk: bool,
    /// Its place in the order of uploads, while it is queued with something finished.
    #[prost(message, optional, tag = "30")]
    pub turn: Option<Turn>,
    /// The directory whose quota its dirty bytes count against, if any.
    #[prost(string, tag = "40")]
    pub charged: String,
    /// What holders have said of their copies. Only those about its present content count.
    #[prost(message, repeated, tag = "41")]
    pub losses: Vec<LossReport>,
    /// It is a conflict copy that has not been renamed.
    #[prost(message, optional, tag = "50")]
    pub conflict: Option<Conflict>,
    /// Its name was free when it took it, so an object that waits to be deleted there is no earlier version of it.
    #[prost(bool, tag = "70")]
    pub took_free_name: bool,
    /// The object of the first file that it was renamed over, until its own has moved. A discard brings that back.
    /// A directory has the marker of the one that its last rename replaced.
    #[prost(message, optional, boxed, tag = "71")]
    pub renamed_over: Option<Box<pb::Object>>,
    /// Present while no writer has finished its content.
    #[prost(message, optional, tag = "42")]
    pub unfinished: Option<Unfinished>,
}

#[derive(Clone, PartialEq, Message)]
pub struct Conflict {
    /// The name that it could not have, in the same directory.
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(int64, tag = "2")]
    pub since: i64,
}

/// A holder's word that it can't produce a dirty version.
#[derive(Clone, PartialEq, Message)]
pub struct LossReport {
    #[prost(message, required, tag = "1")]
    pub content: pb::ContentId,
    #[prost(string, tag = "2")]
    pub holder: String,
    #[prost(enumeration = "pb::Loss", tag = "3")]
    pub loss: i32,
    #[prost(message, optional, tag = "4")]
    pub kept: Option<pb::Kept>,
}

/// The parts of an inode that can be large. They have a row of their own, so that a change to many inodes is small.
#[derive(Clone, PartialEq, Message)]
pub struct Bulk {
    #[prost(btree_map = "string, bytes", tag = "1")]
    pub xattrs: BTreeMap<String, Bytes>,
    #[prost(message, repeated, tag = "2")]
    pub links: Vec<pb::Link>,
}

/// How a TTL action wants a file written to the source.
#[derive(Debug, Clone, Copy, PartialEq, Eq, prost::Enumeration)]
pub enum Export {
    None = 0,
    IfAbsent = 1,
    /// As a conflict copy if need be. Then its copies are evicted.
    Beside = 2,
    /// Whatever is there. Then its copies are evicted.
    Overwrite = 3,
}

#[derive(Clone, PartialEq, Message)]
pub struct Directory {
    /// Where the source has it, with a final slash. After a rename this is the old place, until its children
    /// have been queued. Absent while the source has nothing of it.
    #[prost(string, optional, tag = "1")]
    pub prefix: Option<String>,
    /// The source may have names that are not here.
    #[prost(bool, tag = "2")]
    pub partial: bool,
    /// Too large to list for the sake of one name.
    #[prost(bool, tag = "3")]
    pub large: bool,
    /// When it was last compared with the source.
    #[prost(int64, tag = "4")]
    pub checked: i64,
    /// We have stored its marker.
    #[prost(bool, tag = "5")]
    pub marked: bool,
    /// It was made here, and has never been in the source.
    #[prost(bool, tag = "6")]
    pub made: bool,
    #[prost(uint64, tag = "7")]
    pub last_cookie: u64,
    /// How many of its children are of a kind that the source stores.
    #[prost(uint64, tag = "8")]
    pub stored: u64,
    /// After a rename, children up to this cookie have been queued.
    #[prost(uint64, tag = "9")]
    pub expanded: u64,
    /// The prefix that it let go of after a rename. It counts while the claim there names this directory.
    #[prost(string, optional, tag = "50")]
    pub origin: Option<String>,
    /// We had stored its marker there.
    #[prost(bool, tag = "51")]
    pub marked_at_origin: bool,
    /// The stamp of its making or its latest rename, or 0.
    #[prost(uint64, tag = "30")]
    pub named: u64,
    /// A file in it, or a little below, that was removed lately.
    #[prost(message, optional, tag = "31")]
    pub cancelled: Option<Cancelled>,
}

impl Directory {
    /// Something has been learnt of it from the source, which may be out of date by now.
    pub fn is_comparable(&self) -> bool {
        self.prefix.is_some() && !(self.partial && self.checked == 0)
    }
}

impl InodeRecord {
    pub fn take_bulk(&mut self) -> Bulk {
        Bulk { xattrs: std::mem::take(&mut self.inode.xattrs), links: std::mem::take(&mut self.links) }
    }

    pub fn content(&self) -> Option<&pb::Content> {
        self.inode.content.as_ref()
    }

    pub fn dirty_content(&self) -> Option<&pb::Content> {
        self.content().filter(|content| content.dirty)
    }

    /// The object that we may replace or delete on its behalf.
    pub fn own_object(&self) -> Option<&pb::Object> {
        self.content()?.object.as_ref().filter(|_| !self.foreign)
    }

    /// That, or a directory's marker.
    pub fn object_or_marker(&self) -> Option<pb::Object> {
        self.dir.prefix.clone().map(marker_object).or_else(|| self.own_object().cloned())
    }

    /// The key of that.
    pub fn stored_at(&self) -> Option<&str> {
        self.dir.prefix.as_deref().or(self.own_object().map(|object| &*object.key))
    }

    pub fn dirty_bytes(&self) -> u64 {
        self.dirty_content().map_or(0, |content| content.size)
    }

    pub fn is_stored_kind(&self) -> bool {
        self.inode.is_dir() || self.inode.is_file()
    }

    pub fn names(&self) -> impl Iterator<Item = pb::Link> {
        let first = pb::Link { parent: self.inode.parent, name: self.inode.name.clone(), ino: self.inode.ino };
        std::iter::once(first).chain(self.links.iter().cloned())
    }
}

/// Where a name leads.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct Place {
    #[prost(uint64, tag = "1")]
    pub ino: Ino,
    #[prost(uint64, tag = "2")]
    pub cookie: u64,
}

/// A source key that the queue has business with. Imports skip it, and nothing else is written to it.
#[derive(Clone, PartialEq, Message)]
pub struct Claim {
    /// The inode that still needs what is there, or 0.
    #[prost(uint64, tag = "1")]
    pub owner: Ino,
    /// What is there and waits to be deleted or replaced. For a directory, only the key is set.
    #[prost(message, optional, tag = "2")]
    pub garbage: Option<pb::Object>,
    /// The stamp of the change that made it garbage.
    #[prost(uint64, tag = "3")]
    pub since: u64,
    /// The task that reads or writes it, or 0.
    #[prost(uint64, tag = "4")]
    pub task: u64,
    /// What had the garbage, so that a discard can bring it back as it was. Absent if an import would do that.
    #[prost(message, optional, boxed, tag = "50")]
    pub former: Option<Box<pb::Inode>>,
    /// When it became garbage. Its delete follows the uploads that were finished by then.
    #[prost(uint64, tag = "30")]
    pub removed: u64,
    /// Another file has taken the name since, so `removed` is not when the name went.
    #[prost(bool, tag = "31")]
    pub inherited: bool,
}

/// A task that may have reached the source. It is repeated until its outcome is known.
#[derive(Clone, PartialEq, Message)]
pub struct Job {
    #[prost(message, required, tag = "1")]
    pub task: pb::Task,
    /// 0 for a delete.
    #[prost(uint64, tag = "2")]
    pub ino: Ino,
    /// The stamp of the oldest change that it serves.
    #[prost(uint64, tag = "3")]
    pub since: u64,
    /// The keys that it has claimed, the one that it changes first.
    #[prost(string, repeated, tag = "4")]
    pub keys: Vec<String>,
    /// It only moves an object out of another's way.
    #[prost(bool, tag = "5")]
    pub parking: bool,
    /// A TTL action asked for it, so it is not tried for ever.
    #[prost(bool, tag = "6")]
    pub export: bool,
    /// Of the version that it stores.
    #[prost(message, optional, tag = "30")]
    pub turn: Option<Turn>,
    /// That turn has not come, so no node may have it yet.
    #[prost(bool, tag = "31")]
    pub reserved: bool,
    /// Of the flush that began it.
    #[prost(message, optional, tag = "32")]
    pub scope: Option<Scope>,
}

impl Job {
    pub fn content(&self) -> Option<&pb::Content> {
        match &self.task.kind {
            Some(Kind::Put(put)) => put.content.as_ref(),
            Some(Kind::Replicate(replicate)) => replicate.content.as_ref(),
            _ => None,
        }
    }

    /// Of a put or a copy.
    pub fn target(&self) -> Option<&pb::Target> {
        match &self.task.kind {
            Some(Kind::Put(pb::PutTask { target, .. }) | Kind::Copy(pb::CopyTask { target, .. })) => target.as_ref(),
            _ => None,
        }
    }

    pub fn deletes(&self) -> bool {
        matches!(self.task.kind, Some(Kind::Delete(_) | Kind::RemoveDirectory(_)))
    }

    /// Of its content.
    pub fn holders(&self) -> &[String] {
        self.content().map_or(&[], |content| &content.holders)
    }
}

/// A task that has ended, and of which a request may still be on its way.
#[derive(Clone, PartialEq, Message)]
pub struct LateWrite {
    #[prost(message, required, tag = "1")]
    pub job: Job,
    #[prost(int64, tag = "2")]
    pub until: i64,
    /// It was dropped, or its key has been deleted since; and nothing was stored there after that.
    #[prost(bool, tag = "3")]
    pub unwanted: bool,
}

#[derive(Clone, PartialEq, Message)]
pub struct LoadRecord {
    #[prost(message, required, tag = "1")]
    pub load: pb::Load,
    /// What its paths led to.
    #[prost(uint64, repeated, tag = "2")]
    pub tops: Vec<Ino>,
    #[prost(string, tag = "3")]
    pub reader: String,
    /// One for each place that it loads to.
    #[prost(message, repeated, tag = "4")]
    pub lanes: Vec<LoadLane>,
}

/// All files before this place have been loaded.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct LoadLane {
    /// An index into `LoadRecord::tops`.
    #[prost(uint32, tag = "1")]
    pub top: u32,
    #[prost(message, required, tag = "2")]
    pub cursor: pb::Cursor,
}

#[derive(Clone, PartialEq, Message)]
pub struct SessionRecord {
    #[prost(message, required, tag = "1")]
    pub member: pb::Member,
    /// The node has shown that it knows of this session, and so has dropped what it had from before it.
    #[prost(bool, tag = "2")]
    pub confirmed: bool,
}

/// Where a node keeps its data. It outlasts the node's sessions.
#[derive(Clone, PartialEq, Message)]
pub struct Holder {
    /// Equal for a cache node and those that later run in its place. Empty for a worker, which can move.
    #[prost(string, tag = "1")]
    pub location: String,
    /// Each folder that it has used, with the stamp of its first start without it, or 0 while it is in use.
    #[prost(btree_map = "string, uint64", tag = "2")]
    pub folders: BTreeMap<String, u64>,
    /// When it was first seen to have no session, or 0.
    #[prost(int64, tag = "3")]
    pub absent_since: i64,
}

/// The reply to a change, kept for repeats.
#[derive(Clone, PartialEq, Message)]
pub struct Answer {
    #[prost(message, required, tag = "1")]
    pub id: pb::RequestId,
    #[prost(uint64, tag = "2")]
    pub stamp: u64,
    /// An encoded `pb::MutateReply`.
    #[prost(bytes = "bytes", tag = "3")]
    pub reply: Bytes,
}
