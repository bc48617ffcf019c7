//! One sparse file of block-sized places, for the blocks that older versions keep.

use std::{
    collections::HashSet,
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    os::unix::fs::FileExt,
    path::Path,
    sync::Arc,
};

use parking_lot::{Mutex, RwLock};

use super::{create, create_whole, punch};
use crate::budget::Reservation;
use crate::format::BLOCK;

pub const UNDO_FILE: &str = "undo";

pub struct Undo {
    places: Mutex<Places>,
    /// Shared by those who fill a place, so that a copy of the file misses none.
    writing: RwLock<()>,
}

struct Places {
    file: Arc<File>,
    free: Vec<u32>,
    /// To be freed, each with the space that it takes until then.
    unwanted: Vec<(u32, Reservation)>,
    count: u32,
}

impl Undo {
    pub fn open(dir: &Path, mut in_use: Vec<u32>) -> io::Result<Self> {
        in_use.sort_unstable();
        let count = in_use.last().map_or(0, |last| last + 1);
        let file = create(&dir.join(UNDO_FILE))?;
        file.set_len(offset(count))?;
        let undo = Self::new(file, count);
        (0..count).filter(|place| in_use.binary_search(place).is_err()).for_each(|place| undo.free(place));
        Ok(undo)
    }

    pub fn read_only(dir: &Path) -> io::Result<Self> {
        Ok(Self::new(File::open(dir.join(UNDO_FILE))?, 0))
    }

    fn new(file: File, count: u32) -> Self {
        let places = Mutex::new(Places { file: Arc::new(file), free: Vec::new(), unwanted: Vec::new(), count });
        Self { places, writing: RwLock::default() }
    }

    /// After the file was deleted under us. Versions that wait for their upload may need its blocks.
    pub fn restore(&self, dir: &Path) -> io::Result<()> {
        if dir.join(UNDO_FILE).exists() {
            return Ok(());
        }
        let _alone = self.writing.write();
        let (mut old, count, free) = {
            let places = self.places.lock();
            (places.file.clone(), places.count, places.free.iter().copied().collect::<HashSet<_>>())
        };
        let new = create_whole(&dir.join(UNDO_FILE), |new| {
            (0..count).filter(|place| !free.contains(place)).try_for_each(|place| {
                old.seek(SeekFrom::Start(offset(place)))?;
                new.seek(SeekFrom::Start(offset(place)))?;
                io::copy(&mut (&*old).take(BLOCK), new).map(drop)
            })
        })?;
        self.places.lock().file = Arc::new(new);
        Ok(())
    }

    pub fn file(&self) -> Arc<File> {
        self.places.lock().file.clone()
    }

    pub fn put(&self, bytes: &[u8]) -> io::Result<u32> {
        let _shared = self.writing.read();
        let place = {
            let mut places = self.places.lock();
            places.free.pop().unwrap_or_else(|| {
                places.count += 1;
                places.count - 1
            })
        };
        self.file().write_all_at(bytes, offset(place)).map(|()| place).inspect_err(|_| self.free(place))
    }

    pub fn free_later(&self, place: u32, taken: Reservation) {
        self.places.lock().unwanted.push((place, taken));
    }

    pub fn take_unwanted(&self) -> Vec<(u32, Reservation)> {
        std::mem::take(&mut self.places.lock().unwanted)
    }

    pub fn free(&self, place: u32) {
        // Where holes can't be punched, the place is still used again.
        let _ = punch(&self.file(), offset(place)..offset(place) + BLOCK);
        self.places.lock().free.push(place);
    }
}

fn offset(place: u32) -> u64 {
    u64::from(place) * BLOCK
}
