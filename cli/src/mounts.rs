//! Finds the mount that a command is meant for.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use larder_protocol::{
    control::{self, Request},
    mount,
};

/// The one that was given, or else all.
pub fn candidates(given: Option<PathBuf>) -> Result<Vec<PathBuf>> {
    if let Some(dir) = given {
        control::ask::<control::Stats>(&dir, &Request::Stats)?;
        return Ok(vec![dir]);
    }
    let mut ours: Vec<_> = mount::table()?.into_iter().filter(mount::Entry::is_larder).collect();
    ours.sort_by(|a, b| (a.device, &a.root).cmp(&(b.device, &b.root)));
    ours.dedup_by(|later, first| later.device == first.device && later.root.starts_with(&first.root));
    // That leaves out dead mounts, and other users'.
    ours.retain(|entry| control::ask::<control::Stats>(&entry.mountpoint, &Request::Stats).is_ok());
    if ours.is_empty() {
        bail!("nothing is mounted here; run `larder mount` first");
    }
    Ok(ours.into_iter().map(|entry| entry.mountpoint).collect())
}

/// The one that was given, the only one, or the one that holds the working directory.
pub fn only(given: Option<PathBuf>) -> Result<PathBuf> {
    let (all, here) = (candidates(given)?, std::env::current_dir().unwrap_or_default());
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
    let mut known = Vec::new();
    for dir in candidates(given)? {
        match control::ask::<Option<String>>(&dir, &Request::SourceUrl)? {
            Some(root) => match beneath(&root, &url) {
                Some(path) => return Ok(dir.join(path)),
                None => known.push(format!("{root} at {}", dir.display())),
            },
            None => known.push(format!("a scratch volume at {}", dir.display())),
        }
    }
    bail!("no mount covers that URL; mount it first. Mounted are: {}", known.join(", "))
}

fn beneath(root: &str, url: &str) -> Option<String> {
    // Buckets' keys and local paths are written as they are.
    let escaped = ["http", "webdav", "webhdfs"].iter().any(|scheme| url.starts_with(scheme));
    let plain = |url: &str| if escaped { unescape(url) } else { Some(url.to_owned()) };
    let (root, url) = (plain(root)?, plain(url)?);
    let rest = url.strip_prefix(root.trim_end_matches('/')).filter(|rest| rest.is_empty() || rest.starts_with('/'))?;
    (!rest.split('/').any(|name| name == "..")).then(|| rest.trim_start_matches('/').to_owned())
}

fn unescape(url: &str) -> Option<String> {
    let mut parts = url.split('%');
    let mut bytes = parts.next()?.as_bytes().to_vec();
    for part in parts {
        match part.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([byte].into_iter().chain(part[2..].bytes())),
            None => bytes.extend([b'%'].into_iter().chain(part.bytes())),
        }
    }
    String::from_utf8(bytes).ok()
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
