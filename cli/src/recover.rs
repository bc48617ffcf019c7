//! `larder recover`.

use std::path::PathBuf;

use anyhow::Result;

#[derive(clap::Args)]
pub struct Args {
    /// The --cache-dir of a mount that is not running, or one folder of a node's cache
    cache_dir: PathBuf,
    /// Where to put the files
    out: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Result<()> {
    let mut files = Vec::new();
    for folder in crate::local::home::data_folders(&args.cache_dir)? {
        files.extend(larder_cache_node::recover(&folder, &args.out)?);
    }
    crate::output::print_json(&(args.json, files.len()))
}
