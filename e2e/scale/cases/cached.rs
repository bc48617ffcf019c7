//! Loads many small files into a node, kills it, and reads them through the same mount.

use std::{sync::atomic::Ordering::Relaxed, thread::sleep, time::Duration};

use anyhow::{Result, ensure};
use larder_protocol::control::{self, Job, Phase, Request};

use super::Ballast;
use crate::{
    cluster::{Cluster, timed},
    figures::Figures,
    files::{Set, in_parallel},
};

const SAMPLE: u64 = 2000;

pub fn run(cluster: &mut Cluster, files: u64, figures: &mut Figures) -> Result<()> {
    let (set, ballast) = (cluster.bucket.add(Set::new(files, 1024)), Ballast::new(cluster));
    let mut node = cluster.start_node()?;
    let root = cluster.mount("volume")?;
    let load = || {
        let top = root.join(set.name());
        let mut job: Job = control::ask(&top, &Request::Load)?;
        while matches!(job.phase, Phase::Pending | Phase::Running) {
            sleep(Duration::from_millis(200));
            job = control::ask(&top, &Request::Job { id: job.id })?;
        }
        ensure!(job.files_done == files, "the load ended after {} files: {:?}", job.files_done, job.error);
        Ok(())
    };
    figures.seconds("Load all", timed(load)?).seconds("Node's CPU for that", node.cpu()?);
    figures.bytes("Node's peak memory", node.peak_memory()?).at_most(512);

    node.crash()?;
    cluster.chill("cache")?;
    let downloads = cluster.bucket.downloads.load(Relaxed);
    let restart = timed(|| node.start_again().and_then(|()| set.read(&root, files / 2)))?;
    figures.seconds("From a restart to the first read", restart).at_most(10);
    figures.seconds("Node's CPU for that", node.cpu()?).bytes("Node's memory then", node.memory()?);
    in_parallel(4, SAMPLE, |_| set.read(&root, rand::random_range(0..files)))?;
    figures.count("Downloads for 2,000 random files", cluster.bucket.downloads.load(Relaxed) - downloads).at_most(0);

    ballast.fill(&root)?;
    figures.bytes("Node's peak memory with full caches", node.peak_memory()?).at_most(512);
    Ok(())
}
