//! The files in a folder: its format and its lock, and making, naming and opening the cached ones.

use std::{
    collections::{HashMap, VecDeque},
    fs::{self, DirBuilder, File, OpenOptions, TryLockError},
    io::{self, ErrorKind},
    ops::Range,
    os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use rustix::fs::FallocateFlags;

use super::Disk;
use crate::{Error, Result};

const NAME: &str = "larder-store";
pub const CURRENT_FORMAT: u32 = 2;
/// This many consecutive slots share a directory.
const RUN: u64 = 256;
const OPEN_FILES: usize = 128;

#[derive(Default)]
pub(super) struct OpenFiles {
    by_slot: HashMap<u64, Arc<File>>,
    order: VecDeque<u64>,
}

pub fn create(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)
}

/// Makes a file that has its name only once `fill` has written it whole.
pub fn create_whole(path: &Path, fill: impl FnOnce(&mut File) -> io::Result<()>) -> io::Result<File> {
    let part = path.with_extension("part");
    let mut file = create(&part)?;
    file.set_len(0)?;
    fill(&mut file)?;
    file.sync_all()?;
    fs::rename(part, path).map(|()| file)
}

pub fn make_dirs(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

pub fn punch(file: &File, bytes: Range<u64>) -> io::Result<()> {
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    if bytes.is_empty() {
        Ok(())
    } else {
        Ok(rustix::fs::fallocate(file, flags, bytes.start, bytes.end - bytes.start)?)
    }
}

pub fn sync_dir(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()
}

pub fn remove_if_there(path: &Path) -> io::Result<()> {
    fs::remove_file(path).or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(error) })
}

impl Disk {
    /// Slots count up, so this spreads files evenly. New ones share a directory, whose blocks are thus in memory.
    pub fn path(&self, slot: u64) -> PathBuf {
        self.dir.join(format!("data/{:x}/{:x}/{slot:016x}", slot / RUN % 16, slot / RUN / 16 % 16))
    }

    pub fn create_file(&self, slot: u64) -> io::Result<Arc<File>> {
        let path = self.path(slot);
        let file = match (self.queue.watch(|| create(&path)), path.parent()) {
            (Err(error), Some(parent)) if error.kind() == ErrorKind::NotFound => {
                make_dirs(parent)?;
                create(&path)?
            }
            (file, _) => file?,
        };
        Ok(self.keep_open(slot, file))
    }

    pub fn file(&self, slot: u64) -> io::Result<Arc<File>> {
        if let Some(file) = self.open.lock().by_slot.get(&slot) {
            return Ok(file.clone());
        }
        match OpenOptions::new().read(true).write(true).open(self.path(slot)) {
            Ok(file) => Ok(self.keep_open(slot, file)),
            Err(error) if matches!(error.kind(), ErrorKind::ReadOnlyFilesystem | ErrorKind::PermissionDenied) => {
                File::open(self.path(slot)).map(Arc::new)
            }
            Err(error) => Err(error),
        }
    }

    /// While it lasts, whoever makes a file on this disk waits just after making it.
    #[cfg(test)]
    pub fn hold_new_files(&self) -> impl Sized {
        self.open.lock()
    }

    fn keep_open(&self, slot: u64, file: File) -> Arc<File> {
        let file = Arc::new(file);
        let mut open = self.open.lock();
        if open.by_slot.insert(slot, file.clone()).is_none() {
            open.order.push_back(slot);
        }
        let oldest = if open.order.len() > OPEN_FILES { open.order.pop_front() } else { None };
        let _closed_after_unlocking = oldest.and_then(|slot| open.by_slot.remove(&slot));
        drop(open);
        file
    }

    pub fn delete_file(&self, slot: u64) -> io::Result<()> {
        let _closed_after_unlocking = self.open.lock().by_slot.remove(&slot);
        remove_if_there(&self.path(slot))
    }

    /// Makes a file's name survive a power cut.
    pub fn sync_name(&self, slot: u64) -> io::Result<()> {
        self.path(slot).ancestors().skip(1).take(4).try_for_each(sync_dir)
    }

    /// The name for a file that could be somebody's only copy, and that no entry accounts for.
    pub fn lost_path(&self, slot: u64) -> io::Result<PathBuf> {
        let lost = self.dir.join("lost");
        make_dirs(&lost).map(|()| lost.join(format!("{slot:016x}")))
    }

    /// The slots of all files under `data`.
    pub fn slots(&self) -> impl Iterator<Item = u64> + '_ {
        let dirs = (0..256).filter_map(|run| fs::read_dir(self.path(run * RUN).parent()?).ok());
        dirs.flatten().filter_map(|item| u64::from_str_radix(item.ok()?.file_name().to_str()?, 16).ok())
    }
}

/// It is written twice, so that a flipped bit can't make the folder look newer.
fn format_line() -> String {
    format!("{NAME} {CURRENT_FORMAT}\n")
}

/// None if `dir` is not a store. A newer one is an error.
pub fn read_format(dir: &Path) -> Result<Option<u32>> {
    let bytes = match fs::read(dir.join("format")) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        bytes => bytes?,
    };
    let line = format_line().into_bytes();
    if bytes.len() == 2 * line.len() && (bytes.starts_with(&line) || bytes.ends_with(&line)) {
        return Ok(Some(CURRENT_FORMAT));
    }
    let text = String::from_utf8_lossy(&bytes);
    let words: Vec<_> = text.split_whitespace().collect();
    let [NAME, number, ..] = words[..] else { return Ok(None) };
    match number.parse::<u32>() {
        Ok(found) if found > CURRENT_FORMAT => Err(Error::NewerFormat { found, known: CURRENT_FORMAT }),
        number => Ok(number.ok().filter(|number| *number > 0)),
    }
}

/// In place and within one sector, which is atomic and works on a full disk.
pub fn write_format(dir: &Path) -> io::Result<()> {
    let (path, text) = (dir.join("format"), format_line().repeat(2));
    if fs::read(&path).is_ok_and(|bytes| bytes == text.as_bytes()) {
        return Ok(());
    }
    let file = create(&path)?;
    file.write_all_at(text.as_bytes(), 0)?;
    file.set_len(text.len() as u64)?;
    file.sync_all()
}

/// Makes `dir` a store, and this process its only user. A predecessor that is still exiting gets `timeout`.
pub fn claim_folder(dir: &Path, timeout: Duration) -> Result<File> {
    make_dirs(dir)?;
    read_format(dir)?;
    let lock = create(&dir.join("lock"))?;
    let deadline = Instant::now() + timeout;
    while let Err(error) = lock.try_lock() {
        match error {
            TryLockError::Error(error) => return Err(error.into()),
            TryLockError::WouldBlock if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(10)),
            TryLockError::WouldBlock => {
                return Err(Error::FolderInUse { remedy: "stop that or use another folder" });
            }
        }
    }
    if read_format(dir)?.is_none() {
        write_format(dir)?;
    }
    Ok(lock)
}
