//! `larder queue`.

use std::{
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail};
use indicatif::HumanDuration;
use larder_protocol::{
    control::{self, Queue, Request, Waiting},
    now,
};

use crate::{
    machine::existing_ancestor,
    mounts,
    output::{bytes, columns, print, print_json, say},
};

#[derive(clap::Args)]
pub struct Args {
    /// A file or directory in a mount, which may have been removed. Default: the whole mount
    path: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// A path in a mount, which need not exist and may come and go.
pub struct Place(PathBuf);

impl Place {
    pub fn new(path: &Path) -> Result<Self> {
        let path = std::path::absolute(path)?;
        // The way to it may lead through a directory that is about to go, such as the working directory.
        let existing = existing_ancestor(&path);
        let rest = path.strip_prefix(existing)?;
        if rest.components().any(|part| part == std::path::Component::ParentDir) {
            bail!("{} leads through a directory that does not exist", path.display());
        }
        // Through `/proc/PID/root`, the resolved path names another file or none.
        let identity = |path: &Path| path.metadata().map(|it| (it.dev(), it.ino())).ok();
        let resolved = existing.canonicalize().ok().filter(|resolved| identity(resolved) == identity(existing));
        Ok(Self(resolved.as_deref().unwrap_or(existing).components().chain(rest.components()).collect()))
    }

    /// The nearest file or directory that exists now, and the rest of the path.
    pub fn split(&self) -> Result<(&Path, String)> {
        let is_plain = |path: &&Path| path.symlink_metadata().is_ok_and(|it| it.is_dir() || it.is_file());
        let nearest = self.0.ancestors().find(is_plain).unwrap_or(&self.0);
        Ok((nearest, self.0.strip_prefix(nearest)?.to_str().context("the path is not valid UTF-8")?.into()))
    }

    /// Asks there, and again if that goes meanwhile.
    pub fn ask<T: serde::de::DeserializeOwned>(&self, request: impl Fn(String) -> Request) -> Result<T> {
        let mut tries = 0;
        loop {
            let (nearest, rest) = self.split()?;
            match control::ask(nearest, &request(rest)) {
                Err(error) if matches!(error.errno, libc::ENOENT | libc::ESTALE) && tries < 3 => tries += 1,
                answer => return Ok(answer?),
            }
        }
    }

    /// Oldest first.
    pub fn list(&self, only_conflicts: bool) -> Result<Queue> {
        let mut queue: Queue = self.ask(|path| Request::Queue { path, only_conflicts })?;
        while let Some(id) = queue.more {
            let more: Queue = self.ask(|_| Request::MoreQueue { id })?;
            queue.entries.extend(more.entries);
            queue.more = more.more;
        }
        // The queue moves while it is listed, so a change may have been met twice.
        queue.entries.sort_by(|a, b| (&a.path, &a.change, &a.copy).cmp(&(&b.path, &b.change, &b.copy)));
        queue.entries.dedup_by(|a, b| (&a.path, &a.change, &a.copy) == (&b.path, &b.change, &b.copy));
        queue.entries.sort_by_key(|entry| entry.since);
        Ok(queue)
    }
}

pub fn run(Args { path, json }: Args) -> Result<()> {
    let several = |error: anyhow::Error| anyhow::anyhow!(error.to_string().replace("--mount with", "as PATH"));
    let path = path.map_or_else(|| mounts::only(None).map_err(several), Ok)?;
    let entries = Place::new(&path)?.list(false)?.entries;
    if json {
        return print_json(&entries);
    }
    if entries.is_empty() {
        say!("nothing waits at {}", path.display());
        return Ok(());
    }
    print(table(&entries))
}

/// Its path, and what else tells it from others.
pub fn name(entry: &Waiting) -> String {
    let path = entry.path.escape_debug();
    let from = entry.from.as_ref().map(|from| format!(" (from {})", from.escape_debug())).unwrap_or_default();
    let size = if entry.change == "write" { format!(" ({})", bytes(entry.bytes)) } else { String::new() };
    format!("{path}{from}{size}")
}

fn table(entries: &[Waiting]) -> String {
    let row = |entry: &Waiting| {
        let age = HumanDuration(Duration::from_secs((now() as u64 / 1_000_000_000).saturating_sub(entry.since)));
        [entry.change.clone(), format!("{age:#}"), name(entry), entry.reason.replace(char::is_control, " ")]
    };
    columns(["CHANGE", "AGE", "PATH", "REASON"], entries.iter().map(row), 60)
}
