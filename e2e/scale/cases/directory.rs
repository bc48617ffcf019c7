//! Opens one name in a large directory, glances at it, lists all of it, and has the master refresh it.

use std::{
    fs,
    sync::atomic::Ordering::Relaxed,
    thread::sleep,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use larder_protocol::{policy::VolumeSpec, units::Span};

use crate::{
    cluster::{Cluster, PATIENCE, timed},
    figures::Figures,
    files::Set,
};

/// A listing that goes on in the background shows within this time.
const SETTLE: Duration = Duration::from_secs(3);

pub fn run(cluster: &mut Cluster, files: u64, figures: &mut Figures) -> Result<()> {
    let (set, node) = (cluster.bucket.add(Set { files, width: files, size: 4096 }), cluster.start_node()?);
    let root = cluster.mount("volume")?;
    let (bucket, directory) = (&cluster.bucket, root.join(set.directory(0)));
    let listed = || {
        sleep(SETTLE);
        bucket.names_listed.swap(0, Relaxed)
    };
    let refresh_every = |seconds| {
        cluster.put_volume("volume", VolumeSpec { refresh_interval: Span::secs(seconds), ..VolumeSpec::default() })
    };
    refresh_every(0)?;
    fs::metadata(&directory)?;
    bucket.names_listed.store(0, Relaxed);
    bucket.delay_ms.store(20, Relaxed);

    figures.millis("Open and read the last name", timed(|| set.read(&root, files - 1))?);
    figures.count("Names that the bucket listed for that", listed()).at_most(5000);
    let glance = || Ok(fs::read_dir(&directory)?.take(100).try_for_each(|entry| entry.map(drop))?);
    figures.millis("The first 100 entries", timed(glance)?).at_most(1000);
    figures.count("Names that the bucket listed for that", listed()).at_most(10_000);

    figures.seconds("All entries, with their sizes", timed(|| set.walk(&root, files))?);
    figures.count("Names that the bucket listed for that", listed());
    figures.seconds("Master's CPU so far", cluster.master.cpu()?).seconds("Node's CPU so far", node.cpu()?);

    let (before, start) = (cluster.master.cpu()?, Instant::now());
    refresh_every(1)?;
    while bucket.names_listed.load(Relaxed) == 0 {
        ensure!(start.elapsed() < PATIENCE, "no refresh began");
        sleep(Duration::from_millis(10));
    }
    // The root and the set's own directory are small, and are refreshed beside it.
    sleep(Duration::from_millis(200));
    refresh_every(0)?;
    let mut refreshed = 0;
    while let more @ 1.. = listed() {
        refreshed += more;
    }
    ensure!(refreshed >= files, "a refresh listed only {refreshed} names");
    figures.seconds("Master's CPU for one refresh", cluster.master.cpu()? - before);
    figures.bytes("Master's peak memory", cluster.master.peak_memory()?).at_most(1024);
    figures.bytes("Node's peak memory", node.peak_memory()?).at_most(512);
    Ok(())
}
