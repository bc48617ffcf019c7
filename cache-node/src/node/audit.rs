//! After a start: checks the files that the master expects this node to have or to be writing, and tells of what was set aside.

use std::{sync::Arc, time::Duration};

use larder_protocol::pb;
use larder_vfs::{Error, Result, found, rpc};
use tokio::{task::spawn_blocking, time::sleep};

use super::CacheNode;

const FIRST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

async fn repeat<F: Future<Output = Result<()>>>(check: impl Fn() -> F, what: &str) {
    let mut pause = FIRST_PAUSE;
    // A master of the first release takes no reports.
    while let Err(error) = check().await
        && !matches!(error, Error::Unsupported(_))
    {
        tracing::info!(%error, "{what} remain to be checked");
        sleep(pause).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}

impl CacheNode {
    pub(super) async fn audit(self: Arc<Self>) {
        self.until_recovered().await;
        let check = || async {
            let checked = self.check_held().await;
            self.tell_of_torn_edits().await;
            checked
        };
        repeat(check, "dirty files").await;
        std::future::pending().await
    }

    /// Call once every mount that has outlived the last process is served. The files that were open on the others
    /// would else count as open here for good, and hold back what other nodes write to them.
    pub async fn abandon_lost_writers(&self) {
        self.until_recovered().await;
        repeat(|| self.abandon_closed(), "files that were open when their mount ended").await;
    }

    async fn abandon_closed(&self) -> Result<()> {
        let unless_moot = |result: Result<()>| match result {
            Err(Error::NotFound(_) | Error::ReadOnly(_)) => Ok(()),
            result => result,
        };
        let (mut from, mut outcome) = (bytes::Bytes::new(), Ok(()));
        for volume in self.open_volumes() {
            outcome = outcome.and(unless_moot(volume.abandon_inherited().await));
        }
        loop {
            let held = self.list_held(&from).await?;
            for pb::ContentRef { volume, ino, .. } in held.open {
                let abandon = async { self.find_volume(&volume).await?.abandon_if_closed(ino).await };
                outcome = outcome.and(unless_moot(abandon.await));
            }
            if held.next.is_empty() {
                return outcome;
            }
            from = held.next;
        }
    }

    async fn list_held(&self, from: &bytes::Bytes) -> Result<pb::ListHeldReply> {
        self.session.call(rpc!(list_held, |session| pb::ListHeldRequest { session, from: from.clone() })).await
    }

    /// Goes on after a file that can't be checked, and fails at the end.
    async fn check_held(&self) -> Result<()> {
        let (mut from, mut outcome) = (bytes::Bytes::new(), Ok(()));
        loop {
            let held = self.list_held(&from).await?;
            let (store, ids) =
                (self.data.store.clone(), Vec::from_iter(held.contents.iter().filter_map(|it| it.content)));
            spawn_blocking(move || ids.into_iter().for_each(|id| store.take_back(id))).await?;
            for pb::ContentRef { volume, ino, content } in held.contents {
                if self.data.store.dirty_state(content.unwrap_or_default()).is_some_and(|it| it.synced || !it.suspect) {
                    continue;
                }
                let check = async {
                    let volume = self.find_volume(&volume).await?;
                    volume.check_torn(&volume.names.inode_at_master(ino, false).await?.value).await
                };
                outcome = outcome.and(found(check.await).map(drop));
            }
            if held.next.is_empty() {
                return outcome;
            }
            from = held.next;
        }
    }

    /// Those that the master never heard of, so that no file had to fall back.
    async fn tell_of_torn_edits(&self) {
        for (label, kept) in self.data.store.take_unreported(|_| true) {
            // The store has logged it.
            let Ok(volume) = self.find_volume(&label.volume).await else { continue };
            let (host, path) = (self.member.host.clone(), kept.display().to_string());
            let message = format!(
                "{} had writes that were not synced when the machine stopped; it does not get them, and what reached the \
                 disk is on {host} in {path}",
                label.path
            );
            volume.master.notice("WriteLost", &label.path, message, vec![pb::Kept { host, path }]).await;
        }
    }
}
