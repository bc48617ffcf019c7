//! `larder discard`.

use std::{
    collections::HashSet,
    io::{self, Write},
    path::PathBuf,
};

use anyhow::{Result, bail};
use larder_protocol::control::{self, Discarded, Request, Waiting};

use crate::{
    output::{bytes, count, print_json, say},
    queue::{Place, name},
};

const SHOWN: usize = 20;

#[derive(clap::Args)]
pub struct Args {
    /// A file or directory in a mount, which may have been removed
    path: PathBuf,
    /// Do not ask
    #[arg(long, short)]
    yes: bool,
    /// Print the changes that it set out to take back, as `larder queue` does
    #[arg(long)]
    json: bool,
}

pub fn run(Args { path, yes, json }: Args) -> Result<()> {
    let place = Place::new(&path)?;
    let (changes, mark) = waiting(&place)?;
    if changes.is_empty() {
        say!("nothing waits at {}", path.display());
        return if json { print_json(&changes) } else { Ok(()) };
    }
    describe(&changes);
    if !yes {
        agree()?;
        let named: HashSet<_> = changes.iter().map(name).collect();
        if waiting(&place)?.0.iter().any(|now| now.change == "write" && !named.contains(&name(now))) {
            bail!("more has been written there meanwhile, so nothing was discarded; run the command again");
        }
    }
    let outcome = discard(&place, mark)?;
    if json {
        print_json(&changes)?;
    }
    let named: HashSet<_> = changes.iter().map(|change| (&change.path, &change.change)).collect();
    let mut left = waiting(&place)?.0;
    left.retain(|now| named.contains(&(&now.path, &now.change)));
    if outcome.arrived > 0 {
        say!("too late for {} that the source had already been sent", count(outcome.arrived, "change"));
    }
    if let Some(first) = left.first() {
        let why = match first.change.as_str() {
            "write" => "close it first",
            _ => "discard the directory above it, if that was renamed",
        };
        let changes = count(left.len() as u64, "change");
        bail!("could not discard {changes}, such as the {} of {}; {why}", first.change, name(first));
    }
    say!("{} shows what the source has", path.display());
    Ok(())
}

fn waiting(place: &Place) -> Result<(Vec<Waiting>, u64)> {
    let mut queue = place.list(false)?;
    queue.entries.retain(|entry| !entry.is_conflict());
    Ok((queue.entries, queue.mark))
}

/// What is lost comes first.
fn describe(changes: &[Waiting]) {
    let (writes, others): (Vec<_>, Vec<_>) = changes.iter().partition(|change| change.change == "write");
    let size = bytes(writes.iter().map(|write| write.bytes).sum());
    let headings = [
        format!("what was written to {} ({size}) is lost for good:", count(writes.len() as u64, "file")),
        format!("this takes back {} of names:", count(others.len() as u64, "change")),
    ];
    for (heading, changes) in headings.iter().zip([writes, others]).filter(|(_, changes)| !changes.is_empty()) {
        say!("{heading}");
        changes.iter().take(SHOWN).for_each(|change| say!("  {:6}  {}", change.change, name(change)));
        if changes.len() > SHOWN {
            say!("  and {} more; `larder queue` lists them", changes.len() - SHOWN);
        }
    }
}

fn agree() -> Result<()> {
    write!(io::stderr(), "larder: discard? [y/N] ")?;
    let mut answer = String::new();
    if io::stdin().read_line(&mut answer)? == 0 {
        writeln!(io::stderr())?;
    }
    if !["y", "yes"].contains(&&*answer.trim().to_lowercase()) {
        bail!("nothing was discarded; answer y, or give --yes");
    }
    Ok(())
}

fn discard(place: &Place, mark: u64) -> Result<Discarded> {
    let (nearest, path) = place.split()?;
    let id = control::ask(nearest, &Request::Discard { path, mark })?;
    // A file without write permission can be confirmed at its directory. If neither works, the server says so next.
    let _ = nearest.ancestors().take(2).any(|place| control::confirm(place, id).is_ok());
    let mut told = None;
    loop {
        let step: Discarded = place.ask(|_| Request::Discarding { id })?;
        if step.done {
            return Ok(step);
        }
        if let Some(path) = step.waiting_for.filter(|path| told.as_ref() != Some(path)) {
            say!("waiting for the source's answer about {}", path.escape_debug());
            told = Some(path);
        }
    }
}
