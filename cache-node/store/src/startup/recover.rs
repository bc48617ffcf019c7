//! Copying out what never reached the source, with no master and no server.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    os::unix::fs::FileExt,
    path::{Component, Path, PathBuf},
    time::Duration,
};

use larder_protocol::{
    policy::{Medium, Tier},
    units::Size,
};
use serde::Serialize;

use super::{catch_up, finish_migration, replay};
use crate::disk::{Disk, Place, View, claim_folder, read_format};
use crate::format::{BLOCK, Label, Status, span};
use crate::index::Index;
use crate::writeback::Description;
use crate::{Error, Result};

/// How far below the given folder stores are looked for.
const DEPTH: u32 = 2;

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Recovered {
    pub volume: String,
    /// In the volume, when it was written.
    pub path: String,
    pub to: PathBuf,
    pub size: u64,
    /// Bytes that were damaged, or never left the source. They are zeros in the copy, whose name ends in `.partial`.
    pub missing: u64,
}

/// Copies to `out/VOLUME/PATH`, newest first. Nothing is overwritten: a taken name gets a number. With `in_use` it
/// runs beside the process that has the cache, and a file that changes meanwhile may not be copied whole.
pub fn recover(cache_dir: &Path, out: &Path, in_use: bool) -> Result<Vec<Recovered>> {
    let mut stores = Vec::new();
    find_stores(cache_dir, DEPTH, &mut stores).map_err(|error| error.context(cache_dir.display()))?;
    if stores.is_empty() {
        return Err(Error::NotACache(cache_dir.to_owned()));
    }
    let mut recovered = Vec::new();
    for dir in stores {
        recover_store(&dir, out, in_use, &mut recovered).map_err(|error| error.context(dir.display()))?;
    }
    Ok(recovered)
}

fn find_stores(dir: &Path, depth: u32, found: &mut Vec<PathBuf>) -> Result<()> {
    if read_format(dir)?.is_some() {
        found.push(dir.to_owned());
    }
    for item in fs::read_dir(dir)? {
        let item = item?;
        if depth > 0 && item.file_type()?.is_dir() && item.file_name() != "lost+found" {
            find_stores(&item.path(), depth - 1, found)?;
        }
    }
    Ok(())
}

fn recover_store(dir: &Path, out: &Path, in_use: bool, recovered: &mut Vec<Recovered>) -> Result<()> {
    let busy = Error::FolderInUse { remedy: "stop that, or add --in-use" };
    let lock = match (!in_use).then(|| claim_folder(dir, Duration::from_secs(2))).transpose() {
        Err(Error::FolderInUse { .. }) => return Err(busy),
        Err(Error::Io(error)) if error.kind() == ErrorKind::ResourceBusy => return Err(busy),
        lock => lock?,
    };
    if lock.is_some() {
        finish_migration(dir)?;
    }
    let mut index = Index::default();
    let replayed = replay(dir, 0, &mut index, None)?;
    let tier = Tier { medium: Medium::Ssd, path: dir.to_owned(), size: Size(0) };
    let disk = replayed.open_disk(&tier, lock, &index, 1)?;
    if replayed.damaged {
        tracing::warn!(dir = %dir.display(), "the manifest is damaged; keep the folder, as it may hold more than this finds");
    }
    let mut entries: Vec<_> = replayed.unpacked(&index).cloned().collect();
    entries.sort_by_key(|entry| std::cmp::Reverse(entry.slot));
    for entry in entries {
        let mut state = entry.state.write();
        catch_up(&disk, entry.slot, &mut state);
        let Some(history) = &state.history else { continue };
        let dirty = history.versions.iter().rfind(|version| version.status == Status::Dirty);
        let view = if history.is_unpublished() { Some(state.live()) } else { dirty.and_then(|v| state.view(v.id)) };
        if let Some(view) = view {
            let copied = copy_out(&disk, entry.slot, &view, &history.label, out);
            recovered.push(copied.map_err(|error| error.context(format!("can't copy out {}", history.label.path)))?);
        }
    }
    recover_lost(&dir.join("lost"), out, recovered)
}

/// What was set aside with a description.
fn recover_lost(lost: &Path, out: &Path, recovered: &mut Vec<Recovered>) -> Result<()> {
    let items = match fs::read_dir(lost) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        items => items?,
    };
    for item in items {
        let kept = item?.path();
        let description = || serde_json::from_slice(&fs::read(kept.with_extension("json")).ok()?).ok();
        if kept.extension().is_some_and(|ending| ending == "json" || ending == "copying") {
            continue;
        }
        let Some(Description { volume, path, size, intact, .. }) = description() else {
            tracing::warn!(file = %kept.display(), "this was set aside with no description, and is not copied");
            continue;
        };
        let missing =
            intact.iter().fold(size, |rest, bytes| rest.saturating_sub(bytes.end.saturating_sub(bytes.start)));
        let name = out.join(name_of(&volume, &path, "unnamed"));
        let (to, mut file) = create_new(&name, if missing > 0 { ".partial" } else { "" })?;
        io::copy(&mut File::open(&kept)?, &mut file)?;
        file.set_len(size)?;
        file.sync_all()?;
        recovered.push(Recovered { volume, path, to, size, missing });
    }
    Ok(())
}

/// Whatever a label says, the copy stays under `out`.
fn name_of(volume: &str, path: &str, otherwise: &str) -> PathBuf {
    let parts = [volume, path].into_iter().flat_map(|text| Path::new(text).components());
    let name: PathBuf = parts.filter(|part| matches!(part, Component::Normal(_))).collect();
    if name.as_os_str().is_empty() || path.is_empty() { name.join(otherwise) } else { name }
}

fn copy_out(disk: &Disk, slot: u64, view: &View, label: &Label, out: &Path) -> Result<Recovered> {
    let name = name_of(&label.volume, &label.path, &label.ino.to_string());
    let (mut to, file) = create_new(&out.join(&name), "")?;
    file.set_len(view.size)?;
    let mut missing = 0;
    for index in
        (0..view.size.div_ceil(BLOCK)).filter(|index| view.is_untracked() || view.place(*index) != Place::Zeros)
    {
        match view.read(disk, slot, index * BLOCK..index * BLOCK + span(index, view.size)) {
            Ok(bytes) => file.write_all_at(&bytes, index * BLOCK)?,
            Err(_) => missing += span(index, view.size),
        }
    }
    file.sync_all()?;
    if missing > 0 {
        let (partial, _) = create_new(&out.join(&name), ".partial")?;
        fs::rename(std::mem::replace(&mut to, partial.clone()), partial)?;
    }
    Ok(Recovered { volume: label.volume.clone(), path: label.path.clone(), to, size: view.size, missing })
}

fn create_new(path: &Path, suffix: &str) -> Result<(PathBuf, File)> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let mut attempt = 0;
    loop {
        let mut name = path.as_os_str().to_owned();
        name.push(if attempt == 0 { suffix.to_owned() } else { format!(".{attempt}{suffix}") });
        match File::create_new(&name) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => attempt += 1,
            file => return Ok((name.into(), file?)),
        }
    }
}
