//! Listing a container, with the metadata that tells a directory from an empty file.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use http::Method;
use opendal::{
    Buffer, MetadataBuilder, Result,
    raw::{Timestamp, oio, percent_decode_path, percent_encode_path},
};
use serde::Deserialize;

use crate::{
    remote::{
        archived,
        pages::{self, Query},
        rest::{Rest, parse, unexpected},
    },
    version::bare_etag,
};

/// `Blobs` is required, so that no other document passes for an empty listing.
#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Results {
    blobs: Blobs,
    #[serde(default)]
    next_marker: String,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Blobs {
    blob: Vec<Blob>,
    blob_prefix: Vec<Prefix>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Prefix {
    name: Name,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Blob {
    name: Name,
    properties: Properties,
    #[serde(default)]
    metadata: UserMetadata,
}

#[derive(Deserialize)]
struct Name {
    #[serde(default, rename = "@Encoded")]
    encoded: bool,
    #[serde(default, rename = "$text")]
    text: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Properties {
    #[serde(rename = "Content-Length")]
    size: u64,
    #[serde(rename = "Last-Modified")]
    last_modified: String,
    etag: String,
    #[serde(default)]
    access_tier: String,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct UserMetadata {
    #[serde(alias = "Hdi_isfolder")]
    hdi_isfolder: String,
}

pub struct Page {
    pub entries: Vec<oio::Entry>,
    /// Empty on the last page.
    pub next: String,
    pub has_archives: bool,
}

/// A page of the listing of `dir`, which is empty or ends in a slash, as does `root`.
pub fn parse_page(body: Buffer, root: &str, dir: &str) -> Result<Page> {
    let Results { blobs, next_marker } = parse(body)?;
    let key = |name: Name| {
        let name = if name.encoded { percent_decode_path(&name.text) } else { name.text };
        let key = name.strip_prefix(root).filter(|key| key.starts_with(dir)).map(str::to_owned);
        key.ok_or_else(|| unexpected("it is the listing of something else").set_temporary())
    };
    let mut page = Page { entries: Vec::new(), next: next_marker, has_archives: false };
    for Prefix { name } in blobs.blob_prefix {
        pages::add_prefix(&mut page.entries, &key(name)?)?;
    }
    for Blob { name, properties, metadata } in blobs.blob {
        let (mut key, size) = (key(name)?, properties.size);
        if key.is_empty() {
            continue;
        }
        if !key.ends_with('/') && size == 0 && metadata.hdi_isfolder.eq_ignore_ascii_case("true") {
            key.push('/');
        }
        let mut entry = if key.ends_with('/') { MetadataBuilder::dir() } else { MetadataBuilder::file(size) };
        entry.last_modified(Timestamp::parse_rfc2822(&properties.last_modified)?);
        // Without an ETag it is never deleted as a marker.
        if key.ends_with('/') && size > 0 {
            tracing::warn!(key, "not shown: an object with bytes in it has a directory's name");
        } else {
            entry.etag(format!("\"{}\"", bare_etag(&properties.etag)));
        }
        page.has_archives |= archived::is_class(&properties.access_tier);
        page.entries.push(oio::Entry::new(&key, entry.build()));
    }
    Ok(page)
}

pub(in crate::remote) fn lister(rest: &Arc<Rest>, query: Query) -> oio::Lister {
    let rest = rest.clone();
    pages::lister(move |marker| Box::pin(fetch(rest.clone(), query.clone(), marker)))
}

async fn fetch(rest: Arc<Rest>, Query { dir, limit, flat }: Query, marker: String) -> Result<pages::Page> {
    let delimiter = if flat { "" } else { "&delimiter=%2F" };
    let mut target = format!("?restype=container&comp=list{delimiter}&include=metadata");
    target.extend(limit.map(|limit| format!("&maxresults={limit}")));
    for (name, value) in [("prefix", rest.encoded(&dir)), ("marker", percent_encode_path(&marker))] {
        target.extend((!value.is_empty()).then(|| format!("&{name}={value}")));
    }
    let page = parse_page(rest.call(Method::GET, &target).await?.into_body(), &rest.root, &dir)?;
    rest.cloud.has_archives.fetch_or(page.has_archives, Relaxed);
    Ok((page.entries, Some(page.next).filter(|next| !next.is_empty())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_listing_of_this_directory_passes_for_one() {
        let page =
            |inside: &str| format!("<EnumerationResults><Blobs>{inside}</Blobs><NextMarker/></EnumerationResults>");
        let keys = |body: String| {
            let entries = parse_page(body.into(), "root/", "a/").ok()?.entries;
            Some(entries.iter().map(|entry| entry.path().to_owned()).collect::<Vec<_>>())
        };
        assert_eq!(keys(page("")).unwrap(), [""; 0]);
        let encoded = r#"<BlobPrefix><Name Encoded="true">root/a/%EF%BF%BF/</Name></BlobPrefix>"#;
        assert_eq!(keys(page(encoded)).unwrap(), ["a/\u{ffff}/"]);
        assert_eq!(keys(page("<BlobPrefix><Name>root/b/</Name></BlobPrefix>")), None);
        assert_eq!(keys("<html><body>Please log in</body></html>".into()), None);
    }
}
