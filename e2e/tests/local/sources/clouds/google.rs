//! Google, through its emulator.

use std::{collections::BTreeMap, process::Command, sync::Arc};

use larder_e2e::{Call, Delivery, Kind, Reply, sh};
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

/// An upload with no condition goes in parts straight to its key.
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

/// The least that is made under a hidden key, and then moved.
const STAGED: usize = 32 * MIB + 1;

/// `script` answers the moves to the key `a`.
fn on_move(strict: &Arc<Strict<Google>>, script: impl Fn(&mut Google, &Call) -> Reply + Send + Sync + 'static) {
    let weak = Arc::downgrade(strict);
    strict.proxy.always(move |call| {
        let strict = weak.upgrade().unwrap();
        let rules = &mut *strict.rules();
        if call.uri.contains("/moveTo/o/prefix%2Fa?") { script(rules, call) } else { rules.answer(call.clone()) }
    });
}

#[tokio::test]
async fn a_conditional_upload_to_google_goes_in_parts_and_keeps_its_condition() {
    let (strict, source, _server) = start(8206);
    let (strict, source, bytes) = (Arc::new(strict), source(), pattern(1, STAGED));
    strict.damage_next(1);
    let first = stored(put(&source, &target("a", None), "first", &bytes, false).await);
    assert_eq!(strict.proxy.count(Kind::Part), 6, "five parts, one of them twice");
    assert_eq!(source.find_tagged("a", "first").await.unwrap().as_ref(), Some(&first));
    assert_same(&contents(&source, "a").await, &bytes, "the object");

    let once = std::sync::Once::new();
    on_move(&strict, move |rules, call| {
        let mut reply = rules.answer(call.clone());
        once.call_once(|| reply.delivery = Delivery::Lost);
        reply
    });
    let second = stored(put(&source, &target("a", Some(&first)), "second", &bytes, false).await);
    assert!(second != first && strict.proxy.count(Kind::Part) == 11);

    on_move(&strict, |rules, call| {
        rules.store("prefix/a", b"theirs", "");
        rules.answer(call.clone())
    });
    assert_eq!(put(&source, &target("a", Some(&second)), "third", &bytes, false).await, Ok(Written::Conflict));
    assert_eq!(contents(&source, "a").await, b"theirs");
    assert_eq!(strict.rules().keys(), ["prefix/a"]);
    assert!(strict.rules().uploads.is_empty());
}

#[tokio::test]
async fn an_upload_is_resumable_where_google_moves_nothing() {
    let (strict, source, _server) = start(8207);
    strict.rules().forbids_moves = true;
    create(&source(), "a", &pattern(1, STAGED)).await;
    assert_same(&contents(&source(), "a").await, &pattern(1, STAGED), "the object");
    assert_eq!(strict.rules().keys(), ["prefix/a"]);
    assert_eq!(strict.proxy.count(Kind::Part), 0);
}

#[test]
fn what_a_lost_node_left_under_a_hidden_key_of_google_is_not_shown_and_is_cleared() {
    let (strict, source, _server) = start(8208);
    let (runtime, killed) = (Runtime::new().unwrap(), source());
    runtime.spawn(async move {
        let open = || stream::iter([Ok(pattern(1, 9 * MIB).into())]).chain(stream::pending()).boxed();
        killed.put(&target("a", None), &Payload { size: STAGED as u64, tag: "killed", open: &open }, false).await
    });
    let has_part = |(key, parts): &(String, BTreeMap<_, _>)| (!parts.is_empty()).then(|| key.clone());
    let hidden = larder_e2e::wait_for("a part", || strict.rules().uploads.values().find_map(has_part));
    runtime.shutdown_timeout(DEADLINE);
    // As an earlier try would leave it that ended just before its move.
    strict.rules().store(&hidden, b"whole", "");
    Runtime::new().unwrap().block_on(async {
        assert_eq!(names(&source(), "").await, [""; 0]);
        let open = || stream::iter([Err(larder_protocol::Error::from_errno(libc::ESTALE))]).boxed();
        let payload = Payload { size: STAGED as u64, tag: "killed", open: &open };
        strict.rules().store("prefix/a", b"theirs", "");
        assert_eq!(source().put(&target("a", None), &payload, true).await, Ok(Written::Conflict));
    });
    assert_eq!(strict.rules().keys(), ["prefix/a"]);
    assert!(strict.rules().uploads.is_empty());
}
