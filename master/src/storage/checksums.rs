//! A checksum for each page of the database, in a file beside it.
//!
//! redb verifies its own checksums only by reading the whole database, which takes too long at each start of a large
//! one. These are checked at every read. They are saved before each commit, and redb never overwrites a page that the
//! last commit needs, so a crash leaves them right. Only redb's check can tell which of the two files is wrong, so a
//! mismatch leads to that, and it makes them anew.

use std::{collections::BTreeSet, fs::File, io, os::unix::fs::FileExt, path::Path};

pub const PAGE: usize = 4096;
/// Changes with the format. A file with another is made anew.
const MAGIC: &[u8; 4] = b"sum1";
/// How many are saved together.
const CHUNK: usize = 1024;

#[derive(Debug, Default)]
pub struct Checksums {
    /// By page; 0 for one that has not been seen.
    sums: Vec<u32>,
    unsaved: BTreeSet<usize>,
    /// Otherwise they are learnt, because redb has verified, or is verifying, every page that is in use.
    from_file: bool,
}

/// Part of what is to be saved, with its offset.
pub type Chunk = (u64, Vec<u8>);

impl Checksums {
    pub fn read(path: &Path) -> Option<Self> {
        let bytes = std::fs::read(path).ok()?;
        let sums = bytes.strip_prefix(MAGIC)?.as_chunks().0.iter().copied().map(u32::from_le_bytes).collect();
        Some(Self { sums, from_file: true, ..Self::default() })
    }

    pub fn set(&mut self, page: usize, sum: u32) {
        if self.sums.len() <= page {
            self.sums.resize(page + 1, 0);
        }
        if std::mem::replace(&mut self.sums[page], sum) != sum {
            self.unsaved.insert(page / CHUNK);
        }
    }

    pub fn matches(&mut self, page: usize, sum: u32) -> bool {
        if !self.from_file && self.sums.get(page).is_none_or(|known| *known == 0) {
            self.set(page, sum);
        }
        self.sums.get(page) == Some(&sum)
    }

    pub fn mark_all_unsaved(&mut self) {
        self.unsaved.extend(0..self.sums.len().div_ceil(CHUNK));
    }

    pub fn take_unsaved(&mut self) -> Vec<Chunk> {
        let chunk = |number: usize| {
            let sums = self.sums.iter().skip(number * CHUNK).take(CHUNK);
            ((MAGIC.len() + number * CHUNK * size_of::<u32>()) as u64, sums.flat_map(|sum| sum.to_le_bytes()).collect())
        };
        std::mem::take(&mut self.unsaved).into_iter().map(chunk).collect()
    }
}

/// The number and checksum of each whole page in `bytes`, which are at `offset`.
pub fn of_pages(offset: u64, bytes: &[u8]) -> impl Iterator<Item = (usize, u32)> {
    let pages = if offset.is_multiple_of(PAGE as u64) { bytes } else { &[] };
    (offset as usize / PAGE..).zip(pages.chunks_exact(PAGE).map(crc_fast::crc32_iscsi))
}

/// Blocks.
pub fn save(path: &Path, chunks: &[Chunk]) -> io::Result<()> {
    if chunks.is_empty() {
        return Ok(());
    }
    let file = File::options().write(true).create(true).truncate(false).open(path)?;
    file.write_all_at(MAGIC, 0)?;
    chunks.iter().try_for_each(|(offset, bytes)| file.write_all_at(bytes, *offset))?;
    file.sync_data()
}
