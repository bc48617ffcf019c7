//! What one publication of a file tells the master, and what its answer means. No I/O.

use std::sync::Arc;

use larder_data::{Draft, Sealed};
use larder_protocol::pb::{self, Inode, WriteState};

use crate::files::{View, content_id};

/// A file's unpublished changes, as they were when its publication began.
pub struct Publication {
    pub base: Arc<Inode>,
    pub draft: Option<Arc<Draft>>,
    pub state: WriteState,
    /// The master has lost the base, and so needs it even if no byte has changed.
    repeats: bool,
    /// Without the new version.
    request: pb::Publish,
}

#[derive(Debug, PartialEq)]
pub enum Outcome {
    /// With the inode, if the answer has it.
    Accepted(Option<Arc<Inode>>),
    /// The file had changed elsewhere, and the bytes went to a copy.
    Conflict { copy: String },
}

impl Publication {
    /// None if there is nothing to publish, or nobody could ever read it.
    pub fn begin(view: &View, node: &str) -> Option<Self> {
        let mtime = view.written.filter(|_| !view.is_deleted())?;
        let (base, writer) = (view.inode.clone(), view.writes.report(node));
        // An inode without a revision was made up for a draft of the last process.
        let [uid, gid] = [base.uid, base.gid].map(|id| (base.revision != 0).then_some(id));
        let request = pb::Publish {
            ino: base.ino,
            base: Some(content_id(&base)),
            base_object: base.content.as_ref().and_then(|base| base.object.clone()),
            mtime,
            file: Some(pb::KnownFile { path: view.path.clone(), mode: base.mode, uid, gid, foreign: view.foreign }),
            writer: Some(writer),
            ..Default::default()
        };
        Some(Self { base, draft: view.draft.clone(), state: view.writes.state(), repeats: view.republish, request })
    }

    /// `sealed` is the new version, if a byte has changed. None if the master has nothing to learn. An empty file is
    /// always published, as that is what sends a new one to the source.
    pub fn into_request(self, sealed: Option<Sealed>) -> Option<pb::Publish> {
        let (content, size, holders) = match sealed {
            Some(sealed) => (sealed.id, sealed.size, sealed.holders),
            None if self.base.size() > 0 && !self.repeats => return None,
            None => {
                let holders = self.base.content.iter().flat_map(|content| content.holders.clone());
                (content_id(&self.base), self.base.size(), holders.collect())
            }
        };
        Some(pb::Publish { content: Some(content), size, holders, ..self.request })
    }
}

impl Outcome {
    pub fn of(reply: &pb::MutateReply, ino: u64) -> Self {
        let mut named = reply.names.iter().filter_map(|name| name.entry.as_ref()?.inode.as_ref());
        if reply.conflict {
            let copy = named.find(|inode| inode.is_file()).map_or("a conflict copy", |inode| &inode.name);
            return Self::Conflict { copy: copy.into() };
        }
        Self::Accepted(reply.inodes.iter().chain(named).find(|inode| inode.ino == ino).cloned().map(Arc::new))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn written(size: u64) -> View {
        let mut view = View::default();
        let content = Some(pb::Content { size, ..Default::default() });
        view.inode = Arc::new(Inode { ino: 7, nlink: 1, mode: libc::S_IFREG, content, ..Inode::default() });
        view.written = Some(1);
        view
    }

    fn published_size(view: &View, sealed: Option<u64>) -> Option<u64> {
        let sealed = sealed.map(|size| Sealed { id: pb::ContentId::random(), size, holders: Vec::new() });
        Some(Publication::begin(view, "node")?.into_request(sealed)?.size)
    }

    #[test]
    fn unchanged_bytes_are_published_only_if_the_file_is_empty_or_the_master_has_lost_it() {
        let mut view = written(3);
        assert_eq!([published_size(&view, Some(9)), published_size(&view, None)], [Some(9), None]);
        assert_eq!(published_size(&written(0), None), Some(0));
        view.republish = true;
        assert_eq!(published_size(&view, None), Some(3));
    }

    #[test]
    fn a_nameless_file_is_published_only_while_a_restore_may_have_taken_its_name() {
        let mut view = written(3);
        view.unlink();
        assert_eq!(published_size(&view, Some(9)), None);
        view.missing = true;
        assert_eq!(published_size(&view, Some(9)), Some(9));
    }

    #[test]
    fn a_conflict_names_its_copy() {
        let copy = Inode { ino: 8, name: "a.conflict".into(), mode: libc::S_IFREG, ..Inode::default() };
        let entry = Some(pb::Entry { inode: Some(copy.clone()), ..Default::default() });
        let mut reply = pb::MutateReply { names: vec![pb::NameChange { entry, ..<_>::default() }], ..<_>::default() };
        assert_eq!([7, 8].map(|ino| Outcome::of(&reply, ino)), [None, Some(copy.into())].map(Outcome::Accepted));
        reply.conflict = true;
        assert_eq!(Outcome::of(&reply, 7), Outcome::Conflict { copy: "a.conflict".into() });
    }
}
