//! Reading and listing a bucket that misbehaves: the right result or an error, and always an end.

use std::time::Duration;

use larder_e2e::{Bucket, DEADLINE, Delivery, Kind, MIB, Proxy, Reply, assert_same, pattern};

use super::*;

async fn try_list(source: &Source) -> Result<usize> {
    let count = async {
        let (mut listing, mut count) = (source.list("").await?, 0);
        while let Some(page) = listing.next_page().await? {
            count += page.len();
        }
        Ok(count)
    };
    tokio::time::timeout(DEADLINE, count).await.expect("the listing does not end")
}

fn page(inside: &str) -> Reply {
    Reply::new(200, format!("<ListBucketResult>{inside}</ListBucketResult>"))
}

fn empty_page(token: &str) -> Reply {
    page(&format!("<IsTruncated>true</IsTruncated><NextContinuationToken>{token}</NextContinuationToken>"))
}

#[tokio::test]
async fn a_read_gets_past_errors_resets_and_short_bodies() {
    let (bucket, proxy, source) = proxied("bad-reads");
    let bytes = pattern(1, MIB);
    bucket.put("a", &bytes);
    let object = source.stat("a").await.unwrap().unwrap();
    for (status, code) in [(503, "SlowDown"), (500, "InternalError"), (429, ""), (400, "RequestTimeout"), (502, "")] {
        proxy.once(Kind::Get, move |_| Reply::error(status, code));
        assert_same(&read(&source, &object, 7..900_000).await.unwrap(), &bytes[7..900_000], code);
    }
    for delivery in [Delivery::Lost, Delivery::Reset, Delivery::Short] {
        proxy.once(Kind::Get, move |call| call.forward().delivered(delivery));
        assert_same(&read(&source, &object, 7..900_000).await.unwrap(), &bytes[7..900_000], &format!("{delivery:?}"));
    }
}

#[tokio::test]
async fn a_read_of_another_range_than_was_asked_for_gives_no_wrong_byte() {
    let (bucket, proxy, source) = proxied("bad-ranges");
    let bytes = pattern(1, 9000);
    bucket.put("a", &bytes);
    let object = source.stat("a").await.unwrap().unwrap();
    for (status, sent) in [(206, 0..9000), (206, 1000..5000), (206, 2000..2500), (206, 2001..4001), (200, 2000..4000)] {
        let (body, range) = (bytes[sent.clone()].to_vec(), format!("bytes {}-{}/9000", sent.start, sent.end - 1));
        proxy.once(Kind::Get, move |call| {
            Reply { status, body: body.clone(), ..call.forward() }.with("content-range", &range)
        });
        assert_same(&read(&source, &object, 2000..4000).await.unwrap(), &bytes[2000..4000], &format!("{sent:?}"));
    }
}

#[tokio::test]
async fn a_read_that_resumes_in_another_version_is_stale() {
    let (bucket, proxy, source) = proxied("bad-resume");
    bucket.put("a", &pattern(1, MIB));
    let object = source.stat("a").await.unwrap().unwrap();
    proxy.once(Kind::Get, move |call| {
        let reply = call.forward().delivered(Delivery::Short);
        bucket.put("a", &pattern(2, MIB));
        reply
    });
    assert_eq!(read(&source, &object, 0..object.size).await.unwrap_err().errno, libc::ESTALE);
}

#[tokio::test]
async fn a_stalled_read_is_given_up_and_asked_for_again() {
    let stall = async |delivery: Delivery| {
        let (bucket, proxy, source) = proxied(&format!("bad-stall-{delivery:?}"));
        bucket.put("a", &pattern(1, MIB));
        proxy.once(Kind::Get, move |call| call.forward().delivered(delivery));
        let found = tokio::time::timeout(DEADLINE / 2, contents(&source, "a")).await.expect("it waits for ever");
        assert_same(&found, &pattern(1, MIB), "after the stall");
    };
    tokio::join!(stall(Delivery::Withheld), stall(Delivery::Stalled));
}

#[tokio::test]
async fn throttling_is_waited_out_for_longer_than_an_outage() {
    let (bucket, proxy, source) = proxied("bad-throttle");
    bucket.put("a", b"a");
    let object = source.stat("a").await.unwrap().unwrap();
    let until = std::time::Instant::now() + Duration::from_millis(3500);
    proxy.always(
        move |call| if std::time::Instant::now() < until { Reply::error(503, "SlowDown") } else { call.forward() },
    );
    assert_eq!(read(&source, &object, 0..1).await.unwrap(), b"a");
    assert!(proxy.count(Kind::Get) < 12, "it did not slow down");
}

#[tokio::test]
async fn empty_pages_do_not_end_a_listing() {
    let (bucket, proxy, source) = proxied("bad-empty-pages");
    bucket.put("dir/a", b"a");
    let delay = || {
        let real = std::sync::Arc::new(std::sync::OnceLock::new());
        let held = real.clone();
        proxy.once(Kind::List, move |call| {
            held.get_or_init(|| call.forward());
            empty_page("one")
        });
        proxy.once(Kind::List, |_| empty_page("t+w/o="));
        proxy.once(Kind::List, move |call| match call.query("continuation-token").as_deref() {
            Some("t+w/o=") => real.get().unwrap().clone(),
            _ => Reply::error(400, "InvalidArgument"),
        });
    };
    delay();
    assert_eq!(names(&source, "dir/").await, ["a"]);
    delay();
    assert!(matches!(source.find("dir").await.unwrap(), Some(Found::Directory { .. })));
}

/// Files that a listing lacks are removed from the mount, so a wrong "nothing" is worse than an error.
#[tokio::test]
async fn what_is_not_a_listing_is_never_taken_for_an_empty_one() {
    let (bucket, proxy, source) = proxied("bad-listings");
    bucket.put("a", b"a");
    let stranger = "<Contents><Key>é</Key><Size>1</Size><LastModified>2026-01-01T00:00:00Z</LastModified></Contents>";
    for wrong in [
        Reply::new(200, "<html><body>Please log in</body></html>"),
        Reply::error(200, "InternalError"),
        Reply::new(200, "<ListAllMyBucketsResult><Buckets/></ListAllMyBucketsResult>"),
        Reply::new(200, ""),
        Reply::new(200, "<ListBucketResult><IsTruncated>false</IsTruncated><Contents><Key>"),
        page("<IsTruncated>true</IsTruncated>"),
        page(stranger),
    ] {
        let shown = String::from_utf8_lossy(&wrong.body).into_owned();
        proxy.once(Kind::List, move |_| wrong.clone());
        assert_eq!(try_list(&source).await, Ok(1), "{shown}");
    }
    for delivery in [Delivery::Lost, Delivery::Reset, Delivery::Short] {
        proxy.once(Kind::List, move |call| call.forward().delivered(delivery));
        assert_eq!(try_list(&source).await, Ok(1), "{delivery:?}");
    }
}

#[tokio::test]
async fn a_listing_that_goes_in_a_circle_fails() {
    let (_bucket, proxy, source) = proxied("bad-circle");
    proxy.always(|call| empty_page(if call.query("continuation-token").as_deref() == Some("a") { "b" } else { "a" }));
    let error = try_list(&source).await.unwrap_err();
    assert!(error.errno == libc::EIO && error.message.contains("page"), "{error}");
}

#[tokio::test]
async fn a_refusal_is_named_whichever_call_meets_it() {
    let (bucket, proxy, source) = proxied("bad-refusals");
    bucket.put("a", b"a");
    let object = source.stat("a").await.unwrap().unwrap();
    // The answer to HEAD has no body, and so no code.
    proxy.always(|_| Reply::error(400, "ExpiredToken"));
    for error in [
        source.check().await.unwrap_err(),
        try_list(&source).await.unwrap_err(),
        source.stat("a").await.unwrap_err(),
        read(&source, &object, 0..1).await.unwrap_err(),
        put(&source, &target("b", None), "b", b"b", false).await.unwrap_err(),
        put(&source, &target("b", None), "b", b"b", true).await.unwrap_err(),
        source.copy(&object, &target("b", None), false).await.unwrap_err(),
        source.delete(&object).await.unwrap_err(),
        source.make_directory("d/").await.unwrap_err(),
    ] {
        assert!(error.errno == libc::EACCES && error.message.contains("renew the credentials"), "{error}");
    }
    proxy.always(|_| Reply::error(403, "InvalidObjectState"));
    assert!(read(&source, &object, 0..1).await.unwrap_err().message.contains("restore"));
}

pub fn proxied(prefix: &str) -> (Bucket, Proxy, Source) {
    proxied_with(prefix, &[])
}

pub fn proxied_with(prefix: &str, options: &[(&str, &str)]) -> (Bucket, Proxy, Source) {
    let (bucket, proxy) = (Bucket::new(prefix), Proxy::start());
    let endpoint = proxy.endpoint();
    let access = [("endpoint", &*endpoint), ("access_key_id", "test"), ("secret_access_key", "testsecret")];
    let source = open(&bucket.url(), &[&access, options].concat());
    (bucket, proxy, source)
}
