//! What `e2e/fuzz` checks of this crate's parsers. That program's comment explains the table.

use std::{
    collections::VecDeque,
    sync::{Arc, LazyLock},
};

use futures::{TryStreamExt, stream};
use http::{Request, Response};
use larder_protocol::{pb::Credentials, policy::SourceSpec};
use opendal::{Buffer, HttpBody, HttpTransport, HttpTransporter};
use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};

use crate::{
    Found,
    address::{Address, local_path},
    options::Options,
    remote::Remote,
};

pub type Parser = (&'static str, fn(&[&[u8]]) -> bool, fn() -> Vec<Vec<Vec<u8>>>);

pub const URL: Parser = ("source URL", url, urls);
pub const S3: Parser = ("S3 listing", |pages| listing("s3", None, pages), s3_pages);
pub const S3_BY_MARKER: Parser =
    ("S3 listing by marker", |pages| listing("s3", Some("disable_list_objects_v2"), pages), s3_pages);
pub const AZURE: Parser = ("Azure listing", |pages| listing("azblob", None, pages), azure_pages);

fn url(parts: &[&[u8]]) -> bool {
    let url = String::from_utf8_lossy(parts[0]);
    if local_path(&url).is_some() {
        return false;
    }
    let parsed = Address::parse(&url);
    assert_eq!(parsed.as_ref().ok(), Address::parse(&format!("{url}/")).ok().as_ref(), "a final slash matters");
    let with_password = Address::parse(&url.replacen("://", "://me:hunter2@", 1));
    assert!(url.contains("hunter2") || with_password.is_err_and(|error| !error.to_string().contains("hunter2")));
    let Ok(Address { bucket, server, root, .. }) = parsed else { return false };
    assert!(
        !bucket.contains(['/', '@', '?']) && server.is_none_or(|url| url.password().is_none() && url.query().is_none())
    );
    assert!(root.split_terminator('/').all(|name| !["", ".", ".."].contains(&name)), "{root}");
    true
}

fn urls() -> Vec<Vec<Vec<u8>>> {
    ["s3://data/a//b", "https://files.test:8443/a%20b", "webdav://[::1]:80/a", "webhdfs:///a"]
        .map(|url| vec![url.into()])
        .into()
}

/// Gives each request the next page, and then refuses. Nothing goes to the network.
struct Server(Mutex<VecDeque<Vec<u8>>>);

impl HttpTransport for Server {
    async fn fetch(&self, _: Request<Buffer>) -> opendal::Result<Response<HttpBody>> {
        let (status, body) = self.0.lock().pop_front().map_or((403, Vec::new()), |page| (200, page));
        let body = HttpBody::new(stream::iter([Ok(Buffer::from(body))]), None);
        Ok(Response::builder().status(status).body(body).expect("a status"))
    }
}

fn listing(scheme: &str, option: Option<&str>, pages: &[&[u8]]) -> bool {
    // With a paused clock, retries take no time.
    static RUNTIME: LazyLock<Runtime> =
        LazyLock::new(|| Builder::new_current_thread().enable_time().start_paused(true).build().expect("a runtime"));
    let options = [("endpoint", "http://127.0.0.1:9")].into_iter().chain(option.map(|name| (name, "true")));
    let options = options.map(|(name, value)| (name.into(), value.into())).collect();
    let spec = SourceSpec { url: format!("{scheme}://bucket/root"), options, ..SourceSpec::default() };
    let address = Address::parse(&spec.url).expect("a URL");
    let options = Options::new(address.scheme, &spec, &Credentials::default()).expect("options");
    let server = HttpTransporter::new(Server(Mutex::new(pages.iter().map(|page| page.to_vec()).collect())));
    let remote = Arc::new(Remote::new(&spec, address, options, |_| server).expect("a source"));
    let listed = RUNTIME.block_on(async { remote.list("d/".into())?.try_collect::<Vec<_>>().await });
    let Ok(listed) = listed else { return false };

    // Files that a listing lacks are removed from the mount, so only the end of a real one may end it.
    let marks = [&b"Name"[..], b"IsTruncated", b"Blobs"];
    assert!(pages.iter().any(|page| marks.iter().any(|mark| page.windows(mark.len()).any(|bytes| bytes == *mark))));
    assert!(listed.iter().all(|page| !page.is_empty()));
    for (name, found) in listed.iter().flatten() {
        assert!(
            !["", ".", ".."].contains(&name.as_str()) && !name.contains(['/', '\0']) && name.len() <= 255,
            "{name:?}"
        );
        if let Found::File(object) = found {
            assert_eq!(object.key, format!("d/{name}"));
            assert!(i64::try_from(object.size).is_ok(), "no file can have {} bytes", object.size);
        }
    }
    !listed.is_empty()
}

fn s3_pages() -> Vec<Vec<Vec<u8>>> {
    let page = |rest: &str, key: &str| {
        format!(
            "<ListBucketResult><Name>b</Name><EncodingType>url</EncodingType>{rest}<Contents><Key>root/d/{key}</Key>\
             <Size>9223372036854775807</Size><LastModified>2024-02-29T01:02:03.456Z</LastModified><ETag>&quot;e&quot;</ETag>\
             <StorageClass>GLACIER</StorageClass></Contents></ListBucketResult>"
        )
    };
    let more =
        "<IsTruncated>true</IsTruncated><NextContinuationToken>t</NextContinuationToken><NextMarker>m</NextMarker>";
    let last = "<IsTruncated>false</IsTruncated><CommonPrefixes><Prefix>root/d/a/</Prefix></CommonPrefixes>";
    vec![vec![page(more, "a").into(), page(last, "b+%C3%A9").into()], vec![page(last, "").into()]]
}

fn azure_pages() -> Vec<Vec<Vec<u8>>> {
    let page = |size: u64, next: &str| {
        format!(
            "<EnumerationResults><Blobs><BlobPrefix><Name Encoded=\"true\">root/d/%41/</Name></BlobPrefix><Blob>\
             <Name>root/d/b{size}</Name><Properties><Content-Length>{size}</Content-Length><Etag>0x8</Etag>\
             <Last-Modified>Thu, 29 Feb 2024 01:02:03 GMT</Last-Modified><AccessTier>Archive</AccessTier></Properties>\
             <Metadata><hdi_isfolder>true</hdi_isfolder></Metadata></Blob></Blobs><NextMarker>{next}</NextMarker>\
             </EnumerationResults>"
        )
    };
    vec![vec![page(0, "m").into(), page(i64::MAX as u64, "").into()]]
}

#[test]
fn the_seeds_are_accepted() {
    for (name, check, seeds) in [URL, S3, S3_BY_MARKER, AZURE] {
        assert!(seeds().iter().all(|seed| check(&Vec::from_iter(seed.iter().map(Vec::as_slice)))), "{name}");
    }
}

#[test]
fn a_listing_with_an_impossible_size_is_refused_and_any_time_is_taken() {
    let page = String::from_utf8(s3_pages().remove(0).remove(1)).unwrap();
    let is_accepted = |old, new| listing("s3", None, &[page.replace(old, new).as_bytes()]);
    assert!(!is_accepted("9223372036854775807", "9223372036854775808"));
    assert!(is_accepted("2024-02-29T01:02:03.456Z", "1677-09-21T00:12:43.5Z"));
}
