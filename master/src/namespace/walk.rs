//! Goes through a subtree in short strides. A cursor is all that one stride leaves to the next.

use larder_protocol::{Ino, pb::Cursor};

use super::{Error, InodeRecord, Result, Txn};

pub const STRIDE_FILES: usize = 64;
/// A stride ends with the file that reaches this, so that loads can share out large files singly.
pub const STRIDE_BYTES: u64 = 64 << 20;

#[derive(Default)]
pub struct Stride {
    /// With their paths.
    pub files: Vec<(String, InodeRecord)>,
    /// Directories ahead that are not wholly imported.
    pub unlisted: Vec<Ino>,
    /// Absent at the end.
    pub next: Option<Cursor>,
}

impl Txn<'_> {
    /// The files up to the next subdirectory. With `import`, names that are not here yet give `NeedsListing`.
    pub fn stride(&self, top: Ino, from: Cursor, import: bool) -> Result<Stride> {
        let Some(start) = self.find_named(top)? else { return Ok(Stride::default()) };
        if !start.inode.is_dir() {
            let files = Vec::from_iter(start.inode.is_file().then_some((self.key_of(&start)?, start)));
            return Ok(Stride { files, ..Stride::default() });
        }
        let mut place = (start, if from.directory == top { from.after } else { 0 });
        // If the directory has been moved out or deleted, the way back up is lost, and the walk begins again.
        if let Ok(node) = self.directory(from.directory)
            && (top == self.volume.root || self.is_under(&node, top)?)
        {
            place = (node, from.after);
        }
        let ((directory, after), mut stride) = (place, Stride::default());
        let (ino, prefix) = (directory.inode.ino, self.key_of(&directory)?);
        let children = self.shown_children(ino, after, STRIDE_FILES)?;
        let (mut descending, mut bytes) = (false, 0);
        for (name, place) in &children {
            let node = self.record(place.ino)?;
            stride.unlisted.extend(node.dir.partial.then_some(place.ino));
            if !descending && bytes < STRIDE_BYTES {
                (descending, bytes) = (node.inode.is_dir(), bytes + node.inode.size());
                let next = if descending { (place.ino, 0) } else { (ino, place.cookie) };
                stride.next = Some(Cursor { directory: next.0, after: next.1 });
                stride.files.extend(node.inode.is_file().then(|| (format!("{prefix}{name}"), node)));
            }
        }
        if children.is_empty() && directory.dir.partial && import {
            return Err(Error::NeedsListing(ino));
        }
        if children.is_empty() && ino != top {
            let (parent, name) = (directory.inode.parent, &directory.inode.name);
            stride.next = self.place(parent, name)?.map(|place| Cursor { directory: parent, after: place.cookie });
        }
        Ok(stride)
    }
}
