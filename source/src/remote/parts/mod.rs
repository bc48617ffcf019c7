//! Sending a large object to a bucket in parts, many at once, and having the server copy those that it has already.
//!
//! All parts but the last have one size, copied or not: that carries the upload's mark, and R2 demands it.

mod body;
mod calls;
mod google;
mod pace;

use std::{
    ops::Range,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use futures::{StreamExt, TryStreamExt, stream, stream::BoxStream};
use larder_protocol::pb::Object;
use opendal::{ErrorKind, Metadata};
use tokio::sync::{OnceCell, Semaphore, SemaphorePermit};

pub(super) use self::{
    body::{Streamed, Streams},
    google::staged_key,
};
use self::{
    calls::{Receipt, Settings, Upload},
    pace::{Pace, Place},
};
use super::{
    Remote,
    failure::status,
    rest::Rest,
    retry::retry,
    upload::{Cutter, MIB, Mark, part_size, reserve},
};
use crate::{
    Concurrency, Error, Result,
    address::Scheme,
    attempt::{Attempt, Body, Condition},
    options::Options,
};

/// What a part that is read as it is sent holds meanwhile: a chunk or two, and the HTTP client's buffer.
const STREAMING_MEMORY: u64 = MIB;
/// They take nothing of the uplink, so they need no pacing.
const COPIES_AT_ONCE: usize = 64;

/// What a source's uploads in parts share.
pub(super) struct Parts {
    settings: Settings,
    pace: Arc<Pace>,
    copies: Semaphore,
    /// Whether Google lets this source move and delete an object, once that has been tried.
    can_stage: OnceCell<bool>,
}

impl Parts {
    pub fn new(scheme: Scheme, options: &Options, limit: Arc<Concurrency>) -> Self {
        let (settings, copies) = (Settings::new(scheme, options), Semaphore::new(COPIES_AT_ONCE));
        Self { settings, pace: Pace::new(limit), copies, can_stage: OnceCell::new() }
    }
}

/// One try at an upload.
#[derive(Clone, Copy)]
struct Job<'a> {
    rest: &'a Arc<Rest>,
    key: &'a str,
    condition: &'a Condition,
    /// The server is told of the condition.
    checked: bool,
    payload: &'a Body<'a>,
    part: u64,
    /// An object, and the ranges in which it has the payload's bytes.
    base: Option<&'a (Object, Vec<Range<u64>>)>,
}

impl<'a> Job<'a> {
    fn ranges(&self) -> impl Iterator<Item = Range<u64>> + Send + use<> {
        let (size, part) = (self.payload.size, self.part);
        (0..size).step_by(part as usize).map(move |start| start..size.min(start + part))
    }

    /// The object from which the server can copy this part.
    fn origin(&self, part: &Range<u64>) -> Option<&'a Object> {
        let (object, unchanged) = self.base?;
        let around = unchanged.get(unchanged.partition_point(|range| range.end < part.end))?;
        (around.start <= part.start && part.end <= object.size).then_some(object)
    }

    fn copied(&self) -> u64 {
        self.ranges().filter(|part| self.origin(part).is_some()).map(|part| part.end - part.start).sum()
    }
}

/// A part whose turn has come.
enum Ready<'a> {
    Copy(&'a Object, Range<u64>, Option<SemaphorePermit<'a>>),
    Send(Streamed, Place, Option<SemaphorePermit<'static>>),
}

enum Stop {
    Failed(Error),
    Answer(opendal::Error),
    /// It may work without copies.
    NoCopy(String),
}

impl Remote {
    /// None if it must be one of Google's resumable uploads.
    pub(super) async fn put_in_parts(
        &self,
        rest: &Arc<Rest>,
        (key, condition): (&str, &Condition),
        checked: bool,
        payload: &Body<'_>,
    ) -> Result<Option<Attempt>> {
        let part = part_size(key, payload)?;
        let mut job = Job { rest, key, condition, checked, payload, part, base: None };
        if self.scheme == Scheme::Gcs && checked && *condition != Condition::Any {
            return self.put_staged(job).await;
        }
        // Google copies only whole objects.
        let can_copy = |base: &Object| self.scheme != Scheme::Gcs && !base.etag.is_empty() && self.can_copy(job.part);
        job.base = payload.ranges.and_then(|ranges| ranges.unchanged.as_ref()).filter(|(base, _)| can_copy(base));
        loop {
            let answer = match self.upload(job, key).await {
                Ok(made) => Ok(made),
                Err(Stop::Answer(error)) => Err(error),
                Err(Stop::Failed(error)) => return Err(error),
                Err(Stop::NoCopy(_)) if !condition.admits(&self.occupant(key).await?) => {
                    return Ok(Some(Attempt::Refused(None)));
                }
                Err(Stop::NoCopy(cause)) => {
                    tracing::info!(key, cause, "the source did not copy the unchanged parts, so all are sent");
                    job.base = None;
                    continue;
                }
            };
            payload.ranges.inspect(|ranges| ranges.copied.store(job.copied(), Relaxed));
            return self.confirm(key, payload, answer).await.map(Some);
        }
    }

    /// Stores the payload under the key `at`, or clears what it has begun.
    async fn upload(&self, job: Job<'_>, at: &str) -> Result<Metadata, Stop> {
        let (progress, tag) = (self.progress(at, Mark::of(job.payload.tag)), job.payload.tag);
        let condition = if job.checked { job.condition } else { &Condition::Any };
        let (upload, made) = match Upload::begin(job.rest, &self.parts.settings, (at, condition), tag, &progress).await
        {
            Ok(upload) => {
                let made = self.fill_and_complete(job, &upload).await;
                (Some(upload), made)
            }
            Err(error) => (None, Err(Stop::Answer(error))),
        };
        self.clean_up_after(&progress, made.is_ok()).await;
        upload.into_iter().for_each(Upload::forget);
        made
    }

    async fn fill_and_complete(&self, job: Job<'_>, upload: &Upload<'_>) -> Result<Metadata, Stop> {
        let transfers = self.ready_parts(job).map_ok(|(number, part)| self.transfer(job, upload, number, part));
        // A part is ready only once there is room for it.
        let mut receipts: Vec<_> = transfers.try_buffer_unordered(usize::MAX).boxed().try_collect().await?;
        receipts.sort_by_key(|receipt| receipt.number);
        let base = job.base.filter(|_| job.copied() > 0);
        // Not every server takes a condition on what is copied.
        if let Some((base, _)) = base {
            self.expect(base).await.map_err(|error| match error {
                Error::Changed(cause) => Stop::NoCopy(cause),
                error => Stop::Failed(error),
            })?;
        }
        // The first look may be minutes old by now, and many servers ignore the condition of a completion.
        if *job.condition != Condition::Any
            && !job.condition.admits(&self.occupant(job.key).await.map_err(Stop::Failed)?)
        {
            return Err(Stop::Answer(opendal::Error::new(ErrorKind::ConditionNotMatch, "it has changed meanwhile")));
        }
        upload.complete(&receipts).await.map_err(|error| match status(&error) {
            Some(400) if base.is_some() => Stop::NoCopy(self.wording.answer(&error)),
            _ => Stop::Answer(error),
        })
    }

    /// With their numbers. It waits for one at a time, so that uploads take turns.
    fn ready_parts<'a>(&'a self, job: Job<'a>) -> BoxStream<'a, Result<(u64, Ready<'a>), Stop>> {
        // Bytes that have to be fetched come sooner in order, with read-ahead.
        let ranges = job.payload.ranges.filter(|ranges| ranges.is_local || job.copied() > 0);
        let next = move |(mut parts, mut cutter): (std::vec::IntoIter<Range<u64>>, Option<Cutter>)| async move {
            let Some(range) = parts.next() else {
                if let Some(cutter) = cutter {
                    cutter.end().await?;
                }
                return Ok(None);
            };
            let (number, size) = (range.start / job.part + 1, range.end - range.start);
            let ready = match (job.origin(&range), ranges) {
                (Some(base), _) => Ready::Copy(base, range, self.parts.copies.acquire().await.ok()),
                (None, Some(ranges)) => {
                    let (memory, read) = (reserve(STREAMING_MEMORY).await, ranges.read.clone());
                    let open = Arc::new(move || read(range.clone()).map_err(Error::Payload).boxed());
                    Ready::Send(Streamed { size, open }, self.parts.pace.place().await, memory)
                }
                (None, None) => {
                    let memory = reserve(size).await;
                    let bytes = cutter.get_or_insert_with(|| Cutter::new(job.key, job.payload)).next(size).await?;
                    Ready::Send(Streamed::held(bytes), self.parts.pace.place().await, memory)
                }
            };
            Ok(Some(((number, ready), (parts, cutter))))
        };
        stream::try_unfold((Vec::from_iter(job.ranges()).into_iter(), None), next).map_err(Stop::Failed).boxed()
    }

    async fn transfer(&self, job: Job<'_>, upload: &Upload<'_>, number: u64, part: Ready<'_>) -> Result<Receipt, Stop> {
        let Parts { settings, pace, .. } = &self.parts;
        match part {
            Ready::Copy(base, range, _turn) => {
                let mut receipt = retry!(upload.copy(number, base, range.clone(), true));
                // SeaweedFS compares another ETag than it shows. Then this look, and the one after the copies, must do.
                if receipt.as_ref().is_err_and(|error| status(error) == Some(412)) && self.expect(base).await.is_ok() {
                    receipt = retry!(upload.copy(number, base, range.clone(), false));
                }
                job.payload.ranges.filter(|_| receipt.is_ok()).inspect(|ranges| (ranges.on_copy)());
                receipt.map_err(|error| Stop::NoCopy(self.wording.answer(&error)))
            }
            Ready::Send(body, place, _memory) => {
                let sums = body.sums(job.key, settings.sends_md5).await.map_err(Stop::Failed)?;
                let body = body.checked(job.key, sums.crc32c, pace.clone());
                let send = || async { upload.send(number, &body, &sums).await.inspect_err(|_| pace.failed()) };
                let receipt = retry!(send()).map_err(Stop::Answer)?;
                place.answered(body.size);
                Ok(receipt)
            }
        }
    }
}
