//! Has the master take back what waits: for `larder discard`, and for a call in a through mode that has failed.

use larder_data::{Error as DataError, interrupt::interruptible};
use larder_protocol::pb::{self, Fate as ContentStatus};

use super::Volume;
use crate::{
    Error, Result,
    files::{File, content_id},
    found, rpc,
};

impl Volume {
    pub(crate) fn discard_request(&self, paths: Vec<String>) -> pb::DiscardRequest {
        let open = self.files.all_current().into_iter().filter(|file| file.view().writers > 0);
        let (node, writing) = (self.data.node_id().to_owned(), open.map(|file| file.ino).collect());
        pb::DiscardRequest { volume: self.id.clone(), id: rand::random(), paths, node, writing, ..Default::default() }
    }

    /// Says how many changes still waited. With none, the source has taken the call's change after all.
    async fn take_back(&self, paths: Vec<String>, call: pb::FailedCall) -> Result<u64> {
        let request = pb::DiscardRequest { failed: Some(call), ..self.discard_request(paths) };
        loop {
            match interruptible(self.session.lifecycle(rpc!(discard, request.clone()))).await {
                Ok(reply) if reply.done => return Ok(reply.changes),
                Ok(_) => {}
                Err(error) => {
                    tracing::warn!(volume = self.id, %error, "a call has failed, and its change may stay queued");
                    return Err(error);
                }
            }
        }
    }

    /// In the through modes, waits until the source has a change of names. If that fails, the change is taken back.
    pub(crate) async fn send_or_take_back(&self, names: &[pb::NameChange], call: pb::FailedCall) -> Result<()> {
        let error = match self.uploads.wait_for_names(names).await {
            // A caller that is being killed hears of no failure.
            sent @ (Ok(()) | Err(Error::Data(DataError::Interrupted))) => return sent,
            Err(error) => error,
        };
        let take_back = async {
            let mut paths = Vec::new();
            for pb::NameChange { parent, name, entry } in names {
                let place = pb::Inode { parent: *parent, name: name.clone(), ..Default::default() };
                let path = self.names.path(&place).await?;
                let is_soft_deleted = entry.is_none() && self.spec().soft_delete && name.len() <= 251;
                paths.extend(is_soft_deleted.then(|| format!("{path}.del")).into_iter().chain([path]));
            }
            let mut arrived = self.take_back(paths, pb::FailedCall { cause: error.to_string(), ..call }).await? == 0;
            // An earlier leader may have taken it back.
            for pb::NameChange { parent, name, entry } in names {
                let wanted = entry.as_ref().and_then(|entry| entry.inode.as_ref()).map(|inode| inode.ino);
                arrived = arrived && self.names.lookup(*parent, name, false).await?.value.map(|it| it.ino) == wanted;
            }
            Ok::<_, Error>(arrived)
        };
        if take_back.await.unwrap_or(false) { Ok(()) } else { Err(error) }
    }

    /// For a `close` or `fsync` whose upload has failed with `error`: the file falls back to the source's version, and
    /// what was written is set aside. Call with the write lock. Succeeds if the source has taken it after all.
    pub(super) async fn take_back_write(&self, file: &File, error: Error) -> Result<()> {
        if let Error::Data(DataError::Interrupted) = error {
            return Err(error);
        }
        let (ino, id) = (file.ino, file.view().content_id());
        let take_back = async {
            let path = self.names.path(&self.names.inode_at_master(ino, false).await?.value).await?;
            self.drop_draft(file);
            let (store, volume) = (self.data.store.clone(), self.id.clone());
            let kept = self.data.store.queue_of(id).spawn(move || store.place_in_lost(&volume, ino, id)).await?;
            let kept = kept.filter(|_| file.view().size() > 0);
            let kept = kept.map(|path| pb::Kept { host: String::new(), path: path.display().to_string() });
            let call = pb::FailedCall { ino, content: Some(id), kept, cause: error.to_string(), ..<_>::default() };
            let changes = self.take_back(vec![path], call).await?;
            let now = found(self.names.inode_at_master(ino, false).await)?.map(|inode| inode.value);
            if now.as_ref().is_some_and(|inode| content_id(inode) == id) {
                return Ok::<_, Error>(changes == 0);
            }
            // Their next write would go into the middle of another version.
            self.frontends.each(|frontend| frontend.fence_writers(file));
            file.view().taken_back += 1;
            now.iter().for_each(|inode| drop(self.files.observe(inode)));
            self.note_version(file);
            if changes > 0 {
                self.data.set_status(id, ContentStatus::Lost).await;
            }
            Ok(false)
        };
        if take_back.await.unwrap_or(false) { Ok(()) } else { Err(error) }
    }
}
