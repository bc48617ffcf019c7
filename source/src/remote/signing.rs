//! Signs requests for each cloud.

use std::{sync::Arc, time::Duration};

use http::{HeaderValue, Request, header, request::Parts};
use opendal::{Error, ErrorKind, HttpTransporter, Result, raw::new_request_build_error};
use reqsign_aliyun_oss as oss;
use reqsign_aws_v4 as aws;
use reqsign_azure_storage as azure;
use reqsign_core::Signer;
use reqsign_google as google;

use super::{credentials, failure::Cause, region, rest::unexpected};
use crate::{
    address::{Address, Scheme},
    options::Options,
};

const GOOGLE_SCOPE: &str = "https://www.googleapis.com/auth/devstorage.read_write";
/// Of the permit with which Azure reads one block for a copy. It allows for a clock that is off.
const COPY_PERMIT_LIFE: Duration = Duration::from_secs(3600);

pub(super) enum Signing {
    Anonymous,
    S3 {
        keys: Signer<aws::Credential>,
        /// For one of Amazon's directory buckets.
        session: Option<Signer<aws::Credential>>,
    },
    Azure(Signer<azure::Credential>),
    Google(Signer<google::Credential>),
    Oss {
        signer: Signer<oss::Credential>,
        bucket: String,
        bucket_in_path: bool,
    },
}

fn unsigned(error: reqsign_core::Error) -> Error {
    let is_transient = credentials::is_transient(&error);
    unexpected(error).set_source(Cause::NoCredentials).with_temporary(is_transient)
}

impl Signing {
    pub fn new(address: &Address, options: &Options, ambient: bool, http: &HttpTransporter) -> Result<Self> {
        let (context, bucket) = (credentials::context(http), &address.bucket);
        let invalid = |error: reqsign_core::Error| Error::new(ErrorKind::ConfigInvalid, error.to_string());
        Ok(match address.scheme {
            _ if options.is_on("skip_signature") => Self::Anonymous,
            Scheme::S3 => {
                let region = options.get("region").unwrap_or(region::DEFAULT);
                let keys = Arc::new(credentials::aws(options, ambient, region, &context));
                let session = bucket.ends_with("--x-s3").then(|| {
                    let sessions = aws::S3ExpressSessionProvider::new(bucket, keys.clone()).with_region(region);
                    Signer::new(context.clone(), sessions, aws::RequestSigner::new("s3express", region))
                });
                Self::S3 { keys: Signer::new(context, keys, aws::RequestSigner::new("s3", region)), session }
            }
            Scheme::Azblob => {
                let signer = azure::RequestSigner::new().with_service_sas_permissions("r");
                Self::Azure(Signer::new(context, credentials::azure(options, ambient).map_err(invalid)?, signer))
            }
            Scheme::Gcs => {
                let scope = options.get("scope").unwrap_or(GOOGLE_SCOPE);
                let keys = credentials::google(options, ambient, scope).map_err(invalid)?;
                Self::Google(Signer::new(context, keys, google::RequestSigner::new("storage").with_scope(scope)))
            }
            Scheme::Oss => {
                let mut signer = oss::RequestSigner::new(bucket);
                // Only the old signature does without a region.
                if let Some(region) = options.get("region").or_else(|| region::of_oss(options.get("endpoint")?)) {
                    signer = signer.with_region(region).with_signing_version(oss::SigningVersion::V4);
                }
                Self::Oss {
                    signer: Signer::new(context, credentials::oss(options, ambient), signer),
                    bucket: bucket.clone(),
                    bucket_in_path: options.get("addressing_style") == Some("path"),
                }
            }
            _ => Self::Anonymous,
        })
    }

    /// `region` counts for S3 alone.
    pub async fn sign(&self, request: &mut Parts, region: &str) -> Result<()> {
        let signed = match self {
            Self::Anonymous => Ok(()),
            Self::S3 { keys, session } => {
                let is_express = request.uri.host().is_some_and(|host| host.contains(".s3express-"));
                let keys_for = |signer: aws::RequestSigner| keys.clone().with_request_signer(signer);
                let signer = match session.as_ref().filter(|_| is_express) {
                    // A session does not cover copies.
                    Some(_) if request.headers.contains_key("x-amz-copy-source") => {
                        keys_for(aws::RequestSigner::new("s3express", region).with_standard_session_token())
                    }
                    Some(session) => session.clone(),
                    None => keys_for(aws::RequestSigner::new("s3", region)),
                };
                signer.sign(request, None).await
            }
            Self::Azure(signer) => signer.sign(request, None).await,
            // The URL of a resumable upload is its own permit, and the server chose it.
            Self::Google(_) if super::cloud::query(request, "upload_id").is_some() => Ok(()),
            Self::Google(signer) => signer.sign(request, None).await,
            Self::Oss { signer, bucket, bucket_in_path } => {
                let mut plain = as_oss_sees(request, bucket, *bucket_in_path)?;
                signer.sign(&mut plain, None).await.map(|()| request.headers.extend(plain.headers))
            }
        };
        // A redirect needs another.
        request.headers.remove(header::HOST);
        signed.map_err(unsigned)
    }

    /// Lets Azure read a blob for a copy: gives the query for the blob's URL, or else a token to go beside it.
    /// `blob` is the container and the key, encoded.
    pub async fn permit_copy(&self, blob: &str) -> Result<(Option<String>, Option<HeaderValue>)> {
        let Self::Azure(signer) = self else { return Ok((None, None)) };
        // The signer takes the first name in a path for the container, whatever the endpoint. This is never sent.
        let request = Request::get(format!("https://account.invalid/{blob}")).body(());
        let mut request = request.map_err(new_request_build_error)?.into_parts().0;
        let mut usual = request.clone();
        signer.sign(&mut usual, None).await.map_err(unsigned)?;
        let token =
            usual.headers.remove(header::AUTHORIZATION).filter(|value| value.as_bytes().starts_with(b"Bearer "));
        if token.is_none() {
            signer.sign(&mut request, Some(COPY_PERMIT_LIFE)).await.map_err(unsigned)?;
        }
        Ok((request.uri.query().map(str::to_owned), token))
    }
}

/// OSS signs `/BUCKET/KEY` however the bucket is addressed, which the signer gets right only for a bucket in the host.
fn as_oss_sees(request: &Parts, bucket: &str, bucket_in_path: bool) -> Result<Parts> {
    let mut target = request.uri.path_and_query().map_or("", |target| target.as_str()).trim_start_matches('/');
    if bucket_in_path {
        target = target.strip_prefix(bucket).unwrap_or(target).trim_start_matches('/');
    }
    let mut plain = Request::builder().method(&request.method).uri(format!("https://{bucket}.oss.invalid/{target}"));
    // The signer lists the other headers that it signs, and that list may not be empty.
    plain = plain.header(header::HOST, request.uri.authority().map_or("", |authority| authority.as_str()));
    for (name, value) in &request.headers {
        if name.as_str().starts_with("x-oss-") || matches!(name.as_str(), "content-type" | "content-md5") {
            plain = plain.header(name, value);
        }
    }
    Ok(plain.body(()).map_err(new_request_build_error)?.into_parts().0)
}
