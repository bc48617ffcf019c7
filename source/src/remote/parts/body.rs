//! The bytes of one part. They are read twice, for the checksum and as they are sent, and must be the same both times.

use std::{
    sync::{Arc, LazyLock},
    thread::available_parallelism,
};

use bytes::Bytes;
use crc_fast::{CrcAlgorithm, Digest};
use futures::{StreamExt, TryStreamExt, stream};
use http::{Request, Response};
use md5::{Digest as _, Md5};
use opendal::{Buffer, HttpBody, HttpTransport};
use parking_lot::Mutex;
use tokio::{sync::Semaphore, task::spawn_blocking, time::Instant};

use super::pace::{BEYOND_BUFFERS, Pace};
use crate::{
    ByteStream, Error, Result,
    attempt::exactly,
    remote::transport::{Streaming, Transport},
};

/// Bytes in memory are handed on in such pieces, so that their progress shows.
const PIECE: usize = 256 << 10;

/// Hundreds of parts must not take a blocking thread each.
static SUMMING: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(available_parallelism().map_or(1, usize::from)));

/// As an extension of a request, it takes the place of the body.
#[derive(Clone)]
pub(in crate::remote) struct Streamed {
    pub size: u64,
    /// Yields the bytes from their start, at each call.
    pub open: Arc<dyn Fn() -> ByteStream<Error> + Send + Sync>,
}

pub(super) struct Sums {
    pub crc32c: u32,
    pub md5: Option<[u8; 16]>,
}

impl Streamed {
    pub(super) fn held(bytes: Bytes) -> Self {
        let size = bytes.len() as u64;
        let open = move || {
            let pieces: Vec<_> = bytes.chunks(PIECE).map(|piece| Ok(bytes.slice_ref(piece))).collect();
            stream::iter(pieces).boxed()
        };
        Self { size, open: Arc::new(open) }
    }

    pub(super) async fn sums(&self, key: &str, with_md5: bool) -> Result<Sums> {
        let mut chunks = exactly((self.open)(), self.size, key);
        let mut digests = (Digest::new(CrcAlgorithm::Crc32Iscsi), with_md5.then(Md5::new));
        while let Some(chunk) = chunks.try_next().await? {
            let _turn = SUMMING.acquire().await;
            let add = move || {
                digests.0.update(&chunk);
                digests.1.iter_mut().for_each(|md5| md5.update(&chunk));
                digests
            };
            digests = spawn_blocking(add).await.map_err(|error| Error::Failed(error.to_string()))?;
        }
        Ok(Sums { crc32c: digests.0.finalize() as u32, md5: digests.1.map(|md5| md5.finalize().into()) })
    }

    /// The same bytes for sending. Unless they have this checksum, an error comes in place of the last of them, so
    /// that even a server that checks nothing stores nothing.
    pub(super) fn checked(self, key: &str, crc32c: u32, pace: Arc<Pace>) -> Self {
        let (size, key) = (self.size, key.to_owned());
        let open = move || {
            let differs = Error::Failed(format!("the bytes for {key:?} changed while they were sent"));
            let (pace, began) = (pace.clone(), Instant::now());
            let (mut digest, mut taken) = (Digest::new(CrcAlgorithm::Crc32Iscsi), 0);
            let check = move |chunk: Result<Bytes>| {
                let (chunk, before) = (chunk?, taken);
                digest.update(&chunk);
                taken += chunk.len() as u64;
                if before < BEYOND_BUFFERS && taken >= BEYOND_BUFFERS {
                    pace.under_way(began.elapsed());
                }
                if taken == size && digest.finalize() as u32 != crc32c { Err(differs.clone()) } else { Ok(chunk) }
            };
            exactly((self.open)(), size, &key).map(check).boxed()
        };
        Self { size, open: Arc::new(open) }
    }
}

/// A transport that knows `Streamed`.
pub(in crate::remote) struct Streams(pub Transport);

impl HttpTransport for Streams {
    async fn fetch(&self, request: Request<Buffer>) -> opendal::Result<Response<HttpBody>> {
        let Some(body) = request.extensions().get::<Streamed>() else { return self.0.fetch(request).await };
        Streaming { inner: self.0.clone(), size: body.size, body: Mutex::new(Some((body.open)())) }.fetch(request).await
    }
}
