//! The objects that the simulated bucket has. Their names and bytes are functions of their numbers.

use std::{
    fs::File,
    hash::{DefaultHasher, Hash, Hasher},
    io::Read,
    ops::Range,
    path::Path,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
};

use anyhow::{Context, Result, ensure};

/// `files` objects of `size` bytes, in numbered directories of `width`. Its name spells that out, so no state is kept.
#[derive(Clone, Copy)]
pub struct Set {
    pub files: u64,
    pub width: u64,
    pub size: u64,
}

pub fn directory_name(number: u64) -> String {
    format!("part-{number:06}")
}

pub fn file_name(number: u64) -> String {
    format!("sample-{number:09}.bin")
}

/// The number in a name of either kind.
pub fn number(name: &str) -> Option<u64> {
    name.split(['-', '.']).nth(1)?.parse().ok()
}

/// Each aligned word depends on the file and on its place.
pub fn content(file: &str, range: Range<u64>) -> Vec<u8> {
    let mut hasher = DefaultHasher::new();
    file.hash(&mut hasher);
    let (seed, first) = (hasher.finish(), range.start / 8);
    let words: Vec<_> = (first..range.end.div_ceil(8)).map(|word| seed.wrapping_add(word).to_le_bytes()).collect();
    words.as_flattened()[(range.start - 8 * first) as usize..(range.end - 8 * first) as usize].to_vec()
}

impl Set {
    pub fn new(files: u64, size: u64) -> Self {
        Self { files, width: 1000, size }
    }

    pub fn name(self) -> String {
        format!("set-{}-{}-{}", self.files, self.width, self.size)
    }

    pub fn parse(name: &str) -> Option<Self> {
        let mut numbers = name.strip_prefix("set-")?.split('-').map(|number| number.parse().ok());
        let set = Self { files: numbers.next()??, width: numbers.next()??, size: numbers.next()?? };
        (set.width > 0 && numbers.next().is_none()).then_some(set)
    }

    pub fn directories(self) -> u64 {
        self.files.div_ceil(self.width)
    }

    pub fn files_in(self, directory: u64) -> Range<u64> {
        directory * self.width..self.files.min((directory + 1) * self.width)
    }

    pub fn directory(self, number: u64) -> String {
        format!("{}/{}", self.name(), directory_name(number))
    }

    pub fn path(self, file: u64) -> String {
        format!("{}/{}", self.directory(file / self.width), file_name(file))
    }

    /// Reads one file under a mount, and checks it.
    pub fn read(self, root: &Path, file: u64) -> Result<()> {
        let path = self.path(file);
        check(&mut File::open(root.join(&path)).with_context(|| path.clone())?, &path, self.size)
    }

    pub fn read_all(self, root: &Path) -> Result<()> {
        in_parallel(8, self.files, |file| self.read(root, file))
    }

    /// Lists up to `most` files under a mount, with their sizes.
    pub fn walk(self, root: &Path, most: u64) -> Result<()> {
        for directory in 0..self.directories().min(most.div_ceil(self.width)) {
            let mut count = 0;
            for entry in std::fs::read_dir(root.join(self.directory(directory)))? {
                ensure!(entry?.metadata()?.len() == self.size, "a file has the wrong size");
                count += 1;
            }
            ensure!(count == self.files_in(directory).count(), "directory {directory} shows {count} files");
        }
        Ok(())
    }
}

/// Reads the first `size` bytes.
pub fn check(file: &mut File, path: &str, size: u64) -> Result<()> {
    const PIECE: u64 = 1 << 20;
    let mut buffer = vec![0; size.min(PIECE) as usize];
    for start in (0..size).step_by(PIECE as usize) {
        let piece = &mut buffer[..(size - start).min(PIECE) as usize];
        file.read_exact(piece).with_context(|| path.to_owned())?;
        ensure!(*piece == content(path, start..start + piece.len() as u64), "{path} has wrong bytes after {start}");
    }
    Ok(())
}

pub fn in_parallel(threads: u64, jobs: u64, work: impl Fn(u64) -> Result<()> + Sync) -> Result<()> {
    let next = AtomicU64::new(0);
    let take =
        || std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|job| *job < jobs).try_for_each(&work);
    thread::scope(|scope| {
        let threads: Vec<_> = (0..threads).map(|_| scope.spawn(take)).collect();
        threads.into_iter().try_for_each(|thread| thread.join().ok().context("a thread panicked")?)
    })
}
