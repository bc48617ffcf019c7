//! What is particular to buckets.

use futures::{StreamExt, stream};
use larder_e2e::{Bucket, MIB, pattern, wait_until};
use larder_source::{Found, Payload, Source};
use tokio::runtime::Runtime;

use super::*;

fn with_keys(bucket: &Bucket, id: &str, secret: &str) -> Source {
    open(&bucket.url(), &[("endpoint", &bucket.endpoint()), ("access_key_id", id), ("secret_access_key", secret)])
}

fn source(bucket: &Bucket) -> Source {
    with_keys(bucket, "test", "testsecret")
}

#[tokio::test]
async fn s3_keeps_the_contract() {
    let bucket = Bucket::new("source-contract");
    contract::holds(&source(&bucket)).await;
    assert_eq!(bucket.open_uploads(), [""; 0]);
}

#[tokio::test]
async fn a_long_listing_is_whole_and_a_directory_hides_a_file_of_its_name() {
    let (bucket, tree) = (Bucket::new("source-pages"), tempfile::tempdir().unwrap());
    let mut wanted: Vec<_> = (0..1100).map(|n| format!("{n:04}")).collect();
    wanted.iter().for_each(|name| std::fs::write(tree.path().join(name), "").unwrap());
    bucket.upload(tree.path());
    bucket.put("both", b"file");
    bucket.put("both/inner", b"inner");
    wanted.push("both/".into());

    let source = source(&bucket);
    assert_eq!(names(&source, "").await, wanted);
    assert!(matches!(source.find("both").await.unwrap(), Some(Found::Directory { .. })));
}

#[tokio::test]
async fn a_range_takes_one_request() {
    let bucket = Bucket::new("source-range");
    bucket.put("a", &pattern(1, 3 * MIB));
    let source = source(&bucket);
    let object = source.stat("a").await.unwrap().unwrap();
    read(&source, &object, 5..2_000_005).await.unwrap();
    let requests: Vec<_> = bucket.requests().into_iter().map(|request| (request.method, request.bytes)).collect();
    assert_eq!(requests, [("HEAD".into(), 0), ("GET".into(), 2_000_000)]);
}

#[tokio::test]
async fn failures_have_an_errno_and_a_cause() {
    let bucket = Bucket::new("source-failures");
    let refused =
        put(&with_keys(&bucket, "reader", "readersecret"), &target("a", None), "a", b"a", false).await.unwrap_err();
    assert!(refused.errno == libc::EACCES && refused.message.contains("may write"), "{refused}");
    let anonymous = open(&bucket.url(), &[("endpoint", &bucket.endpoint())]).check().await.unwrap_err();
    assert!(anonymous.errno == libc::EACCES && anonymous.message.contains("give credentials"), "{anonymous}");

    bucket.outage(true);
    let down = source(&bucket).find("a").await.unwrap_err();
    assert!(down.errno == libc::EIO && down.message.contains("503"), "{down}");
    assert!(bucket.requests().iter().filter(|request| request.status == 503).count() > 2, "it did not try again");
}

#[test]
fn a_cancelled_upload_is_aborted_at_once_and_a_killed_one_by_its_repeat() {
    let bucket = Bucket::new("source-abort");
    let begin = |runtime: &Runtime| {
        let parts = || bucket.requests().iter().filter(|request| request.uri.contains("partNumber")).count();
        let before = parts();
        let source = source(&bucket);
        let task = runtime.spawn(async move {
            let open = || stream::iter([Ok(pattern(1, 17 * MIB).into())]).chain(stream::pending()).boxed();
            source.put(&target("a b", None), &Payload { size: 30 * MIB as u64, tag: "a", open: &open }, false).await
        });
        // The server logs a part once it has it, by when the uploader knows the upload's id.
        wait_until("the upload to begin", || parts() > before);
        assert_eq!(bucket.open_uploads(), ["a b"]);
        task
    };
    let runtime = Runtime::new().unwrap();
    begin(&runtime).abort();
    wait_until("the abort", || bucket.open_uploads().is_empty());

    // A runtime that is shut down runs no clean-up, like a process that is killed.
    begin(&runtime);
    drop(runtime);
    assert_eq!(bucket.open_uploads(), ["a b"]);
    let repeat = async { put(&source(&bucket), &target("a b", None), "a", &pattern(1, 30 * MIB), true).await };
    stored(Runtime::new().unwrap().block_on(repeat));
    assert_eq!(bucket.open_uploads(), [""; 0]);
}
