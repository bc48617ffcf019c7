//! The file that holds the checksums of one folder's blocks, in pages, with a small cache in front of it.
//!
//! Each checksum is kept twice, mixed with the name of its block, and a block is right if it matches either copy. So a
//! flipped bit here costs nothing, and a page that is zeros, or another file's, vouches for no block.

use std::{
    fs::File,
    io::{self, ErrorKind, Seek},
    ops::Range,
    os::unix::fs::FileExt,
    path::Path,
    sync::Arc,
};

use larder_protocol::disk::is_full;
use parking_lot::Mutex;

use super::{create, create_whole};
use crate::format::{BLOCK, Block, PAGE_BLOCKS};

pub const CHECKSUMS_FILE: &str = "checksums";
/// Pages in memory, each for 8 MiB of data: 2 MiB for a folder.
const CACHED: usize = 4096;

type Copies = [[u8; 4]; 2];
type Cached = Option<Box<(u32, [Copies; PAGE_BLOCKS as usize])>>;

pub struct Checksums {
    /// None while the disk has no inode for it. A folder of format 1 must open all the same.
    file: Mutex<Option<Arc<File>>>,
    /// The last is used first.
    free: Mutex<Vec<Range<u32>>>,
    /// Places that a damaged manifest gives to two files. They are neither written nor used again.
    contested: Vec<u32>,
    /// A page has one line, which is locked while the page is read or written.
    cache: Vec<Mutex<Cached>>,
}

fn copies(slot: u64, index: u64, sum: u32) -> Copies {
    let name = crc_fast::crc32_iscsi([slot, index].map(u64::to_le_bytes).as_flattened());
    [sum ^ name, !sum ^ name.rotate_left(13)].map(u32::to_le_bytes)
}

fn offset(place: u32, index: u64) -> u64 {
    (u64::from(place) * PAGE_BLOCKS + index % PAGE_BLOCKS) * size_of::<Copies>() as u64
}

impl Checksums {
    pub fn open(dir: &Path, mut in_use: Vec<u32>) -> io::Result<Self> {
        in_use.sort_unstable();
        let contested = in_use.windows(2).filter(|pair| pair[0] == pair[1]).map(|pair| pair[0]).collect();
        let (mut free, mut end) = (Vec::new(), u32::MAX);
        for &place in in_use.iter().rev() {
            free.extend(Some(place.saturating_add(1)..end).filter(|gap| !gap.is_empty()));
            end = place;
        }
        free.push(0..end);
        let file = match create(&dir.join(CHECKSUMS_FILE)) {
            Err(error) if is_full(&error) => None,
            file => Some(file?),
        };
        Ok(Self { free: free.into(), contested, ..Self::new(file) })
    }

    pub fn read_only(dir: &Path) -> io::Result<Self> {
        match File::open(dir.join(CHECKSUMS_FILE)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Self::new(None)),
            file => Ok(Self::new(Some(file?))),
        }
    }

    fn new(file: Option<File>) -> Self {
        let cache = (0..CACHED).map(|_| Mutex::default()).collect();
        Self { file: Mutex::new(file.map(Arc::new)), free: Mutex::default(), contested: <_>::default(), cache }
    }

    /// After the file was deleted under us. The blocks that it vouches for may not have been. No checkpoint may run.
    pub fn restore(&self, dir: &Path) -> io::Result<()> {
        if !dir.join(CHECKSUMS_FILE).exists() {
            let new = create_whole(&dir.join(CHECKSUMS_FILE), |new| {
                let Ok(mut old) = self.file() else { return Ok(()) };
                old.rewind()?;
                io::copy(&mut &*old, new).map(drop)
            })?;
            *self.file.lock() = Some(Arc::new(new));
        }
        Ok(())
    }

    fn file(&self) -> io::Result<Arc<File>> {
        self.file.lock().clone().ok_or_else(|| io::Error::from_raw_os_error(libc::ENOSPC))
    }

    pub fn allocate(&self) -> io::Result<u32> {
        let mut free = self.free.lock();
        loop {
            match free.last_mut().ok_or(ErrorKind::StorageFull)?.next() {
                Some(place) => return Ok(place),
                None => free.pop(),
            };
        }
    }

    /// The record that gives up the place must have been appended.
    pub fn free(&self, place: u32) {
        if !self.is_contested(place) {
            let mut free = self.free.lock();
            match free.last_mut().filter(|last| last.end == place) {
                Some(last) => last.end = place.saturating_add(1),
                None => free.push(place..place.saturating_add(1)),
            }
        }
    }

    pub fn is_contested(&self, place: u32) -> bool {
        self.contested.binary_search(&place).is_ok()
    }

    /// `blocks` are in order, and in one page.
    pub fn write(&self, slot: u64, place: u32, blocks: &[(u64, Block)]) -> io::Result<()> {
        let (file, mut line) = (self.file()?, self.cache[place as usize % CACHED].lock());
        *line = None;
        blocks.chunk_by(|a, b| a.0 + 1 == b.0).try_for_each(|run| {
            let sums: Vec<_> = run.iter().map(|(index, block)| copies(slot, *index, block.sum())).collect();
            file.write_all_at(sums.as_flattened().as_flattened(), offset(place, run[0].0))
        })
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file()?.sync_data()
    }

    fn read(&self, place: u32, index: u64) -> io::Result<Copies> {
        let mut line = self.cache[place as usize % CACHED].lock();
        let cached = match line.take().filter(|cached| cached.0 == place) {
            Some(cached) => cached,
            None => {
                let mut cached = Box::new((place, [Copies::default(); PAGE_BLOCKS as usize]));
                match self.file()?.read_exact_at(cached.1.as_flattened_mut().as_flattened_mut(), offset(place, 0)) {
                    // The last page ends with its last checksum.
                    Err(error) if error.kind() != ErrorKind::UnexpectedEof => return Err(error),
                    _ => cached,
                }
            }
        };
        Ok(line.insert(cached).1[(index % PAGE_BLOCKS) as usize])
    }

    /// `block` with its checksum in it, if `bytes` are its bytes followed by nothing but zeros.
    pub fn check(&self, slot: u64, index: u64, block: Block, bytes: &[u8]) -> io::Result<Option<Block>> {
        let Some(place) = block.place() else { return Ok(block.matches(bytes).then_some(block)) };
        let found = Block::of(bytes, block.own);
        let (stored, wanted) = (self.read(place, index)?, copies(slot, index, found.sum()));
        if bytes.len() as u64 != BLOCK || (stored[0] != wanted[0] && stored[1] != wanted[1]) {
            return Ok(None);
        }
        if stored != wanted && !self.is_contested(place) {
            let repaired = self.write(slot, place, &[(index, found)]).is_ok();
            tracing::warn!(mended = repaired, "one copy of a checksum in the cache is damaged");
        }
        Ok(Some(found))
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn a_flipped_bit_is_repaired_and_a_page_vouches_only_for_its_own_blocks() {
        let (dir, bytes) = (tempfile::tempdir().unwrap(), vec![7; BLOCK as usize]);
        let (path, open) = (dir.path().join(CHECKSUMS_FILE), || Checksums::open(dir.path(), Vec::new()).unwrap());
        let vouches = |slot, bytes: &[u8]| open().check(slot, 64, Block::stored(0, false), bytes).unwrap().is_some();
        assert!(!vouches(5, &bytes) && !vouches(5, &vec![0; BLOCK as usize]));
        open().write(5, 0, &[(64, Block::of(&bytes, false))]).unwrap();
        let whole = fs::read(&path).unwrap();
        for bit in 0..whole.len() * 8 {
            let mut flipped = whole.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            fs::write(&path, flipped).unwrap();
            assert!(!vouches(6, &bytes) && !vouches(5, &vec![8; BLOCK as usize]) && vouches(5, &bytes));
            assert_eq!(fs::read(&path).unwrap(), whole);
        }
    }

    #[test]
    fn what_is_stored_does_not_change() {
        assert_eq!((copies(5, 64, 7).map(u32::from_le_bytes), offset(2, 65)), ([0x6c78_f0ca, 0xe1e6_5277], 1032));
    }

    #[test]
    fn a_place_that_two_files_claim_is_never_given_out() {
        let dir = tempfile::tempdir().unwrap();
        let checksums = Checksums::open(dir.path(), vec![4, 1, 2, 1]).unwrap();
        [1, 2].into_iter().for_each(|place| checksums.free(place));
        assert_eq!([(); 5].map(|()| checksums.allocate().unwrap()), [2, 0, 3, 5, 6]);
    }
}
