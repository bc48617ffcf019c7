//! A change to a large object sends the parts that it touches, and the server copies the rest.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use larder_e2e::{Bucket, Kind, MIB, Proxy, assert_same, pattern};

use crate::bad_source::behind;

/// Counts the bytes of objects that go up.
fn counting() -> (Proxy, Arc<AtomicUsize>) {
    let (proxy, sent) = (Proxy::start(), Arc::<AtomicUsize>::default());
    let seen = sent.clone();
    proxy.always(move |call| {
        if matches!(call.kind(), Kind::Put | Kind::Part) {
            seen.fetch_add(call.body.len(), Relaxed);
        }
        call.forward()
    });
    (proxy, sent)
}

#[test]
fn an_append_does_not_send_the_object_again() {
    let (bucket, (proxy, sent), mut bytes) = (Bucket::new("edit-append"), counting(), pattern(1, 100 * MIB + 5));
    bucket.put("big", &bytes);
    let mount = behind(&proxy, &bucket, &[]).started();
    for _ in 0..2 {
        mount.sh("head -c 1048576 /dev/zero | tr '\\0' x >>big");
        bytes.resize(bytes.len() + MIB, b'x');
        mount.flush();
        assert_same(&bucket.get("big").unwrap(), &bytes, "the object");
    }
    let up = sent.load(Relaxed);
    assert!(up < 18 * MIB, "{up} bytes were sent");
    assert_eq!(mount.counter("backend_store_volume"), up as u64);
    assert_same(&mount.read("big"), &bytes, "the file");
}

#[test]
fn edits_holes_truncation_and_a_rename_come_out_right() {
    let (bucket, (proxy, sent)) = (Bucket::new("edit-mixed"), counting());
    bucket.put("a", &pattern(1, 50 * MIB));
    let mount = behind(&proxy, &bucket, &["--write-mode", "cache"]).started();
    let model = mount.scratch("model");
    std::fs::create_dir_all(&model).unwrap();
    std::fs::write(model.join("a"), pattern(1, 50 * MIB)).unwrap();
    for (key, change) in [
        (
            "a",
            "printf x | dd of=a bs=1 seek=9000000 conv=notrunc status=none; truncate -s 41000000 a; truncate -s 50M a",
        ),
        ("b", "fallocate -p -o 17M -l 1M a; mv a b"),
        ("b", "truncate -s 30000000 b"),
    ] {
        mount.sh(change);
        larder_e2e::sh(&model, change);
        mount.flush();
        let wanted = std::fs::read(model.join(key)).unwrap();
        assert_same(&bucket.get(key).unwrap(), &wanted, change);
        assert!(sent.swap(0, Relaxed) + 7 * MIB < wanted.len(), "nothing was copied: {change}");
    }
    assert_eq!(bucket.keys(), ["b"]);
}
