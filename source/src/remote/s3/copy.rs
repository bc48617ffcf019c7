//! Adds what OpenDAL leaves out of a copy: which version to take, the options for new objects, and an end to retries.

use std::sync::Arc;

use futures::stream;
use http::{HeaderValue, Request, Response, request::Parts};
use opendal::{Buffer, Error, HttpBody, HttpTransport, HttpTransporter, OperationContext, Result};
use serde::Deserialize;

use super::{S3, parse};
use crate::remote::retry::retry;

#[derive(Deserialize)]
struct Copied {
    #[serde(rename = "ETag")]
    _etag: String,
}

struct Amending {
    s3: Arc<S3>,
    etag: Option<HeaderValue>,
}

impl S3 {
    /// For a copy that fails unless its source has `etag`.
    pub fn copying(self: &Arc<Self>, etag: Option<&str>) -> OperationContext {
        let etag = etag.and_then(|etag| format!("\"{etag}\"").parse().ok());
        self.context.with_http_transport(HttpTransporter::new(Amending { s3: self.clone(), etag }))
    }
}

impl Amending {
    async fn copy_part(&self, request: Parts) -> Result<Response<HttpBody>> {
        let copy = || async {
            let (answer, body) = self.s3.send(request.clone()).await?.into_parts();
            // A failure can also come with status 200.
            parse::<Copied>(body.clone())?;
            Ok(Response::from_parts(answer, HttpBody::new(stream::iter([Ok(body)]), None)))
        };
        // OpenDAL would repeat it for ever, with no pause.
        retry!(copy()).map_err(Error::set_permanent)
    }
}

impl HttpTransport for Amending {
    async fn fetch(&self, request: Request<Buffer>) -> Result<Response<HttpBody>> {
        let (mut request, body) = request.into_parts();
        if request.headers.contains_key("x-amz-copy-source") {
            if let Some(etag) = &self.etag {
                request.headers.insert("x-amz-copy-source-if-match", etag.clone());
            }
            if request.headers.contains_key("x-amz-copy-source-range") {
                return self.copy_part(request).await;
            }
            request.headers.extend(self.s3.placement.clone());
            self.s3.sign(&mut request).await?;
        }
        self.s3.context.http_transport().fetch(Request::from_parts(request, body)).await
    }
}
