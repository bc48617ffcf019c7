//! `make bench-cluster`. It prints medians and ratios from one run, and checks only that it measured what it says.

use std::{
    fs::{self, File},
    io::Read,
    path::{Path, PathBuf},
    process::Command,
    thread,
    time::{Instant, SystemTime},
};

use larder_e2e::{MIB, pattern, run, sh};
use rustix::fs::{Advice, fadvise};
use serde_json::{Value, json};

use crate::rig::{Larder, NODES, Tenant, state_dir, text, tls_file, wait_for};

const SIZE: usize = 512 * MIB;
/// Each can be read from the peer once.
const FILES: usize = 3;
const ROUNDS: usize = 5;

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// In MiB/s.
fn speed(work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    (SIZE / MIB) as f64 / start.elapsed().as_secs_f64()
}

fn read(path: &Path) -> f64 {
    let mut buffer = vec![0; MIB];
    speed(|| {
        let mut file = File::open(path).unwrap();
        let total: usize = std::iter::from_fn(|| Some(file.read(&mut buffer).unwrap()).filter(|n| *n > 0)).sum();
        assert_eq!(total, SIZE);
    })
}

/// Drops the large files under a node's folder from the page cache.
fn forget(folder: &Path) {
    for path in sh(folder, "find \"$PWD\" -xdev -type f -size +100M").lines() {
        let file = File::open(path).unwrap();
        file.sync_data().unwrap();
        fadvise(&file, 0, None, Advice::DontNeed).unwrap();
    }
}

/// Sends a file from one node to another with OpenSSL, under the cipher and the certificate that Larder uses.
fn tls_stream(dir: &Path, file: &Path, from: &str, to: &str) -> f64 {
    let socat = |node: &str, ends: [&str; 2]| {
        let mut command = Command::new("nsenter");
        command.arg(format!("--net=/run/netns/larder-{node}")).args(["socat", "-u", "-b", "1048576"]).args(ends);
        run(command.current_dir(dir).env("OPENSSL_CONF", "openssl.cnf")).text();
    };
    let identity = "cert=tls.crt,key=tls.key,cafile=ca.crt";
    thread::scope(|scope| {
        scope.spawn(|| {
            socat(from, [&format!("OPEN:{}", file.display()), &format!("OPENSSL-LISTEN:7500,reuseaddr,{identity}")])
        });
        let listening = format!("nsenter --net=/run/netns/larder-{from} ss -Hltn sport = 7500");
        larder_e2e::wait_until("the sender", || !sh(dir, &listening).is_empty());
        let address = format!("10.213.0.1{}:7500", from.trim_start_matches("node"));
        speed(|| socat(to, [&format!("OPENSSL:{address},commonname=larder,{identity}"), "OPEN:/dev/null"]))
    })
}

/// A pod with the node's /mnt at /host.
fn pod_with_disk(name: &str, node: &str) -> Value {
    let mut pod = Tenant::pod(name, "data", node);
    pod["spec"]["volumes"].as_array_mut().unwrap().push(json!({"name": "host", "hostPath": {"path": "/mnt"}}));
    let mounts = pod["spec"]["containers"][0]["volumeMounts"].as_array_mut().unwrap();
    mounts.push(json!({"name": "host", "mountPath": "/host"}));
    pod
}

/// Seconds from asking for a pod until it has read a byte, from the volume or from the node's disk alone.
fn first_byte(tenant: &Tenant, name: &str, node: &str, from_volume: bool) -> f64 {
    let mut pod = pod_with_disk(name, node);
    if !from_volume {
        pod["spec"]["volumes"][0] = json!({"name": "data", "hostPath": {"path": "/mnt"}});
    }
    pod["spec"]["containers"][0]["command"][2] = format!("head -c 1 /data/small > /host/{name}").into();
    let (start, output) = (SystemTime::now(), state_dir().join(node).join("disk/mnt").join(name));
    tenant.apply([pod]);
    let written = wait_for("the byte", || output.metadata().ok().filter(|file| file.len() == 1)?.modified().ok());
    tenant.end_pods(name);
    written.duration_since(start).unwrap().as_secs_f64()
}

fn row(what: &str, against: &str, samples: Vec<(f64, f64)>, unit: &str, target: &str) {
    let ratios = Vec::from_iter(samples.iter().map(|(ours, theirs)| ours / theirs));
    let (ours, theirs) = samples.into_iter().unzip();
    let (ours, theirs, digits) = (median(ours), median(theirs), usize::from(unit == "s"));
    let (least, most) = ratios.iter().fold((f64::MAX, 0f64), |(least, most), it| (least.min(*it), most.max(*it)));
    let ratio = format!("{:.2} ({least:.2} to {most:.2})", median(ratios));
    println!("| {what} | {ours:.digits$} {unit} | {against}: {theirs:.digits$} {unit} | {ratio} | {target} |");
}

#[test]
fn reads_in_a_pod_from_a_peer_and_the_first_byte() {
    let larder = Larder::with(1, 1);
    let peer = text(&larder.pods("worker")[0], "/spec/nodeName").to_owned();
    let node = NODES.into_iter().find(|node| *node != peer).unwrap();
    let (tenant, dir) = (Tenant::new("bench"), tempfile::tempdir_in("/var/tmp").unwrap());
    let disk = state_dir().join(node).join("disk");
    let bytes = pattern(1, SIZE);
    fs::write(disk.join("mnt/large"), &bytes).unwrap();
    fs::write(disk.join("mnt/small"), "small").unwrap();
    (0..FILES).for_each(|index| fs::hard_link(disk.join("mnt/large"), dir.path().join(index.to_string())).unwrap());
    tenant.bucket.upload(dir.path());
    tenant.bucket.put("small", b"small");
    let load = json!({"mount": "data"});
    tenant.apply([
        Tenant::cache_mount("data", json!({"source": tenant.source()})),
        json!({"apiVersion": "larderfs.io/v1alpha1", "kind": "CacheLoad", "metadata": {"name": "all"}, "spec": load}),
    ]);
    tenant.kubectl("wait cacheload/all --for=condition=Ready --timeout=3m").text();
    ["ca.crt", "tls.crt", "tls.key"]
        .iter()
        .for_each(|name| fs::write(dir.path().join(name), tls_file("default", name)).unwrap());
    let cipher = "openssl_conf=a\n[a]\nssl_conf=b\n[b]\nsystem_default=c\n[c]\nCiphersuites=TLS_AES_128_GCM_SHA256\n";
    fs::write(dir.path().join("openssl.cnf"), cipher).unwrap();
    let downloaded = tenant.bucket.downloaded();
    let sync = || sh(dir.path(), "sync -f .");

    sync();
    let start = |round| {
        [("volume", true), ("disk", false)]
            .map(|(name, ours)| first_byte(&tenant, &format!("{name}-{round}"), node, ours))
    };
    let starts = (0..3).map(start).map(<(f64, f64)>::from).collect();

    let [pod] = tenant.start([pod_with_disk("reader", node)]);
    let (file, bare) =
        (|index: usize| pod.data.join((index % FILES).to_string()), pod.data.with_file_name("host/large"));
    let from_peer = |index| {
        sync();
        let stream = tls_stream(dir.path(), &disk.join("mnt/large"), &peer, node);
        (read(&file(index)), stream)
    };
    let from_peer = (0..FILES).map(from_peer).collect();
    wait_for("the node to have it all", || (pod.cached_bytes("") >= (FILES * SIZE) as u64).then_some(()));
    assert!(fs::read(file(0)).unwrap() == bytes && tenant.bucket.downloaded() == downloaded);

    sync();
    let from_disk = |path: PathBuf| {
        ["mnt", "var/lib/larder"].iter().for_each(|folder| forget(&disk.join(folder)));
        fadvise(File::open(&path).unwrap(), 0, None, Advice::DontNeed).unwrap();
        (read(&path), read(&path))
    };
    let rounds = (0..ROUNDS).map(|round| (from_disk(file(round)), from_disk(bare.clone())));
    let (on_disk, in_memory) = rounds.map(|(ours, theirs)| ((ours.0, theirs.0), (ours.1, theirs.1))).unzip();

    println!("\n| In a pod | Larder | Against | Ratio (range) | Target |\n|---|---|---|---|---|");
    row("Cached, on disk", "the node's disk", on_disk, "MiB/s", "0.9");
    row("Cached, in the page cache", "the node's disk", in_memory, "MiB/s", "0.9");
    row("From a peer", "a bare TLS stream", from_peer, "MiB/s", "0.8");
    row("Pod creation to first byte", "a hostPath volume", starts, "s", "");
}
