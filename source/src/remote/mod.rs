//! Sources that are reached over HTTP.
//!
//! Calls go to OpenDAL's service rather than its `Operator`, which trims the spaces around a path.

mod abandoned;
mod archived;
mod azure;
mod change;
mod cloud;
mod connect;
mod copy;
mod credentials;
mod failure;
mod hedge;
mod list;
mod pages;
mod parts;
mod progress;
mod read;
mod region;
mod relay;
mod rest;
mod retry;
mod s3;
mod signing;
mod transport;
mod tree;
mod upload;
mod web;

use std::sync::{Arc, OnceLock, atomic::AtomicU64};

use larder_protocol::{pb::Object, policy::SourceSpec};
use opendal::{
    HttpTransporter, Metadata, MetadataBuilder, OperationContext,
    raw::{OpStat, Service, Servicer},
};

pub(crate) use self::connect::complete;
use self::{
    cloud::{Cloud, CloudHandle},
    failure::Wording,
    hedge::{Hedge, Step},
    parts::{Parts, Streams},
    progress::Records,
    relay::Relay,
    rest::{Rest, if_found},
    retry::retry,
    s3::S3,
    signing::Signing,
    transport::Transport,
    web::Web,
};
use crate::{
    Concurrency, Error, Found, Result,
    address::{self, Address, Scheme},
    link_local,
    options::Options,
    version::{SECOND, bare_etag},
};

/// Transfers that run at once until their speed is known.
pub(crate) const FIRST_DOWNLOADS: usize = 16;
/// `parts` paces the start of uploads itself.
const FIRST_UPLOADS: usize = 160;

pub(crate) struct Remote {
    scheme: Scheme,
    pub root: String,
    service: Servicer,
    context: OperationContext,
    /// `service` without OpenDAL's layers, which would not let an answer run on past its range.
    bare_service: Servicer,
    transport: Transport,
    relay: Arc<Relay>,
    hedge: Arc<Hedge>,
    /// For a bucket.
    rest: Option<Arc<Rest>>,
    s3: Option<Arc<S3>>,
    parts: Parts,
    records: OnceLock<Records>,
    /// Held while the records are gone through.
    clearing: tokio::sync::Mutex<()>,
    /// The size of the smallest object that the server has had no call to copy.
    uncopied_from: AtomicU64,
    wording: Wording,
}

impl Remote {
    /// `network` may put something else in the place of the HTTP client.
    pub fn new(
        spec: &SourceSpec,
        address: Address,
        mut options: Options,
        network: impl FnOnce(HttpTransporter) -> HttpTransporter,
    ) -> Result<Self> {
        let (scheme, ambient) = (address.scheme, spec.ambient_credentials);
        let endpoint = connect::complete(&address, &mut options, ambient)?;
        if let Some(endpoint) = endpoint.as_ref().filter(|_| !spec.link_local) {
            link_local::check(endpoint)?;
        }
        let transport = Transport {
            link_local: spec.link_local,
            identity: ambient && scheme.has_buckets(),
            proxy: !endpoint.as_ref().is_some_and(address::is_loopback),
            clients: Arc::default(),
            downloads: Concurrency::new(FIRST_DOWNLOADS),
            uploads: Concurrency::new(FIRST_UPLOADS),
        };
        let (inner, relay) = (transport.clone(), Arc::new(Relay::new(scheme != Scheme::Http)));
        let http = network(match scheme {
            Scheme::Http => HttpTransporter::new(Web { inner, relay: relay.clone() }),
            _ => HttpTransporter::new(Streams(inner)),
        });
        let wording = Wording {
            scheme,
            url: format!("{}/", spec.url.trim_end_matches('/')),
            bucket: address.bucket.clone(),
            server: options.get("endpoint").map_or_else(|| format!("the {scheme} service"), str::to_owned),
            anonymous: options.is_on("skip_signature") || !(scheme.has_buckets() || connect::has_keys(&options)),
            secrets: options.secrets.clone(),
        };
        let invalid = |error: opendal::Error| {
            let why = wording.scrub(error.message().into());
            Error::Invalid(format!("bad {scheme} settings: {why}; correct the options"))
        };
        let signing = Signing::new(&address, &options, ambient, &http).map_err(invalid)?;
        let cloud = scheme.has_buckets().then(|| Arc::new(Cloud::new(scheme, &options, signing, http.clone())));
        let http = cloud.clone().map_or(http, |cloud| HttpTransporter::new(CloudHandle(cloud)));
        let operator = connect::connect(&address, &options).map_err(invalid)?;
        let bare_service = operator.base_service().clone();
        let (context, service) = operator.with_context(OperationContext::new().with_http_transport(http)).into_parts();
        let rest =
            cloud.map(|cloud| Arc::new(Rest::new(&address, &options, cloud, (service.clone(), context.clone()))));
        let hedge = Arc::new(Hedge::from_env()?);
        // Amazon's directory buckets list and copy by other rules, which OpenDAL knows.
        let is_plain_s3 = scheme == Scheme::S3 && !address.bucket.ends_with("--x-s3");
        let s3 = rest.clone().filter(|_| is_plain_s3).map(|rest| Arc::new(S3::new(rest, &options, hedge.clone())));
        let parts = Parts::new(scheme, &options, transport.uploads.clone());
        let (root, records, clearing) = (address.root, OnceLock::new(), Default::default());
        Ok(Self {
            scheme,
            root,
            service,
            context,
            bare_service,
            transport,
            relay,
            hedge,
            rest,
            s3,
            parts,
            records,
            clearing,
            uncopied_from: u64::MAX.into(),
            wording,
        })
    }

    pub fn downloads(&self) -> Arc<Concurrency> {
        self.transport.downloads.clone()
    }

    fn azure(&self) -> Option<&Arc<Rest>> {
        self.rest.as_ref().filter(|_| self.scheme == Scheme::Azblob)
    }

    /// Says whether it is a prefix with nothing under it.
    pub async fn check(&self) -> Result<bool> {
        let is_prefix = self.scheme.has_buckets() && !self.root.trim_matches('/').is_empty();
        let result = match self.scheme {
            // The root need not have a page. Any answer but a call for credentials will do.
            Scheme::Http => match self.head("index.html").await {
                Err(error) if failure::status(&error) == Some(403) && self.wording.anonymous => Ok(false),
                result => result.map(|_| false),
            },
            _ => self.has_entries("").await.map(|any| is_prefix && !any),
        };
        result.map_err(|error| {
            let failure = self.wording.failure("read", "", &error);
            if failure::status(&error) == Some(404) { Error::NotFound(failure.to_string()) } else { failure }
        })
    }

    async fn head(&self, path: &str) -> opendal::Result<Option<Metadata>> {
        let stat = || self.service.stat(&self.context, path, OpStat::default());
        match if_found(retry!(self.hedge.race(Step::Answer, stat)))?.map(|reply| reply.into_metadata()) {
            Some(blob) if self.scheme == Scheme::Azblob && azure::is_folder(&blob) => {
                let mut folder = MetadataBuilder::dir();
                folder.etag(blob.etag().unwrap_or_default());
                Ok(Some(folder.build()))
            }
            metadata => Ok(metadata),
        }
    }

    async fn metadata(&self, key: &str) -> Result<Option<Metadata>> {
        self.head(key).await.map_err(self.wording.failed("look up", key))
    }

    pub async fn stat(&self, key: &str) -> Result<Option<Object>> {
        Ok(self.metadata(key).await?.filter(Metadata::is_file).map(|metadata| self.object(key, &metadata)))
    }

    pub async fn find(&self, key: &str) -> Result<Option<Found>> {
        if self.scheme.has_directories() {
            return Ok(self.metadata(key).await?.map(|metadata| self.found(key, &metadata)));
        }
        if self.scheme == Scheme::Http {
            return self.find_on_web(key).await;
        }
        let dir = format!("{key}/");
        let (file, is_dir) = tokio::join!(self.metadata(key), self.has_entries(&dir));
        if !is_dir.map_err(self.wording.failed("list", &dir))? {
            return Ok(file?.map(|metadata| self.found(key, &metadata)));
        }
        // Some servers answer for a directory as if it were an empty object.
        if file.is_ok_and(|file| file.is_some_and(|file| file.content_length() > 0)) {
            crate::listing::warn_of_clash(key);
        }
        Ok(Some(Found::Directory { mtime: 0 }))
    }

    fn found(&self, key: &str, metadata: &Metadata) -> Found {
        if metadata.is_dir() {
            Found::Directory { mtime: self.mtime(metadata) }
        } else {
            Found::File(self.object(key, metadata))
        }
    }

    fn object(&self, key: &str, metadata: &Metadata) -> Object {
        // Google's ETag differs between its APIs, and its conditions take the generation.
        let etag = if self.scheme == Scheme::Gcs { metadata.version() } else { metadata.etag().map(bare_etag) };
        Object {
            key: key.into(),
            size: metadata.content_length(),
            etag: etag.unwrap_or_default().into(),
            mtime: self.mtime(metadata),
        }
    }

    fn mtime(&self, metadata: &Metadata) -> i64 {
        let nanos = metadata.last_modified().map_or(0, |time| time.into_inner().as_nanosecond());
        let nanos = i64::try_from(nanos).unwrap_or(0);
        // Listings are cut to the whole seconds of a Last-Modified header, so that the two agree.
        if self.scheme == Scheme::Webhdfs { nanos } else { nanos.saturating_sub(nanos.rem_euclid(SECOND)) }
    }
}
