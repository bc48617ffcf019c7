//! Google, through its emulator.

use std::process::Command;

use larder_e2e::sh;
use tempfile::TempDir;

use super::{
    server::Server,
    strict::google::{Google, TOKEN},
    *,
};

fn start(port: u16) -> (Strict<Google>, impl Fn() -> Source, (Server, TempDir)) {
    let (home, strict) = (tempfile::tempdir().unwrap(), Strict::start(Google::default()));
    strict.rules().port = port;
    // Each folder becomes a bucket.
    std::fs::create_dir(home.path().join("data")).unwrap();
    let (mut emulator, endpoint) = (Command::new("fake-gcs-server"), strict.proxy.endpoint());
    emulator.args(["-scheme", "http", "-host", "127.0.0.1", "-port", &port.to_string(), "-backend", "memory"]);
    let server = Server::start(emulator.args(["-external-url", &endpoint, "-data"]).arg(home.path()), port);
    (strict, move || open("gs://data/prefix", &[("endpoint", &endpoint), ("token", TOKEN)]), (server, home))
}

#[tokio::test]
async fn google_keeps_the_contract() {
    let (_strict, source, _server) = start(8202);
    contract::holds(&source()).await;
}

#[tokio::test]
async fn flat_listings_of_google_agree_with_delimited_ones() {
    let ((strict, source, _server), keys) = (start(8230), trees::random_keys(&trees::PLAIN, 150, true));
    for key in &keys {
        strict.rules().store(&format!("prefix/{key}"), trees::bytes_of(key), "");
    }
    trees::agree(&source(), &keys).await;
}

#[tokio::test]
async fn damage_on_the_way_to_google_is_caught() {
    let (strict, source, _server) = start(8203);
    damage_is_caught(&strict, &source()).await;
}

#[tokio::test]
async fn an_object_that_google_stores_compressed_is_read_as_it_is_stored() {
    let (strict, source, (_server, home)) = start(8204);
    sh(home.path(), "seq 20000 | gzip >numbers");
    let (bytes, source) = (std::fs::read(home.path().join("numbers")).unwrap(), source());
    strict.rules().store("prefix/numbers", &bytes, "&contentEncoding=gzip");
    let object = source.stat("numbers").await.unwrap().unwrap();
    assert_same(&read(&source, &object, 1000..3000).await.unwrap(), &bytes[1000..3000], "a range");
    assert_same(&contents(&source, "numbers").await, &bytes, "the object");
}

/// Only an upload with no condition goes in parts. The others are resumable, and cost nothing until they end.
#[test]
fn an_upload_to_google_that_a_lost_node_left_is_aborted() {
    let (strict, source, _server) = start(8205);
    let at = Target { overwrite: true, ..target("a", None) };
    kill_upload(source(), at.clone(), || strict.rules().uploads.values().any(|(_, parts)| !parts.is_empty()));
    repeat_deleted(&source(), &at);
    assert_eq!(strict.rules().uploads.len(), 0);
    Runtime::new().unwrap().block_on(async {
        stored(put(&source(), &at, "next", &pattern(2, LARGE), false).await);
        assert_same(&contents(&source(), "a").await, &pattern(2, LARGE), "the next upload");
    });
}
