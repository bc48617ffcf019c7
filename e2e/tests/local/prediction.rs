//! Fetching small files before they are opened, as the S3 server's log shows it.

use std::fs;

use larder_e2e::{Bucket, Mount, assert_same, pattern, wait_until};
use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};

const SIZE: usize = 2000;

fn data_set(name: &str, files: u64) -> (Bucket, Mount) {
    let (bucket, tree) = (Bucket::new(name), tempfile::tempdir().unwrap());
    (0..files).for_each(|at| fs::write(tree.path().join(format!("{at:04}")), pattern(at, SIZE)).unwrap());
    bucket.upload(tree.path());
    let mount = Mount::of(&bucket, &[]).started();
    (bucket, mount)
}

fn read(mount: &Mount, files: &[u64]) {
    for &at in files {
        assert_same(&fs::read(mount.path(&format!("{at:04}"))).unwrap(), &pattern(at, SIZE), "a file");
    }
}

fn shuffled(files: u64) -> Vec<u64> {
    let mut order = Vec::from_iter(0..files);
    order.shuffle(&mut StdRng::seed_from_u64(1));
    order
}

fn downloads(bucket: &Bucket) -> usize {
    bucket.downloaded() as usize / SIZE
}

#[test]
fn half_of_a_shuffled_pass_brings_the_rest_and_nothing_twice() {
    let ((bucket, mount), order) = (data_set("predict-shuffled", 100), shuffled(100));
    read(&mount, &order[..50]);
    wait_until("the other half", || mount.status("")["cached_bytes"] == 100 * SIZE);
    assert_eq!(downloads(&bucket), 100);
    read(&mount, &order[50..]);
    assert_eq!(downloads(&bucket), 100);
}

#[test]
fn reading_one_percent_downloads_at_most_three() {
    let (bucket, mut mount) = data_set("predict-part", 1200);
    read(&mount, &shuffled(1200)[..12]);
    mount.stop();
    assert_eq!(downloads(&bucket), 12);

    let mut mount = Mount::of(&bucket, &[]).started();
    read(&mount, &Vec::from_iter(0..12));
    // 12 reads pay for 21 guesses.
    wait_until("the guesses", || downloads(&bucket) >= 12 + 12 + 21);
    mount.stop();
    assert!(downloads(&bucket) <= 12 + 36, "{} downloads", downloads(&bucket));
}
