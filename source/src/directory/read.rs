//! Listing and reading a local directory.

use std::{ops::Range, os::fd::OwnedFd, sync::Arc};

use bytes::Bytes;
use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use larder_protocol::pb::Object;
use rustix::{
    buffer::spare_capacity,
    fs::{self, AtFlags, Dir, FileType, OFlags},
    io::Errno,
};

use super::{Directory, found, is_absence};
use crate::{
    ByteStream, Error, Found, Result,
    address::Scheme,
    listing::{PAGE, Page},
    names, same_version,
};

const CHUNK: u64 = 1 << 20;

struct Cursor {
    root: OwnedFd,
    entries: Dir,
    dir: String,
}

impl Directory {
    pub async fn list(self: &Arc<Self>, dir: String) -> Result<BoxStream<'static, Result<Page>>> {
        let start = move |this: &Self| {
            let root = this.root()?;
            match this.open(&root, &dir, OFlags::DIRECTORY).and_then(Dir::new) {
                Ok(entries) => Ok(Some(Cursor { root, entries, dir })),
                Err(errno) if is_absence(errno) => Ok(None),
                Err(errno) => Err(this.failure("list", &dir, errno)),
            }
        };
        let Some(cursor) = self.run(start).await? else { return Ok(stream::empty().boxed()) };
        let this = self.clone();
        let pages = stream::try_unfold(cursor, move |mut cursor| {
            let this = this.clone();
            let step = move |this: &Self| {
                let page = this.page(&mut cursor).map_err(|errno| this.failure("list", &cursor.dir, errno))?;
                Ok((!page.is_empty()).then_some((page, cursor)))
            };
            async move { this.run(step).await }
        });
        Ok(pages.boxed())
    }

    fn page(&self, cursor: &mut Cursor) -> Result<Page, Errno> {
        let mut page = Page::new();
        while page.len() < PAGE
            && let Some(entry) = cursor.entries.next().transpose()?
        {
            let Ok(name) = entry.file_name().to_str() else {
                tracing::warn!(dir = cursor.dir, name = ?entry.file_name(), "not shown: the name is not UTF-8");
                continue;
            };
            if !names::is_visible(Scheme::File, name) {
                continue;
            }
            let key = format!("{}{name}", cursor.dir);
            let found = match fs::statat(cursor.entries.fd()?, name, AtFlags::SYMLINK_NOFOLLOW) {
                Ok(stat) if FileType::from_raw_mode(stat.st_mode) != FileType::Symlink => found(&key, &stat),
                Ok(_) => match self.describe(&cursor.root, &key) {
                    Err(Errno::ACCESS) => None,
                    result => result?,
                },
                Err(Errno::NOENT) => None,
                Err(errno) => return Err(errno),
            };
            page.extend(found.map(|found| (name.to_owned(), found)));
        }
        Ok(page)
    }

    pub async fn read(self: &Arc<Self>, object: Object, range: Range<u64>) -> Result<ByteStream<Error>> {
        // Without NONBLOCK, a pipe that took the file's place would hang the open.
        let open = move |this: &Self| match this.open(&this.root()?, &object.key, OFlags::NONBLOCK | OFlags::NOCTTY) {
            Ok(file) => this.verify(&file, &object).map(|()| Arc::new((file, object))),
            Err(errno) if is_absence(errno) => Err(Error::changed(&object.key)),
            Err(errno) => Err(this.failure("read", &object.key, errno)),
        };
        let (this, opened) = (self.clone(), self.run(open).await?);
        let chunks = stream::try_unfold(range, move |range| {
            let (this, opened) = (this.clone(), opened.clone());
            async move {
                if range.is_empty() {
                    return Ok(None);
                }
                let Range { start, end } = range;
                let bytes =
                    this.run(move |this| this.chunk(&opened.0, &opened.1, start, CHUNK.min(end - start))).await?;
                let rest = start + bytes.len() as u64..end;
                Ok(Some((bytes, rest)))
            }
        });
        Ok(chunks.boxed())
    }

    fn chunk(&self, file: &OwnedFd, object: &Object, offset: u64, len: u64) -> Result<Bytes> {
        let mut buffer = Vec::with_capacity(len as usize);
        rustix::io::pread(file, spare_capacity(&mut buffer), offset)
            .map_err(|errno| self.failure("read", &object.key, errno))?;
        buffer.truncate(len as usize);
        // Unlike an object, a file can change while it is read.
        self.verify(file, object)?;
        if buffer.is_empty() { Err(Error::changed(&object.key)) } else { Ok(buffer.into()) }
    }

    fn verify(&self, file: &OwnedFd, object: &Object) -> Result<()> {
        match found(&object.key, &fs::fstat(file).map_err(|errno| self.failure("read", &object.key, errno))?) {
            Some(Found::File(now)) if same_version(&now, object) => Ok(()),
            _ => Err(Error::changed(&object.key)),
        }
    }
}
