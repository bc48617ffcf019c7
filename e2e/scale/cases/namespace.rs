//! Imports every directory of a large bucket, and then kills the master.

use anyhow::{Result, ensure};
use larder_protocol::{policy::VolumeSpec, units::Span};

use crate::{
    cluster::{Cluster, timed},
    figures::{Figures, MIB},
    files::{Set, in_parallel},
    node::{Node, VOLUME},
};

const LOOKUPS: u32 = 1000;

pub fn run(cluster: &mut Cluster, files: u64, figures: &mut Figures) -> Result<()> {
    let (set, runtime) = (cluster.bucket.add(Set::new(files, 100 << 10)), cluster.runtime.clone());
    // The case `directory` measures refreshes.
    cluster.put_volume(VOLUME, VolumeSpec { refresh_interval: Span::secs(0), ..VolumeSpec::default() })?;
    let node = runtime.block_on(Node::join(cluster.address.clone(), 0))?;
    let list = |directory| {
        let count = runtime.block_on(node.list(&set.directory(directory)))?;
        ensure!(count == set.files_in(directory).count(), "directory {directory} shows {count} files");
        Ok(())
    };
    figures.seconds("Import and list all", timed(|| in_parallel(2, set.directories(), list))?);
    figures.seconds("Master's CPU for that", cluster.master.cpu()?);
    figures.bytes("Master's peak memory", cluster.master.peak_memory()?).at_most(1024);

    drop(node);
    cluster.master.crash()?;
    figures.bytes("Database", cluster.chill("master")?);
    let start = std::time::Instant::now();
    cluster.master.start_again()?;
    let node = runtime.block_on(Node::join(cluster.address.clone(), 0))?;
    runtime.block_on(node.find(&set.path(0)))?;
    figures.seconds("From a restart to the first lookup", start.elapsed());
    figures.seconds("Master's CPU for that", cluster.master.cpu()?);
    figures.add("Read for that, MiB", cluster.master.bytes_read()? as f64 / MIB as f64, 1);

    let find = |_| runtime.block_on(node.find(&set.path(rand::random_range(0..files)))).map(drop);
    figures.millis("Then a random path of 3 names", timed(|| (0..LOOKUPS).try_for_each(find))? / LOOKUPS);
    Ok(())
}
