//! One version of a file as its descriptors see it, and what news of its inode does to that. No I/O.

use std::sync::Arc;

use larder_data::{Draft, Pin};
use larder_protocol::pb::{self, ContentId, Inode};

use super::writes::Writes;

#[derive(Default)]
pub struct View {
    /// Its content is what the descriptors see, or the base of `draft`.
    pub inode: Arc<Inode>,
    pub draft: Option<Arc<Draft>>,
    /// The modification time, while there are changes that the master has not heard of.
    pub written: Option<i64>,
    pub writes: Writes,
    /// Counts the changes from elsewhere that were followed in place, and so outdated the bytes that a frontend has.
    pub epoch: u64,
    /// Writes were turned into a conflict copy while nobody waited; the next `close` or `fsync` says so.
    pub fenced: bool,
    /// Counts the writes that the source did not take, and that gave way to its version.
    pub(crate) taken_back: u64,
    /// It has no name only in that the master does not know it. Publishing tells whether it was deleted or lost.
    pub(crate) missing: bool,
    /// It was opened under masters with another cluster id.
    pub(crate) foreign: bool,
    /// The master may have lost what was last published.
    pub(crate) unverified: bool,
    /// It has, so that is to be published again even if nothing has changed.
    pub(crate) republish: bool,
    /// Its revision when a session was lost. While that stands, an inode that is behind it shows a master that went back.
    lapsed_revision: Option<u64>,
    /// As of its draft's label, for a master that has lost the file. Empty if unknown.
    pub path: String,
    /// The last append may be the first part of a call whose rest is on its way.
    pub mid_append: bool,
    pub opens: u32,
    pub writers: u32,
    /// Writers that may change the cache file through a mapping, unseen.
    pub untracked: u32,
    /// Keeps the bytes of a file that has lost its last name.
    pub(crate) kept: Option<Pin>,
    /// The master has no more use for these, but the descriptors have.
    pub(crate) gone: Vec<ContentId>,
}

/// What news of an inode does to the version that is in use.
#[derive(Debug, PartialEq)]
pub(super) enum Update {
    Ignore,
    /// The content is the same.
    Attributes,
    /// Its writers must go on with the new content.
    Follow,
    /// Its readers keep it, and later opens get the new one.
    Supersede,
}

impl View {
    pub(super) fn of(inode: Arc<Inode>) -> Self {
        Self { inode, ..Self::default() }
    }

    pub fn content_id(&self) -> ContentId {
        content_id(&self.inode)
    }

    pub fn size(&self) -> u64 {
        self.draft.as_ref().map_or_else(|| self.inode.size(), |draft| draft.size())
    }

    /// Nobody can reach it again, so what is written to it ends with its descriptors.
    pub(crate) fn is_deleted(&self) -> bool {
        self.inode.nlink == 0 && !(self.missing && self.written.is_some())
    }

    /// Whether the master knows all that has been done to it here.
    pub(crate) fn is_reported(&self) -> bool {
        self.written.is_none() && !self.writes.is_unreported()
    }

    /// Takes away its last name.
    pub(crate) fn unlink(&mut self) {
        if self.inode.nlink > 0 {
            Arc::make_mut(&mut self.inode).nlink = 0;
            self.lapsed_revision = None;
        }
    }

    pub(super) fn note_lapse(&mut self) {
        (self.unverified, self.lapsed_revision) = (self.writers > 0, Some(self.inode.revision));
    }

    fn may_go_back_to(&self, inode: &Inode) -> bool {
        self.lapsed_revision == Some(self.inode.revision) && inode.nlink > 0
    }

    /// Gives back a name that a restore has.
    pub(super) fn relink(&mut self, inode: &Inode) {
        if self.may_go_back_to(inode) && self.inode.nlink == 0 {
            Arc::make_mut(&mut self.inode).nlink = inode.nlink;
            self.gone.retain(|id| *id != content_id(inode));
        }
    }

    pub(super) fn update_for(&self, inode: &Arc<Inode>) -> Update {
        // Writers keep their version, and what they publish becomes a conflict copy.
        let goes_back = self.may_go_back_to(inode) && self.writers == 0 && self.written.is_none();
        let is_overtaken = inode.revision < self.inode.revision && !goes_back;
        match self.written {
            _ if Arc::ptr_eq(&self.inode, inode) || self.inode.nlink == 0 || is_overtaken => Update::Ignore,
            _ if content_id(inode) == self.content_id() => Update::Attributes,
            // Either our own publication, whose answer is on its way, or a conflict that publishing will reveal.
            Some(_) => Update::Ignore,
            None if self.writers > 0 => Update::Follow,
            None => Update::Supersede,
        }
    }

    /// Moves to a version that was made elsewhere.
    pub(crate) fn follow(&mut self, inode: Arc<Inode>) {
        (self.inode, self.draft, self.written) = (inode, None, None);
        self.epoch += 1;
    }
}

pub fn content_id(inode: &Inode) -> ContentId {
    inode.content.as_ref().map(pb::Content::content_id).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::{Update::*, *};

    fn inode(revision: u64, low: u64) -> Arc<Inode> {
        let content = Some(pb::Content { id: Some(ContentId { high: 0, low }), ..Default::default() });
        Arc::new(Inode { nlink: 1, revision, content, ..Inode::default() })
    }

    /// For an older version, the same one with new attributes, and a newer one.
    fn updates(prepare: impl FnOnce(&mut View)) -> [Update; 3] {
        let mut view = View { inode: inode(5, 5), ..View::default() };
        prepare(&mut view);
        [inode(4, 4), inode(6, 5), inode(6, 6)].map(|news| {
            view.relink(&news);
            view.update_for(&news)
        })
    }

    #[test]
    fn readers_keep_their_version_and_writers_follow_unless_they_have_written() {
        assert_eq!(updates(|_| ()), [Ignore, Attributes, Supersede]);
        assert_eq!(updates(|view| view.writers = 1), [Ignore, Attributes, Follow]);
        assert_eq!(updates(|view| (view.writers, view.written) = (1, Some(0))), [Ignore, Attributes, Ignore]);
        assert_eq!(updates(View::unlink), [Ignore, Ignore, Ignore]);
    }

    #[test]
    fn after_a_lost_session_only_readers_go_back_with_a_restore() {
        let lapse = |writers, unlinked: bool| {
            updates(|view| {
                view.writers = writers;
                unlinked.then(|| view.unlink());
                view.note_lapse();
            })
        };
        assert_eq!(lapse(0, false), [Supersede, Attributes, Supersede]);
        assert_eq!(lapse(0, true), [Supersede, Attributes, Supersede]);
        assert_eq!(lapse(1, false), [Ignore, Attributes, Follow]);
    }
}
