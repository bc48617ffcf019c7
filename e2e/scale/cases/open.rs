//! Opens and reads many files on a node whose caches are full, and keeps them open.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Write},
    path::Path,
    process::{Child, Command, Stdio},
    time::Instant,
};

use anyhow::{Context, Result, ensure};

use super::Ballast;
use crate::{
    cluster::Cluster,
    figures::Figures,
    files::{Set, check},
};

/// Several, as one process may have only so many descriptors.
const HOLDERS: u64 = 10;
const SIZE: u64 = 4096;

pub fn run(cluster: &mut Cluster, files: u64, figures: &mut Figures) -> Result<()> {
    let (set, ballast, node) =
        (cluster.bucket.add(Set::new(files, SIZE)), Ballast::new(cluster), cluster.start_node()?);
    let root = cluster.mount("volume")?;
    ballast.fill(&root)?;
    figures.bytes("Node's memory with full caches", node.memory()?);

    let (start, before) = (Instant::now(), node.cpu()?);
    let start_holder = |number| {
        let paths: Vec<_> = (files * number / HOLDERS..files * (number + 1) / HOLDERS).map(|at| set.path(at)).collect();
        let mut command = Command::new(std::env::current_exe()?);
        let mut holder =
            command.arg("--hold").arg("--dir").arg(&root).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
        writeln!(holder.stdin.as_mut().context("no pipe")?, "{}", paths.join(" "))?;
        Ok(holder)
    };
    let mut holders: Vec<Child> = (0..HOLDERS).map(start_holder).collect::<Result<_>>()?;
    for holder in &mut holders {
        let answer = BufReader::new(holder.stdout.as_mut().context("no pipe")?).lines().next();
        ensure!(answer.is_some(), "a process could not open its files");
    }
    figures.seconds("Open and read all", start.elapsed()).seconds("Node's CPU for that", node.cpu()? - before);
    figures.bytes("Node's peak memory", node.peak_memory()?).at_most(512);
    // `wait` closes its input.
    holders.iter_mut().try_for_each(|holder| Ok(holder.wait().map(drop)?))
}

/// Opens and checks the files on the first line of input, says so, and keeps them until the input ends.
pub fn hold(root: &Path) -> Result<()> {
    let mut lines = io::stdin().lines();
    let open = |path: &str| {
        let mut file = File::open(root.join(path)).with_context(|| path.to_owned())?;
        check(&mut file, path, SIZE).map(|()| file)
    };
    let files: Vec<_> = lines.next().context("no input")??.split_whitespace().map(open).collect::<Result<_>>()?;
    println!("{}", files.len());
    lines.for_each(drop);
    Ok(())
}
