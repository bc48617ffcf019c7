//! Uploads whose parts are read as they are sent, or copied on the server.

use std::{
    ops::Range,
    sync::{
        Arc, Condvar, Mutex,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use larder_e2e::{Bucket, Call, DEADLINE, Delivery, Kind, MIB, Proxy, Reply, assert_same, pattern};
use larder_source::{ByteStream, Ranges};

use super::{
    bad_answers::{proxied, proxied_with},
    server::Server,
    strict::{Strict, s3::Amazon},
    *,
};

type Read = Arc<dyn Fn(Range<u64>) -> ByteStream + Send + Sync>;

/// Three whole parts, and a little.
const OLD: usize = 25 * MIB;

fn chunks(bytes: &Bytes, range: Range<u64>) -> ByteStream {
    let pieces = bytes[range.start as usize..range.end as usize].chunks(200_001);
    stream::iter(Vec::from_iter(pieces.map(|piece| Ok(bytes.slice_ref(piece))))).boxed()
}

pub fn ranges(bytes: &Bytes, unchanged: Option<(Object, Vec<Range<u64>>)>) -> Ranges {
    let bytes = bytes.clone();
    let read = Arc::new(move |range| chunks(&bytes, range));
    Ranges { read, is_local: true, unchanged, copied: 0.into(), on_copy: Box::new(|| ()) }
}

pub async fn put_ranges(source: &Source, target: &Target, bytes: &Bytes, ranges: &Ranges) -> Result<Written> {
    let (size, tag) = (bytes.len() as u64, &format!("t{}", rand::random::<u64>()));
    source.put_ranges(target, &Payload { size, tag, open: &|| chunks(bytes, 0..size) }, Some(ranges), false).await
}

/// Makes the object `key`, and gives its bytes with a change in the second part and more at the end.
async fn edited(source: &Source, key: &str) -> (Object, Bytes, Ranges) {
    let mut bytes = pattern(1, OLD);
    let old = create(source, key, &bytes).await;
    bytes[10 * MIB] ^= 1;
    bytes.extend(pattern(2, MIB));
    let (bytes, at) = (Bytes::from(bytes), 10 * MIB as u64);
    let ranges = ranges(&bytes, Some((old.clone(), vec![0..at, at + 1..old.size])));
    (old, bytes, ranges)
}

/// Also for a file that was renamed, and so has its object under another key.
pub async fn unchanged_parts_are_copied(source: &Source) {
    for (from, to) in [("edit/a b+", "edit/a b+"), ("edit/old", "edit/new")] {
        let (old, bytes, ranges) = edited(source, from).await;
        let made = stored(put_ranges(source, &target(to, Some(&old).filter(|_| from == to)), &bytes, &ranges).await);
        assert_eq!(source.stat(to).await.unwrap(), Some(made));
        assert_eq!(ranges.copied.into_inner().div_ceil(MIB as u64), 16);
        assert_same(&contents(source, to).await, &bytes, to);
    }
}

fn is_copy(call: &Call) -> bool {
    call.headers.contains_key("x-amz-copy-source")
}

#[tokio::test]
async fn seaweedfs_copies_unchanged_parts() {
    let (bucket, _proxy, source) = proxied("parts-copy");
    unchanged_parts_are_copied(&source).await;
    assert_eq!(bucket.open_uploads(), [""; 0]);
}

#[tokio::test]
async fn minio_copies_unchanged_parts_of_an_encrypted_object() {
    let (_minio, strict) = (Server::minio(8215), Strict::start(Amazon { object_lock: true, ..Amazon::before(8215) }));
    let endpoint = strict.proxy.endpoint();
    let access = [("endpoint", &*endpoint), ("access_key_id", "test"), ("secret_access_key", "testsecret")];
    let with = |option| open("s3://data", &[&access[..], &[option]].concat());
    unchanged_parts_are_copied(&with(("server_side_encryption", "AES256"))).await;

    // It copies nothing into an upload that has CRCs.
    let source = with(("checksum_algorithm", "crc32c"));
    let (old, bytes, ranges) = edited(&source, "crc").await;
    stored(put_ranges(&source, &target("crc", Some(&old)), &bytes, &ranges).await);
    assert_same(&contents(&source, "crc").await, &bytes, "the object");
}

/// The proxy plays Amazon, which gives the CRC of a copied part and wants it back.
#[tokio::test]
async fn a_completion_lists_the_checksums_of_copied_parts_too() {
    let (_bucket, proxy, source) = proxied_with("parts-crc", &[("checksum_algorithm", "crc32c")]);
    let ((old, bytes, ranges), list) = (edited(&source, "a").await, Arc::new(Mutex::new(String::new())));
    let copied = "<CopyPartResult><ETag>e</ETag><ChecksumCRC32C>Y29weQ==</ChecksumCRC32C></CopyPartResult>";
    proxy.always(move |call| if is_copy(call) { Reply::new(200, copied) } else { call.forward() });
    let seen = list.clone();
    proxy.once(Kind::Complete, move |call| {
        *seen.lock().unwrap() = String::from_utf8_lossy(&call.body).into();
        Reply::error(403, "AccessDenied")
    });
    put_ranges(&source, &target("a", Some(&old)), &bytes, &ranges).await.unwrap_err();
    let list = list.lock().unwrap();
    assert_eq!(["<ChecksumCRC32C>", "Y29weQ=="].map(|text| list.matches(text).count()), [4, 2], "{list}");
}

#[tokio::test]
async fn all_parts_are_sent_to_a_server_that_copies_none() {
    let (bucket, proxy, source) = proxied("parts-uncopied");
    for (key, wrong) in [("refused", Reply::error(501, "NotImplemented")), ("page", Reply::new(200, "<html></html>"))] {
        let (old, bytes, ranges) = edited(&source, key).await;
        proxy.always(move |call| if is_copy(call) { wrong.clone() } else { call.forward() });
        stored(put_ranges(&source, &target(key, Some(&old)), &bytes, &ranges).await);
        assert_same(&bucket.get(key).unwrap(), &bytes, key);
        assert_eq!(ranges.copied.into_inner(), 0);
    }
    assert_eq!(bucket.open_uploads(), [""; 0]);
}

#[tokio::test]
async fn parts_are_copied_by_a_server_that_refuses_a_condition_that_holds() {
    let (_bucket, proxy, source) = proxied("parts-unpinned");
    proxy.always(|call| match call.headers.contains_key("x-amz-copy-source-if-match") {
        true => Reply::error(412, "PreconditionFailed"),
        false => call.forward(),
    });
    unchanged_parts_are_copied(&source).await;
}

/// Replaces `key` just before the first copy, whose condition the server then ignores.
fn overwrite_at_a_copy(bucket: &Arc<Bucket>, proxy: &Proxy, key: &'static str) {
    let (bucket, once) = (bucket.clone(), std::sync::Once::new());
    proxy.always(move |call| {
        if !is_copy(call) {
            return call.forward();
        }
        once.call_once(|| bucket.put(key, &pattern(9, OLD)));
        let mut call = call.clone();
        call.headers.remove("x-amz-copy-source-if-match").expect("a condition");
        strict::s3::as_owner(call, strict::s3::SEAWEEDFS)
    });
}

#[tokio::test]
async fn nothing_is_taken_from_an_object_that_was_replaced_meanwhile() {
    let (bucket, proxy, source) = proxied("parts-replaced");
    let bucket = Arc::new(bucket);
    let (old, bytes, ranges) = edited(&source, "same").await;
    overwrite_at_a_copy(&bucket, &proxy, "same");
    assert_eq!(put_ranges(&source, &target("same", Some(&old)), &bytes, &ranges).await, Ok(Written::Conflict));
    assert_same(&bucket.get("same").unwrap(), &pattern(9, OLD), "theirs");

    let (_, bytes, ranges) = edited(&source, "old").await;
    overwrite_at_a_copy(&bucket, &proxy, "old");
    stored(put_ranges(&source, &target("new", None), &bytes, &ranges).await);
    assert_same(&bucket.get("new").unwrap(), &bytes, "the renamed file");
    assert_eq!(bucket.open_uploads(), [""; 0]);
}

#[tokio::test]
async fn an_edit_gets_past_lost_replies() {
    let (bucket, proxy, source) = proxied("parts-lost");
    let (old, bytes, ranges) = edited(&source, "a").await;
    for kind in [Kind::Part, Kind::Part, Kind::Part, Kind::Part, Kind::Complete] {
        proxy.once(kind, |call| call.forward().delivered(Delivery::Lost));
    }
    stored(put_ranges(&source, &target("a", Some(&old)), &bytes, &ranges).await);
    assert_same(&bucket.get("a").unwrap(), &bytes, "the object");
    assert_eq!((proxy.count(Kind::Begin), proxy.count(Kind::Get)), (2, 0));
}

#[tokio::test]
async fn bytes_that_differ_or_fail_at_their_second_reading_are_not_stored_even_without_checksums() {
    let (bucket, _proxy, source) = proxied_with("parts-differ", &[("checksum_algorithm", "none")]);
    let (bytes, other) = (Bytes::from(pattern(1, 9 * MIB)), Bytes::from(pattern(2, 9 * MIB)));
    let seconds: [(Read, _); 3] = [
        (ranges(&other, None).read, libc::EIO),
        (Arc::new(move |range| chunks(&other, range).take(3).boxed()), libc::EIO),
        (Arc::new(|_| stream::iter([Err(larder_protocol::Error::from_errno(libc::ESTALE))]).boxed()), libc::ESTALE),
    ];
    for (second, errno) in seconds {
        let (first, readings) = (ranges(&bytes, None).read, AtomicUsize::new(0));
        let read = move |range: Range<u64>| match range.start == 0 && readings.fetch_add(1, Relaxed) > 0 {
            true => second(range),
            false => first(range),
        };
        let ranges = Ranges { read: Arc::new(read), ..ranges(&bytes, None) };
        let error = put_ranges(&source, &target("a", None), &bytes, &ranges).await.unwrap_err();
        assert!(error.errno == errno && !error.is_temporary(), "{error}");
    }
    assert!(bucket.keys().is_empty() && bucket.open_uploads().is_empty());
}

/// The proxy plays the server, and answers no part until it has more than would fit in memory.
#[tokio::test(flavor = "multi_thread")]
async fn a_large_upload_widens_before_any_answer_and_lets_a_small_one_pass() {
    const WIDTH: usize = 26;
    let (_bucket, proxy, source) = proxied_with("parts-wide", &[("checksum_algorithm", "crc32c")]);
    // The parts that have come, and whether they may be answered.
    let gate = Arc::new((Mutex::new((0, false)), Condvar::new()));
    let held = gate.clone();
    proxy.always(move |call| match call.kind() {
        Kind::Part => {
            let mut state = held.0.lock().unwrap();
            state.0 += 1;
            drop(held.1.wait_timeout_while(state, DEADLINE, |state| !state.1));
            Reply::error(403, "AccessDenied")
        }
        _ => call.forward(),
    });
    let (zeros, size) = (Bytes::from(vec![0; 8 * MIB]), (WIDTH * 8 * MIB) as u64);
    let read = Arc::new(move |range: Range<u64>| chunks(&zeros, 0..range.end - range.start));
    let (ranges, at) = (Ranges { read, ..ranges(&Bytes::new(), None) }, target("large", None));
    let payload = Payload { size, tag: "large", open: &|| panic!("it is read in order") };
    let small = async {
        let waiting = gate.clone();
        let wait = move || larder_e2e::wait_until("the parts", || waiting.0.lock().unwrap().0 >= WIDTH);
        tokio::task::spawn_blocking(wait).await.unwrap();
        create(&source, "small", &pattern(1, 2 * MIB)).await;
        gate.0.lock().unwrap().1 = true;
        gate.1.notify_all();
    };
    let (large, ()) = tokio::join!(source.put_ranges(&at, &payload, Some(&ranges), false), small);
    assert_eq!(large.unwrap_err().errno, libc::EACCES);
}
