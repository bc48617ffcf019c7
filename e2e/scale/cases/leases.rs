//! Many simulated nodes hold one directory, and another changes a file in it.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use larder_protocol::policy::VolumeSpec;
use tokio::task::JoinSet;

use crate::{
    cluster::{Cluster, timed},
    figures::Figures,
    files::Set,
    node::{Node, VOLUME},
};

/// Longer than a lease, so every node must renew its own.
const IDLE: Duration = Duration::from_secs(15);
const WRITES: u32 = 200;

pub fn run(cluster: &mut Cluster, count: u64, figures: &mut Figures) -> Result<()> {
    let (set, runtime, master) = (cluster.bucket.add(Set::new(100, 1)), &cluster.runtime, &cluster.master);
    cluster.put_volume(VOLUME, VolumeSpec::default())?;
    let writer = runtime.block_on(Node::join(cluster.address.clone(), count))?;
    let file = runtime.block_on(writer.find(&set.path(0)))?;

    let (start, mut joining) = (Instant::now(), JoinSet::new());
    for number in 0..count {
        let join = Node::join(cluster.address.clone(), number);
        let hold = async move {
            let node = join.await?;
            node.find(&set.path(0)).await.map(|_| node)
        };
        joining.spawn_on(hold, runtime);
    }
    let nodes: Vec<_> = runtime.block_on(joining.join_all()).into_iter().collect::<Result<_>>()?;
    figures.seconds("All join at once", start.elapsed());
    std::thread::sleep(Duration::from_secs(2));
    figures.seconds("Master's CPU for that", master.cpu()?);
    figures.add("Master's idle CPU, % of a core", master.load(IDLE)?, 1);

    let before = master.cpu()?;
    let write = |round| timed(|| runtime.block_on(writer.chmod(file, 0o600 | (round % 2))));
    let mut times: Vec<_> = (0..WRITES).map(write).collect::<Result<_>>()?;
    ensure!(nodes.iter().all(|node| node.invalidations() == u64::from(WRITES)), "a node missed an invalidation");
    times.sort();
    figures.millis("A write that invalidates all: median", times[times.len() / 2]);
    figures.millis("99th percentile", times[times.len() * 99 / 100 - 1]);
    figures.millis("Master's CPU for each", (master.cpu()? - before) / WRITES);
    figures.bytes("Master's peak memory", master.peak_memory()?).at_most(1024);
    Ok(())
}
