//! Plain web servers, which may lack HEAD, ranges, lengths and pages for their directories.

use std::sync::Arc;

use http::{HeaderValue, Method, Request, Response, StatusCode, header};
use opendal::{
    Buffer, ErrorKind, HttpBody, HttpTransport,
    raw::{
        Service,
        oio::{Read, ReadStream},
        parse_content_length,
    },
};

use super::{
    Remote,
    relay::Relay,
    rest::if_found,
    retry::retry,
    transport::{FinalUrl, Transport, requested_range},
};
use crate::{Error, Found, Result};

/// The length of an answer that has none. OpenDAL insists on one.
pub(super) const UNKNOWN_LENGTH: u64 = u64::MAX;

/// Makes a server's answers look like a regular one's.
pub(super) struct Web {
    pub inner: Transport,
    pub relay: Arc<Relay>,
}

impl HttpTransport for Web {
    async fn fetch(&self, request: Request<Buffer>) -> opendal::Result<Response<HttpBody>> {
        if request.method() == Method::HEAD { self.head(request).await } else { self.get(request).await }
    }
}

impl Web {
    async fn get(&self, request: Request<Buffer>) -> opendal::Result<Response<HttpBody>> {
        let range = requested_range(request.headers());
        let mut answer = self.inner.fetch(request).await?;
        match answer.status() {
            StatusCode::PARTIAL_CONTENT => self.relay.learn(true),
            StatusCode::OK => {
                let length = parse_content_length(answer.headers())?.unwrap_or(UNKNOWN_LENGTH);
                answer.headers_mut().insert(header::CONTENT_LENGTH, length.into());
                if range.is_some_and(|range| range.size().is_some_and(|size| size < length)) {
                    self.relay.learn(false);
                }
            }
            _ => {}
        }
        Ok(answer)
    }

    async fn head(&self, mut request: Request<Buffer>) -> opendal::Result<Response<HttpBody>> {
        let mut answer = self.inner.fetch(request.clone()).await?;
        let lacks_head = matches!(answer.status(), StatusCode::METHOD_NOT_ALLOWED | StatusCode::NOT_IMPLEMENTED);
        let lacks_length = answer.status() == StatusCode::OK && !answer.headers().contains_key(header::CONTENT_LENGTH);
        if (lacks_head || lacks_length) && !is_index(&answer) {
            *request.method_mut() = Method::GET;
            request.headers_mut().insert(header::RANGE, HeaderValue::from_static("bytes=0-0"));
            answer = self.get(request).await?;
            as_head(&mut answer).await?;
        }
        if is_index(&answer) {
            *answer.status_mut() = StatusCode::NOT_FOUND;
        }
        Ok(answer)
    }
}

/// A server sends a request for a directory on to its index page, which is no file of that name.
fn is_index(answer: &Response<HttpBody>) -> bool {
    answer.extensions().get::<FinalUrl>().is_some_and(|url| url.0.path().ends_with('/'))
}

/// Turns the answer to a request for the first byte into the answer to HEAD. The last resort is to count the bytes.
async fn as_head(answer: &mut Response<HttpBody>) -> opendal::Result<()> {
    let length = match answer.status() {
        // OpenDAL takes the length from Content-Range.
        StatusCode::PARTIAL_CONTENT => 0,
        StatusCode::RANGE_NOT_SATISFIABLE => {
            answer.headers_mut().remove(header::CONTENT_RANGE);
            0
        }
        StatusCode::OK => match parse_content_length(answer.headers())? {
            Some(UNKNOWN_LENGTH) | None => {
                let mut counted = 0;
                while let piece @ 1.. = answer.body_mut().read().await?.len() {
                    counted += piece as u64;
                }
                counted
            }
            Some(length) => length,
        },
        _ => return Ok(()),
    };
    answer.headers_mut().insert(header::CONTENT_LENGTH, length.into());
    *answer.status_mut() = StatusCode::OK;
    *answer.body_mut() = HttpBody::new(futures::stream::empty(), None);
    Ok(())
}

impl Remote {
    /// Many web servers say nothing of their directories, so a name with no dot that is no file is taken for one.
    pub(super) async fn find_on_web(&self, key: &str) -> Result<Option<Found>> {
        let directory = Ok(Some(Found::Directory { mtime: 0 }));
        let has_dot = key.rsplit('/').next().is_some_and(|name| name.contains('.'));
        match self.stat(key).await {
            Ok(Some(object)) => Ok(Some(Found::File(object))),
            Ok(None) | Err(Error::Denied(_) | Error::Archived(_)) if !has_dot => directory,
            Ok(None) if self.has_page(key).await? => directory,
            result => result.map(|_| None),
        }
    }

    /// Whether the server has an index for the directory `key`, if only a forbidden one.
    async fn has_page(&self, key: &str) -> Result<bool> {
        let dir = format!("{key}/");
        let open = || async {
            let reader = self.service.read(&self.context, &dir, Default::default())?;
            reader.open((..).into()).await.map(drop)
        };
        match retry!(open()) {
            Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(true),
            answer => Ok(if_found(answer).map_err(self.wording.failed("look up", key))?.is_some()),
        }
    }
}
