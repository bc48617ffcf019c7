//! A random fault every 30 s, under a load from every node. `LARDER_SEED` and `LARDER_MINUTES` vary it.

mod faults;
mod usage;

use std::{
    collections::{BTreeMap, VecDeque},
    fs, thread,
    time::{Duration, Instant},
};

use larder_e2e::{history::Op, larder, setting, sh};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde_json::json;

use self::{
    faults::{Fault, Kind},
    usage::Usage,
};
use crate::rig::{Larder, Pod, Rivals, Tenant, Workload, Written, note, wait_until};

const ROUND: Duration = Duration::from_secs(30);
/// A round's files live through this many further faults, and are then checked again and deleted.
const KEPT_ROUNDS: usize = 3;
/// A cache keeps deleted files until it needs the room, so only a full one can show a leak.
const SPEC: [&str; 7] = [
    "master.replicas=3",
    "worker.storage.size=48Mi",
    "cacheNode.tiers[0].medium=memory",
    "cacheNode.tiers[0].size=16Mi",
    "cacheNode.tiers[1].medium=ssd",
    "cacheNode.tiers[1].path=/var/lib/larder",
    "cacheNode.tiers[1].size=64Mi",
];

struct Round {
    folder: String,
    written: Vec<Written>,
    /// A writer may have lost its lease, and so have left a conflict copy.
    fenced: bool,
}

#[test]
fn random_faults_lose_no_write_show_nothing_stale_and_leak_nothing() {
    let (seed, rounds) = (setting("LARDER_SEED", 1), 2 * setting("LARDER_MINUTES", 30));
    let larder = Larder::first(&SPEC.map(|value| format!("defaultCluster.spec.{value}")));
    let tenant = Tenant::new("chaos");
    let mut pods = tenant.mounted("data", json!({"source": tenant.source()}));
    let (mut rng, mut usage, began) = (StdRng::seed_from_u64(seed), Usage::of(&larder), Instant::now());
    let (mut kept, mut totals) = (VecDeque::new(), BTreeMap::<String, usize>::new());
    for round in 0..rounds {
        let (folder, fault) = (format!("round-{round}"), Fault::choose(&larder, &mut rng));
        let plan = format!("{:.0?}: seed {seed}, round {round}: {fault:?}", began.elapsed());
        eprintln!("{plan}");
        note(&plan);
        let safe = pods.iter().find(|pod| pod.node != fault.node).unwrap().clone();
        fs::create_dir(safe.data.join(&folder)).unwrap();
        let within = |pods: &[Pod; 3]| pods.each_ref().map(|pod| pod.within(&folder));
        let (rivals, workloads) =
            (Rivals::start(&within(&pods), seed * 1000 + round), within(&pods).map(|pod| Workload::start(&pod)));
        // Files that have been evicted can't be read without the bucket.
        let due = if fault.kind == Kind::Outage { 0 } else { (kept.len() + 1).saturating_sub(KEPT_ROUNDS) };
        let oldest: Vec<_> = kept.drain(..due).collect();
        let crashed = |node: &str| fault.kind == Kind::Crash && node == fault.node;
        // The load must not go on until the old files are retired. On a busy machine each round would then write more
        // than the last, and take longer to retire.
        let (now, written, notes) = thread::scope(|scope| {
            scope.spawn(|| oldest.into_iter().for_each(|round| retire(&tenant, &safe, round)));
            thread::sleep(Duration::from_millis(rng.random_range(500..3000)));
            fault.strike(&larder, &tenant, &mut pods);
            rivals.advance(30);
            // Short rounds make up for long ones.
            thread::sleep((ROUND * (round as u32 + 1)).saturating_sub(began.elapsed()));

            let now = within(&pods);
            let stop = |(workload, pod): (Workload, &Pod)| {
                if crashed(&pod.node) { workload.remains() } else { workload.stop() }
            };
            let written: Vec<_> = workloads.into_iter().zip(&now).map(stop).collect();
            let notes = rivals.verify(&now);
            (now, written, notes)
        });
        for (node, op, error) in &notes.failures {
            let lost_lock =
                fault.may_end_lease_of(node) && matches!(op, Op::Increment) && error.raw_os_error() == Some(libc::EIO);
            assert!(crashed(node) || lost_lock, "{op:?} failed on {node}: {error}");
        }
        written.iter().zip(now.iter().cycle().skip(1)).for_each(|(written, reader)| written.check(&reader.data));
        let counts = [
            (format!("{:?}", fault.kind), 1),
            ("calls".into(), notes.history.len()),
            ("calls that failed".into(), notes.failures.len()),
            ("calls that gave ESTALE".into(), notes.stale.len()),
            ("synced files".into(), written.iter().map(|written| written.rounds as usize).sum()),
        ];
        counts.into_iter().for_each(|(what, count)| *totals.entry(what).or_default() += count);
        kept.push_back(Round { folder, written, fenced: crashed(&fault.node) || fault.may_end_lease_of(&fault.node) });
        usage.sample();
    }
    kept.into_iter().for_each(|round| retire(&tenant, &pods[0], round));
    eprintln!("in {:.0?}: {totals:?}", began.elapsed());
    usage.assert_flat();
}

/// Checks a round's files in the mount and in the bucket, and deletes them.
fn retire(tenant: &Tenant, pod: &Pod, Round { folder, written, fenced }: Round) {
    let (dir, copy) = (pod.data.join(&folder), tempfile::tempdir().unwrap());
    written.iter().for_each(|written| written.check(&dir));
    let flush = || {
        wait_until("the uploads", || {
            let flush = larder(["flush".as_ref(), dir.as_os_str()]);
            // It says this only when all is uploaded.
            let conflicted = flush.stderr.contains("lost to another change");
            assert!(fenced || !conflicted, "{folder} has a conflict copy, though no lease ended: {flush:?}");
            flush.success || conflicted
        })
    };
    flush();
    larder_e2e::finish_files(&dir);
    flush();
    tenant.bucket.under(&folder).download(copy.path());
    sh(&pod.data, &format!("diff -r {folder} {}; rm -r {folder}", copy.path().display()));
}
