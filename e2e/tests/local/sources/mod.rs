//! The source crate against real servers.

mod bad_answers;
mod clouds;
mod contract;
mod lost_replies;
mod parts;
mod s3;
mod server;
mod strict;
mod trees;
mod web;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use larder_protocol::{
    Result,
    pb::{Credentials, Object, Target},
    policy::SourceSpec,
};
use larder_source::{Found, Payload, Source, Written};

fn open(url: &str, options: &[(&str, &str)]) -> Source {
    let (options, credentials): (_, Credentials) =
        larder_source::split_secrets(options.iter().map(|&(name, value)| (name.into(), value.into())));
    Source::new(&SourceSpec { url: url.into(), options, ..Default::default() }, &credentials).unwrap()
}

fn target(key: &str, expected: Option<&Object>) -> Target {
    Target { key: key.into(), expected: expected.cloned(), overwrite: false }
}

async fn put(source: &Source, target: &Target, tag: &str, bytes: &[u8], repeat: bool) -> Result<Written> {
    let chunks: Vec<_> = bytes.chunks(700_001).map(|chunk| Ok(Bytes::copy_from_slice(chunk))).collect();
    let open = || stream::iter(chunks.clone()).boxed();
    source.put(target, &Payload { size: bytes.len() as u64, tag, open: &open }, repeat).await
}

#[track_caller]
fn stored(result: Result<Written>) -> Object {
    match result.unwrap() {
        Written::Stored(object) => object,
        Written::Conflict => panic!("a conflict"),
    }
}

async fn create(source: &Source, key: &str, bytes: &[u8]) -> Object {
    stored(put(source, &target(key, None), &format!("t{}", rand::random::<u64>()), bytes, false).await)
}

async fn read(source: &Source, object: &Object, range: std::ops::Range<u64>) -> Result<Vec<u8>> {
    Ok(source.read(object, range).await?.try_collect::<Vec<_>>().await?.concat())
}

async fn contents(source: &Source, key: &str) -> Vec<u8> {
    let object = source.stat(key).await.unwrap().unwrap_or_else(|| panic!("no {key}"));
    read(source, &object, 0..object.size).await.unwrap()
}

async fn list(source: &Source, dir: &str) -> Vec<(String, Found)> {
    let (mut listing, mut all) = (source.list(dir).await.unwrap(), Vec::new());
    while let Some(page) = listing.next_page().await.unwrap() {
        all.extend(page);
    }
    all.sort_by(|a, b| a.0.cmp(&b.0));
    all
}

/// Directories have a final slash.
async fn names(source: &Source, dir: &str) -> Vec<String> {
    let show = |(name, found)| if let Found::File(_) = found { name } else { format!("{name}/") };
    list(source, dir).await.into_iter().map(show).collect()
}
