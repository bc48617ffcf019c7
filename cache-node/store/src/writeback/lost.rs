//! Dirty data that can't be produced whole: finding the damage, and keeping what is left in `lost/`.
//!
//! The file there is a second name for the entry's own where that can be, so keeping it takes neither time nor room.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Write},
    ops::Range,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use larder_protocol::{Ino, pb::ContentId};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::disk::{Disk, Miss, Place, View, create, make_dirs, sync_dir};
use crate::format::{BLOCK, History, Label, Op, State, span};
use crate::index::Entry;
use crate::{Result, Store};

/// Leaves room for the id and the endings.
const MAX_STEM: usize = 200;

#[derive(Default)]
pub struct LostFiles {
    /// Set aside by this start, and not yet in an event.
    unreported: Mutex<Vec<(Label, PathBuf)>>,
}

/// How far this node can vouch for a dirty version that it holds.
#[derive(Clone, Copy)]
pub struct DirtyState {
    pub synced: bool,
    /// It has not been found whole since a power cut, or since damage was seen.
    pub suspect: bool,
    /// Its absent blocks below this offset are the source's.
    pub inherited: u64,
}

/// Written beside a kept file, as JSON.
#[derive(Serialize, Deserialize)]
pub struct Description {
    pub volume: String,
    pub path: String,
    pub size: u64,
    /// The bytes that are known to be right.
    pub intact: Vec<Range<u64>>,
    /// Those of them in blocks that a writer changed.
    written: Vec<Range<u64>>,
}

fn extend(ranges: &mut Vec<Range<u64>>, bytes: Range<u64>) {
    match ranges.last_mut().filter(|last| last.end == bytes.start) {
        Some(last) => last.end = bytes.end,
        None => ranges.push(bytes),
    }
}

fn bytes_of(index: u64, view: &View) -> Range<u64> {
    index * BLOCK..index * BLOCK + span(index, view.size)
}

fn kept_path(disk: &Disk, label: &Label, id: ContentId) -> PathBuf {
    let name = label.path.rsplit('/').next().unwrap_or_default();
    disk.dir.join("lost").join(format!("{}.{id}.partial", &name[..name.floor_char_boundary(MAX_STEM)]))
}

fn link(disk: &Disk, slot: u64, to: &Path) -> io::Result<()> {
    make_dirs(&disk.dir.join("lost"))?;
    fs::hard_link(disk.path(slot), to).or_else(|e| if e.kind() == ErrorKind::AlreadyExists { Ok(()) } else { Err(e) })
}

fn sync_names(disk: &Disk) -> io::Result<()> {
    sync_dir(&disk.dir.join("lost")).and_then(|()| sync_dir(&disk.dir))
}

impl Store {
    /// Those that could be opened.
    pub fn folders(&self) -> Vec<String> {
        self.disks.iter().map(|disk| disk.dir.display().to_string()).collect()
    }

    /// None unless this node holds the dirty version.
    pub fn dirty_state(&self, id: ContentId) -> Option<DirtyState> {
        let entry = self.entry(id)?;
        let state = entry.state.peek();
        let inherited = state.view(id).filter(View::is_held)?.inherited;
        Some(DirtyState { synced: state.history.as_ref()?.durable, suspect: state.suspect, inherited })
    }

    /// Whether the file on disk is just this version. None if it is another, is longer, or is being changed.
    pub fn is_file_whole(&self, id: ContentId) -> Option<bool> {
        let entry = self.entry(id)?;
        let at_rest = |state: &State| state.edit().is_none() && state.view(id).is_some_and(|view| view.is_live());
        // An append whose records a power cut took does the version no harm.
        let length = fs::metadata(self.disks[entry.disk].path(entry.slot)).ok()?.len();
        let can_tell = |state: &State| at_rest(state) && length <= state.layout.size;
        let verified = can_tell(&entry.state.read()) && self.verify(&entry);
        (verified || can_tell(&entry.state.read())).then_some(verified)
    }

    /// The first block from `from` on that should be here and can't be read, and whether it was overwritten.
    pub fn next_bad_block(&self, id: ContentId, from: u64) -> Result<Option<(u64, bool)>> {
        let Some(entry) = self.entry(id) else { return Ok(None) };
        for index in from.. {
            let state = entry.state.read();
            let Some(view) = state.view(id).filter(|view| index * BLOCK < view.size) else { break };
            if matches!(view.place(index), Place::Absent | Place::Zeros) {
                continue;
            }
            match view.read(&self.disks[entry.disk], entry.slot, bytes_of(index, &view)) {
                Ok(_) | Err(Miss::Absent) => {}
                Err(Miss::Lost(_)) => return Ok(Some((index, true))),
                // Any other, such as running out of descriptors, says nothing of the data.
                Err(Miss::Damaged(_, error)) if error.raw_os_error().is_some_and(|errno| !is_damage(errno)) => {
                    return Err(error.into());
                }
                Err(Miss::Damaged(..)) => return Ok(Some((index, false))),
            }
        }
        Ok(None)
    }

    /// Where `set_aside` puts the version. For one that is not here, where its file may have been put at the start.
    pub fn place_in_lost(&self, volume: &str, ino: Ino, id: ContentId) -> Option<PathBuf> {
        if let Some(entry) = self.entry(id)
            && let Some(history) = &entry.state.read().history
        {
            let disk = &self.disks[entry.disk];
            return disk.path(entry.slot).exists().then(|| kept_path(disk, &history.label, id));
        }
        let same_file = |(label, _): &&(Label, PathBuf)| label.volume == volume && label.ino == ino;
        let named = self.lost.unreported.lock().iter().find(same_file).map(|(_, path)| path.clone());
        // A damaged manifest leaves files that are known only by their slots.
        let is_slot = |item: fs::DirEntry| Path::new(&item.file_name()).extension().is_none();
        let has_slots = |lost: &PathBuf| fs::read_dir(lost).is_ok_and(|items| items.flatten().any(is_slot));
        named.or_else(|| self.disks.iter().map(|disk| disk.dir.join("lost")).find(has_slots))
    }

    /// Keeps what there is of a dirty version, with a description. Repeating it completes it, or does nothing.
    pub fn set_aside(&self, id: ContentId) -> io::Result<()> {
        let Some(entry) = self.entry(id) else { return Ok(()) };
        let disk = &self.disks[entry.disk];
        let _alone = disk.locks.set_aside.lock();
        self.release_if_dropped(&entry);
        let mut state = entry.state.write();
        let Some((view, history)) = state.view(id).filter(View::is_held).zip(state.history.as_ref()) else {
            return Ok(());
        };
        let (label, size, to) = (history.label.clone(), view.size, kept_path(disk, &history.label, id));
        let (described, copy) = (to.with_extension("json"), to.with_extension("copying"));
        if described.exists() || !disk.path(entry.slot).exists() {
            return Ok(());
        }
        if view.is_live() && history.edit.is_none() {
            link(disk, entry.slot, &to)?;
            // From now on nothing is edited in this file.
            self.commit_anyway(&entry, &mut state, vec![Op::Touch(Vec::new())]);
        }
        drop(state);
        make_dirs(&disk.dir.join("lost"))?;
        let out = (!to.exists()).then(|| create(&copy)).transpose()?;
        let mut description =
            Description { volume: label.volume, path: label.path, size, intact: Vec::new(), written: Vec::new() };
        self.go_through(&entry, id, out.as_ref(), &mut description)?;
        if let Some(out) = out {
            out.set_len(size)?;
            fs::rename(&copy, &to)?;
        }
        File::open(&to)?.sync_all()?;
        let mut file = create(&copy)?;
        file.set_len(0)?;
        file.write_all(&serde_json::to_vec(&description)?)?;
        file.sync_all()?;
        fs::rename(copy, described)?;
        sync_names(disk)
    }

    /// Notes which bytes are right, and copies all that can be read to `out`.
    fn go_through(&self, entry: &Entry, id: ContentId, out: Option<&File>, found: &mut Description) -> io::Result<()> {
        let disk = &self.disks[entry.disk];
        for index in 0..found.size.div_ceil(BLOCK) {
            let state = entry.state.read();
            let view = state.view(id).ok_or(ErrorKind::NotFound)?;
            let bytes = bytes_of(index, &view);
            let (block, in_file) = match view.place(index) {
                Place::File(block) => (block, true),
                Place::Undo(block, _) => (block, false),
                Place::Zeros => {
                    extend(&mut found.intact, bytes);
                    continue;
                }
                Place::Absent | Place::Lost => continue,
            };
            let data = match view.read(disk, entry.slot, bytes.clone()) {
                Ok(data) => {
                    extend(&mut found.intact, bytes.clone());
                    if block.own {
                        extend(&mut found.written, bytes.clone());
                    }
                    data
                }
                // Most of a block that fails its checksum is usually right.
                Err(_) if in_file => {
                    let mut data = vec![0; block.len as usize];
                    let _ = disk.file(entry.slot).and_then(|file| file.read_exact_at(&mut data, bytes.start));
                    data.into()
                }
                Err(_) => continue,
            };
            out.map_or(Ok(()), |out| out.write_all_at(&data, bytes.start))?;
        }
        Ok(())
    }

    /// Keeps the file of an edit that a power cut may have torn, as it reached the disk. The caller ends the edit.
    pub(crate) fn keep_torn(&self, entry: &Entry, history: &History) {
        let disk = &self.disks[entry.disk];
        // If the master has that version, it is set aside under the same name.
        let sealed = history.edit.as_ref().and_then(|edit| edit.sealed.filter(|_| !history.moved && !edit.untracked));
        let to = kept_path(disk, &history.label, sealed.unwrap_or_else(ContentId::random));
        let path = &history.label.path;
        match link(disk, entry.slot, &to).and_then(|()| sync_names(disk)) {
            Ok(()) => {
                tracing::warn!(path, to = %to.display(), "setting aside writes that were not synced when the machine stopped");
                self.lost.unreported.lock().push((history.label.clone(), to));
            }
            Err(error) => tracing::warn!(path, %error, "dropping writes that were not synced when the machine stopped"),
        }
    }

    /// Ends the file's edit if all that is known of it is what reached the disk, and keeps that. Says whether it did.
    pub fn set_aside_untracked_edit(&self, volume: &str, ino: Ino) -> bool {
        self.edits_of(volume, ino).any(|entry| {
            self.release_if_dropped(&entry);
            let mut state = entry.state.write();
            let untracked = state.edit().is_some_and(|edit| edit.untracked && !edit.attached);
            let Some(history) = state.history.as_ref().filter(|_| untracked) else { return false };
            self.keep_torn(&entry, history);
            self.commit_anyway(&entry, &mut state, vec![Op::End]);
            true
        })
    }

    /// For a version that the master turns out to have. Another node may yet repair it; if not, it is set aside again.
    pub fn take_back(&self, id: ContentId) {
        let ending = format!(".{id}.partial");
        for (_, path) in self.take_unreported(|path| path.to_string_lossy().ends_with(&ending)) {
            let disk = self.disks.iter().find(|disk| path.parent() == Some(&disk.dir.join("lost")));
            let _alone = disk.map(|disk| disk.locks.set_aside.lock());
            if !path.with_extension("json").exists() {
                let _ = fs::remove_file(path);
            }
        }
    }

    /// Takes those that `chosen` picks from the files that this start has set aside.
    pub fn take_unreported(&self, chosen: impl Fn(&Path) -> bool) -> Vec<(Label, PathBuf)> {
        self.lost.unreported.lock().extract_if(.., |(_, path)| chosen(path)).collect()
    }
}

/// How a disk or its file system says that data is gone.
fn is_damage(errno: i32) -> bool {
    matches!(errno, libc::EIO | libc::ENOENT | libc::EBADMSG | libc::EUCLEAN | libc::ENODATA)
}
