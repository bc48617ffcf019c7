//! Files whose content the nodes can see and no writer has finished. The source keeps the last finished version.

use larder_protocol::{
    Ino,
    pb::{self, WriteState},
};
use prost::Message;
use rustix::io::Errno;

use super::{InodeRecord, Result, Txn, refuse_if};

const MAX_WRITERS: usize = 1024;
const MAX_NODE_ID: usize = 256;

#[derive(Clone, PartialEq, Message)]
pub struct Unfinished {
    /// The nodes whose writers have changed it and still have it open.
    #[prost(string, repeated, tag = "1")]
    pub open_on: Vec<String>,
    /// How a writer ended that did not finish. It holds until the file is written again.
    #[prost(enumeration = "WriteState", tag = "2")]
    pub ended: i32,
    /// The last finished version, while the source lacks it. Its holders keep it.
    #[prost(message, optional, tag = "3")]
    pub finished: Option<pb::Content>,
}

impl InodeRecord {
    pub fn write_state(&self) -> WriteState {
        match &self.unfinished {
            None => WriteState::Finished,
            Some(unfinished) if unfinished.ended() == WriteState::Finished => WriteState::Open,
            Some(unfinished) => unfinished.ended(),
        }
    }

    pub fn is_open_on(&self, node: &str) -> bool {
        self.unfinished.as_ref().is_some_and(|unfinished| unfinished.open_on.iter().any(|it| it == node))
    }

    /// The version that an upload would take: the last finished one, if the source lacks it.
    pub fn to_upload(&self) -> Option<&pb::Content> {
        self.unfinished.as_ref().map_or(self.dirty_content(), |unfinished| unfinished.finished.as_ref())
    }

    /// The versions that their holders must keep.
    pub fn dirty_versions(&self) -> impl Iterator<Item = &pb::Content> {
        self.dirty_content().into_iter().chain(self.unfinished.iter().flat_map(|unfinished| &unfinished.finished))
    }

    /// Lets go of the last finished version of an unfinished file, if that is `version`.
    pub fn forget_finished(&mut self, version: &pb::Content) {
        if let Some(unfinished) = &mut self.unfinished {
            unfinished.finished.take_if(|finished| finished.id == version.id);
        }
    }
}

impl Txn<'_> {
    /// Takes a writer's word about the content that is about to replace that of `node`.
    pub(super) fn note_writer(&mut self, node: &mut InodeRecord, writer: Option<&pb::Writer>) -> Result<()> {
        // An older node publishes only what it takes to be finished.
        let Some(writer) = writer.filter(|_| self.volume.has_source()) else {
            node.unfinished = None;
            return Ok(());
        };
        let finished = node.to_upload().filter(|_| !node.unpublished).cloned();
        let unfinished = node.unfinished.get_or_insert_default();
        unfinished.finished = finished;
        if !unfinished.open_on.contains(&writer.node) {
            unfinished.set_ended(WriteState::Finished);
        }
        self.note_write_state(node, writer)
    }

    /// Takes a writer's word about the content that `node` has. A version that was finished stays so.
    fn note_write_state(&mut self, node: &mut InodeRecord, writer: &pb::Writer) -> Result<()> {
        let Some(unfinished) = &mut node.unfinished else { return Ok(()) };
        refuse_if(writer.node.len() > MAX_NODE_ID, Errno::INVAL)?;
        let before = unfinished.ended();
        let overrules = writer.synced && !writer.by_reader || writer.emptied;
        unfinished.open_on.retain(|other| *other != writer.node && !overrules && self.nodes.is_live(other));
        if writer.emptied || writer.synced && unfinished.ended() != WriteState::Failed {
            unfinished.set_ended(WriteState::Finished);
        }
        // A state that only a later version knows is not a finished one.
        match WriteState::try_from(writer.state).unwrap_or(WriteState::Abandoned) {
            WriteState::Finished => {}
            WriteState::Open if unfinished.open_on.len() >= MAX_WRITERS => {}
            WriteState::Open => unfinished.open_on.push(writer.node.clone()),
            ended => unfinished.set_ended(ended.max(unfinished.ended())),
        }
        let ended = unfinished.ended();
        node.unfinished.take_if(|it| it.open_on.is_empty() && ended == WriteState::Finished);
        if ended <= before {
            return Ok(());
        }
        let (key, why) = (self.key_of(node)?, ended.reason());
        let message = format!("{key} is kept in the cache and not uploaded, because {why}; {}", ended.remedy());
        self.notice("WriteUnfinished", &key, message, Vec::new())
    }

    pub(super) fn set_write_state(&mut self, ino: Ino, writer: Option<&pb::Writer>, if_open: bool) -> Result<()> {
        let (Some(mut node), Some(writer)) = (self.find_record(ino)?, writer) else { return Ok(()) };
        // Opening a file is not writing it again.
        let only_open = writer.state() == WriteState::Open && !writer.emptied;
        let is_outdated = if_open && !node.is_open_on(&writer.node);
        if node.inode.nlink == 0 || node.unfinished.is_none() || only_open || is_outdated {
            return Ok(());
        }
        self.note_write_state(&mut node, writer)?;
        if node.unfinished.is_none() {
            node.unpublished = false;
            self.enqueue(&mut node, self.stamp());
        }
        self.put(node)
    }

    /// The source can get nothing for it before a writer finishes. A rename of the object that it has does not wait.
    pub fn awaits_writer(&self, node: &InodeRecord) -> bool {
        let is_elsewhere = |object: &pb::Object| self.key_of(node).is_ok_and(|key| key != object.key);
        match &node.unfinished {
            Some(unfinished) => unfinished.finished.is_none() && !node.own_object().is_some_and(is_elsewhere),
            None => node.unpublished && self.nodes.is_writing(node.inode.ino),
        }
    }

    /// The unfinished file, if any, for whose sake the unwanted object at `key` stays until it can be replaced.
    pub fn unfinished_successor(&self, key: &str) -> Result<Option<InodeRecord>> {
        Ok(self.record_at(key)?.filter(|successor| successor.unfinished.is_some() && self.awaits_writer(successor)))
    }

    /// No holder can produce this version any more. If a later one is being written, the queue waits for that instead.
    pub fn give_up_finished(&mut self, ino: Ino, version: &pb::Content) -> Result<()> {
        let Some(mut node) = self.find_record(ino)? else { return Ok(()) };
        node.forget_finished(version);
        self.put(node)
    }
}
