//! Listing a bucket. Files that a listing lacks are removed from the mount, so nothing else may pass for one.
//!
//! Keys come percent-encoded, because XML can't carry them all, and some servers then send a key that is another's.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use http::Method;
use opendal::{
    MetadataBuilder, Result,
    raw::{Timestamp, oio, percent_decode_path, percent_encode_path},
};
use serde::Deserialize;

use super::{S3, parse, unexpected};
use crate::remote::{
    Step, archived, failure,
    pages::{self, Query},
};

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Page {
    name: Option<String>,
    is_truncated: Option<bool>,
    encoding_type: String,
    next_continuation_token: String,
    /// Only the first listing API has these two.
    marker: Option<String>,
    next_marker: String,
    contents: Vec<Content>,
    common_prefixes: Vec<Prefix>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Content {
    key: String,
    size: u64,
    last_modified: String,
    e_tag: Option<String>,
    #[serde(default)]
    storage_class: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Prefix {
    prefix: String,
}

fn first_api_only(sign: &str) -> opendal::Error {
    let message = format!("{sign}; if it lacks ListObjectsV2, set the option disable_list_objects_v2=true");
    unexpected("the listing is refused").set_source(crate::SourceError::Unsupported(message))
}

impl Page {
    fn decode(&mut self) {
        if self.encoding_type == "url" {
            let files = self.contents.iter_mut().map(|content| &mut content.key);
            let prefixes = self.common_prefixes.iter_mut().map(|common| &mut common.prefix);
            for key in files.chain(prefixes).chain([&mut self.next_marker]).filter(|key| key.contains(['%', '+'])) {
                *key = percent_decode_path(&key.replace('+', " "));
            }
        }
    }

    fn keys(&self) -> impl Iterator<Item = &String> {
        self.contents.iter().map(|content| &content.key).chain(self.common_prefixes.iter().map(|common| &common.prefix))
    }

    /// Where the next page begins, if there is one.
    fn next(&self, by_marker: bool) -> Result<Option<String>> {
        let token = match by_marker {
            true if self.next_marker.is_empty() => self.keys().max(),
            true => Some(&self.next_marker),
            false => Some(&self.next_continuation_token).filter(|token| !token.is_empty()),
        };
        match (self.is_truncated, token) {
            (None, _) if self.name.is_none() => Err(unexpected("it is not a listing").set_temporary()),
            (Some(true), None) if !by_marker && (self.marker.is_some() || !self.next_marker.is_empty()) => {
                Err(first_api_only("the server answers as the first listing API does"))
            }
            (Some(true), None) => Err(unexpected("a page does not say where the next begins").set_temporary()),
            (Some(false), _) => Ok(None),
            (_, token) => Ok(token.cloned()),
        }
    }
}

impl S3 {
    pub fn list(self: &Arc<Self>, query: Query) -> oio::Lister {
        let s3 = self.clone();
        pages::lister(move |token| Box::pin(s3.clone().fetch(query.clone(), token)))
    }

    fn target(&self, Query { dir, limit, flat }: &Query, token: &str) -> String {
        let delimiter = if *flat { "" } else { "delimiter=%2F&" };
        let mut target = format!("?{delimiter}encoding-type=url&prefix={}", self.rest.encoded(dir));
        target += if self.lists_by_marker { "" } else { "&list-type=2" };
        target.extend(limit.map(|limit| format!("&max-keys={limit}")));
        if !token.is_empty() {
            let name = if self.lists_by_marker { "marker" } else { "continuation-token" };
            target += &format!("&{name}={}", percent_encode_path(token));
        }
        target
    }

    fn entries(&self, page: Page) -> Result<Vec<oio::Entry>> {
        let (mut entries, root) = (Vec::new(), self.rest.root.len());
        for Prefix { prefix } in page.common_prefixes {
            pages::add_prefix(&mut entries, &prefix[root..])?;
        }
        for Content { key, size, last_modified, e_tag, .. } in page.contents {
            let (key, is_marker) = (&key[root..], key.ends_with('/'));
            if is_marker && size > 0 {
                tracing::warn!(key, "not shown: an object with bytes in it has a directory's name");
            }
            let mut metadata = if is_marker { MetadataBuilder::dir() } else { MetadataBuilder::file(size) };
            metadata.last_modified(last_modified.parse::<Timestamp>()?);
            if let Some(etag) = e_tag {
                metadata.etag(&etag);
            }
            entries.extend((!key.is_empty()).then(|| oio::Entry::new(key, metadata.build())));
        }
        Ok(entries)
    }

    async fn fetch(self: Arc<Self>, query: Query, token: String) -> Result<pages::Page> {
        let target = self.target(&query, &token);
        let answer = self.hedge.race(Step::Page, || self.rest.call(Method::GET, &target)).await;
        let answer = answer.map_err(|error| match (failure::status(&error), failure::code(&error)) {
            _ if self.lists_by_marker => error,
            (Some(status @ (405 | 501)), _) => {
                first_api_only(&format!("the server refuses the listing (HTTP {status})"))
            }
            (Some(400), code @ ("InvalidArgument" | "NotImplemented")) if token.is_empty() => {
                first_api_only(&format!("the server refuses the listing (HTTP 400 {code})"))
            }
            _ => error,
        })?;
        let mut page: Page = parse(answer.into_body())?;
        page.decode();
        let (next, prefix) = (page.next(self.lists_by_marker)?, format!("{}{}", self.rest.root, query.dir));
        if !page.keys().all(|key| key.starts_with(&prefix)) {
            return Err(unexpected("it is the listing of something else").set_temporary());
        }
        if page.contents.iter().any(|content| archived::is_class(&content.storage_class)) {
            self.rest.cloud.has_archives.store(true, Relaxed);
        }
        Ok((self.entries(page)?, next))
    }
}
