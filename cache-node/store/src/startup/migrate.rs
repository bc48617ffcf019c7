//! From format 1, whose manifest has every checksum, to format 2.
//!
//! The old manifest is read once, and its checksums go to the checksum file as they come. A new manifest is written
//! beside it. Until `format` is raised, nothing that format 1 knows has changed, and a start begins anew. After that, a
//! start only finishes putting the new manifest in place of the old.

use std::{
    borrow::Cow,
    fs::{self, File},
    io::{self, BufWriter, ErrorKind, Write},
    path::Path,
};

use super::replay;
use crate::disk::{
    CHECKSUMS_FILE, CURRENT_FORMAT, Checksums, create, read_format, remove_if_there, replace_manifest, sync_dir,
    write_format,
};
use crate::format::{Op, Record, encode};
use crate::index::Index;
use crate::{Result, Settings};

/// The new manifest while it is written, and once it is whole.
const PARTIAL: &str = "manifest.part";
const WHOLE: &str = "manifest.new";

/// The caller has the folder's lock.
pub fn migrate(dir: &Path, settings: &Settings) -> Result<()> {
    if read_format(dir)? == Some(1) {
        tracing::info!(dir = %dir.display(), "converting the cache folder to format 2");
        clear(dir)?;
        match convert(dir, settings) {
            // Format 2 can read the old records too, and checkpoints then do the same work.
            Err(error) if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => {
                tracing::warn!(dir = %dir.display(), "no room to convert; the checksums stay in memory for now");
                clear(dir)?;
            }
            converted => converted?,
        }
    }
    write_format(dir)?;
    finish_migration(dir)
}

/// Completes a migration that has raised the format.
pub fn finish_migration(dir: &Path) -> Result<()> {
    if read_format(dir)? == Some(CURRENT_FORMAT) && dir.join(WHOLE).try_exists()? {
        File::open(dir.join("format"))?.sync_all()?;
        replace_manifest(dir, &dir.join(WHOLE))?;
    }
    Ok(())
}

fn clear(dir: &Path) -> io::Result<()> {
    [WHOLE, PARTIAL, CHECKSUMS_FILE].iter().try_for_each(|name| remove_if_there(&dir.join(name)))?;
    sync_dir(dir)
}

fn convert(dir: &Path, settings: &Settings) -> io::Result<()> {
    let (mut index, checksums) = (Index::new(settings), Checksums::open(dir, Vec::new())?);
    let found = replay(dir, 0, &mut index, Some(&checksums))?;
    checksums.sync()?;
    let mut file = BufWriter::new(create(&dir.join(PARTIAL))?);
    let mut write = |record: Record| file.write_all(&encode(&record)?);
    if let Some(node) = found.node.clone() {
        write(Record::Start { boot: found.boot.clone(), node })?;
    }
    for (&slot, &(cell, class)) in &found.entries {
        let ops = index.ids.slab.inspect(cell, |entry| {
            let group = index.group_of(entry);
            let mut ops = entry.state.read().snapshot(&group.volume);
            ops.push(Op::Used { at: entry.usage.lock().used, class, rule: group.rule.path.clone() });
            ops
        });
        write(Record::Entry(slot, Cow::Owned(ops.unwrap_or_default())))?;
    }
    if found.damaged {
        write(Record::Gap)?;
    }
    file.into_inner()?.sync_all()?;
    fs::rename(dir.join(PARTIAL), dir.join(WHOLE))?;
    sync_dir(dir)
}
