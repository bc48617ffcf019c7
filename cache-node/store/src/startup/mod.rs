//! Starting: reading the manifests, and repairing what a crash or a power cut left.

mod edits;
mod migrate;
mod recover;
mod replay;

use std::{
    path::Path,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use larder_protocol::{
    pb::ContentId,
    policy::{Medium, Tier},
};

pub use self::{edits::*, migrate::*, recover::*, replay::*};
use crate::cache::Memory;
use crate::disk::{Queue, claim_folder, sync_dir};
use crate::index::{EntryUsage, Index};
use crate::maintenance::Maintenance;
use crate::{Error, Observer, Result, Settings, Store};

/// How long a predecessor may take to let go of a folder.
const HANDOVER: Duration = Duration::from_secs(10);

/// Where it can't be told, every start is taken for a new boot.
fn boot_id() -> String {
    std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_else(|_| ContentId::random().to_string())
}

/// A disk that has failed since it was last used, as opposed to a folder that was a bad choice.
fn is_broken(dir: &Path, error: &Error) -> bool {
    let Error::Io(error) = error else { return false };
    match error.raw_os_error() {
        None | Some(libc::EIO) => true,
        Some(libc::EROFS | libc::ENOSPC) => dir.join("format").exists(),
        Some(_) => false,
    }
}

fn check(tiers: &[Tier]) -> Result<Vec<&Tier>> {
    let mut disks: Vec<_> = tiers.iter().filter(|tier| tier.medium != Medium::Memory).collect();
    if disks.is_empty() {
        return Err(Error::NoDiskTier);
    }
    for (at, tier) in disks.iter().enumerate() {
        if disks[..at].iter().any(|other| other.path == tier.path) {
            return Err(Error::SharedFolder(tier.path.clone()));
        }
    }
    disks.sort_by_key(|tier| tier.medium as u8);
    Ok(disks)
}

impl Store {
    pub fn open(
        tiers: &[Tier],
        streaming_threshold: u64,
        settings: Settings,
        observer: Observer,
    ) -> Result<(Arc<Self>, Vec<Maintenance>)> {
        let (mut index, mut disks, mut found) = (Index::new(&settings), Vec::new(), Vec::new());
        let folders = check(tiers)?;
        for tier in &folders {
            let mut open = || -> Result<_> {
                let lock = claim_folder(&tier.path, HANDOVER)?;
                migrate(&tier.path, &settings)?;
                let replayed = replay(&tier.path, disks.len(), &mut index, None)?;
                let disk = replayed.open_disk(tier, Some(lock), &index, folders.len());
                Ok((disk.inspect_err(|_| replayed.discard(&mut index))?, replayed))
            };
            let explain = |error: Error| error.context(format!("can't use the cache folder {}", tier.path.display()));
            match open() {
                Ok((disk, replayed)) => {
                    index.add_disk(disk.budget.clone());
                    disks.push(disk);
                    found.push(replayed);
                }
                Err(error) if is_broken(&tier.path, &error) => {
                    tracing::error!("{}; going on without it, and without any writes that it holds", explain(error));
                }
                Err(error) => return Err(explain(error)),
            }
        }
        let memory = tiers.iter().filter(|tier| tier.medium == Medium::Memory).map(|tier| tier.size.0).sum();
        let slots = found.iter().flat_map(|replayed| replayed.entries.keys());
        // Starting from the time keeps clear of files whose records a power cut took.
        let next_slot = slots.max().map_or(0, |slot| slot + 1).max(larder_protocol::now() as u64);
        let node = found.iter().find_map(|replayed| replayed.node.clone());
        let store = Arc::new_cyclic(|this| Self {
            this: this.clone(),
            diskless: Queue::new(<_>::default(), folders.len()),
            node: node.unwrap_or_else(|| ContentId::random().to_string()),
            boot: settings.boot.unwrap_or_else(boot_id),
            disks,
            memory: Memory::new(memory, streaming_threshold),
            index: index.into(),
            next_slot: next_slot.into(),
            lost: <_>::default(),
            observer,
        });
        let maintenance = store.disks.iter().zip(&found).enumerate().map(|(at, (disk, found))| {
            Maintenance::new(at, next_slot, disk.has_unnamed_files.load(SeqCst), found.end.corrected)
        });
        let maintenance = maintenance.collect();
        store.load_entries(found);
        Ok((store, maintenance))
    }

    fn load_entries(&self, found: Vec<Replayed>) {
        let (mut entries, mut index) = (Vec::new(), self.index.lock());
        for (disk, mut replayed) in self.disks.iter().zip(found) {
            replayed.note_boot(self.boot.clone(), &mut index.ids.slab);
            if replayed.end.corrected {
                tracing::warn!(dir = %disk.dir.display(), "corrected a flipped bit in the cache's manifest");
            }
            if replayed.damaged {
                tracing::warn!(dir = %disk.dir.display(), "the cache's manifest is damaged; checking every file");
                replayed.suspect_all(&mut index.ids.slab);
                replayed.unpacked(&index).for_each(|entry| keep_unsealed(disk, entry));
            }
            let started = self.record_start(disk).and_then(|()| disk.manifest.sync());
            disk.report(started.and_then(|()| sync_dir(&disk.dir)));
            entries.reserve(replayed.entries.len());
            let last_use = |(cell, class)| Some((index.ids.slab.used(cell)?, cell, class));
            entries.extend(replayed.entries.into_values().filter_map(last_use));
        }
        entries.sort_unstable_by_key(|(used, ..)| *used);
        index.ids.reserve(entries.len());
        let (mut unfinished, mut doubles) = (Vec::new(), Vec::new());
        for (used, cell, class) in entries {
            let Some(entry) = index.ids.unpack(cell).cloned() else { continue };
            let group = entry.usage.lock().group;
            let mut usage = EntryUsage::new(group, index.clock.pass(used));
            usage.cell = Some(cell);
            *entry.usage.lock() = usage;
            let state = entry.state.read();
            entry.usage.lock().exposed = state.layout.missing() == 0 && !state.suspect;
            index.account(&entry, &state, Some(class), None);
            // A crash while a file moves between disks leaves two copies.
            for id in state.ids() {
                if state.history.is_some() || !index.ids.contains_key(&id) {
                    doubles.extend(index.ids.insert(id, entry.clone()));
                } else {
                    doubles.push(entry.clone());
                }
            }
            unfinished.extend(state.history.is_some().then(|| entry.clone()));
        }
        drop(index);
        for entry in doubles {
            let mut state = entry.state.write();
            if state.history.is_none() {
                self.remove(&entry, &mut state);
            }
        }
        unfinished.iter().for_each(|entry| self.recover_edit(entry));
    }
}
