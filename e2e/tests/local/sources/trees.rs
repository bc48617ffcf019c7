//! A flat listing gives each directory just what its own listing does.

use std::collections::{BTreeMap, BTreeSet};

use larder_e2e::{Bucket, FlatBucket, Kind};
use rand::{random_bool, random_range};

use super::{
    server::Server,
    strict::{
        call,
        s3::{SEAWEEDFS, as_owner},
    },
    *,
};

/// They sort on both sides of a slash.
pub const PLAIN: [&str; 6] = ["a", "a-b", "a.b", "a0", "B", "c"];

/// Of files and markers. Only with `clashes` does a file have a directory's name.
pub fn random_keys(names: &[&str], count: usize, clashes: bool) -> BTreeSet<String> {
    let key = |_| {
        let path = Vec::from_iter((0..random_range(1..=5)).map(|_| names[random_range(0..names.len())])).join("/");
        if random_bool(0.25) { path + "/" } else { path }
    };
    let keys = BTreeSet::from_iter((0..count).map(key));
    let is_directory = |key: &str| keys.iter().any(|other| other.starts_with(&format!("{key}/")));
    keys.iter().filter(|key| !key.is_empty() && (clashes || !is_directory(key))).cloned().collect()
}

pub fn bytes_of(key: &str) -> &[u8] {
    if key.ends_with('/') { b"" } else { key.as_bytes() }
}

/// In an S3 server.
pub fn store(port: u16, prefix: &str, keys: &BTreeSet<String>) {
    for key in keys {
        assert_eq!(as_owner(call("PUT", &format!("/data/{prefix}/{key}"), &[], bytes_of(key)), port).status, 200);
    }
}

type Directories = BTreeMap<String, Vec<(String, Found)>>;

async fn flat(source: &Source, top: &str) -> Result<Directories> {
    let (mut listing, mut directories) = (source.list_tree(top).unwrap(), Directories::new());
    loop {
        let page = listing.next_page().await?;
        for (prefix, mut entries) in page.whole {
            entries.sort_by(|a, b| a.0.cmp(&b.0));
            assert!(directories.insert(prefix, entries).is_none(), "a directory came twice");
        }
        if page.last.is_none() {
            return Ok(directories);
        }
    }
}

/// `keys` are for the message.
pub async fn agree(source: &Source, keys: &BTreeSet<String>) {
    let (mut delimited, mut unlisted) = (Directories::new(), vec![String::new()]);
    while let Some(prefix) = unlisted.pop() {
        let entries = list(source, &prefix).await;
        let directories = entries.iter().filter(|(_, found)| matches!(found, Found::Directory { .. }));
        unlisted.extend(directories.map(|(name, _)| format!("{prefix}{name}/")));
        delimited.insert(prefix, entries);
    }
    assert!(delimited.len() > 10, "{keys:?}");
    for top in delimited.keys().filter(|top| top.matches('/').count() <= 1) {
        let mut found = flat(source, top).await.unwrap_or_else(|error| panic!("{error} among {keys:?}"));
        for (prefix, entries) in delimited.iter().filter(|(prefix, _)| prefix.starts_with(top)) {
            assert_eq!(found.remove(prefix).as_ref(), Some(entries), "{prefix:?} under {top:?} among {keys:?}");
        }
        assert_eq!(found, Directories::new(), "under {top:?} among {keys:?}");
    }
}

fn s3(url: &str, endpoint: &str, options: &[(&str, &str)]) -> Source {
    let usual = [("endpoint", endpoint), ("access_key_id", "test"), ("secret_access_key", "testsecret")];
    open(url, &[&usual, options].concat())
}

fn in_memory(page: usize, keys: &BTreeSet<String>) -> FlatBucket {
    FlatBucket::with_pages_of(page, keys.iter().map(|key| (key.clone(), bytes_of(key).into())).collect())
}

#[tokio::test]
async fn flat_listings_of_any_keys_agree_with_delimited_ones() {
    let long = "n".repeat(256);
    let keys = random_keys(&["a", "a-b", "a.b", "a0", "é +%", "", "..", &long], 2500, true);
    let bucket = in_memory(170, &keys);
    for by_marker in ["false", "true"] {
        agree(&s3("s3://data", &bucket.proxy.endpoint(), &[("disable_list_objects_v2", by_marker)]), &keys).await;
    }
}

#[tokio::test]
async fn flat_listings_of_seaweedfs_and_minio_agree_with_delimited_ones() {
    let (_bucket, _minio) = (Bucket::new("trees"), Server::minio(8232));
    for port in [SEAWEEDFS, 8232] {
        let keys = random_keys(&PLAIN, 2500, false);
        store(port, "trees", &keys);
        let source = s3("s3://data/trees", &format!("http://127.0.0.1:{port}"), &[]);
        // What SeaweedFS leaves after a delete has the next test.
        for key in keys.iter().filter(|_| port != SEAWEEDFS && random_bool(0.1)) {
            as_owner(call("DELETE", &format!("/data/trees/{key}"), &[], b""), port);
        }
        agree(&source, &keys).await;
    }
}

/// SeaweedFS may go on giving it as a common prefix.
#[tokio::test]
async fn a_directory_that_has_lost_its_last_key_is_absent_from_a_flat_listing_as_from_a_lookup() {
    let bucket = Bucket::new("trees-emptied");
    ["emptied/file", "kept"].into_iter().for_each(|key| bucket.put(key, b"x"));
    bucket.delete("emptied/file");
    let source = s3(&bucket.url(), &bucket.endpoint(), &[]);
    let kept = ("kept".into(), source.find("kept").await.unwrap().unwrap());
    assert_eq!(flat(&source, "").await.unwrap(), [(String::new(), vec![kept])].into());
    assert_eq!(source.find("emptied").await.unwrap(), None);
}

#[tokio::test]
async fn a_listing_that_is_not_flat_does_not_pass_for_one() {
    let bucket = in_memory(1000, &["a/b".into()].into());
    let page = "<IsTruncated>false</IsTruncated><CommonPrefixes><Prefix>a/</Prefix></CommonPrefixes>";
    bucket.proxy.once(Kind::List, move |_| larder_e2e::Reply::new(200, format!("<Result>{page}</Result>")));
    let error = flat(&s3("s3://data", &bucket.proxy.endpoint(), &[]), "").await.unwrap_err();
    assert!(error.message.contains("delimiter"), "{error}");
}

#[tokio::test]
async fn a_flat_listing_notices_archived_objects() {
    let bucket = in_memory(1000, &["a/b".into()].into());
    bucket.intercept(|_, carry_out| {
        let page = strict::text(&carry_out()).replace("</Key>", "</Key><StorageClass>GLACIER</StorageClass>");
        larder_e2e::Reply::new(200, page)
    });
    let source = s3("s3://data", &bucket.proxy.endpoint(), &[]);
    assert!(!source.has_archives() && flat(&source, "").await.unwrap().len() == 2 && source.has_archives());
}
