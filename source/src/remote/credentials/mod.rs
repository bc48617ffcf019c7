//! Where keys come from. The first provider that is set up decides, and its failure is the answer: to go on to the
//! next would make requests under another identity, such as the node's own.

mod aws;
mod others;

use std::{
    error::Error as _,
    fmt,
    time::{Duration, Instant},
};

use bytes::Bytes;
use http::{Request, Response, StatusCode};
use opendal::HttpTransporter;
use parking_lot::Mutex;
use reqsign_core::{Context, Error, ErrorKind, HttpSend, OsEnv, ProvideCredential, ProvideCredentialDyn, Result};
use reqsign_file_read_tokio::TokioFileRead;

pub(super) use self::{
    aws::aws,
    others::{azure, google, oss},
};

/// Requests take turns to ask for keys, and must not each wait out the same failure.
const FAILURE_LIFE: Duration = Duration::from_secs(1);

pub(super) struct Chain<K> {
    providers: Vec<Box<dyn ProvideCredentialDyn<Credential = K>>>,
    /// The place of the cloud's metadata service, which most machines lack.
    metadata: Option<usize>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The provider that last gave keys. None after it is ever asked again.
    chosen: Option<usize>,
    /// When, why, and whether it may pass.
    failure: Option<(Instant, String, bool)>,
}

impl<K> fmt::Debug for Chain<K> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Chain")
    }
}

impl<K: Send + Sync + Unpin + 'static> Chain<K> {
    fn new() -> Self {
        Self { providers: Vec::new(), metadata: None, state: Mutex::default() }
    }

    fn push(&mut self, provider: impl ProvideCredential<Credential = K>) {
        self.providers.push(Box::new(provider));
    }

    fn push_metadata(&mut self, provider: impl ProvideCredential<Credential = K>) {
        self.metadata = Some(self.providers.len());
        self.push(provider);
    }

    async fn ask(&self, context: &Context) -> Result<K> {
        let chosen = self.state.lock().chosen;
        for (at, provider) in self.providers.iter().enumerate().take(chosen.map_or(usize::MAX, |at| at + 1)) {
            match provider.provide_credential_dyn(context).await {
                Ok(Some(keys)) => {
                    self.state.lock().chosen = Some(at);
                    return Ok(keys);
                }
                Ok(None) => {}
                Err(error) if self.metadata == Some(at) && chosen.is_none() && !is_busy(&error) => {
                    tracing::debug!(%error, "the cloud's metadata service gives no credentials");
                }
                Err(error) => return Err(error),
            }
        }
        Err(match chosen {
            // As while their file is being rewritten.
            Some(_) => Error::unexpected("they are gone from where they were").set_retryable(true),
            None => Error::credential_invalid("none were found"),
        })
    }
}

impl<K: Send + Sync + Unpin + 'static> ProvideCredential for Chain<K> {
    type Credential = K;

    async fn provide_credential(&self, context: &Context) -> Result<Option<K>> {
        let recent = self.state.lock().failure.clone().filter(|(at, ..)| at.elapsed() < FAILURE_LIFE);
        if let Some((_, why, is_transient)) = recent {
            return Err(Error::unexpected(why).set_retryable(is_transient));
        }
        self.ask(context).await.map(Some).map_err(|error| {
            let (why, is_transient) = (error.to_string(), is_transient(&error));
            self.state.lock().failure = Some((Instant::now(), why.clone(), is_transient));
            Error::unexpected(why).set_retryable(is_transient)
        })
    }
}

fn causes(error: &Error) -> impl Iterator<Item = &Error> {
    let below = std::iter::successors(error.source(), |&cause| cause.source());
    std::iter::once(error).chain(below.filter_map(|cause| cause.downcast_ref()))
}

fn is_busy(error: &Error) -> bool {
    causes(error).any(|cause| cause.kind() == ErrorKind::RateLimited)
}

/// Whether to ask again later, rather than mend something.
pub(super) fn is_transient(error: &Error) -> bool {
    // With this, STS says that it could not reach the cluster's identity provider.
    causes(error).any(Error::is_retryable) || error.to_string().contains("IDPCommunicationError")
}

/// Some providers take a token service's every error for a refusal, so they are not shown those that pass.
#[derive(Debug)]
struct TokenServices(HttpTransporter);

impl HttpSend for TokenServices {
    async fn http_send(&self, request: Request<Bytes>) -> Result<Response<Bytes>> {
        let host = request.uri().host().unwrap_or_default().to_owned();
        let answer = self.0.http_send(request).await?;
        if answer.status().is_server_error() || answer.status() == StatusCode::TOO_MANY_REQUESTS {
            return Err(Error::rate_limited(format!("{host} answers HTTP {}", answer.status().as_u16())));
        }
        Ok(answer)
    }
}

pub(super) fn context(http: &HttpTransporter) -> Context {
    Context::new().with_file_read(TokioFileRead).with_env(OsEnv).with_http_send(TokenServices(http.clone()))
}

#[cfg(test)]
mod tests;
