//! Drops the copies that the master says to, also those that it named while this node was away.

use std::{path::PathBuf, sync::Arc};

use larder_protocol::{
    pb,
    policy::{Medium, Tier},
};
use larder_vfs::{Result, rpc};

use super::CacheNode;

/// In each cache folder. The name carries the format's version.
const FILE: &str = "evictions.1";

/// How far this cache has followed the master's log of evictions. Losing it only has them carried out again.
pub struct Cursor {
    stamp: u64,
    files: Vec<PathBuf>,
}

impl Cursor {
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

impl CacheNode {
    /// For a new session, whose master's latest eviction is `last`.
    pub(super) async fn evict_missed(self: Arc<Self>, last: u64) {
        let mut cursor = self.eviction_cursor.lock().await;
        if cursor.stamp != last {
            self.catch_up(&mut cursor).await;
        }
    }

    pub(super) async fn evict(self: Arc<Self>, evictions: Vec<pb::Evict>) {
        let mut cursor = self.eviction_cursor.lock().await;
        for evict in evictions {
            if evict.previous == cursor.stamp {
                self.drop_copies(&evict).await;
                cursor.set(evict.stamp).await;
            } else if evict.stamp > cursor.stamp {
                self.catch_up(&mut cursor).await;
            }
        }
    }

    /// If it fails, the next session or eviction tries again.
    async fn catch_up(&self, cursor: &mut Cursor) {
        let follow = async {
            loop {
                let request = pb::ListEvictionsRequest { after: cursor.stamp };
                let page = self.session.lifecycle(rpc!(list_evictions, request)).await?;
                for evict in &page.evictions {
                    self.drop_copies(evict).await;
                }
                cursor.set(page.through).await;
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
        self.open_volume(&evict.volume).inspect(|volume| volume.frontends.each(|it| it.expire_bytes(&evict.files)));
        for file in &evict.files {
            self.data.evict(file.content.unwrap_or_default()).await;
        }
        if evict.everything {
            self.data.invalidate(&evict.volume, Some(&*evict.tag).filter(|tag| !tag.is_empty())).await;
        }
    }
}
