//! What every request to a bucket passes through. OpenDAL builds it unsigned; here it is fitted to the cloud's rules,
//! given a checksum, signed, and sent to the bucket's region.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use futures::stream;
use http::{HeaderValue, Method, Request, Response, header, request::Parts, response};
use opendal::{
    Buffer, Error, ErrorKind, HttpBody, HttpTransport, HttpTransporter, OperationContext, Result,
    raw::{
        build_header_value, format_content_md5_iter, oio::ReadStream, percent_decode_path, with_error_response_context,
    },
};
use parking_lot::Mutex;

use super::{archived, failure::between, parts::Streamed, region, rest::unexpected, signing::Signing};
use crate::{address::Scheme, options::Options};

/// A larger body is summed off the async runtime.
const QUICK_SUM: usize = 64 << 10;
const MAX_REFUSAL: usize = 64 << 10;
/// How Azure and OSS ask for fewer requests. OpenDAL knows how S3 and Google do.
const THROTTLED: [&str; 6] = [
    "ServerBusy",
    "ActiveRequestLimitExceeded",
    "DownloadTrafficRateLimitExceeded",
    "MetaOperationQpsLimitExceeded",
    "TotalQpsLimitExceeded",
    "UploadTrafficRateLimitExceeded",
];
/// The body did not match its checksum.
const DAMAGED: [&str; 4] = ["BadDigest", "InvalidDigest", "Md5Mismatch", "XAmzContentChecksumMismatch"];

pub(super) struct Cloud {
    scheme: Scheme,
    inner: HttpTransporter,
    pub signing: Signing,
    sends_md5: bool,
    region: String,
    /// Where the server has said that the bucket is instead.
    found_region: Mutex<Option<String>>,
    /// An object of a class that may need restoring has been seen.
    pub has_archives: AtomicBool,
}

impl Cloud {
    pub fn new(scheme: Scheme, options: &Options, signing: Signing, inner: HttpTransporter) -> Self {
        // OpenDAL's listing of OSS does not tell the class.
        let has_archives =
            scheme == Scheme::Oss || options.get("default_storage_class").is_some_and(archived::is_class);
        Self {
            scheme,
            inner,
            signing,
            sends_md5: options.get("checksum_algorithm").is_none_or(|algorithm| algorithm == "md5"),
            region: options.get("region").unwrap_or(region::DEFAULT).into(),
            found_region: Mutex::default(),
            has_archives: has_archives.into(),
        }
    }

    async fn amend(&self, request: &mut Parts, body: &Buffer) -> Result<()> {
        match self.scheme {
            // Amazon takes these only where an upload begins.
            Scheme::S3 if query(request, "uploadId").is_some() => {
                request.headers.remove("x-amz-server-side-encryption");
                request.headers.remove("x-amz-server-side-encryption-aws-kms-key-id");
            }
            // Otherwise Google expands an object that is stored compressed, and ignores the range.
            Scheme::Gcs if query(request, "alt").is_some() => {
                request.headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
            }
            _ => {}
        }
        // A part comes with its checksum, and Google's other uploads take one of the whole object.
        let takes_md5 = self.scheme != Scheme::Gcs && request.extensions.get::<Streamed>().is_none();
        if request.method == Method::PUT && self.sends_md5 && takes_md5 && !is_copy(request) {
            let body = body.clone();
            let sum = if body.len() <= QUICK_SUM {
                format_content_md5_iter(body)
            } else {
                tokio::task::spawn_blocking(|| format_content_md5_iter(body)).await.map_err(unexpected)?
            };
            request.headers.insert("content-md5", build_header_value(&sum)?);
        }
        Ok(())
    }

    async fn send(&self, mut request: Parts, body: Buffer) -> Result<(Response<HttpBody>, String)> {
        let found = self.found_region.lock().clone();
        if let Some(uri) = found.as_ref().and_then(|region| region::relocated(&request.uri, region)) {
            request.uri = uri;
        }
        let region = found.unwrap_or_else(|| self.region.clone());
        self.signing.sign(&mut request, &region).await?;
        Ok((self.inner.fetch(Request::from_parts(request, body)).await?, region))
    }
}

/// A handle on a `Cloud`, which is what OpenDAL can take.
pub(super) struct CloudHandle(pub Arc<Cloud>);

impl HttpTransport for CloudHandle {
    async fn fetch(&self, request: Request<Buffer>) -> Result<Response<HttpBody>> {
        let (cloud, (mut request, body)) = (&self.0, request.into_parts());
        cloud.amend(&mut request, &body).await?;
        let mut may_move = cloud.scheme == Scheme::S3;
        loop {
            let (answer, region) = cloud.send(request.clone(), body.clone()).await?;
            if archived::is_named_in(answer.headers()) {
                cloud.has_archives.store(true, Relaxed);
            }
            if !matches!(answer.status().as_u16(), 301 | 400 | 503) {
                return Ok(answer);
            }
            let (answer, refusal) = answer.into_parts();
            let refusal = read_refusal(refusal).await?;
            let text = String::from_utf8_lossy(&refusal).into_owned();
            if let Some(named) = region::named(&answer.headers, &text).filter(|named| may_move && *named != region) {
                if cloud.found_region.lock().replace(named.into()).as_deref() != Some(named) {
                    tracing::info!(region = named, "the bucket is in another region, where requests go from now on");
                }
                may_move = false;
                continue;
            }
            let kind = match error_code(&answer, &text) {
                code if THROTTLED.contains(&code) => ErrorKind::RateLimited,
                code if DAMAGED.contains(&code) => ErrorKind::Unexpected,
                _ => return Ok(Response::from_parts(answer, whole(refusal.into()))),
            };
            return Err(refused(kind, answer, &text).set_temporary());
        }
    }
}

async fn read_refusal(mut body: HttpBody) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    while bytes.len() < MAX_REFUSAL {
        let piece = body.read().await?;
        if piece.is_empty() {
            break;
        }
        bytes.extend_from_slice(&piece.to_bytes());
    }
    Ok(bytes)
}

pub(super) fn error_code<'a>(answer: &'a response::Parts, body: &'a str) -> &'a str {
    let header = answer.headers.get("x-ms-error-code").and_then(|code| code.to_str().ok());
    header.or_else(|| between(body, "<Code>", "</Code>")).unwrap_or_default()
}

/// In OpenDAL's words, which `failure` reads.
pub(super) fn refused(kind: ErrorKind, answer: response::Parts, body: &str) -> Error {
    let message = between(body, "<Message>", "</Message>").and_then(|text| text.lines().next()).unwrap_or_default();
    let words = format!("code: {:?}, message: {message:?}", error_code(&answer, body));
    with_error_response_context(Error::new(kind, words), answer)
}

pub(super) fn whole(body: Buffer) -> HttpBody {
    HttpBody::new(stream::iter([Ok(body)]), None)
}

/// Decoded.
pub(super) fn query(request: &Parts, name: &str) -> Option<String> {
    let mut pairs = request.uri.query()?.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
    pairs.find(|pair| pair.0 == name).map(|pair| percent_decode_path(pair.1))
}

pub(super) fn is_copy(request: &Parts) -> bool {
    request.headers.keys().any(|name| name.as_str().ends_with("-copy-source"))
}

/// For calls whose requests need what OpenDAL has no option for.
pub(super) fn editing(
    context: &OperationContext,
    edit: impl Fn(&mut Parts) -> Result<()> + Send + Sync + Unpin + 'static,
) -> OperationContext {
    struct Editing<F>(HttpTransporter, F);

    impl<F: Fn(&mut Parts) -> Result<()> + Send + Sync + Unpin + 'static> HttpTransport for Editing<F> {
        async fn fetch(&self, request: Request<Buffer>) -> Result<Response<HttpBody>> {
            let (mut request, body) = request.into_parts();
            (self.1)(&mut request)?;
            self.0.fetch(Request::from_parts(request, body)).await
        }
    }

    context.with_http_transport(HttpTransporter::new(Editing(context.http_transport().clone(), edit)))
}
