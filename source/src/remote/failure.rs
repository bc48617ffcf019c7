//! Turns OpenDAL's errors into ours, with one line with the cause and the remedy.

use std::error::Error as _;

use opendal::ErrorKind;

use super::archived;
use crate::{Error, address::Scheme};

const MAX_DETAIL: usize = 160;

/// Given to an error of OpenDAL's as its source, for `explain` to find.
#[derive(Debug, thiserror::Error)]
pub(super) enum Cause {
    #[error("no answer")]
    Unreachable,
    #[error("no credentials")]
    NoCredentials,
}

/// What is needed to word a failure.
pub(super) struct Wording {
    pub scheme: Scheme,
    /// With a final slash.
    pub url: String,
    pub bucket: String,
    pub server: String,
    /// Requests carry no credentials.
    pub anonymous: bool,
    pub secrets: Vec<String>,
}

impl Wording {
    pub fn failure(&self, verb: &str, key: &str, error: &opendal::Error) -> Error {
        let failure = match error.source().and_then(|cause| cause.downcast_ref::<Error>()) {
            Some(ours) => ours.clone(),
            None => self.explain(verb, error),
        };
        failure.reworded(|why| format!("can't {verb} {}{}: {why}", self.url, key.escape_debug()))
    }

    /// `failure`, for `map_err`.
    pub fn failed(&self, verb: &str, key: &str) -> impl FnOnce(opendal::Error) -> Error {
        move |error| self.failure(verb, key, &error)
    }

    /// What the server said, in its own words.
    pub fn answer(&self, error: &opendal::Error) -> String {
        let Some(status) = status(error) else { return self.scrub(error.message().to_owned()) };
        let code = code(error);
        self.scrub(match between(error.message(), "message: \"", "\"").filter(|it| !it.is_empty() && *it != code) {
            Some(message) => format!("HTTP {status} {code}: {message}"),
            None => format!("HTTP {status} {code}"),
        })
    }

    fn explain(&self, verb: &str, error: &opendal::Error) -> Error {
        use Error::*;
        let Self { server, bucket, scheme, anonymous, .. } = self;
        let (text, detail) = (error.to_string(), self.answer(error));
        let say = |what: &str, remedy: &str| format!("{what} ({detail}); {remedy}");
        let failed = if super::retry::is_transient(error) { Temporary } else { Failed };
        let cause = error.source().and_then(|cause| cause.downcast_ref());
        match (status(error), code(error)) {
            _ if matches!(cause, Some(Cause::Unreachable)) => {
                failed(say(&format!("no answer from {server}"), "check the endpoint and the network"))
            }
            _ if matches!(cause, Some(Cause::NoCredentials)) && (error.is_temporary() || error.is_persistent()) => {
                failed(say("no credentials can be had just now", "check their service, or wait"))
            }
            _ if matches!(cause, Some(Cause::NoCredentials)) => Denied(say(
                "no usable credentials were found",
                "give keys, or the option skip_signature=true for a public bucket",
            )),
            (Some(301), _) | (_, "AuthorizationHeaderMalformed") if *scheme == Scheme::S3 => {
                let region = between(&text, "\"x-amz-bucket-region\": \"", "\"").unwrap_or("the bucket's");
                failed(say("the region is wrong", &format!("set the option region to {}", self.scrub(region.into()))))
            }
            (_, "RequestTimeTooSkewed") => Denied(say("this machine's clock is wrong", "set it")),
            (_, "InvalidAccessKeyId") => Denied(say("the access key is unknown", "check the credentials")),
            (Some(400 | 403), _) if *scheme == Scheme::Oss && text.contains("V1 signature") => {
                Denied(say("the old signature is refused", "set the option region"))
            }
            (_, "SignatureDoesNotMatch") => Denied(say("the secret key is wrong", "check the credentials")),
            (_, "ExpiredToken" | "InvalidToken") => Denied(say("the token is refused", "renew the credentials")),
            // The answer to HEAD has no body, and so gives no reason.
            (Some(400), "") if *scheme == Scheme::S3 && !anonymous => {
                Denied(say("the request is refused", "renew the credentials, or check the region"))
            }
            _ if archived::is_refusal(error) => Archived(say("the object is archived", "restore it")),
            (Some(401 | 403), _) if *anonymous => Denied(say("access denied", "give credentials")),
            (Some(401 | 403), _) => {
                Denied(say("access denied", &format!("check that the credentials are right and may {verb} there")))
            }
            (Some(404), "NoSuchBucket" | "ContainerNotFound" | "") if !bucket.is_empty() => {
                let remedy = "create it, or correct the URL or the endpoint";
                failed(say(&format!("{server} has no bucket {bucket:?}"), remedy))
            }
            (Some(404), _) => failed(say(&format!("{server} has no such path"), "check the URL")),
            (Some(507), _) | (_, "QuotaExceeded") => Full(say("the source is full", "make room there")),
            (Some(413), _) | (_, "EntityTooLarge") => TooLarge(format!("it is too large for the source ({detail})")),
            (_, "KeyTooLongError") => NameTooLong(say("the path is too long", "shorten it")),
            (Some(501), _) => Unsupported(say(&format!("{server} has no such call"), "check the endpoint and options")),
            (Some(429 | 500..), _) => failed(say(&format!("{server} is unavailable"), "check the server, or wait")),
            _ if error.kind() == ErrorKind::PermissionDenied => Denied(say("access denied", "check the credentials")),
            _ => failed(say(&format!("unexpected answer from {server}"), "check the endpoint and options")),
        }
    }

    /// Makes text from outside fit for one line of a log.
    pub fn scrub(&self, text: String) -> String {
        let text = self.secrets.iter().fold(text, |text, secret| text.replace(secret, "***"));
        text.trim().chars().map(|c| if c.is_control() { ' ' } else { c }).take(MAX_DETAIL).collect()
    }
}

/// The HTTP status, which OpenDAL keeps only as text.
pub(super) fn status(error: &opendal::Error) -> Option<u16> {
    between(&error.to_string(), "Parts { status: ", ",")?.parse().ok()
}

/// The server's own word for a refusal, or nothing.
pub(super) fn code(error: &opendal::Error) -> &str {
    between(error.message(), "code: \"", "\"").unwrap_or_default()
}

pub(super) fn between<'a>(text: &'a str, before: &str, after: &str) -> Option<&'a str> {
    Some(text.split_once(before)?.1.split_once(after)?.0)
}
