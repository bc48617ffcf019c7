//! `larder undelete`.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use larder_protocol::control::{self, Request};

use crate::{machine::existing_ancestor, output::say};

#[derive(clap::Args)]
pub struct Args {
    /// Where the file was, in a mount with soft delete
    path: PathBuf,
}

pub fn run(args: Args) -> Result<()> {
    let path = std::path::absolute(&args.path)?;
    if path.symlink_metadata().is_ok() {
        bail!("{} exists; move it away first", args.path.display());
    }
    let directory = existing_ancestor(&path);
    let rest = path.strip_prefix(directory)?.to_str().context("the path is not valid UTF-8")?;
    control::ask::<()>(directory, &Request::Undelete { path: rest.into() })?;
    say!("restored {}", args.path.display());
    Ok(())
}
