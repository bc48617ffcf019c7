//! Clears what a killed or failed upload left behind, which is hidden but costs money.
//!
//! Other tools have uploads open too, perhaps of the same key, and no listing says whose one is. So an upload is
//! aborted only if this node's record names it, or its parts have the mark of the bytes in hand.

use std::{ops::RangeInclusive, path::PathBuf, sync::Arc, time::Duration};

use http::Method;
use opendal::raw::{Timestamp, oio::List, percent_encode_path};
use reqsign_core::hash::hex_sha256;
use serde::Deserialize;

use super::{
    Remote,
    parts::staged_key,
    progress::{Progress, Record, Records, take_abandoned},
    rest::{Rest, if_found, parse},
    retry::retry,
    upload::{Mark, PART, Part},
};
use crate::{Error, Result, address::Scheme, attempt::Body, names};

/// Between two looks at the records.
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);
/// When the server began an upload, in seconds after it was asked to. Clocks differ, and a request takes time.
const BEGIN_DELAY: RangeInclusive<i64> = -5..=20;

#[derive(Deserialize)]
struct Uploads {
    #[serde(default, rename = "Upload")]
    uploads: Vec<Upload>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Upload {
    key: String,
    upload_id: String,
    #[serde(default)]
    initiated: String,
}

#[derive(Deserialize)]
struct Parts {
    #[serde(default, rename = "Part")]
    parts: Vec<Part>,
}

impl Remote {
    pub fn record_uploads_in(self: &Arc<Self>, dir: PathBuf) {
        let source = hex_sha256(format!("{} {}", self.wording.server, self.wording.url).as_bytes());
        if self.rest.is_none() || self.records.set(Records { dir, prefix: format!("{}-", &source[..16]) }).is_err() {
            return;
        }
        let this = Arc::downgrade(self);
        tokio::spawn(async move {
            while let Some(remote) = this.upgrade() {
                remote.clear_recorded(None).await;
                drop(remote);
                tokio::time::sleep(SWEEP_INTERVAL).await;
            }
        });
    }

    pub(super) fn progress(&self, key: &str, mark: Mark) -> Progress {
        Progress::new(self.context.clone(), self.records.get().cloned(), Record::new(key, mark))
    }

    /// Clears what an upload that has just ended left open. If that fails, its record stays.
    pub(super) async fn clean_up_after(&self, progress: &Progress, is_complete: bool) {
        let (mut record, held) = progress.end().await;
        if is_complete {
            (record.ids, record.blocks, record.staged) = (Vec::new(), false, false);
        }
        match (self.clear(&record).await, held) {
            (Ok(()), Some(held)) => held.remove().await,
            (Ok(()), None) => {}
            (Err(error), _) => tracing::debug!(%error, "an upload could not be aborted yet"),
        }
    }

    /// Before `payload` is sent again, after a try here or on another node.
    pub async fn clear_abandoned(&self, key: &str, payload: &Body<'_>) -> Result<()> {
        let result = match &self.rest {
            Some(_) if payload.size <= PART => Ok(()),
            Some(rest) => {
                self.clear_recorded(Some(key)).await;
                if let Some(staged) = staged_key(rest, key, payload) {
                    self.clear_recorded(Some(&staged)).await;
                    let record = Record::new(&staged, Mark::of(payload.tag));
                    let cleared = self.remove(&staged).await.and(rest.find_and_abort(&record).await);
                    cleared.map_err(self.wording.failed("list and abort uploads of", &staged))?;
                }
                match self.scheme {
                    Scheme::Azblob => rest.drop_blocks(key, Mark::of(payload.tag)).await,
                    _ => rest.find_and_abort(&Record::new(key, Mark::of(payload.tag))).await,
                }
            }
            None if self.scheme == Scheme::Webdav => self.remove_staged(key).await,
            None => Ok(()),
        };
        result.map_err(self.wording.failed("list and abort uploads of", key))
    }

    /// Of one key, or of all.
    async fn clear_recorded(&self, key: Option<&str>) {
        let Some(records) = self.records.get() else { return };
        // Otherwise a repeat would pass over the record that the sweep has in hand, and could end first.
        let _turn = self.clearing.lock().await;
        for path in records.paths().await {
            let taken = tokio::task::spawn_blocking(move || take_abandoned(&path)).await.ok().flatten();
            let Some((record, held)) = taken.filter(|(record, _)| key.is_none_or(|key| key == record.key)) else {
                continue;
            };
            match self.clear(&record).await {
                Ok(()) => held.remove().await,
                Err(error) => {
                    tracing::warn!(%error, "what an interrupted upload left behind remains in the source for now");
                    if matches!(error, Error::Temporary(_)) {
                        return;
                    }
                }
            }
        }
    }

    async fn clear(&self, record: &Record) -> Result<()> {
        let Some(rest) = self.rest.as_ref().filter(|_| !record.is_empty()) else { return Ok(()) };
        let clear = async {
            for id in &record.ids {
                rest.abort(&record.key, id).await?;
            }
            if !record.unanswered.is_empty() {
                rest.find_and_abort(record).await?;
            }
            if record.staged {
                self.remove(&record.key).await?;
            }
            if record.blocks { rest.drop_blocks(&record.key, record.mark).await } else { Ok(()) }
        };
        clear.await.map_err(self.wording.failed("list and abort uploads of", &record.key))
    }

    async fn remove_staged(&self, key: &str) -> opendal::Result<()> {
        let (dir, prefix) = (names::beside(key, ""), names::beside(key, &names::temporary_prefix(key)));
        let mut lister = self.lister(&dir, None)?;
        while let Some(entry) = retry!(lister.next())? {
            if entry.path().starts_with(&prefix) {
                self.remove(entry.path()).await?;
            }
        }
        Ok(())
    }
}

/// S3, Google and OSS have these calls in common.
impl Rest {
    pub fn upload(&self, key: &str, id: &str) -> String {
        format!("{}?uploadId={}", self.encoded(key), percent_encode_path(id))
    }

    pub async fn abort(&self, key: &str, id: &str) -> opendal::Result<()> {
        let upload = self.upload(key, id);
        let answer = retry!(self.call(Method::DELETE, &upload));
        if_found(answer.inspect(|_| tracing::info!(key, "aborted an abandoned multipart upload"))).map(drop)
    }

    /// For uploads whose ids are not known: those with the mark, and empty ones that began when an answer was lost.
    async fn find_and_abort(&self, record: &Record) -> opendal::Result<()> {
        let (key, full_key) = (&record.key, format!("{}{}", self.root, record.key));
        // The key itself sorts before all others that begin with it, so the first page is enough.
        let list = format!("?prefix={}&uploads=", self.encoded(key));
        let listed: Uploads = parse(retry!(self.call(Method::GET, &list))?.into_body())?;
        // The parser trims the spaces around a key. Another key's upload is not found by this key's URL.
        for upload in listed.uploads.iter().filter(|upload| upload.key.trim() == full_key.trim()) {
            let parts = format!("{}&max-parts=2", self.upload(key, &upload.upload_id));
            let Some(answer) = if_found(retry!(self.call(Method::GET, &parts)))? else { continue };
            let Parts { parts } = parse(answer.into_body())?;
            let began = upload.initiated.parse::<Timestamp>().ok().map(|time| time.into_inner().as_second());
            let began_after =
                |asked: &i64| began.is_none_or(|began| BEGIN_DELAY.contains(&began.saturating_sub(*asked)));
            let is_ours = match &parts[..] {
                [] => record.unanswered.iter().any(began_after),
                parts => record.unanswered.is_empty() && parts.iter().any(|part| record.mark.is_on(part.size)),
            };
            if is_ours {
                self.abort(key, &upload.upload_id).await?;
            }
        }
        Ok(())
    }
}
