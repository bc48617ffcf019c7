//! Finds out from the source what became of a task whose outcome does not say, and takes back what arrives late.
//!
//! A request that is on its way can't be called back, and no source can tell it from a current one. Its condition
//! spares any object that is there, but after a delete it succeeds. So when a task ends with an attempt unaccounted
//! for, its key is watched for as long as a signed request is valid.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, stream};
use larder_protocol::pb::{finish_task_request::Outcome, task::Kind};
use larder_source::{Found, Source, same_version};

use crate::leader::{Error, Leader, Result, prelude::*};

const PAUSE: Duration = Duration::from_secs(2);
const STAT_TIMEOUT: Duration = Duration::from_secs(10);
/// How many are taken up after each pause, and how many of those at once.
const SLICE: usize = 256;
const PARALLEL: usize = 16;

pub enum Verdict {
    Ended(Ended),
    Again(Error),
}

/// An error means that the source does not answer. A task is `retried` once it has failed several times.
pub async fn verdict(source: &Source, job: &Job, outcome: &Outcome, obsolete: bool, retried: bool) -> Result<Verdict> {
    let key = job.keys[0].trim_end_matches('/');
    let again = |why: &str| Ok(Verdict::Again(Error::Stalled(format!("{key} can't be stored: {why}"))));
    let from = match &job.task.kind {
        Some(Kind::Put(_)) => None,
        Some(Kind::Copy(copy)) => copy.from.as_ref(),
        Some(Kind::MakeDirectory(_)) if obsolete => return Ok(Verdict::Ended(Ended::Dropped)),
        // What isn't there needs no permission to be deleted.
        Some(Kind::Delete(_)) if source.stat(key).await?.is_none() => return Ok(Verdict::Ended(Ended::Done)),
        Some(Kind::RemoveDirectory(_)) if source.find(key).await?.is_none() => return Ok(Verdict::Ended(Ended::Done)),
        _ => return again("something else has its name"),
    };
    let expected = job.target().and_then(|target| target.expected.as_ref());
    let as_expected = |there: Option<&pb::Object>| match (there, expected) {
        (Some(there), Some(expected)) => same_version(there, expected),
        (there, expected) => there.is_none() && expected.is_none(),
    };
    let failed = matches!(outcome, Outcome::Failed(_));
    if failed && !obsolete {
        if let (Some(from), Outcome::Failed(pb::Failure { errno: libc::EACCES, .. })) = (from, outcome)
            && source.archived(from).await?.is_some()
        {
            return Ok(Verdict::Ended(Ended::Archived));
        }
        // Only to learn whether the source answers at all.
        if retried {
            source.stat(key).await?;
        }
        return again("the attempt failed");
    }
    let found = source.find(key).await?;
    let untouched = match &found {
        Some(Found::File(there)) => as_expected(Some(there)),
        Some(Found::Directory { .. }) => false,
        None => as_expected(None),
    };
    match outcome {
        Outcome::Conflict(_) if untouched => return again("the source refuses to replace what it shows there"),
        // It may be ours, which only a repeat can tell.
        Outcome::Failed(_) if !untouched => return again("the attempt failed"),
        // The node has not recognised it as ours.
        _ if !untouched && !job.target().is_some_and(|target| target.overwrite) => {
            return Ok(Verdict::Ended(Ended::Conflict(found)));
        }
        _ => {}
    }
    match from {
        Some(from) if !failed => match source.stat(&from.key).await? {
            Some(there) if same_version(&there, from) => again("the source refuses to copy it"),
            there => Ok(Verdict::Ended(Ended::Lost(there))),
        },
        _ if obsolete => Ok(Verdict::Ended(Ended::Dropped)),
        _ => again("part of its data is gone; it is set aside once it is closed and each node that has it has said so"),
    }
}

/// The object that `job` makes, if it is there.
async fn find_object(source: &Source, job: &Job) -> Result<Option<pb::Object>> {
    let Some(key) = job.keys.first() else { return Ok(None) };
    match (&job.task.kind, job.content()) {
        (Some(Kind::Copy(pb::CopyTask { from: Some(from), .. })), _) => {
            // A copy has no tag of its own, so it is taken back only while the same bytes are at its origin.
            let same_mark = |it: &pb::Object| it.etag == from.etag && (!from.etag.is_empty() || it.mtime == from.mtime);
            let there = source.stat(key).await?.filter(|there| there.size == from.size && same_mark(there));
            let Some(there) = there else { return Ok(None) };
            Ok(source.stat(&from.key).await?.is_some_and(|origin| same_version(&origin, from)).then_some(there))
        }
        (_, Some(content)) => Ok(source.find_tagged(key, &content.content_id().to_string()).await?),
        _ => Ok(None),
    }
}

impl Leader {
    pub async fn take_back_late_writes(self: Arc<Self>) {
        let (all, mut from) = (keys::late_writes(), keys::late_writes());
        loop {
            tokio::time::sleep(PAUSE).await;
            let Ok(rows) = self.lock().and_then(|state| state.db.slice(&from, &all.end(), SLICE)) else { continue };
            from = Key::after_full(&rows, SLICE).unwrap_or_else(keys::late_writes);
            let leader = &*self;
            let check = |(key, value): (Bytes, Bytes)| async move {
                if let Err(error) = leader.check_late_write(Key::of(&key), value).await {
                    tracing::debug!(%error, "can't look for a late upload just now");
                }
            };
            stream::iter(rows).for_each_concurrent(PARALLEL, check).await;
        }
    }

    async fn check_late_write(&self, row: Key, value: Bytes) -> Result<()> {
        let late: LateWrite = records::decode(value)?;
        let volume = self.lock()?.volume(&late.job.task.volume).ok();
        if let Some(volume) = volume.as_ref().filter(|volume| late.unwanted && !volume.spec.read_only)
            && let Ok(found) = tokio::time::timeout(STAT_TIMEOUT, find_object(volume.source()?, &late.job)).await
            && let Some(object) = found?
        {
            self.change(&volume.id, |_, txn| Ok(txn.take_back(&row, &object)?)).await?;
        }
        if volume.is_none() || late.until < larder_protocol::now() {
            self.lock()?.db.delete(row);
        }
        Ok(())
    }
}
