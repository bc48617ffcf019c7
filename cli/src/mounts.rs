//! Finds the mount that a command is meant for.

use std::{
    path::{Path, PathBuf},
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use larder_protocol::{
    Error,
    control::{self, Request},
    mount,
};
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;

/// How long a search waits for the mounts, and how long once one of them has what is wanted.
const TIMEOUT: Duration = Duration::from_secs(60);
const TIMEOUT_ONCE_FOUND: Duration = Duration::from_secs(2);

type Answer<T> = (PathBuf, larder_protocol::Result<T>);

fn check_served(dir: &Path) -> larder_protocol::Result<()> {
    control::ask::<control::Stats>(dir, &Request::Stats).map(drop)
}

/// Asks the mount that was given, or else all at once, so that one that hangs holds up no other.
pub fn ask_each<T: DeserializeOwned + Send + 'static>(
    given: Option<PathBuf>,
    request: &Request,
    is_wanted: impl Fn(&T) -> bool,
) -> Result<Vec<Answer<T>>> {
    if let Some(dir) = given {
        check_served(&dir)?;
        let answer = control::ask(&dir, request);
        return Ok(vec![(dir, answer)]);
    }
    let mut ours: Vec<_> = mount::table()?.into_iter().filter(mount::Entry::is_larder).collect();
    ours.sort_by(|a, b| (a.device, &a.root).cmp(&(b.device, &b.root)));
    ours.dedup_by(|later, first| later.device == first.device && later.root.starts_with(&first.root));

    let (sender, received) = mpsc::sync_channel(ours.len());
    let mut answers = Vec::new();
    for (index, entry) in ours.into_iter().enumerate() {
        let (sender, request, dir) = (sender.clone(), request.clone(), entry.mountpoint);
        let silence = Error::new(libc::ETIMEDOUT, "it does not answer").context(dir.display());
        answers.push(Some((dir.clone(), Err(silence))));
        thread::Builder::new().spawn(move || {
            let answer = control::ask::<T>(&dir, &request);
            // That leaves out dead mounts, other users', and those that have gone since the table was read.
            let is_served = answer.is_ok() || check_served(&dir).is_ok();
            drop(sender.send((index, is_served.then_some((dir, answer)))));
        })?;
    }
    drop(sender);
    let (start, mut timeout) = (Instant::now(), TIMEOUT);
    while let Ok((index, answer)) = received.recv_timeout(timeout.saturating_sub(start.elapsed())) {
        if matches!(&answer, Some((_, Ok(value))) if is_wanted(value)) {
            timeout = TIMEOUT_ONCE_FOUND;
        }
        answers[index] = answer;
    }
    let answers: Vec<_> = answers.into_iter().flatten().collect();
    if answers.is_empty() {
        bail!("nothing is mounted here; run `larder mount` first");
    }
    Ok(answers)
}

/// The one that was given, the only one, or the one that holds the working directory.
pub fn only(given: Option<PathBuf>) -> Result<PathBuf> {
    let answers = ask_each::<control::Stats>(given, &Request::Stats, |_| true)?;
    let all: Vec<_> = answers.into_iter().map(|(dir, _)| dir).collect();
    let here = std::env::current_dir().unwrap_or_default();
    let chosen = all.iter().find(|dir| all.len() == 1 || here.starts_with(dir)).cloned();
    let names: Vec<_> = all.iter().map(|dir| dir.display().to_string()).collect();
    chosen.with_context(|| format!("there are several mounts; give --mount with one of {}", names.join(", ")))
}

/// Turns a source's URL into the path that shows it. A path stays as it is.
pub fn locate(target: &Path, given: Option<PathBuf>) -> Result<PathBuf> {
    let Some((scheme, rest)) = target.to_str().and_then(|url| url.split_once("://")) else {
        return Ok(given.unwrap_or_default().join(target));
    };
    let url = format!("{}://{rest}", scheme.to_lowercase());
    let covers = |root: &Option<String>| root.as_ref().is_some_and(|root| beneath(root, &url).is_some());
    let (mut known, mut covering) = (Vec::new(), Vec::new());
    for (dir, answer) in ask_each(given, &Request::SourceUrl, covers)? {
        match answer {
            Ok(Some(root)) => match beneath(&root, &url) {
                Some(path) => covering.push((dir, path)),
                None => known.push(format!("{root} at {}", dir.display())),
            },
            Ok(None) => known.push(format!("a scratch volume at {}", dir.display())),
            Err(error) => known.push(format!("an unknown source at {error}")),
        }
    }
    // A mount of that very prefix is more likely to be meant than one of the whole bucket.
    if let Some((dir, path)) = covering.into_iter().min_by_key(|(_, path)| path.len()) {
        return Ok(dir.join(path));
    }
    bail!("no mount covers that URL; mount it first. Mounted are: {}", known.join(", "))
}

fn beneath(root: &str, url: &str) -> Option<String> {
    // Buckets' keys and local paths are written as they are.
    let escaped = ["http", "webdav", "webhdfs"].iter().any(|scheme| url.starts_with(scheme));
    let plain = |url| if escaped { percent_decode_str(url).decode_utf8().ok() } else { Some(url.into()) };
    let (root, url) = (plain(root)?, plain(url)?);
    let rest = url.strip_prefix(root.trim_end_matches('/')).filter(|rest| rest.is_empty() || rest.starts_with('/'))?;
    (!rest.split('/').any(|name| name == "..")).then(|| rest.trim_start_matches('/').to_owned())
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_url_is_covered_only_by_whole_names() {
        for (root, url, wanted) in [
            ("s3://data/a/", "s3://data/a", Some("")),
            ("s3://data/a", "s3://data/a//b%20c/", Some("b%20c/")),
            ("https://h/x%20y", "https://h/x y/b%20c%", Some("b c%")),
            ("s3://data/a", "s3://data/ab", None),
            ("s3://data/a", "s3://data/a/../b", None),
        ] {
            assert_eq!(super::beneath(root, url).as_deref(), wanted, "{url}");
        }
    }
}
