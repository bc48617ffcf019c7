//! The HTTP client under OpenDAL: deadlines, the link-local guard, and servers that ignore or widen ranges.

use std::{error::Error as _, sync::Arc, time::Duration};

use futures::stream;
use http::{HeaderMap, Method, Request, Response, StatusCode, header, request::Parts};
use larder_protocol::observe::{Call, Kind, Stage, stage};
use opendal::{Buffer, BytesRange, Error, ErrorKind, HttpBody, HttpTransport, Result, raw::parse_content_range};
use parking_lot::Mutex;
use reqwest::{Body, Client, redirect};
use tokio::{sync::OnceCell, time::timeout};
use url::Url;

use super::{cloud::is_copy, failure::Cause, rest::unexpected};
use crate::{ByteStream, Concurrency, SourceError, link_local, resolver::Resolver};

const CONNECT_TIME: Duration = Duration::from_secs(4);
/// For an answer to begin, and between two pieces of it.
const ANSWER_TIME: Duration = Duration::from_secs(15);
/// For calls in which the server moves a whole object.
const COPY_TIME: Duration = Duration::from_secs(600);
/// Bytes per second. A slower upload counts as stuck.
const SLOWEST_UPLOAD: u64 = 32 << 10;
const MAX_REDIRECTS: usize = 8;

/// Where an answer came from, after any redirects.
#[derive(Clone)]
pub(super) struct FinalUrl(pub Url);

/// Clones share connections.
#[derive(Clone)]
pub(super) struct Transport {
    pub link_local: bool,
    /// Credentials may be fetched from the cloud's metadata service, though the source itself may not be link-local.
    pub identity: bool,
    /// Heed the proxy variables.
    pub proxy: bool,
    /// Without and with the link-local guard. Made at first use, because loading the CA certificates blocks.
    pub clients: Arc<[OnceCell<Client>; 2]>,
    pub downloads: Arc<Concurrency>,
    pub uploads: Arc<Concurrency>,
}

impl Transport {
    async fn client(&self, url: &Url) -> Result<&Client> {
        let guarded = match link_local::check(url) {
            _ if self.link_local => false,
            Ok(()) => true,
            // The endpoint was checked when the source was made, so this is a credential provider's request.
            Err(_) if self.identity => false,
            Err(refusal) => return Err(refused(refusal)),
        };
        let proxy = self.proxy;
        let build = || async move {
            let built = tokio::task::spawn_blocking(move || build_client(guarded, proxy)).await;
            built.map_err(unexpected)?.map_err(broken)
        };
        self.clients[usize::from(guarded)].get_or_try_init(build).await
    }
}

fn build_client(guarded: bool, proxy: bool) -> reqwest::Result<Client> {
    // Fails only if a provider is installed already.
    #[allow(deprecated, reason = "the alternative, aws-lc, is a long C build")]
    let _ = rustls::crypto::ring::default_provider().install_default();
    let builder = || {
        let redirects = redirect::Policy::custom(move |attempt| match link_local::check(attempt.url()) {
            Err(refusal) if guarded => attempt.error(refusal),
            _ if attempt.previous().len() > MAX_REDIRECTS => attempt.stop(),
            _ => attempt.follow(),
        });
        // HTTP/2 would squeeze parallel ranges through one connection.
        let builder = Client::builder().http1_only().connect_timeout(CONNECT_TIME).redirect(redirects).referer(false);
        let builder = builder.user_agent(concat!("larder/", env!("CARGO_PKG_VERSION")));
        let builder = builder.dns_resolver(Resolver { guarded });
        if proxy { builder } else { builder.no_proxy() }
    };
    // A machine with no CA certificates can still speak plain HTTP.
    builder().build().or_else(|_| builder().tls_certs_only([]).build())
}

impl HttpTransport for Transport {
    async fn fetch(&self, request: Request<Buffer>) -> Result<Response<HttpBody>> {
        let (request, body) = request.into_parts();
        self.send(request, body.len() as u64, body.to_bytes().into()).await
    }
}

/// Sends a stream in place of the body of the first PUT.
pub(super) struct Streaming {
    pub inner: Transport,
    pub size: u64,
    pub body: Mutex<Option<ByteStream<SourceError>>>,
}

impl HttpTransport for Streaming {
    async fn fetch(&self, request: Request<Buffer>) -> Result<Response<HttpBody>> {
        let body = self.body.lock().take_if(|_| request.method() == Method::PUT);
        let Some(body) = body else { return self.inner.fetch(request).await };
        let (mut request, _) = request.into_parts();
        request.headers.insert(header::CONTENT_LENGTH, self.size.into());
        self.inner.send(request, self.size, Body::wrap_stream(body)).await
    }
}

impl Transport {
    async fn send(&self, request: Parts, size: u64, body: Body) -> Result<Response<HttpBody>> {
        let url =
            Url::parse(&request.uri.to_string()).map_err(|e| Error::new(ErrorKind::ConfigInvalid, e.to_string()))?;
        let range = requested_range(&request.headers);
        let limit = if moves_an_object(&request, &url) { COPY_TIME } else { ANSWER_TIME }
            + Duration::from_secs(size / SLOWEST_UPLOAD);

        let mut call = self.client(&url).await?.request(request.method.clone(), url).headers(request.headers);
        if size > 0 {
            call = call.body(body);
        }
        let observed = Call::begin(Kind::Source, request.method.as_str()).may_wait(limit > ANSWER_TIME);
        let mut answer = observed.run_as(Stage::Source, in_time(limit, call.send())).await?;
        match (answer.status(), request.method) {
            (StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE, Method::GET) => {
                self.downloads.throttled()
            }
            (StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE, Method::PUT) => self.uploads.throttled(),
            _ => {}
        }

        let mut response = Response::new(());
        *response.status_mut() = answer.status();
        response.extensions_mut().insert(FinalUrl(answer.url().clone()));
        *response.headers_mut() = std::mem::take(answer.headers_mut());
        let unwanted = match range.filter(|_| answer.status().is_success()) {
            Some(range) => {
                let sent = parse_content_range(response.headers())?.and_then(|sent| sent.range());
                let start = if answer.status() == StatusCode::OK { 0 } else { range.offset() };
                let late = || unexpected("it is another range").set_temporary();
                range.offset().checked_sub(sent.map_or(start, |sent| sent.start)).ok_or_else(late)?
            }
            None => 0,
        };
        Ok(response.map(|()| body_after(answer, unwanted)))
    }
}

pub(super) fn requested_range(headers: &HeaderMap) -> Option<BytesRange> {
    headers.get(header::RANGE)?.to_str().ok()?.parse().ok()
}

/// Whether the server may have to copy or join a whole object before it answers.
fn moves_an_object(request: &Parts, url: &Url) -> bool {
    let joins = || {
        url.query_pairs().any(|(name, _)| ["uploadId", "op"].contains(&&*name))
            || url.path().split('/').any(|step| ["rewriteTo", "copyTo", "compose"].contains(&step))
    };
    matches!(request.method.as_str(), "COPY" | "MOVE") || is_copy(request) || request.method == Method::POST && joins()
}

/// The body without its first `skip` bytes.
fn body_after(answer: reqwest::Response, skip: u64) -> HttpBody {
    let chunks = stream::try_unfold((answer, skip), |(mut answer, mut skip)| async move {
        while let Some(chunk) = stage(Stage::Source, in_time(ANSWER_TIME, answer.chunk())).await? {
            if skip < chunk.len() as u64 {
                return Ok(Some((Buffer::from(chunk.slice(skip as usize..)), (answer, 0))));
            }
            skip -= chunk.len() as u64;
        }
        Ok(None)
    });
    HttpBody::new(Box::pin(chunks), None)
}

async fn in_time<T>(limit: Duration, answer: impl Future<Output = reqwest::Result<T>>) -> Result<T> {
    let silent = |_| unexpected("timed out").set_source(Cause::Unreachable).set_temporary();
    timeout(limit, answer).await.map_err(silent)?.map_err(broken)
}

/// Carries an error of ours through OpenDAL.
fn refused(refusal: SourceError) -> Error {
    Error::new(ErrorKind::PermissionDenied, refusal.to_string()).set_source(refusal)
}

/// Keeps only the innermost cause: the outer ones repeat the URL, which may be signed.
fn broken(error: reqwest::Error) -> Error {
    let error = error.without_url();
    let causes = || std::iter::successors(error.source(), |&cause| cause.source());
    match causes().find_map(|cause| cause.downcast_ref::<SourceError>()) {
        Some(refusal) => refused(refusal.clone()),
        None => unexpected(causes().last().unwrap_or(&error)).set_source(Cause::Unreachable).set_temporary(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_for_a_token_gets_no_time_for_a_copy() {
        let moves = |path: &str| {
            let url = Url::parse(&format!("http://127.0.0.1{path}")).unwrap();
            moves_an_object(&Request::post(path).body(()).unwrap().into_parts().0, &url)
        };
        assert!(["/b/k?uploadId=1", "/storage/v1/b/b/o/k/rewriteTo/b/b/o/l", "/k?op=CONCAT"].into_iter().all(moves));
        assert!(
            !["/", "/v1/token", "/b/k?uploads", "/upload/storage/v1/b/b/o?uploadType=media"].into_iter().any(moves)
        );
    }
}
