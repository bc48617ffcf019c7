//! The file under redb. It verifies what is read, and changes nothing before the database has been accepted.
//!
//! redb is of no use after a failed write, even for reading. So on a full disk a write waits, as on a slow one.

use std::{
    fs::File,
    io::{self, Seek},
    ops::Bound,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use larder_protocol::disk::is_at;
use parking_lot::Mutex;
use redb::{BackendError, StorageBackend, backends::FileBackend};

use super::{
    Error, PAUSE, Reserve, Result,
    checksums::{self, Checksums, PAGE},
    read_at,
};

/// How long a start waits for room, which a cache on the same disk makes by evicting.
const START_TIMEOUT: Duration = Duration::from_secs(30);

/// Only threads that may block write to it.
#[derive(Debug, Clone)]
pub struct DatabaseFile(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    path: PathBuf,
    file: File,
    backend: FileBackend,
    checksums: Mutex<Checksums>,
    /// What redb has asked for while opening, in order. `None` once that is carried out.
    deferred: Mutex<Option<Vec<Change>>>,
    damage: OnceLock<Error>,
    in_service: AtomicBool,
    /// Set once the database is accepted.
    reserve: OnceLock<Arc<Reserve>>,
}

#[derive(Debug)]
enum Change {
    Write(u64, Vec<u8>),
    SetLength(u64),
    Sync,
}

fn checksums_path(database: &Path) -> PathBuf {
    database.with_extension("sums")
}

impl DatabaseFile {
    /// For a database that redb is about to verify whole.
    pub fn unverified(path: &Path) -> io::Result<Self> {
        Self::new(path, Checksums::default())
    }

    /// `None` unless there are checksums, and they are those of this file's header.
    pub fn with_saved_checksums(path: &Path) -> Option<Self> {
        let file = Self::new(path, Checksums::read(&checksums_path(path))?).ok()?;
        file.read(0, &mut [0; PAGE]).ok().map(|()| file)
    }

    fn new(path: &Path, checksums: Checksums) -> io::Result<Self> {
        let file = File::options().read(true).write(true).open(path)?;
        Ok(Self(Arc::new(Shared {
            path: path.to_owned(),
            backend: FileBackend::new(file.try_clone()?),
            file,
            checksums: Mutex::new(checksums),
            deferred: Mutex::new(Some(Vec::new())),
            damage: OnceLock::new(),
            in_service: AtomicBool::new(false),
            reserve: OnceLock::new(),
        })))
    }

    /// Carries out the changes so far, and from now on makes them at once. Blocks.
    pub fn accept(&self, reserve: &Arc<Reserve>) -> io::Result<()> {
        self.0.reserve.get_or_init(|| reserve.clone());
        let deferred = self.0.deferred.lock().take();
        for change in deferred.unwrap_or_default() {
            match change {
                Change::Write(offset, bytes) => self.write(offset, &bytes)?,
                Change::SetLength(length) => self.set_len(length)?,
                Change::Sync => self.sync_data()?,
            }
        }
        self.0.in_service.store(true, Relaxed);
        Ok(())
    }

    pub fn path(&self) -> &Path {
        &self.0.path
    }

    pub fn is_in_place(&self) -> bool {
        is_at(&self.0.file, &self.0.path)
    }

    /// Copies a file that was deleted to where it was. Nothing may write to it meanwhile. Blocks.
    pub fn copy_back(&self) -> io::Result<()> {
        if self.0.path.try_exists()? {
            return Err(io::Error::other("another database is in its place"));
        }
        let (draft, mut from) = (self.0.path.with_extension("new"), &self.0.file);
        let mut to = File::create(&draft)?;
        from.rewind()?;
        let copied = io::copy(&mut from, &mut to).and_then(|_| to.sync_all());
        copied.and_then(|()| std::fs::rename(&draft, &self.0.path)).inspect_err(|_| drop(std::fs::remove_file(&draft)))
    }

    fn with_room(&self, mut write: impl FnMut() -> io::Result<()>) -> Result<(), BackendError> {
        let Some(reserve) = self.0.reserve.get() else { return Ok(write()?) };
        let (began, starting) = (Instant::now(), !self.0.in_service.load(Relaxed));
        loop {
            // The log has all that a checkpoint is saving, so only a start can't do without.
            match if starting { reserve.spend_on(&mut write) } else { reserve.share_with(&mut write) } {
                Err(error) if reserve.is_worth_waiting(&error) && !(starting && began.elapsed() > START_TIMEOUT) => {
                    std::thread::sleep(PAUSE);
                }
                written => return Ok(written?),
            }
        }
    }

    /// What a read has found, if anything.
    pub fn damage(&self) -> Option<Error> {
        self.0.damage.get().cloned()
    }

    fn note_damage(&self, how: impl std::fmt::Display) -> BackendError {
        if self.0.in_service.load(Relaxed) {
            // This has the next start verify the whole database.
            let _ = std::fs::remove_file(checksums_path(&self.0.path));
        }
        let damage = self.0.damage.get_or_init(|| Error::damaged(&self.0.path, how));
        io::Error::new(io::ErrorKind::InvalidData, damage.clone()).into()
    }

    fn defer(&self, change: impl FnOnce() -> Change) -> bool {
        self.0.deferred.lock().as_mut().map(|deferred| deferred.push(change())).is_some()
    }

    fn show_deferred(&self, offset: u64, out: &mut [u8]) {
        for change in self.0.deferred.lock().iter().flatten() {
            let Change::Write(at, bytes) = change else { continue };
            let (start, end) = (offset.max(*at), (offset + out.len() as u64).min(at + bytes.len() as u64));
            if start < end {
                out[(start - offset) as usize..(end - offset) as usize]
                    .copy_from_slice(&bytes[(start - at) as usize..(end - at) as usize]);
            }
        }
    }
}

macro_rules! pass_on {
    ($($method:ident($($argument:ident: $type:ty),*) -> $result:ty;)+) => {
        $(fn $method(&self, $($argument: $type),*) -> Result<$result, BackendError> {
            self.0.backend.$method($($argument),*)
        })+
    };
}

impl StorageBackend for DatabaseFile {
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        match read_at(&self.0.file, out, offset) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof || error.raw_os_error() == Some(libc::EIO) => {
                return Err(self.note_damage(error));
            }
            read => read?,
        }
        let has_changed = |&(page, sum): &(usize, u32)| !self.0.checksums.lock().matches(page, sum);
        if let Some((page, _)) = checksums::of_pages(offset, out).find(has_changed) {
            return Err(self.note_damage(format_args!("page {page} has changed")));
        }
        self.show_deferred(offset, out);
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        if self.defer(|| Change::Write(offset, data.to_vec())) {
            return Ok(());
        }
        checksums::of_pages(offset, data).for_each(|(page, sum)| self.0.checksums.lock().set(page, sum));
        self.with_room(|| self.0.file.write_all_at(data, offset))
    }

    fn len(&self) -> Result<u64, BackendError> {
        let set = |change: &Change| if let Change::SetLength(length) = change { Some(*length) } else { None };
        self.0.deferred.lock().iter().flatten().rev().find_map(set).map_or_else(|| self.0.backend.len(), Ok)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        if self.defer(|| Change::SetLength(length)) { Ok(()) } else { self.with_room(|| self.0.file.set_len(length)) }
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        if self.defer(|| Change::Sync) {
            return Ok(());
        }
        if self.0.damage.get().is_none() && self.is_in_place() {
            // The header is less than a page, and is changed in place.
            let mut header = [0; PAGE];
            read_at(&self.0.file, &mut header, 0)?;
            checksums::of_pages(0, &header).for_each(|(page, sum)| self.0.checksums.lock().set(page, sum));
            // With only the latest in a new file, the next start would take the other pages for damaged.
            if !checksums_path(&self.0.path).exists() {
                self.0.checksums.lock().mark_all_unsaved();
            }
            let unsaved = self.0.checksums.lock().take_unsaved();
            // Checksums that are missing cost the next start a full check, which is better than failing this commit.
            if let Err(error) = checksums::save(&checksums_path(&self.0.path), &unsaved) {
                tracing::debug!(%error, "can't save the checksums of the master's database");
                let _ = std::fs::remove_file(checksums_path(&self.0.path));
            }
        }
        self.0.backend.sync_data()
    }

    pass_on! {
        close() -> ();
        try_lock_range(start: Bound<u64>, end: Bound<u64>) -> bool;
        try_lock_shared_range(start: Bound<u64>, end: Bound<u64>) -> bool;
        lock_range(start: Bound<u64>, end: Bound<u64>) -> ();
        lock_shared_range(start: Bound<u64>, end: Bound<u64>) -> ();
        unlock_range(start: Bound<u64>, end: Bound<u64>) -> ();
        query_lock_range(start: Bound<u64>, end: Bound<u64>) -> bool;
    }
}
