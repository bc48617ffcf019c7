//! Sending an object to a server, within a bound on memory. A large one for a bucket goes on to `parts`.

use std::{
    collections::HashMap,
    sync::{Arc, LazyLock, OnceLock},
};

use bytes::{Bytes, BytesMut};
use crc_fast::{CrcAlgorithm, Digest};
use futures::TryStreamExt;
use http::{Method, header};
use larder_protocol::memory::Buffers;
use opendal::{
    Buffer, HttpTransporter, Metadata, MetadataBuilder, OperationContext,
    options::WriteOptions,
    raw::{OpRename, OpWrite, Service, build_header_value, oio, oio::Write},
};
use parking_lot::Mutex;
use reqsign_core::hash::base64_encode;
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{
    Remote,
    change::{Precondition, TAG_KEY},
    cloud::{editing, query},
    retry::retry,
    transport::Streaming,
};
use crate::{
    ByteStream, Error, Result,
    address::Scheme,
    attempt::{Attempt, Body, Condition, Occupant, wrong_size},
    names,
};

pub(super) const MIB: u64 = 1 << 20;
/// An object up to this size takes one request.
pub(super) const PART: u64 = 8 * MIB;
pub(super) const MAX_PARTS: u64 = 10_000;
const MAX_PART: u64 = 4000 * MIB;
/// Of those that OpenDAL sends, to HDFS.
const PARALLEL_PARTS: u64 = 6;
/// Beside the parts in flight, one is being filled, and OpenDAL holds one back in case it is the last.
const WAITING_PARTS: u64 = 2;

/// In MiB, for all uploads of the process. Those under 1 MiB take none, so they never wait behind a large one.
static MEMORY: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new((Buffers::Uploads.size() / MIB) as usize));

/// Waits only for other uploads. More than the whole budget takes just that.
pub(super) async fn reserve(bytes: u64) -> Option<SemaphorePermit<'static>> {
    MEMORY.acquire_many(bytes.min(Buffers::Uploads.size()).div_ceil(MIB) as u32).await.ok()
}

/// How far the parts of an upload fall short of a whole number of MiB. It follows from the upload's tag, so any node
/// can tell that upload from another tool's by the sizes of its parts, which is all that a server shows of one.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Mark(u16);

impl Mark {
    pub fn of(tag: &str) -> Self {
        // Odd, as no other tool's parts are.
        Self(crc_fast::checksum(CrcAlgorithm::Crc32Iscsi, tag.as_bytes()) as u16 | 1)
    }

    /// The size of a part: about `usual`, or more if `size` would take more than `most` of them.
    pub fn part(self, usual: u64, size: u64, most: u64) -> u64 {
        (size.div_ceil(most) + u64::from(self.0)).max(usual).next_multiple_of(MIB) - u64::from(self.0)
    }

    pub fn is_on(self, part: u64) -> bool {
        part > MIB && part % MIB + u64::from(self.0) == MIB
    }
}

/// A part, or one of Azure's blocks, as a server lists it.
#[derive(Deserialize)]
pub(super) struct Part {
    #[serde(rename = "Size")]
    pub size: u64,
}

#[derive(Debug, PartialEq)]
struct Plan {
    part: u64,
    parallel: u64,
    memory_mib: u64,
}

impl Plan {
    fn new(size: u64, mark: Mark, memory: u64) -> Option<Self> {
        let part = if size <= PART { PART } else { mark.part(PART, size, MAX_PARTS) };
        let parallel = (memory / part).saturating_sub(WAITING_PARTS).clamp(1, PARALLEL_PARTS);
        let memory_mib = size.min(part * (parallel + WAITING_PARTS)).min(memory) / MIB;
        (part <= MAX_PART).then_some(Self { part, parallel, memory_mib })
    }
}

fn plan(key: &str, payload: &Body<'_>) -> Result<Plan> {
    let too_large = || Error::TooLarge(format!("{key:?} is too large for the source; split it"));
    Plan::new(payload.size, Mark::of(payload.tag), Buffers::Uploads.size()).ok_or_else(too_large)
}

pub(super) fn part_size(key: &str, payload: &Body<'_>) -> Result<u64> {
    Ok(plan(key, payload)?.part)
}

/// Cuts a payload into parts in memory.
pub(super) struct Cutter {
    chunks: ByteStream<Error>,
    spare: Bytes,
    key: String,
}

impl Cutter {
    pub fn new(key: &str, payload: &Body<'_>) -> Self {
        Self { chunks: payload.checked(key), spare: Bytes::new(), key: key.into() }
    }

    pub async fn next(&mut self, length: u64) -> Result<Bytes> {
        let length = length as usize;
        let mut buffer = BytesMut::with_capacity(length);
        while buffer.len() < length {
            if self.spare.is_empty() {
                self.spare = self.chunks.try_next().await?.ok_or_else(|| wrong_size(&self.key))?;
            }
            buffer.extend_from_slice(&self.spare.split_to(self.spare.len().min(length - buffer.len())));
        }
        Ok(buffer.freeze())
    }

    /// The payload may yet end in an error, and then must not be committed.
    pub async fn end(mut self) -> Result<()> {
        while self.chunks.try_next().await?.is_some() {}
        Ok(())
    }
}

/// Aborts the upload if it is dropped unfinished, so that a cancelled one leaves no parts behind.
struct Unfinished(Option<oio::Writer>);

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let (Some(writer), Ok(runtime)) = (self.0.take(), tokio::runtime::Handle::try_current()) {
            runtime.spawn(abort(writer));
        }
    }
}

async fn abort(mut writer: oio::Writer) {
    if let Err(error) = retry!(writer.abort()) {
        tracing::debug!(kind = %error.kind(), "an upload could not be aborted");
    }
}

impl Remote {
    /// Unless `checked`, the server is not told of the condition.
    pub async fn put(&self, key: &str, condition: &Condition, checked: bool, payload: &Body<'_>) -> Result<Attempt> {
        if self.scheme == Scheme::Webdav {
            return self.put_and_move(key, condition, payload).await;
        }
        if let Some(rest) = self.rest.as_ref().filter(|_| payload.size > PART)
            && let Some(attempt) = Box::pin(self.put_in_parts(rest, (key, condition), checked, payload)).await?
        {
            return Ok(attempt);
        }
        let plan = plan(key, payload)?;
        let _memory = reserve(plan.memory_mib * MIB).await;

        let can = self.service.capability();
        let precondition = Precondition::new(
            if checked { condition } else { &Condition::Any },
            can.write_with_if_not_exists,
            can.write_with_if_match,
            can.write_with_if_version_match,
        );
        // The first look may be minutes old by the end, and many servers ignore the condition of a completion.
        let looks_again = *condition != Condition::Any
            && (payload.size > PART || plan.memory_mib > 0 && precondition == Precondition::default());
        let Precondition { if_not_exists, if_match, if_version_match } = precondition;
        let tagged = can.write_with_user_metadata && !payload.tag.is_empty();
        let options = WriteOptions {
            if_not_exists,
            if_match,
            if_version_match,
            user_metadata: tagged.then(|| HashMap::from([(TAG_KEY.into(), payload.tag.into())])),
            concurrent: plan.parallel as usize,
            ..Default::default()
        };
        let sum = Arc::default();
        let context =
            if self.scheme == Scheme::Gcs { with_google_checksum(&self.context, &sum) } else { self.context.clone() };
        let writer = self.writer(&context, key, options).map_err(self.wording.failed("write", key))?;
        let (mut upload, sum) = (Unfinished(None), Some(&*sum).filter(|_| self.scheme == Scheme::Gcs));
        let writer = upload.0.insert(writer);
        let sent = async {
            if let Err(error) = send(writer, key, payload, plan.part, sum).await? {
                return Ok(Err(error));
            }
            if looks_again && !condition.admits(&self.occupant(key).await?) {
                return Ok(Err(opendal::Error::new(opendal::ErrorKind::ConditionNotMatch, "it has changed meanwhile")));
            }
            Result::<_>::Ok(retry!(writer.close()))
        };
        let sent = sent.await;
        if let Some(writer) = upload.0.take().filter(|_| !matches!(sent, Ok(Ok(_)))) {
            // In a task, so that it outlives a cancellation.
            tokio::spawn(abort(writer)).await.map_err(|error| Error::Failed(error.to_string()))?;
        }
        self.confirm(key, payload, sent?).await
    }

    /// What came of an upload that got this answer.
    pub(super) async fn confirm(
        &self,
        key: &str,
        payload: &Body<'_>,
        answer: opendal::Result<Metadata>,
    ) -> Result<Attempt> {
        match answer {
            // Their answers have nothing that tells the new object from an old one of its size, or from a proxy's page.
            Ok(_) if !payload.tag.is_empty() && matches!(self.scheme, Scheme::Azblob | Scheme::Oss) => {
                Ok(match self.occupant(key).await? {
                    Occupant::File { object, tag: Some(tag) } if tag == payload.tag && object.size == payload.size => {
                        Attempt::Stored(object)
                    }
                    _ => Attempt::Unconfirmed,
                })
            }
            answer => self.stored(key, payload.size, answer).await,
        }
    }

    fn writer(&self, context: &OperationContext, key: &str, options: WriteOptions) -> opendal::Result<oio::Writer> {
        self.service.write(context, key, OpWrite::from_options(&self.service.capability(), options)?.0)
    }

    pub(super) async fn write_empty(&self, key: &str) -> opendal::Result<Metadata> {
        self.writer(&self.context, key, WriteOptions::default())?.close().await
    }

    /// WebDAV has neither parts nor a promise that a broken PUT changes nothing.
    async fn put_and_move(&self, key: &str, condition: &Condition, payload: &Body<'_>) -> Result<Attempt> {
        let staged = names::beside(key, &names::temporary(key));
        let put = || async {
            // OpenDAL would hold the whole file in memory, so it is given one byte, which the transport replaces.
            let body = Mutex::new(Some(payload.checked(key)));
            let transport = Streaming { inner: self.transport.clone(), size: payload.size, body };
            let context = self.context.with_http_transport(HttpTransporter::new(transport));
            let mut writer = self.writer(&context, &staged, WriteOptions::default())?;
            writer.write(Buffer::from(vec![0])).await?;
            writer.close().await
        };
        let result = async {
            retry!(put()).map_err(self.wording.failed("write", key))?;
            if !condition.admits(&self.occupant(key).await?) {
                return Ok(Attempt::Refused(None));
            }
            let moved = retry!(self.service.rename(&self.context, &staged, key, OpRename::default()));
            // An earlier try may have moved it, and lost its answer.
            if moved.as_ref().is_err_and(|error| error.kind() == opendal::ErrorKind::NotFound) {
                return Ok(Attempt::Unconfirmed);
            }
            self.stored(key, payload.size, moved.map(|_| MetadataBuilder::file(payload.size).build())).await
        };
        let result = result.await;
        if !matches!(result, Ok(Attempt::Stored(_))) {
            // If this fails too, the next try clears it.
            let _ = self.remove(&staged).await;
        }
        result
    }
}

/// Google checks a whole object against the CRC32C that comes with its last request.
fn with_google_checksum(context: &OperationContext, sum: &Arc<OnceLock<u32>>) -> OperationContext {
    let sum = sum.clone();
    editing(context, move |request| {
        let is_last = match request.headers.get(header::CONTENT_RANGE) {
            Some(range) => !range.as_bytes().ends_with(b"/*"),
            None => {
                request.method == Method::POST && query(request, "uploadType").is_some_and(|kind| kind != "resumable")
            }
        };
        if let Some(sum) = sum.get().filter(|_| is_last) {
            let hash = format!("crc32c={}", base64_encode(&sum.to_be_bytes()));
            request.headers.insert("x-goog-hash", build_header_value(&hash)?);
        }
        Ok(())
    })
}

/// The outer error is the payload's, and the inner one the server's. It sets `sum`, and commits nothing.
async fn send(
    writer: &mut oio::Writer,
    key: &str,
    payload: &Body<'_>,
    part: u64,
    sum: Option<&OnceLock<u32>>,
) -> Result<opendal::Result<()>> {
    let (mut cutter, mut left) = (Cutter::new(key, payload), payload.size);
    let mut summing = sum.map(|sum| (sum, Digest::new(CrcAlgorithm::Crc32Iscsi)));
    while left > 0 {
        let length = part.min(left);
        let buffer = cutter.next(length).await?;
        summing.iter_mut().for_each(|(_, digest)| digest.update(&buffer));
        let buffer = Buffer::from(buffer);
        if let Err(error) = retry!(writer.write(buffer.clone())) {
            return Ok(Err(error));
        }
        left -= length;
    }
    cutter.end().await?;
    if let Some((sum, digest)) = summing {
        sum.get_or_init(|| digest.finalize() as u32);
    }
    Ok(Ok(()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_fit_the_limits_at_every_size() {
        for size in [0, 1, PART, PART + 1, MAX_PARTS * PART, MAX_PARTS * PART + 1, 1 << 40, 5 << 40] {
            for (mark, memory) in [(Mark(1), 24 * MIB), (Mark(u16::MAX), 192 * MIB)] {
                let plan = Plan::new(size, mark, memory).unwrap();
                assert!(mark.is_on(plan.part) == (size > PART) && !Mark(3).is_on(plan.part));
                assert!(size.div_ceil(plan.part) <= MAX_PARTS && plan.part > PART - MIB, "{size}: {plan:?}");
                assert!(plan.parallel == 1 || plan.part * (plan.parallel + WAITING_PARTS) <= memory);
                assert!(plan.memory_mib * MIB <= memory);
            }
        }
        assert_eq!(Plan::new(MIB - 1, Mark(1), 192 * MIB).unwrap().memory_mib, 0);
        assert_eq!(Plan::new(1 << 50, Mark(1), 192 * MIB), None);
    }
}
