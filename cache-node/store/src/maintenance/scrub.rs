//! Passes over every file: the daily scrub, and the sweep after a start.

use std::{
    fs, io,
    ops::Range,
    os::unix::fs::MetadataExt,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::{Duration, SystemTime},
};

use larder_protocol::pb::ContentId;

use crate::Store;
use crate::disk::{create, punch};
use crate::format::{BLOCK, Label};
use crate::index::{Cell, Entry};

const INTERVAL: Duration = Duration::from_secs(24 * 3600);
const MARKER: &str = "scrubbed";

/// A pass over the files that were here when it began, and some newer ones.
pub struct Scrub(Range<Cell>);

/// A dirty block that only another copy can repair.
pub struct Damage {
    pub label: Label,
    pub id: ContentId,
    pub offset: u64,
}

impl Store {
    pub fn is_scrub_due(&self) -> bool {
        let Some(marker) = self.disks.first().map(|disk| disk.dir.join(MARKER)) else { return false };
        match fs::metadata(&marker).and_then(|metadata| metadata.modified()) {
            Ok(last) => last.elapsed().is_ok_and(|age| age > INTERVAL),
            Err(_) => {
                // The first day starts now. A disk that can't take the marker is reported by its other failures.
                let _ = create(&marker);
                false
            }
        }
    }

    pub fn begin_scrub(&self) -> Scrub {
        Scrub(0..self.index.lock().ids.slab.end())
    }

    /// Checks one file. Returns the bytes read, and what was damaged and could not just be dropped.
    pub fn scrub_next(&self, scrub: &mut Scrub) -> Option<(u64, Vec<Damage>)> {
        let entries = scrub.0.by_ref().filter_map(|cell| self.index.lock().ids.unpack(cell).cloned());
        let Some(entry) = { entries }.find(|entry| !self.disks[entry.disk].queue.is_stalled()) else {
            let first = self.disks.first()?;
            let marker = create(&first.dir.join(MARKER));
            first.report(marker.and_then(|marker| marker.set_modified(SystemTime::now())));
            return None;
        };
        let charge = entry.usage.lock().charge;
        let bad = self.find_damage(&entry).unwrap_or_default();
        let state = entry.state.read();
        let newest = state.history.iter().filter_map(|history| Some((history, history.versions.last()?.id)));
        let damage = newest.flat_map(|(history, id)| {
            bad.iter().map(move |index| Damage { label: history.label.clone(), id, offset: index * BLOCK })
        });
        Some((charge, damage.collect()))
    }

    /// Removes what a crash left: files that no entry names, and blocks that were written but not recorded.
    pub(super) fn sweep(&self, at: usize, first_slot: u64, damaged: bool) -> io::Result<()> {
        let disk = &self.disks[at];
        let cells = 0..self.index.lock().ids.slab.end();
        let slot_here = |entry: &Entry| (entry.disk == at).then_some(entry.slot);
        let mut known: Vec<_> = cells.filter_map(|cell| self.index.lock().ids.slab.inspect(cell, slot_here)?).collect();
        known.sort_unstable();
        for slot in disk.slots().filter(|slot| *slot < first_slot && known.binary_search(slot).is_err()) {
            if damaged {
                // It could be somebody's only copy.
                let lost = disk.lost_path(slot)?;
                tracing::warn!(to = %lost.display(), "moving aside a file that the damaged manifest does not name");
                fs::rename(disk.path(slot), lost)?;
            } else {
                disk.delete_file(slot)?;
            }
        }
        disk.has_unnamed_files.store(false, SeqCst);
        let has_gaps = |entry: &Entry| entry.state.peek().layout.missing() > 0;
        for entry in self.entries(|entry| entry.disk == at && has_gaps(entry)) {
            if let Err(error) = self.clear_gaps(&entry) {
                self.damaged(&entry, &error);
            }
        }
        Ok(())
    }

    fn clear_gaps(&self, entry: &Arc<Entry>) -> io::Result<()> {
        let state = entry.state.prepare();
        if state.layout.missing() == 0 {
            return Ok(());
        }
        let file = self.disks[entry.disk].file(entry.slot)?;
        // Punching every gap of a large cache would take hours. The margin is for the file system's map of the blocks.
        if file.metadata()?.blocks() * 512 <= state.layout.charge() + state.layout.charge() / 4096 {
            return Ok(());
        }
        let end = state.layout.inherited().div_ceil(BLOCK);
        let mut from = 0;
        for index in state.layout.from(0).map(|(index, _)| index).take_while(|index| *index < end).chain([end]) {
            punch(&file, from * BLOCK..index * BLOCK)?;
            from = index + 1;
        }
        Ok(())
    }
}
