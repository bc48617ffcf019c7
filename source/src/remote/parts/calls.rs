//! The requests of an upload in parts. OpenDAL's would hold each part in memory.
//!
//! S3, Google and OSS differ in little but their headers. On Azure the parts are blocks, and nothing begins or ends.

use std::{ops::Range, sync::Arc};

use http::{HeaderMap, HeaderName, Method, header};
use larder_protocol::pb::Object;
use opendal::{
    Buffer, Error, ErrorKind, Metadata, MetadataBuilder, Result,
    raw::{build_header_value, parse_etag, parse_header_to_str, percent_encode_path},
};
use reqsign_core::hash::base64_encode;
use serde::{Deserialize, Serialize};

use super::body::{Streamed, Sums};
use crate::{
    address::Scheme,
    attempt::Condition,
    options::Options,
    remote::{
        change::TAG_KEY,
        cloud::refused,
        failure::code,
        progress::{Begun, Progress},
        rest::{self, Rest, headers, parse, unexpected},
        retry::retry,
    },
};

/// What a source's options ask of an upload in parts.
pub(super) struct Settings {
    /// For the request that begins it.
    headers: HeaderMap,
    /// The header for a part's CRC32C, where that is its checksum.
    crc_header: Option<&'static str>,
    pub sends_md5: bool,
}

impl Settings {
    pub fn new(scheme: Scheme, options: &Options) -> Self {
        let algorithm = options.get("checksum_algorithm");
        let crc_header = match scheme {
            Scheme::S3 if algorithm == Some("crc32c") => Some("x-amz-checksum-crc32c"),
            Scheme::Gcs => Some("x-goog-hash"),
            _ => None,
        };
        // Google's other API has `publicRead` for `public-read`.
        let dashed = |letter: char| if letter.is_uppercase() { format!("-{letter}") } else { letter.into() };
        let acl = options.get("predefined_acl").map(|acl| acl.chars().map(dashed).collect::<String>().to_lowercase());
        let headers = match scheme {
            Scheme::S3 => headers(&[
                ("x-amz-storage-class", options.get("default_storage_class")),
                ("x-amz-acl", options.get("default_acl")),
                ("x-amz-server-side-encryption", options.get("server_side_encryption")),
                ("x-amz-server-side-encryption-aws-kms-key-id", options.get("server_side_encryption_aws_kms_key_id")),
                ("x-amz-checksum-algorithm", crc_header.map(|_| "CRC32C")),
            ]),
            Scheme::Gcs => headers(&[
                ("x-goog-storage-class", options.get("default_storage_class")),
                ("x-goog-acl", acl.as_deref()),
            ]),
            Scheme::Oss => headers(&[
                ("x-oss-server-side-encryption", options.get("server_side_encryption")),
                ("x-oss-server-side-encryption-key-id", options.get("server_side_encryption_key_id")),
            ]),
            _ => HeaderMap::new(),
        };
        Self { headers, crc_header, sends_md5: crc_header.is_none() && algorithm != Some("none") }
    }
}

/// A part that the server has.
#[derive(Serialize, Deserialize)]
pub(super) struct Receipt {
    #[serde(rename = "PartNumber", default)]
    pub number: u64,
    /// On Azure, the block's id.
    #[serde(rename = "ETag")]
    etag: String,
    #[serde(rename = "ChecksumCRC32C", skip_serializing_if = "Option::is_none")]
    crc32c: Option<String>,
}

#[derive(Serialize)]
#[serde(rename = "CompleteMultipartUpload")]
struct Completion<'a> {
    #[serde(rename = "Part")]
    parts: &'a [Receipt],
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Completed {
    e_tag: String,
    /// A failure can also come with status 200.
    code: String,
}

/// Aborts the upload if it is dropped before `forget`, so that a cancelled one leaves no parts behind.
pub(super) struct Upload<'a> {
    rest: &'a Arc<Rest>,
    settings: &'a Settings,
    key: &'a str,
    condition: &'a Condition,
    /// The payload's tag, as metadata.
    tag: HeaderMap,
    /// None on Azure.
    id: Option<String>,
    /// Begins the ids of Azure's blocks.
    salt: u64,
}

impl Drop for Upload<'_> {
    fn drop(&mut self) {
        if let (Some(id), Ok(runtime)) = (self.id.take(), tokio::runtime::Handle::try_current()) {
            let (rest, key) = (self.rest.clone(), self.key.to_owned());
            // If this fails, the upload's record sees to it.
            runtime.spawn(async move { rest.abort(&key, &id).await });
        }
    }
}

impl<'a> Upload<'a> {
    pub async fn begin(
        rest: &'a Arc<Rest>,
        settings: &'a Settings,
        (key, condition): (&'a str, &'a Condition),
        tag: &str,
        progress: &Progress,
    ) -> Result<Self> {
        let mut upload = Self { rest, settings, key, condition, tag: HeaderMap::new(), id: None, salt: rand::random() };
        if !tag.is_empty() {
            upload.tag.insert(upload.header(&format!("meta-{TAG_KEY}"))?, build_header_value(tag)?);
        }
        if rest.scheme == Scheme::Azblob {
            progress.begin_blocks().await;
            return Ok(upload);
        }
        let mut headers = settings.headers.clone();
        headers.extend(rest.encryption.clone());
        headers.extend(upload.tag.clone());
        if rest.scheme == Scheme::Oss {
            headers.extend(upload.preconditions());
        }
        let request = rest.request(Method::POST, &format!("{}?uploads", rest.encoded(key)), &headers, 0).await?;
        let context = progress.context();
        let begin =
            || async { parse(rest::send(context.http_transport(), request.clone(), Buffer::new()).await?.into_body()) };
        let Begun { upload_id } = retry!(begin())?;
        upload.id = Some(upload_id);
        Ok(upload)
    }

    pub fn forget(mut self) {
        self.id = None;
    }

    /// With the cloud's prefix.
    fn header(&self, name: &str) -> Result<HeaderName> {
        let cloud = match self.rest.scheme {
            Scheme::Gcs => "goog",
            Scheme::Oss => "oss",
            Scheme::Azblob => "ms",
            _ => "amz",
        };
        HeaderName::try_from(format!("x-{cloud}-{name}")).map_err(unexpected)
    }

    /// Google takes none here.
    fn preconditions(&self) -> HeaderMap {
        match (self.rest.scheme, self.condition) {
            (Scheme::S3, Condition::Absent) => headers(&[("if-none-match", Some("*"))]),
            (Scheme::S3, Condition::Version(Object { etag, .. })) if !etag.is_empty() => {
                headers(&[("if-match", Some(&format!("\"{etag}\"")))])
            }
            (Scheme::Oss, Condition::Absent) => headers(&[("x-oss-forbid-overwrite", Some("true"))]),
            _ => HeaderMap::new(),
        }
    }

    /// As long as OpenDAL's, because all the ids of a blob must be.
    fn block_id(&self, number: u64) -> String {
        base64_encode(&[self.salt.to_be_bytes(), number.to_be_bytes()].concat())
    }

    fn target(&self, number: u64) -> String {
        let key = self.rest.encoded(self.key);
        match &self.id {
            Some(id) => format!("{key}?partNumber={number}&uploadId={}", percent_encode_path(id)),
            None => format!("{key}?comp=block&blockid={}", percent_encode_path(&self.block_id(number))),
        }
    }

    pub async fn send(&self, number: u64, body: &Streamed, sums: &Sums) -> Result<Receipt> {
        let (crc32c, md5) = (base64_encode(&sums.crc32c.to_be_bytes()), sums.md5.map(|md5| base64_encode(&md5)));
        let mut headers = match self.settings.crc_header {
            Some(name) if self.rest.scheme == Scheme::Gcs => headers(&[(name, Some(&format!("crc32c={crc32c}")))]),
            Some(name) => headers(&[(name, Some(&crc32c))]),
            None => headers(&[("content-md5", md5.as_deref())]),
        };
        headers.extend(self.rest.encryption.clone());
        let mut request = self.rest.request(Method::PUT, &self.target(number), &headers, body.size).await?;
        request.extensions.insert(body.clone());
        let answer = rest::send(self.rest.context.http_transport(), request, Buffer::new()).await?;
        let etag = match self.id {
            Some(_) => parse_etag(answer.headers())?.ok_or_else(|| unexpected("a part has no ETag"))?.into(),
            None => self.block_id(number),
        };
        Ok(Receipt { number, etag, crc32c: self.lists_checksums().then_some(crc32c) })
    }

    fn lists_checksums(&self) -> bool {
        self.rest.scheme == Scheme::S3 && self.settings.crc_header.is_some()
    }

    /// Has the server take the part from `from`. If `pinned`, and always on Azure, from no other version.
    pub async fn copy(&self, number: u64, from: &Object, range: Range<u64>, pinned: bool) -> Result<Receipt> {
        let rest = self.rest;
        if self.id.is_none() {
            let etag = self.block_id(number);
            return rest.copy_block(from, range, self.key, &etag).await.map(|()| Receipt {
                number,
                etag,
                crc32c: None,
            });
        }
        let slash = if rest.scheme == Scheme::Oss { "/" } else { "" };
        let mut headers = rest.encryption.clone();
        for (name, value) in [
            ("copy-source", format!("{slash}{}/{}", rest.bucket, rest.encoded(&from.key))),
            ("copy-source-range", format!("bytes={}-{}", range.start, range.end - 1)),
            ("copy-source-if-match", format!("\"{}\"", from.etag)),
        ] {
            headers.insert(self.header(name)?, build_header_value(&value)?);
        }
        if !pinned {
            headers.remove(self.header("copy-source-if-match")?);
        }
        for (name, value) in &rest.encryption {
            headers.insert(self.header(&name.as_str().replace("x-amz-", "copy-source-"))?, value.clone());
        }
        let answer = rest.call_with(Method::PUT, &self.target(number), &headers, Buffer::new()).await?;
        let Receipt { etag, crc32c, .. } = parse(answer.into_body())?;
        Ok(Receipt { number, etag, crc32c: crc32c.filter(|_| self.lists_checksums()) })
    }

    /// `parts` are in order.
    pub async fn complete(&self, parts: &[Receipt]) -> Result<Metadata> {
        let Some(id) = &self.id else {
            let ids: Vec<_> = parts.iter().map(|part| part.etag.clone()).collect();
            return self.rest.commit(self.key, &ids, &self.tag, self.condition).await;
        };
        let list = Buffer::from(quick_xml::se::to_string(&Completion { parts }).map_err(unexpected)?);
        let (target, mut headers) = (self.rest.upload(self.key, id), self.preconditions());
        headers.extend(self.rest.encryption.clone());
        headers.insert(header::CONTENT_TYPE, build_header_value("application/xml")?);
        let complete = || async {
            let (answer, body) = self.rest.call_with(Method::POST, &target, &headers, list.clone()).await?.into_parts();
            let Completed { e_tag, code } = parse(body.clone())?;
            if !code.is_empty() {
                let is_temporary = ["InternalError", "ServiceUnavailable", "SlowDown"].contains(&&*code);
                let error = refused(ErrorKind::Unexpected, answer, &String::from_utf8_lossy(&body.to_bytes()));
                return Err(error.with_temporary(is_temporary));
            }
            let mut made = MetadataBuilder::unknown();
            made.etag(&e_tag);
            if let Some(generation) = parse_header_to_str(&answer.headers, "x-goog-generation")? {
                made.version(generation);
            }
            Ok(made.build())
        };
        retry!(complete()).map_err(|error| match code(&error) {
            // The first is for a version that was expected and has been deleted.
            "NoSuchKey" | "PreconditionFailed" => Error::new(ErrorKind::ConditionNotMatch, error.message()),
            _ => error,
        })
    }
}
