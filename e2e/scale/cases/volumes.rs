//! Mounts many volumes on one node, uses each, and kills the node.

use std::time::Duration;

use anyhow::Result;

use crate::{
    cluster::{Cluster, timed},
    figures::{Figures, MIB},
    files::{Set, in_parallel},
};

pub fn run(cluster: &mut Cluster, volumes: u64, figures: &mut Figures) -> Result<()> {
    let sets = [Set::new(2000, 1), Set::new(16, 256 << 10), Set::new(1, 8 * MIB)];
    let ([names, small, large], mut node) = (sets.map(|set| cluster.bucket.add(set)), cluster.start_node()?);
    let mut roots = Vec::new();
    let mount = |number| cluster.mount(&format!("volume-{number}")).map(|root| roots.push(root));
    figures.seconds("Make and mount all", timed(|| (0..volumes).try_for_each(mount))?);
    figures.bytes("Node's memory then", node.memory()?).count("Node's threads", node.threads()?);
    figures.add("Node's idle CPU, % of a core", node.load(Duration::from_secs(10))?, 1);

    let work = |number| {
        let root = &roots[number as usize];
        names.walk(root, u64::MAX).and_then(|()| small.read_all(root)).and_then(|()| large.read(root, 0))
    };
    figures.seconds("Use all at once", timed(|| in_parallel(volumes, volumes, work))?);
    figures.seconds("Node's CPU so far", node.cpu()?);
    figures.bytes("Node's peak memory", node.peak_memory()?).at_most(1024);
    figures.bytes("Master's peak memory", cluster.master.peak_memory()?).at_most(1024);

    node.crash()?;
    let restart = timed(|| node.start_again().and_then(|()| roots.iter().try_for_each(|root| small.read(root, 0))))?;
    figures.seconds("From a restart to a read in each", restart).at_most(10);
    figures.seconds("Node's CPU for that", node.cpu()?);
    Ok(())
}
