//! Where data is cached, and what a full cache keeps.

use std::{fs, io::Read};

use larder_e2e::{Bucket, MIB, Mount, assert_same, pattern, sh, wait_until};
use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};
use rustix::fs::{Advice, fadvise};

/// Puts files named by number in `dir`, each filled with the pattern of its number.
fn put_files(bucket: &Bucket, dir: &str, count: u64, size: usize) {
    let tree = tempfile::tempdir().unwrap();
    fs::create_dir(tree.path().join(dir)).unwrap();
    (0..count).for_each(|at| fs::write(tree.path().join(format!("{dir}/{at}")), pattern(at, size)).unwrap());
    bucket.upload(tree.path());
}

fn read_files(mount: &Mount, dir: &str, numbers: impl IntoIterator<Item = u64>, size: usize) {
    for at in numbers {
        let (mut file, mut bytes) = (fs::File::open(mount.path(&format!("{dir}/{at}"))).unwrap(), Vec::new());
        file.read_to_end(&mut bytes).unwrap();
        assert_same(&bytes, &pattern(at, size), dir);
        // Else the kernel's own pages would answer for files that the cache has evicted.
        fadvise(&file, 0, None, Advice::DontNeed).unwrap();
    }
}

fn memory_mib(mount: &Mount, field: &str) -> u64 {
    let status = fs::read_to_string(format!("/proc/{}/status", mount.counter("server_pid"))).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix(field)).unwrap();
    line.trim_matches(|c: char| !c.is_ascii_digit()).parse::<u64>().unwrap() / 1024
}

#[test]
fn a_gibibyte_passes_through_in_little_memory_whether_or_not_it_fits_the_cache() {
    let (bucket, tree) = (Bucket::new("gibibyte"), tempfile::tempdir().unwrap());
    let sum = sh(tree.path(), "head -c 1G /dev/urandom | tee big | cksum");
    bucket.upload(tree.path());
    for size in ["2Gi", "64Mi"] {
        let mount = Mount::of(&bucket, &["--cache-size", size]).started();
        let before = memory_mib(&mount, "VmRSS:");
        assert_eq!(mount.sh("cksum < big"), sum);
        let added = memory_mib(&mount, "VmHWM:") - before;
        println!("with a cache of {size}, memory grew by {added} MiB");
        assert!(added < 256);
    }
    assert!(bucket.downloaded() <= (2 << 30) * 105 / 100);
}

#[test]
fn small_files_come_from_memory_or_from_disk_with_force_disk() {
    let bucket = Bucket::new("small-in-memory");
    let files = [("small", 64 << 10, "memory"), ("raw/small", 64 << 10, "ssd"), ("large", (64 << 10) + 1, "ssd")];
    files.iter().for_each(|(name, size, _)| bucket.put(name, &pattern(1, *size)));
    let mut mount = Mount::of(&bucket, &["--streaming-threshold", "64Ki", "--rule", "raw/**:forceDisk"]);
    for _ in ["cold", "after a restart"] {
        mount.start();
        for (name, size, medium) in files {
            assert_same(&mount.read(name), &pattern(1, size), name);
            assert_eq!(mount.status(name)["tiers"], serde_json::json!({ medium: size }), "{name}");
        }
        mount.stop();
    }
    assert_eq!(bucket.downloaded(), 3 * (64 << 10) + 1);
}

#[test]
fn a_full_ssd_demotes_to_the_hdd_and_use_promotes() {
    let bucket = Bucket::new("demotion");
    put_files(&bucket, "set", 12, 2 * MIB);
    let mut mount = Mount::of(&bucket, &["--cache-size", "9Mi", "--auto-load", "none"]);
    mount.flags.extend(["--tier".into(), format!("hdd:{}:64Mi", mount.scratch("hdd").display())]);
    mount.start();
    read_files(&mount, "set", 0..12, 2 * MIB);
    let tiers = &mount.status("set")["tiers"];
    assert_eq!([&tiers["ssd"], &tiers["hdd"]], [8 * MIB, 16 * MIB]);
    let demoted = (0..12).rfind(|at| mount.status(&format!("set/{at}"))["tiers"]["hdd"] == 2 * MIB).unwrap();
    wait_until("it to be promoted", || {
        read_files(&mount, "set", [demoted, demoted], 2 * MIB);
        mount.status(&format!("set/{demoted}"))["tiers"]["ssd"] == 2 * MIB
    });
    read_files(&mount, "set", 0..12, 2 * MIB);
    assert_eq!(bucket.downloaded(), 24 * MIB as u64);
}

#[test]
fn five_shuffled_passes_over_twice_the_cache_keep_hitting() {
    const SIZE: usize = 256 << 10;
    let (bucket, mut rng) = (Bucket::new("shuffled"), StdRng::seed_from_u64(1));
    put_files(&bucket, "set", 256, SIZE);
    let mount = Mount::of(&bucket, &["--cache-size", "32Mi", "--memory-size", "1Mi"]).started();
    let mut order: Vec<u64> = (0..256).collect();
    let mut pass = || {
        order.shuffle(&mut rng);
        read_files(&mount, "set", order.clone(), SIZE);
        (mount.counter("cache_hits"), bucket.downloaded())
    };
    let (first, last) = (pass(), (0..4).map(|_| pass()).collect::<Vec<_>>()[3]);
    let hits = (last.0 - first.0) as f64 / 1024.0;
    let downloaded = (last.1 - first.1) as f64 / (1024 * SIZE) as f64;
    println!("hit ratio {hits:.2}; downloaded {downloaded:.2} of what was read");
    // Hits that were bought with guesses would show in the downloads.
    assert!(hits >= 0.4 && (0.45..=0.65).contains(&downloaded));
}

#[test]
fn one_pass_over_a_large_set_spares_the_hot_set() {
    const SIZE: usize = 256 << 10;
    let bucket = Bucket::new("scan");
    put_files(&bucket, "hot", 32, SIZE);
    put_files(&bucket, "scan", 256, SIZE);
    bucket.put("huge", &pattern(1, 40 * MIB));
    let mount = Mount::of(&bucket, &["--cache-size", "16Mi", "--memory-size", "1Mi"]).started();
    read_files(&mount, "hot", (0..32).chain(0..32), SIZE);
    read_files(&mount, "scan", 0..256, SIZE);
    assert_same(&mount.read("huge"), &pattern(1, 40 * MIB), "huge");
    assert_eq!(mount.status("hot")["cached_bytes"], 32 * SIZE);
}
