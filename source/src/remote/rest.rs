//! Calls to a bucket that OpenDAL lacks, or makes less carefully than a file system needs.

use std::{sync::Arc, time::Duration};

use bytes::Buf;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, header, request};
use opendal::{
    Buffer, Error, ErrorKind, HttpTransporter, OperationContext, Result,
    raw::{OpPresign, OpStat, Service, Servicer, percent_encode_path},
};
use serde::de::DeserializeOwned;
use tokio::sync::OnceCell;

use super::cloud::{self, Cloud};
use crate::{
    address::{Address, Scheme},
    options::Options,
};

const GOOGLE_ENDPOINT: &str = "https://storage.googleapis.com";
/// The one that OpenDAL speaks.
const AZURE_VERSION: &str = "2022-11-02";

pub(super) struct Rest {
    pub scheme: Scheme,
    pub cloud: Arc<Cloud>,
    service: Servicer,
    pub context: OperationContext,
    pub bucket: String,
    /// Empty, or with a final slash.
    pub root: String,
    /// With a final slash.
    url: OnceCell<String>,
    /// For every call.
    common: HeaderMap,
    /// The user's own encryption key, for calls that touch an object's bytes or attributes.
    pub encryption: HeaderMap,
}

/// Those that have a value.
pub(super) fn headers(pairs: &[(&'static str, Option<&str>)]) -> HeaderMap {
    let set =
        |&(name, value): &(_, Option<&str>)| Some((HeaderName::from_static(name), HeaderValue::from_str(value?).ok()?));
    pairs.iter().filter_map(set).collect()
}

impl Rest {
    pub fn new(address: &Address, options: &Options, cloud: Arc<Cloud>, parts: (Servicer, OperationContext)) -> Self {
        let (scheme, bucket) = (address.scheme, address.bucket.clone());
        let url = format!("{}/{bucket}/", options.get("endpoint").unwrap_or(GOOGLE_ENDPOINT));
        Self {
            scheme,
            cloud,
            service: parts.0,
            context: parts.1,
            bucket,
            root: address.root.clone(),
            url: OnceCell::new_with(matches!(scheme, Scheme::Gcs | Scheme::Azblob).then_some(url)),
            common: headers(&[
                ("x-amz-request-payer", options.is_on("enable_request_payer").then_some("requester")),
                ("x-ms-version", (scheme == Scheme::Azblob).then_some(AZURE_VERSION)),
            ]),
            encryption: headers(
                &[
                    ("x-amz-server-side-encryption-customer-algorithm", "server_side_encryption_customer_algorithm"),
                    ("x-amz-server-side-encryption-customer-key", "server_side_encryption_customer_key"),
                    ("x-amz-server-side-encryption-customer-key-md5", "server_side_encryption_customer_key_md5"),
                    ("x-ms-encryption-algorithm", "encryption_algorithm"),
                    ("x-ms-encryption-key", "encryption_key"),
                    ("x-ms-encryption-key-sha256", "encryption_key_sha256"),
                ]
                .map(|(header, option)| (header, options.get(option))),
            ),
        }
    }

    /// A presigned request shows how OpenDAL addresses the bucket.
    pub async fn url(&self) -> Result<&String> {
        let find = || async {
            let stat = OpPresign::new(OpStat::default(), Duration::from_secs(60));
            let url = self.service.presign(&self.context, "k", stat).await?.into_presigned_request().uri().to_string();
            let bucket = url.split('?').next().and_then(|url| url.strip_suffix(&self.encoded("k")));
            bucket.map(str::to_owned).ok_or_else(|| unexpected("the bucket's URL is unknown"))
        };
        self.url.get_or_try_init(find).await
    }

    /// The whole key, for a URL.
    pub fn encoded(&self, key: &str) -> String {
        percent_encode_path(&format!("{}{key}", self.root))
    }

    /// `target` follows the bucket's URL.
    pub async fn call(&self, method: Method, target: &str) -> Result<Response<Buffer>> {
        self.call_with(method, target, &HeaderMap::new(), Buffer::new()).await
    }

    pub async fn head(&self, key: &str) -> Result<Option<HeaderMap>> {
        let answer = self.call_with(Method::HEAD, &self.encoded(key), &self.encryption, Buffer::new()).await;
        Ok(if_found(answer)?.map(|answer| answer.into_parts().0.headers))
    }

    pub async fn call_with(
        &self,
        method: Method,
        target: &str,
        headers: &HeaderMap,
        body: Buffer,
    ) -> Result<Response<Buffer>> {
        let request = self.request(method, target, headers, body.len() as u64).await?;
        send(self.context.http_transport(), request, body).await
    }

    /// For a body of `size` bytes.
    pub async fn request(
        &self,
        method: Method,
        target: &str,
        headers: &HeaderMap,
        size: u64,
    ) -> Result<request::Parts> {
        let url = self.url().await?.as_str();
        // To Azure, a container's name with a slash after it is a blob's.
        let url =
            if self.scheme == Scheme::Azblob && target.starts_with('?') { url.trim_end_matches('/') } else { url };
        let request = Request::builder().method(method).uri(format!("{url}{target}"));
        let (mut request, ()) = request.body(()).map_err(unexpected)?.into_parts();
        request.headers.extend(self.common.clone());
        request.headers.extend(headers.clone());
        if matches!(request.method, Method::PUT | Method::POST) {
            request.headers.insert(header::CONTENT_LENGTH, size.into());
        }
        Ok(request)
    }
}

/// Any answer but success is an error.
pub(super) async fn send(
    transport: &HttpTransporter,
    request: request::Parts,
    body: Buffer,
) -> Result<Response<Buffer>> {
    let answer = transport.send(Request::from_parts(request, body)).await?;
    if answer.status().is_success() {
        return Ok(answer);
    }
    let (answer, body) = answer.into_parts();
    let body = String::from_utf8_lossy(&body.to_bytes()).into_owned();
    let (kind, temporary) = match (answer.status.as_u16(), cloud::error_code(&answer, &body)) {
        (429, _) | (_, "SlowDown") => (ErrorKind::RateLimited, true),
        (499 | 500 | 502..=504, _) | (_, "RequestTimeout" | "OperationAborted") => (ErrorKind::Unexpected, true),
        (404, _) => (ErrorKind::NotFound, false),
        (409, "BlobAlreadyExists") => (ErrorKind::AlreadyExists, false),
        _ => (ErrorKind::Unexpected, false),
    };
    Err(cloud::refused(kind, answer, &body).with_temporary(temporary))
}

pub(super) fn if_found<T>(answer: Result<T>) -> Result<Option<T>> {
    answer.map(Some).or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(None) } else { Err(error) })
}

pub(super) fn parse<T: DeserializeOwned>(body: Buffer) -> Result<T> {
    quick_xml::de::from_reader(body.reader()).map_err(|error| unexpected(error).set_temporary())
}

pub(super) fn unexpected(what: impl ToString) -> Error {
    Error::new(ErrorKind::Unexpected, what.to_string())
}
