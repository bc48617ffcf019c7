//! Reading a range of one version of a remote object.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures::{StreamExt, stream};
use larder_protocol::{Error, Result, pb::Object};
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
    retry::{Backoff, retry},
};
use crate::{ByteStream, same_version, version::stale};

type Body = Box<dyn ReadStreamDyn>;

struct Download {
    remote: Arc<Remote>,
    object: Object,
    /// What is still to come.
    range: Range<u64>,
    body: Body,
}

impl Remote {
    pub async fn read(self: &Arc<Self>, object: Object, range: Range<u64>) -> Result<ByteStream> {
        let body = retry!(self.open(&object, range.clone())).map_err(|error| self.read_failure(&object, &error))?;
        let chunks =
            stream::try_unfold(Download { remote: self.clone(), object, range, body }, |mut download| async move {
                if download.range.is_empty() {
                    return Ok(None);
                }
                match download.next().await {
                    Ok(bytes) => Ok(Some((bytes, download))),
                    Err(error) => Err(download.remote.read_failure(&download.object, &error)),
                }
            });
        Ok(chunks.boxed())
    }

    /// The version is checked in the answer, because not every server heeds If-Match.
    async fn open(&self, object: &Object, range: Range<u64>) -> opendal::Result<Body> {
        let reader = self.service.read(&self.context, &object.key, OpRead::default())?;
        let (reply, body) = reader.open(range.into()).await?;
        let metadata = match reply.into_metadata() {
            Some(metadata)
                if metadata.is_file() && (metadata.etag().is_some() || metadata.last_modified().is_some()) =>
            {
                Some(metadata)
            }
            _ => self.head(&object.key).await?,
        };
        if metadata.is_some_and(|metadata| same_version(&self.object(&object.key, &metadata), object)) {
            Ok(body)
        } else {
            Err(opendal::Error::new(ErrorKind::ConditionNotMatch, "another version"))
        }
    }

    fn read_failure(&self, object: &Object, error: &opendal::Error) -> Error {
        match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConditionNotMatch | ErrorKind::RangeNotSatisfied => stale(&object.key),
            _ if status(error) == Some(416) => stale(&object.key),
            _ => self.wording.failure("read", &object.key, error),
        }
    }
}

impl Download {
    /// The next piece, from a new request if the connection breaks.
    async fn next(&mut self) -> opendal::Result<Bytes> {
        let mut backoff = Backoff::default();
        loop {
            let mut error = match self.body.read().await {
                Ok(buffer) if buffer.is_empty() => {
                    opendal::Error::new(ErrorKind::Unexpected, "it ended early").set_temporary()
                }
                Ok(buffer) => {
                    let mut bytes = buffer.to_bytes();
                    bytes.truncate((self.range.end - self.range.start) as usize);
                    self.range.start += bytes.len() as u64;
                    return Ok(bytes);
                }
                Err(error) => error,
            };
            self.body = loop {
                backoff.pause(error).await?;
                match self.remote.open(&self.object, self.range.clone()).await {
                    Ok(body) => break body,
                    Err(next) => error = next,
                }
            };
        }
    }
}
