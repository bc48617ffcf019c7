//! `larder refresh`.

use std::path::Path;

use anyhow::Result;
use larder_protocol::control::{self, Refreshed, Request};

use crate::{
    output::{print_json, say},
    report::PathArgs,
};

pub fn run(PathArgs { path, json }: PathArgs) -> Result<()> {
    find(&path);
    let (mut directories, mut from) = (0, None);
    loop {
        let step: Refreshed = match control::ask(&path, &Request::Refresh { from }) {
            // The step before found that the source no longer has it.
            Err(error) if error.errno == libc::ENOENT && from.is_some() => break,
            step => step?,
        };
        (directories, from) = (directories + step.directories, step.next);
        if from.is_none() {
            break;
        }
    }
    if json {
        return print_json(&serde_json::json!({ "directories": directories }));
    }
    say!("compared {} with the source", path.display());
    Ok(())
}

/// Has the source asked for the names of `path` that the mount lacks. What fails here fails the caller's command next.
pub fn find(path: &Path) {
    let Ok(path) = std::path::absolute(path) else { return };
    let missing: Vec<_> = path.ancestors().take_while(|above| !above.exists()).collect();
    for path in missing.into_iter().rev() {
        if let (Some(directory), Some(name)) = (path.parent(), path.file_name().and_then(|name| name.to_str())) {
            let _ = control::ask::<()>(directory, &Request::Find { name: name.into() });
        }
    }
}
