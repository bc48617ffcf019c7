//! Tells a writer of a full quota at `write`. The master has the last word, at `close`.

use std::{collections::HashMap, sync::Arc, time::Duration};

use larder_protocol::Ino;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::{
    Error, Result,
    files::{File, Files},
    meta::Namespace,
    policy::Policy,
};

const TRUSTED: Duration = Duration::from_secs(1);

pub struct Quota {
    policy: Arc<Policy>,
    names: Arc<Namespace>,
    known: Mutex<Known>,
}

/// What the master has said within the trusted time.
#[derive(Default)]
struct Known {
    since: Option<Instant>,
    /// Bytes that may still be added, by area.
    left: HashMap<String, u64>,
    areas: HashMap<Ino, String>,
}

impl Known {
    fn fresh(&mut self) -> &mut Self {
        if self.since.is_none_or(|since| since.elapsed() >= TRUSTED) {
            *self = Self { since: Some(Instant::now()), ..Self::default() };
        }
        self
    }

    fn take(&mut self, ino: Ino, bytes: u64) -> Option<()> {
        let left = self.left.get_mut(self.areas.get(&ino).map_or("", String::as_str))?;
        *left = left.checked_sub(bytes)?;
        Some(())
    }
}

fn unpublished_growth(file: &File) -> u64 {
    let view = file.view();
    let counted = view.inode.content.as_ref().filter(|content| content.dirty).map_or(0, |content| content.size);
    view.written.map_or(0, |_| view.size().saturating_sub(counted))
}

impl Quota {
    pub(crate) fn new(policy: Arc<Policy>, names: Arc<Namespace>) -> Self {
        Self { policy, names, known: Mutex::default() }
    }

    pub(crate) fn has_quota(&self) -> bool {
        let settings = self.policy.settings();
        settings.spec.quota.is_some() || settings.described.directory_quotas
    }

    /// The nearest quota at or above an inode, and the bytes that may still be added under it.
    pub async fn at(&self, ino: Ino) -> Result<Option<(u64, u64)>> {
        if !self.has_quota() {
            return Ok(None);
        }
        let usage = self.names.master.usage(ino, true).await?;
        Ok((usage.quota != 0).then(|| (usage.quota, usage.quota.saturating_sub(usage.quota_used))))
    }

    /// Files of one area share their room: those under one name in the root, or all if no directory has a quota.
    async fn area(&self, file: &File) -> String {
        if !self.policy.settings().described.directory_quotas {
            return String::new();
        }
        let inode = file.view().inode.clone();
        let path = self.names.path(&inode).await.unwrap_or_default();
        format!("/{}", path.split_once('/').unwrap_or_default().0)
    }

    pub(crate) fn try_grow(&self, file: &File, bytes: u64) -> bool {
        bytes == 0 || !self.has_quota() || self.known.lock().fresh().take(file.ino, bytes).is_some()
    }

    pub(crate) async fn grow(&self, files: &Files, file: &File, bytes: u64) -> Result<()> {
        if self.try_grow(file, bytes) {
            return Ok(());
        }
        let area = self.area(file).await;
        self.known.lock().fresh().areas.insert(file.ino, area.clone());
        if self.try_grow(file, bytes) {
            return Ok(());
        }
        let mut left = self.at(file.ino).await?.map_or(u64::MAX, |(_, free)| free);
        for other in files.all_current() {
            let growth = unpublished_growth(&other);
            if growth > 0 && self.area(&other).await == area {
                left = left.saturating_sub(growth);
            }
        }
        let mut known = self.known.lock();
        known.fresh().left.insert(area.clone(), left);
        known.areas.insert(file.ino, area);
        known.take(file.ino, bytes).ok_or(Error::QuotaUsedUp)
    }
}
