//! Alibaba's OSS.

use larder_e2e::Bucket;

use super::{
    server::Server,
    strict::{
        oss::{Oss, REGION},
        s3::SEAWEEDFS,
    },
    *,
};

fn source(strict: &Strict<Oss>, prefix: &str, options: &[(&str, &str)]) -> Source {
    let endpoint = strict.proxy.endpoint();
    let keys = [("access_key_id", "test"), ("access_key_secret", "testsecret")];
    open(
        &format!("oss://data/{prefix}"),
        &[&[("endpoint", &*endpoint), ("addressing_style", "path")], &keys, options].concat(),
    )
}

#[tokio::test]
async fn oss_keeps_the_contract_with_the_new_signature() {
    let (_minio, strict) = (Server::minio(8214), Strict::start(Oss { port: 8214 }));
    let without_region = source(&strict, "prefix", &[]).check().await.unwrap_err();
    assert!(without_region.errno == libc::EACCES && without_region.message.contains("region"), "{without_region}");
    let source = source(&strict, "prefix", &[("region", REGION)]);
    contract::holds(&source).await;
    damage_is_caught(&strict, &source).await;
}

#[tokio::test]
async fn flat_listings_of_oss_agree_with_delimited_ones() {
    let (_minio, strict) = (Server::minio(8231), Strict::start(Oss { port: 8231 }));
    let keys = trees::random_keys(&trees::PLAIN, 100, false);
    trees::store(8231, "prefix", &keys);
    trees::agree(&source(&strict, "prefix", &[("region", REGION)]), &keys).await;
}

#[test]
fn an_upload_to_oss_that_a_lost_node_left_is_aborted() {
    let (bucket, strict) = (Bucket::new("oss-abandoned"), Strict::start(Oss { port: SEAWEEDFS }));
    let source = || source(&strict, "oss-abandoned", &[("region", REGION)]);
    kill_upload(source(), target("a", None), || super::abandoned::has_part("/data/oss-abandoned/a"));
    assert_eq!(bucket.open_uploads(), ["a"]);
    repeat_deleted(&source(), &target("a", None));
    assert_eq!(bucket.open_uploads(), [""; 0]);
}

#[tokio::test]
async fn an_outside_write_during_a_long_upload_to_oss_is_a_conflict() {
    let (bucket, strict) = (Bucket::new("oss-during"), Strict::start(Oss { port: SEAWEEDFS }));
    let source = source(&strict, "oss-during", &[("region", REGION)]);
    let old = create(&source, "a", b"old").await;
    let open = || {
        bucket.put("a", b"theirs");
        stream::iter([Ok(pattern(1, LARGE).into())]).boxed()
    };
    let payload = Payload { size: LARGE as u64, tag: "ours", open: &open };
    assert_eq!(source.put(&target("a", Some(&old)), &payload, false).await, Ok(Written::Conflict));
    assert_eq!(bucket.get("a").unwrap(), b"theirs");
}

#[tokio::test]
async fn a_long_upload_to_oss_is_confirmed_without_a_download() {
    let (_bucket, strict) = (Bucket::new("oss-long"), Strict::start(Oss { port: SEAWEEDFS }));
    create(&source(&strict, "oss-long", &[("region", REGION)]), "a", &pattern(1, LARGE)).await;
    assert_eq!(strict.proxy.count(larder_e2e::Kind::Get), 0);
}

#[tokio::test]
async fn oss_copies_unchanged_parts() {
    let (_bucket, strict) = (Bucket::new("oss-edit"), Strict::start(Oss { port: SEAWEEDFS }));
    parts::unchanged_parts_are_copied(&source(&strict, "oss-edit", &[("region", REGION)])).await;
}
