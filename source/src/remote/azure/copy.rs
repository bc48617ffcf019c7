//! Copying a blob block by block, on the server.
//!
//! Azure's Copy Blob empties its target at once, and may then stay pending for days, or fail. Blocks change nothing
//! until they are committed, which is one step and takes a condition.

use futures::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, HeaderName, Method};
use larder_protocol::pb::Object;
use opendal::{
    Buffer, Error, ErrorKind, Metadata, MetadataBuilder, Result,
    raw::{build_header_value, parse_etag, parse_last_modified, percent_encode_path},
};
use reqsign_core::hash::base64_encode;

use crate::{
    attempt::Condition,
    remote::{
        copy::PARALLEL_COPIES,
        failure::status,
        rest::{Rest, headers},
        retry::retry,
        upload::{MIB, Mark, PART},
    },
};

const BLOCK: u64 = 256 * MIB;
const MAX_BLOCKS: u64 = 50_000;
/// What a copy keeps, beside its metadata.
const PROPERTIES: [&str; 6] =
    ["cache-control", "content-disposition", "content-encoding", "content-language", "content-md5", "content-type"];

impl Rest {
    /// None if Azure will not do it, as with some firewall rules, so that the bytes must pass through this node.
    pub async fn copy_blob(&self, from: &Object, key: &str, condition: &Condition) -> Result<Option<Metadata>> {
        let gone = || Error::new(ErrorKind::ConditionNotMatch, "the blob to copy is gone");
        let original = retry!(self.head(&from.key))?.ok_or_else(gone)?;
        let block = Mark::of("").part((from.size / MIB * MIB).clamp(PART, BLOCK), from.size, MAX_BLOCKS);
        let stage = |start: u64| async move {
            // As long as OpenDAL's, because all the ids of a blob must be.
            let id = base64_encode(&rand::random::<[u8; 16]>());
            retry!(self.copy_block(from, start..from.size.min(start + block), key, &id)).map(|()| id)
        };
        let copy = async {
            let starts = stream::iter((0..from.size).step_by(block as usize));
            let ids: Vec<_> = starts.map(stage).buffered(PARALLEL_COPIES).try_collect().await?;
            self.commit(key, &ids, &original, condition).await
        };
        match copy.await {
            Err(error) if matches!(status(&error), Some(401 | 403)) => {
                let cause = error.message();
                tracing::warn!(key, cause, "Azure refuses a copy, which now passes through this node");
                Ok(None)
            }
            result => result.map(Some),
        }
    }

    pub async fn copy_block(&self, from: &Object, range: std::ops::Range<u64>, key: &str, id: &str) -> Result<()> {
        let blob = self.encoded(&from.key);
        let (query, token) = self.cloud.signing.permit_copy(&format!("{}/{blob}", self.bucket)).await?;
        let query = query.map(|query| format!("?{query}")).unwrap_or_default();
        let mut source = headers(&[
            ("x-ms-copy-source", Some(&format!("{}{blob}{query}", self.url().await?))),
            ("x-ms-source-range", Some(&format!("bytes={}-{}", range.start, range.end - 1))),
            ("x-ms-source-if-match", Some(&format!("\"{}\"", from.etag))),
        ]);
        source.extend(token.map(|token| (HeaderName::from_static("x-ms-copy-source-authorization"), token)));
        let target = format!("{}?comp=block&blockid={}", self.encoded(key), percent_encode_path(id));
        self.call_with(Method::PUT, &target, &source, Buffer::new()).await.map(drop)
    }

    /// The blob gets the metadata and properties that are among the headers `original`.
    pub async fn commit(
        &self,
        key: &str,
        ids: &[String],
        original: &HeaderMap,
        condition: &Condition,
    ) -> Result<Metadata> {
        let mut headers = self.encryption.clone();
        for (name, value) in original {
            if name.as_str().starts_with("x-ms-meta-") {
                headers.insert(name, value.clone());
            } else if PROPERTIES.contains(&name.as_str()) {
                headers.extend(HeaderName::try_from(format!("x-ms-blob-{name}")).map(|name| (name, value.clone())));
            }
        }
        match condition {
            Condition::Absent => headers.insert("if-none-match", build_header_value("*")?),
            Condition::Version(object) => {
                headers.insert("if-match", build_header_value(&format!("\"{}\"", object.etag))?)
            }
            Condition::Any => None,
        };
        let blocks: String = ids.iter().map(|id| format!("<Latest>{id}</Latest>")).collect();
        let list = Buffer::from(format!("<?xml version=\"1.0\" encoding=\"utf-8\"?><BlockList>{blocks}</BlockList>"));
        let target = format!("{}?comp=blocklist", self.encoded(key));
        let answer = retry!(self.call_with(Method::PUT, &target, &headers, list.clone()))?;
        let mut made = MetadataBuilder::unknown();
        if let (Some(etag), Some(time)) = (parse_etag(answer.headers())?, parse_last_modified(answer.headers())?) {
            made.etag(etag).last_modified(time);
        }
        Ok(made.build())
    }
}
