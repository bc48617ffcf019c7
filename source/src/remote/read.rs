//! Reading a range of one version of a remote object.

use std::{ops::Range, sync::Arc};

use bytes::{Buf, Bytes};
use futures::{FutureExt, StreamExt, stream};
use larder_protocol::pb::Object;
use opendal::{
    ErrorKind,
    raw::{
        OpRead, Service,
        oio::{Read, ReadStream, ReadStreamDyn},
    },
};

use super::{
    Remote,
    failure::status,
    hedge::{BodyRace, Step, Winner},
    relay::Turn,
    retry::{Backoff, retry},
    web::UNKNOWN_LENGTH,
};
use crate::{ByteStream, Error, Result, same_version};

/// A response that is being read.
pub(super) struct Answer {
    object: Object,
    body: Box<dyn ReadStreamDyn>,
    /// Received and not yet used. It begins at `position`.
    spare: Bytes,
    position: u64,
    /// The server named no length, so only the end of the body shows whether the size is as expected.
    unmeasured: bool,
}

struct Download {
    remote: Arc<Remote>,
    /// What is still to come.
    range: Range<u64>,
    answer: Answer,
    turn: Option<Turn>,
    race: BodyRace<Answer>,
}

impl Remote {
    pub async fn read(self: &Arc<Self>, object: Object, range: Range<u64>) -> Result<ByteStream<Error>> {
        let (turn, handed) = self.relay.turn(&object.key, range.start).await.unzip();
        let answer = match handed.flatten() {
            Some(answer) if answer.object == object && answer.position <= range.start => answer,
            _ => retry!(self.open_raced(&object, &range)).map_err(|error| self.read_failure(&object, &error))?,
        };
        let turn = turn.filter(|_| !self.relay.has_ranges());
        let download = Download { remote: self.clone(), range, answer, turn, race: BodyRace::new() };
        let chunks = stream::try_unfold(Some(download), |download| async move {
            let Some(mut download) = download else { return Ok(None) };
            let bytes =
                download.next().await.map_err(|error| download.remote.read_failure(&download.answer.object, &error))?;
            if !download.range.is_empty() {
                return Ok(Some((bytes, Some(download))));
            }
            if let Some(turn) = download.turn.filter(|_| download.range.end < download.answer.object.size) {
                turn.hand_on(download.answer);
            }
            Ok(Some((bytes, None)))
        });
        Ok(chunks.fuse().boxed())
    }

    /// A server without ranges is not raced, as it would send everything again.
    async fn open_raced(&self, object: &Object, range: &Range<u64>) -> opendal::Result<Answer> {
        let open = || self.open(object, range.clone());
        if self.relay.has_ranges() { self.hedge.race(Step::Answer, open).await } else { open().await }
    }

    /// The version is checked in the answer, because not every server heeds If-Match.
    async fn open(&self, object: &Object, range: Range<u64>) -> opendal::Result<Answer> {
        let reader = self.bare_service.read(&self.context, &object.key, OpRead::default())?;
        let (reply, body) = reader.open(range.clone().into()).await?;
        let has_version = |object: &Object| !object.etag.is_empty() || object.mtime != 0;
        let mut found = reply.into_metadata().map(|metadata| self.object(&object.key, &metadata));
        if found.as_ref().is_none_or(|found| has_version(object) && !has_version(found)) {
            found = self.head(&object.key).await?.map(|metadata| self.object(&object.key, &metadata));
        }
        let found = found.ok_or_else(another_version)?;
        let unmeasured = found.size == UNKNOWN_LENGTH;
        if !same_version(&Object { size: if unmeasured { object.size } else { found.size }, ..found }, object) {
            return Err(another_version());
        }
        Ok(Answer { object: object.clone(), body, spare: Bytes::new(), position: range.start, unmeasured })
    }

    fn read_failure(&self, object: &Object, error: &opendal::Error) -> Error {
        use ErrorKind::{ConditionNotMatch, NotFound, RangeNotSatisfied};
        if matches!(error.kind(), NotFound | ConditionNotMatch | RangeNotSatisfied) || status(error) == Some(416) {
            return Error::changed(&object.key);
        }
        self.wording.failure("read", &object.key, error)
    }
}

fn another_version() -> opendal::Error {
    opendal::Error::new(ErrorKind::ConditionNotMatch, "another version")
}

impl Answer {
    /// The first bytes of `range`, which does not begin before `position`.
    async fn take(&mut self, range: &Range<u64>) -> opendal::Result<Bytes> {
        while self.position + self.spare.len() as u64 <= range.start {
            self.position += std::mem::take(&mut self.spare).len() as u64;
            self.spare = self.body.read().await?.to_bytes();
            if self.spare.is_empty() {
                let early = opendal::Error::new(ErrorKind::Unexpected, "it ended early").set_temporary();
                return Err(if self.unmeasured { another_version() } else { early });
            }
        }
        self.spare.advance((range.start - self.position) as usize);
        let bytes = self.spare.split_to(self.spare.len().min((range.end - range.start) as usize));
        self.position = range.start + bytes.len() as u64;
        if self.unmeasured
            && self.position == self.object.size
            && !(self.spare.is_empty() && self.body.read().await?.is_empty())
        {
            return Err(another_version());
        }
        Ok(bytes)
    }
}

impl Download {
    /// The next piece, from a second request if the first falls behind.
    async fn take(&mut self) -> opendal::Result<Bytes> {
        let Self { remote, range, answer, race, .. } = self;
        while remote.relay.has_ranges() {
            let object = answer.object.clone();
            let reopen = || {
                let (remote, object, range) = (remote.clone(), object.clone(), range.clone());
                async move { remote.open(&object, range).await }.boxed()
            };
            match race.next(&remote.hedge, answer.take(range), reopen).await? {
                Winner::Piece(bytes) => return Ok(bytes),
                Winner::Answer(faster) => *answer = faster,
            }
        }
        answer.take(range).await
    }

    /// The next piece, from a new request if the connection breaks.
    async fn next(&mut self) -> opendal::Result<Bytes> {
        let mut backoff = Backoff::default();
        loop {
            let mut error = match self.take().await {
                Ok(bytes) => {
                    self.range.start += bytes.len() as u64;
                    return Ok(bytes);
                }
                Err(error) => error,
            };
            let object = self.answer.object.clone();
            self.answer = loop {
                backoff.pause(error).await?;
                match self.remote.open_raced(&object, &self.range).await {
                    Ok(answer) => break answer,
                    Err(next) => error = next,
                }
            };
        }
    }
}
