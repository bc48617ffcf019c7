//! What a file system should do.

use std::collections::BTreeMap;

use larder_e2e::pattern;
use libc::{EEXIST, EINVAL, ENOENT, ENOTEMPTY};

use super::steps::{Op, Place};

/// By path. A directory has no bytes.
#[derive(Clone, Default, PartialEq)]
pub struct Tree(pub BTreeMap<String, Option<Vec<u8>>>);

/// Bytes that were read, or an errno.
pub type Answer = Result<Vec<u8>, i32>;

impl Tree {
    /// What the source holds at the start.
    pub fn first() -> Self {
        let files = [("d0/f0", 1_500_000), ("d0/f1", 70_000), ("d1/d0/f0", 0), ("f2", 600_000)];
        let files = files.map(|(path, size)| (path.into(), Some(pattern(size as u64, size))));
        Self(["d0", "d1", "d1/d0"].map(|path| (path.into(), None)).into_iter().chain(files).collect())
    }

    pub fn files(&self) -> BTreeMap<String, Vec<u8>> {
        self.0.iter().filter_map(|(path, bytes)| Some((path.clone(), bytes.clone()?))).collect()
    }

    fn below(&self, directory: &str) -> Vec<String> {
        let prefix = if directory.is_empty() { String::new() } else { format!("{directory}/") };
        self.0.keys().filter_map(|path| path.strip_prefix(&prefix)).map(Into::into).collect()
    }

    fn find(&self, path: &str) -> Result<(), i32> {
        if path.is_empty() || self.0.contains_key(path) { Ok(()) } else { Err(ENOENT) }
    }

    fn find_parent(&self, path: &str) -> Result<(), i32> {
        self.find(path.rsplit_once('/').map_or("", |(parent, _)| parent))
    }

    fn file(&mut self, path: &str) -> Result<&mut Vec<u8>, i32> {
        self.0.get_mut(path).and_then(Option::as_mut).ok_or(ENOENT)
    }

    pub fn apply(&mut self, op: &Op) -> Answer {
        match op {
            Op::Read(path) => return self.file(path).cloned(),
            Op::Size(path) => return Ok(self.file(path)?.len().to_string().into()),
            Op::List(path) => {
                self.find(path)?;
                let names = self.below(path).into_iter().filter(|name| !name.contains('/'));
                return Ok(Vec::from_iter(names).join(" ").into());
            }
            Op::Write { path, place, seed, length, .. } => {
                self.find_parent(path)?;
                let file = self.0.entry(path.clone()).or_default().get_or_insert_default();
                file.truncate(if *place == Place::Instead { 0 } else { usize::MAX });
                let offset = if let Place::At(offset) = place { *offset } else { file.len() };
                if *length > 0 {
                    file.resize(file.len().max(offset + length), 0);
                    file[offset..][..*length].copy_from_slice(&pattern(*seed, *length));
                }
            }
            Op::Truncate(path, size) => self.file(path)?.resize(*size, 0),
            Op::Evict(path) => self.file(path).map(drop)?,
            Op::Mkdir(path) => {
                self.find_parent(path)?;
                self.find(path).err().ok_or(EEXIST)?;
                self.0.insert(path.clone(), None);
            }
            Op::Unlink(path) | Op::Rmdir(path) => {
                self.find(path)?;
                self.below(path).is_empty().then_some(()).ok_or(ENOTEMPTY)?;
                self.0.remove(path);
            }
            Op::Rename(from, to) => self.rename(from, to)?,
        }
        Ok(Vec::new())
    }

    fn rename(&mut self, from: &str, to: &str) -> Result<(), i32> {
        self.find(from)?;
        self.find_parent(to)?;
        if to.starts_with(&format!("{from}/")) {
            return Err(EINVAL);
        }
        if from != to && !self.below(to).is_empty() {
            return Err(ENOTEMPTY);
        }
        for rest in self.below(from).into_iter().map(|name| format!("/{name}")).chain([String::new()]) {
            let bytes = self.0.remove(&format!("{from}{rest}")).unwrap();
            self.0.insert(format!("{to}{rest}"), bytes);
        }
        Ok(())
    }
}
