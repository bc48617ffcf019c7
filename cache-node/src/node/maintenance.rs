//! Slow loops: recovery after a restart, returning idle tokens, and learning the status of dirty data.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use futures::future::join_all;
use larder_data::Label;
use larder_protocol::pb::{self, ContentId, Fate as ContentStatus};
use larder_vfs::{Result, rpc};
use tokio::time::{sleep, timeout};

use super::CacheNode;

const SWEEP_EVERY: Duration = Duration::from_secs(1);
const CHECK_EVERY: Duration = Duration::from_secs(60);
const LAST_CHECK: Duration = Duration::from_secs(2);
const BATCH: usize = 1000;

impl CacheNode {
    pub(super) async fn sweep(self: Arc<Self>) {
        self.recover().await;
        loop {
            sleep(SWEEP_EVERY).await;
            let mut idle = self.locks.sweep();
            idle.extend(self.shared.deferred.sweep(self.session.id()));
            for volume in self.open_volumes() {
                volume.names.send_due();
                volume.frontends.each(|frontend| frontend.sweep());
                idle.extend(volume.sweep().await);
            }
            for batch in idle.chunks(BATCH) {
                self.release(batch.to_vec()).await;
            }
        }
    }

    /// Opens the volumes that have unpublished writes or deferred files, which takes those up.
    async fn recover(&self) {
        let _ = self.cluster.subscribe().wait_for(|cluster| !cluster.is_empty()).await;
        let mut volumes: BTreeSet<_> = self.data.unpublished().into_iter().map(|left| left.label.volume).collect();
        volumes.extend(self.shared.deferred.state().places().map(|(volume, _)| volume.to_owned()));
        let open = |id: String| async move {
            if let Err(error) = self.volume(&id).await {
                tracing::warn!(volume = id, %error, "unpublished writes are kept; `larder recover` copies them out");
            }
        };
        join_all(volumes.into_iter().map(open)).await;
        self.recovered.send_replace(true);
    }

    /// Makes up for statuses that were lost with a session or a leader.
    pub(super) async fn check_contents(self: Arc<Self>) {
        self.until_recovered().await;
        let mut told = HashSet::new();
        loop {
            if timeout(CHECK_EVERY, self.recheck.notified()).await.is_ok() {
                // These masters may know more than the last.
                self.data.set_unknown(Vec::new());
            }
            if let Err(error) = self.check_once(&mut told).await {
                tracing::debug!(%error, "can't check dirty data with the master");
            }
        }
    }

    /// The statuses of the last uploads may still be on their way, and `larder recover` would take those files for unsent.
    pub(super) async fn check_before_stop(&self) {
        let mut told: HashSet<_> = self.data.dirty().into_iter().map(|(_, id, _)| id).collect();
        if *self.recovered.borrow() && !told.is_empty() {
            // The next start makes up for a failure.
            let _ = timeout(LAST_CHECK, self.check_once(&mut told)).await;
        }
    }

    /// `told` has the versions that users have heard are unknown to the master.
    async fn check_once(&self, told: &mut HashSet<ContentId>) -> Result<()> {
        let cluster = self.cluster.borrow().clone();
        let is_sent = |(label, ..): &(Label, _, _)| self.shared.deferred.state().file(label.ino).is_none();
        let (dirty, foreign): (Vec<_>, Vec<_>) =
            self.data.dirty().into_iter().filter(is_sent).partition(|(label, ..)| label.cluster == cluster);
        let (mut unknown, mut news) = (HashSet::new(), HashMap::<_, Vec<_>>::new());
        for batch in dirty.chunks(BATCH) {
            let content = |(label, id, _): &(Label, _, _)| pb::ContentRef {
                volume: label.volume.clone(),
                ino: label.ino,
                content: Some(*id),
            };
            let request = || pb::CheckContentsRequest { contents: batch.iter().map(content).collect() };
            let reply = self.session.call(rpc!(check_contents, |_| request())).await?;
            // The call may have waited for masters that are not the ones that these labels name.
            if *self.cluster.borrow() != cluster {
                return Ok(());
            }
            let mut statuses = HashMap::<_, Vec<_>>::new();
            let may_be_copy = |label: &Label| !self.member.address.is_empty() && reply.reserved.contains(&label.ino);
            for ((label, id, age), status) in batch.iter().zip(&reply.fates) {
                // A copy arrives before its publication, and an unlinked file may be about to get its descriptors back.
                match ContentStatus::try_from(*status) {
                    Ok(ContentStatus::Gone) if *age < self.session.grace => {}
                    Ok(status @ (ContentStatus::Clean | ContentStatus::Gone | ContentStatus::Lost)) => {
                        statuses.entry(&label.volume).or_default().push((*id, status))
                    }
                    Ok(ContentStatus::Unknown) if *age < self.session.grace && may_be_copy(label) => {}
                    // What is still open is published again.
                    Ok(ContentStatus::Unknown) if !self.is_in_use(label) => {
                        unknown.insert(*id);
                        if !told.contains(id) {
                            news.entry(&label.volume).or_default().push(label.path.as_str());
                        }
                    }
                    _ => {}
                }
            }
            for (volume, statuses) in statuses {
                self.set_statuses(volume, statuses).await;
            }
        }
        let foreign = foreign.iter().filter(|(label, ..)| !self.is_in_use(label)).map(|(_, id, _)| *id);
        self.data.set_unknown(foreign.chain(unknown.iter().copied()).collect());
        *told = unknown;
        for (volume, paths) in news {
            self.tell_of_unknown(volume, &paths).await;
        }
        Ok(())
    }

    fn is_in_use(&self, label: &Label) -> bool {
        let file = self.open_volume(&label.volume).and_then(|volume| volume.files.current(label.ino));
        file.is_some_and(|file| {
            let view = file.view();
            view.writers > 0 || view.written.is_some()
        })
    }

    async fn tell_of_unknown(&self, volume: &str, paths: &[&str]) {
        let Some((path, others)) = paths.split_first() else { return };
        let (host, folders) = (&self.member.host, self.data.store.folders());
        let more = if others.is_empty() { String::new() } else { format!(" and {} more files", others.len()) };
        let message = format!(
            "the masters have lost what was written to {path}{more}, as by a restore; it is kept on {host} in {}, and \
             `larder recover` copies it out",
            folders.join(", ")
        );
        let kept = folders.into_iter().map(|path| pb::Kept { host: host.clone(), path }).collect();
        match self.open_volume(volume) {
            Some(volume) => volume.master.notice("UnknownToMaster", path, message, kept).await,
            None => tracing::warn!(volume, "{message}"),
        }
    }

    pub(super) async fn set_statuses(&self, volume: &str, statuses: Vec<(ContentId, ContentStatus)>) {
        if let Some(volume) = self.open_volume(volume) {
            return volume.set_statuses(statuses).await;
        }
        for (id, status) in statuses {
            self.data.set_status(id, status).await;
        }
    }
}
