//! Drops the copies that the master says to, also those that it named while this node was away.

use std::{path::PathBuf, sync::Arc};

use larder_protocol::{
    Result, pb,
    policy::{Medium, Tier},
};

use super::Node;

/// In each cache folder. The name carries the format's version.
const FILE: &str = "evictions.1";

/// How far this cache has followed the master's log of evictions. Losing it only has them carried out again.
pub struct Bookmark {
    stamp: u64,
    files: Vec<PathBuf>,
}

impl Bookmark {
    pub async fn read(tiers: &[Tier]) -> Self {
        let disks = tiers.iter().filter(|tier| tier.medium != Medium::Memory);
        let (files, mut stamps) = (Vec::from_iter(disks.map(|tier| tier.path.join(FILE))), Vec::new());
        for file in &files {
            stamps.extend(tokio::fs::read_to_string(file).await.ok().and_then(|text| text.trim().parse::<u64>().ok()));
        }
        Self { stamp: stamps.into_iter().min().unwrap_or(0), files }
    }

    async fn set(&mut self, stamp: u64) {
        if std::mem::replace(&mut self.stamp, stamp) == stamp {
            return;
        }
        for file in &self.files {
            if let Err(error) = tokio::fs::write(file, format!("{stamp}\n")).await {
                tracing::debug!(%error, file = %file.display(), "can't note an eviction");
            }
        }
    }
}

impl Node {
    /// For a new session, whose master's latest eviction is `last`.
    pub(super) async fn evict_missed(self: Arc<Self>, last: u64) {
        let mut bookmark = self.bookmark.lock().await;
        if bookmark.stamp != last {
            self.catch_up(&mut bookmark).await;
        }
    }

    pub(super) async fn evict(self: Arc<Self>, evictions: Vec<pb::Evict>) {
        let mut bookmark = self.bookmark.lock().await;
        for evict in evictions {
            if evict.previous == bookmark.stamp {
                self.drop_copies(&evict).await;
                bookmark.set(evict.stamp).await;
            } else if evict.stamp > bookmark.stamp {
                self.catch_up(&mut bookmark).await;
            }
        }
    }

    /// If it fails, the next session or eviction tries again.
    async fn catch_up(&self, bookmark: &mut Bookmark) {
        let follow = async {
            loop {
                let request = pb::ListEvictionsRequest { after: bookmark.stamp };
                let list = |mut master: pb::lifecycle_client::LifecycleClient<_>| async move {
                    master.list_evictions(request).await
                };
                let page = self.session.masters.lifecycle(self.session.grace, list).await?;
                for evict in &page.evictions {
                    self.drop_copies(evict).await;
                }
                bookmark.set(page.through).await;
                if page.end {
                    return Result::<()>::Ok(());
                }
            }
        };
        if let Err(error) = follow.await {
            tracing::warn!(%error, "can't learn of earlier evictions");
        }
    }

    /// Also for a volume that this process has not opened: an earlier one may have cached it.
    async fn drop_copies(&self, evict: &pb::Evict) {
        self.open_volume(&evict.volume).inspect(|volume| volume.distrust_pages(evict));
        for file in &evict.files {
            self.data.evict(file.content.unwrap_or_default()).await;
        }
        if evict.everything {
            self.data.invalidate(&evict.volume, Some(&*evict.tag).filter(|tag| !tag.is_empty())).await;
        }
    }
}
