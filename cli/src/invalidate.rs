//! `larder invalidate`.

use std::path::PathBuf;

use anyhow::Result;
use larder_protocol::control::{self, Invalidated, Request};

use crate::output::{count, print_json, say};

#[derive(clap::Args)]
pub struct Args {
    /// A file or directory in a mount
    path: PathBuf,
    /// Only the files under a rule with this tag
    #[arg(long)]
    tag: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(Args { path, tag, json }: Args) -> Result<()> {
    let (mut files, mut from) = (0, None);
    loop {
        let step: Invalidated = control::ask(&path, &Request::Invalidate { tag: tag.clone(), from })?;
        (files, from) = (files + step.files, step.next);
        if from.is_none() {
            break;
        }
    }
    if json {
        return print_json(&serde_json::json!({ "files": files }));
    }
    say!("invalidated {}", count(files, "file"));
    Ok(())
}
