//! Many threads begin at once to read an uncached file each, on a node whose caches are full.

use std::{
    fs::File,
    os::unix::fs::OpenOptionsExt,
    sync::{Barrier, atomic::Ordering::Relaxed},
};

use anyhow::Result;
use rustix::fs::OFlags;

use super::Ballast;
use crate::{
    cluster::{Cluster, timed},
    figures::{Figures, MIB},
    files::{Set, check, in_parallel},
};

pub fn run(cluster: &mut Cluster, readers: u64, figures: &mut Figures) -> Result<()> {
    let (set, ballast) = (cluster.bucket.add(Set::new(readers, 6 * MIB)), Ballast::new(cluster));
    let node = cluster.start_node()?;
    let root = cluster.mount("volume")?;
    ballast.fill(&root)?;
    figures.bytes("Node's memory with full caches", node.memory()?);

    cluster.bucket.delay_ms.store(20, Relaxed);
    let (together, before) = (Barrier::new(readers as usize), node.cpu()?);
    let read = |number: u64| {
        // The kernel limits how many reads its page cache has under way, but not direct ones.
        let flags = if number.is_multiple_of(2) { OFlags::DIRECT } else { OFlags::empty() };
        let path = set.path(number);
        let file = File::options().read(true).custom_flags(flags.bits() as i32).open(root.join(&path));
        together.wait();
        check(&mut file?, &path, set.size)
    };
    figures.seconds("Each reads 6 MiB", timed(|| in_parallel(readers, readers, read))?);
    figures.seconds("Node's CPU for that", node.cpu()? - before);
    figures.bytes("Node's peak memory", node.peak_memory()?).at_most(512);
    Ok(())
}
