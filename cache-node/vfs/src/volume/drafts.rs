//! Beginning, resuming, labelling and ending drafts.

use std::sync::Arc;

use larder_data::{Draft, Label};
use larder_protocol::{Ino, now, pb::Inode};

use super::Volume;
use crate::{
    Result,
    files::{Access, File},
};

impl Volume {
    /// The draft, marked as written first so that news from elsewhere can't replace it under the caller.
    pub(super) async fn draft(self: &Arc<Self>, file: &Arc<File>, keep: u64) -> Result<Arc<Draft>> {
        let draft = self.find_draft(file, keep).await?;
        Ok(draft.record_untracked().await.map(|()| draft)?)
    }

    async fn find_draft(self: &Arc<Self>, file: &Arc<File>, keep: u64) -> Result<Arc<Draft>> {
        let (inode, was_written) = {
            let mut view = file.view();
            let was_written = view.written.replace(now());
            if let Some(draft) = &view.draft {
                draft.untracked(view.untracked > 0);
                return Ok(draft.clone());
            }
            (view.inode.clone(), was_written)
        };
        self.note_version(file);
        let path = self.names.path(&inode).await.ok();
        if let Some(path) = &path {
            file.view().path.clone_from(path);
        }
        let base = self.file_ref(&inode, self.policy.placement(&inode).await);
        let draft = self.data.edit(base, self.label_at(&inode, path), keep.min(inode.size())).await;
        let mut view = file.view();
        let draft = Arc::new(draft.inspect_err(|_| view.written = was_written)?);
        draft.untracked(view.untracked > 0);
        Ok(view.draft.insert(draft).clone())
    }

    async fn label(&self, inode: &Inode) -> Label {
        self.label_at(inode, self.names.path(inode).await.ok())
    }

    /// The path only names the copy that `larder recover` makes.
    fn label_at(&self, inode: &Inode, path: Option<String>) -> Label {
        let path = path.unwrap_or_else(|| inode.name.clone());
        Label { cluster: self.cluster.clone(), volume: self.id.clone(), ino: inode.ino, path }
    }

    /// Lets `larder recover` follow a rename that this node made. `old` is the inode as it was before.
    pub(super) async fn relabel(&self, old: &Inode, parent: Ino, name: &str) {
        let new = Inode { parent, name: name.into(), ..Inode::default() };
        if old.is_dir() {
            let (from, to) = (self.label(old).await.path + "/", self.label(&new).await.path);
            for file in self.files.all_current() {
                let path = &mut file.view().path;
                if let Some(rest) = path.strip_prefix(&from) {
                    *path = format!("{to}/{rest}");
                }
            }
            for (label, id, _) in self.data.dirty() {
                if let Some(rest) = label.path.strip_prefix(&from).filter(|_| label.volume == self.id) {
                    self.data.relabel(id, format!("{to}/{rest}")).await;
                }
            }
        } else if let Some(file) = self.files.current(old.ino) {
            // It may have been published since `old` was read.
            let (path, id) = (self.label(&new).await.path, file.view().content_id());
            file.view().path.clone_from(&path);
            self.data.relabel(id, path).await;
        } else if let Some(content) = old.content.as_ref().filter(|content| content.dirty) {
            self.data.relabel(content.content_id(), self.label(&new).await.path).await;
        }
    }

    /// Takes up the writes that the last process made and did not publish.
    pub(super) async fn adopt_drafts(self: &Arc<Self>) {
        for left in self.data.unpublished() {
            if left.label.volume != self.id || left.label.cluster != self.cluster {
                continue;
            }
            // Revision 0 lets the master's inode replace this one at first sight.
            let (ino, mode) = (left.label.ino, libc::S_IFREG | 0o600);
            let known = self.names.inode(ino).await.map(|inode| inode.value).unwrap_or_default();
            let at_master = known.content.clone();
            if self.is_torn_edit(ino, at_master.as_ref()).await {
                continue;
            }
            // The last process may have published and died before it could note that.
            let base = at_master.filter(|content| content.id == left.sealed || content.id == left.base.id);
            let content = Some(base.unwrap_or(left.base));
            let inode = Arc::new(Inode { ino, mode, nlink: 1, content, ..Inode::default() });
            match self.data.resume(self.file_ref(&inode, self.policy.placement(&known).await)).await {
                Ok(draft) => {
                    let file = self.files.enter(&inode, Access::Write);
                    let mut view = file.view();
                    (view.draft, view.written, view.path) = (Some(Arc::new(draft)), Some(now()), left.label.path);
                    view.writes.inherit();
                    drop(view);
                    self.files.leave(&file, Access::Write);
                }
                Err(error) => {
                    tracing::error!(path = left.label.path, %error, "can't resume a file; try `larder recover`")
                }
            }
        }
    }

    /// Lets go of a draft that has nothing new, which makes the file fit for passthrough and eviction again.
    pub(super) fn drop_draft(&self, file: &File) -> bool {
        let (is_unused, draft) = {
            let mut view = file.view();
            let is_unused = view.written.is_none();
            (is_unused, view.draft.take_if(|_| is_unused))
        };
        if draft.is_some() {
            self.note_version(file);
        }
        is_unused
    }

    pub(super) fn note_version(&self, file: &File) {
        self.frontends.each(|frontend| frontend.note_version(file));
    }
}
