//! Writing to a local directory: under a hidden name, and then a rename.

use std::{fs::File, io::Write, os::fd::OwnedFd, sync::Arc};

use futures::{StreamExt, TryStreamExt, stream};
use larder_protocol::pb::Object;
use rustix::{
    fs::{self, AtFlags, Dir, Gid, Mode, OFlags, RenameFlags, Uid, XattrFlags},
    io::Errno,
};

use super::{Directory, found, is_absence};
use crate::{
    Error, Found, Result,
    attempt::{Body, Condition, Occupant},
    names::{self, split},
    same_version,
};

/// Holds `TAG MTIME`. The time tells whether the file was edited since.
const TAG_ATTRIBUTE: &str = "user.larder.content";

/// A file under a hidden name, which goes when this is dropped.
struct Staged {
    parent: Arc<OwnedFd>,
    name: String,
}

impl Drop for Staged {
    fn drop(&mut self) {
        let (parent, name) = (self.parent.clone(), std::mem::take(&mut self.name));
        if let Ok(runtime) = tokio::runtime::Handle::try_current()
            && !name.is_empty()
        {
            runtime.spawn_blocking(move || fs::unlinkat(parent, name, AtFlags::empty()));
        }
    }
}

impl Directory {
    /// `run`, for work on one key.
    pub async fn at<T: Send + 'static>(
        self: &Arc<Self>,
        key: &str,
        work: impl FnOnce(&Self, &str) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let key = key.to_owned();
        self.run(move |this| work(this, &key)).await
    }

    pub fn occupant(&self, key: &str) -> Result<Occupant> {
        Ok(match self.find(key)? {
            None => Occupant::Nothing,
            Some(Found::Directory { .. }) => Occupant::Directory,
            Some(Found::File(object)) => Occupant::File { tag: self.tag(&object), object },
        })
    }

    fn tag(&self, object: &Object) -> Option<String> {
        let file = self.open(&self.root().ok()?, &object.key, OFlags::NONBLOCK | OFlags::NOCTTY).ok()?;
        let mut value = [0; 128];
        let length = fs::fgetxattr(file, TAG_ATTRIBUTE, &mut value).ok()?;
        let (tag, mtime) = str::from_utf8(&value[..length]).ok()?.split_once(' ')?;
        (mtime.parse() == Ok(object.mtime)).then(|| tag.into())
    }

    /// None if the condition does not hold.
    pub async fn put(
        self: &Arc<Self>,
        key: &str,
        condition: &Condition,
        payload: &Body<'_>,
        from: Option<&Object>,
    ) -> Result<Option<Object>> {
        // Data that can't be read at all leaves no hidden file behind, even for a moment. A link needs none.
        let (mut opened, open) = (None, || Box::pin(payload.checked(key).fuse()));
        if from.is_none() {
            let mut chunks = open();
            opened = Some((chunks.try_next().await?, chunks));
        }
        let from = from.cloned();
        let (staged, file) = self.at(key, move |this, key| this.stage(key, from.as_ref())).await?;
        if let Some(file) = file.map(Arc::new) {
            let (first, rest) = opened.unwrap_or_else(|| (None, open()));
            let mut chunks = stream::iter(first.map(Ok)).chain(rest);
            while let Some(bytes) = chunks.try_next().await? {
                let file = file.clone();
                self.at(key, move |this, key| (&*file).write_all(&bytes).map_err(|e| this.failure("write", key, e)))
                    .await?;
            }
            let (tag, parent) = (payload.tag.to_owned(), staged.parent.clone());
            self.at(key, move |this, key| finish(&file, &parent, key, &tag).map_err(|e| this.failure("write", key, e)))
                .await?;
        }
        let condition = condition.clone();
        self.at(key, move |this, key| this.commit(staged, key, &condition)).await
    }

    /// A new file to fill, or none if it could be made as a link to `from`. A copy is half of a rename, so a link
    /// serves, and keeps the file's owner, mode and time as well.
    fn stage(&self, key: &str, from: Option<&Object>) -> Result<(Staged, Option<File>)> {
        let staged = Staged { parent: Arc::new(self.make(split(key).0)?), name: names::temporary(key) };
        if let Some(from) = from {
            let (dir, name) = split(&from.key);
            let linked = self
                .open(&self.root()?, dir, OFlags::PATH)
                .and_then(|dir| fs::linkat(dir, name, &staged.parent, &staged.name, AtFlags::empty()))
                .and_then(|()| fs::statat(&staged.parent, &staged.name, AtFlags::SYMLINK_NOFOLLOW));
            match linked.map(|stat| found(key, &stat)) {
                Ok(Some(Found::File(now))) if same_version(&now, from) => return Ok((staged, None)),
                Ok(Some(_)) => return Err(Error::changed(&from.key)),
                // A symbolic link, which may lead elsewhere from its new place.
                Ok(None) => return self.stage(key, None),
                Err(_) => {}
            }
        }
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = fs::openat(&staged.parent, &staged.name, flags, Mode::from_raw_mode(0o666));
        Ok((staged, Some(file.map_err(|errno| self.failure("write", key, errno))?.into())))
    }

    fn commit(&self, mut staged: Staged, key: &str, condition: &Condition) -> Result<Option<Object>> {
        if !condition.admits(&self.occupant(key)?) {
            return Ok(None);
        }
        let failure = |errno| self.failure("write", key, errno);
        let (parent, name) = (&staged.parent, split(key).1);
        let stat = fs::statat(parent, &staged.name, AtFlags::SYMLINK_NOFOLLOW).map_err(failure)?;
        let flags = if *condition == Condition::Absent { RenameFlags::NOREPLACE } else { RenameFlags::empty() };
        match fs::renameat_with(parent, &staged.name, parent, name, flags) {
            // The name was taken meanwhile, or the file system does not know the flag.
            Err(Errno::EXIST | Errno::INVAL) if !flags.is_empty() => return Ok(None),
            result => result.and_then(|()| fs::fsync(parent)).map_err(failure)?,
        }
        // Renaming one link of a file onto another leaves both.
        if stat.st_nlink == 1 {
            staged.name.clear();
        }
        match found(key, &stat) {
            Some(Found::File(object)) => Ok(Some(object)),
            _ => Err(failure(Errno::IO)),
        }
    }

    /// Opens the directory `dir`, after making as much of its path as is missing.
    pub fn make(&self, dir: &str) -> Result<OwnedFd> {
        self.make_under(&self.root()?, dir.trim_end_matches('/')).map_err(|errno| self.failure("make", dir, errno))
    }

    fn make_under(&self, root: &OwnedFd, dir: &str) -> Result<OwnedFd, Errno> {
        match self.open(root, dir, OFlags::DIRECTORY) {
            Err(Errno::NOENT) if !dir.is_empty() => {}
            result => return result,
        }
        let (above, name) = split(dir);
        let parent = self.make_under(root, above)?;
        match fs::mkdirat(&parent, name, Mode::from_raw_mode(0o777)) {
            Ok(()) | Err(Errno::EXIST) => fs::fsync(&parent)?,
            Err(errno) => return Err(errno),
        }
        self.open(root, dir, OFlags::DIRECTORY)
    }

    pub fn delete(&self, object: &Object) -> Result<bool> {
        match self.find(&object.key)? {
            Some(Found::File(now)) if same_version(&now, object) => {}
            other => return Ok(other.is_none()),
        }
        self.in_parent("delete", &object.key, |parent, name| fs::unlinkat(parent, name, AtFlags::empty()))?;
        Ok(true)
    }

    pub fn remove(&self, dir: &str) -> Result<()> {
        let key = dir.trim_end_matches('/');
        self.in_parent("remove", key, |parent, name| match fs::unlinkat(parent, name, AtFlags::REMOVEDIR) {
            Err(Errno::NOTEMPTY | Errno::EXIST) => Ok(()),
            // A symbolic link, which was shown as the directory that it leads to.
            Err(Errno::NOTDIR) if matches!(self.find(key), Ok(Some(Found::Directory { .. }))) => {
                fs::unlinkat(parent, name, AtFlags::empty())
            }
            result => result,
        })
    }

    pub fn clear_abandoned(&self, key: &str) -> Result<()> {
        let prefix = names::temporary_prefix(key);
        self.in_parent("tidy up beside", key, |parent, _| {
            for entry in Dir::read_from(parent)? {
                let entry = entry?;
                if entry.file_name().to_bytes().starts_with(prefix.as_bytes()) {
                    fs::unlinkat(parent, entry.file_name(), AtFlags::empty())?;
                }
            }
            Ok(())
        })
    }

    /// Removes something durably from the directory that holds `key`. Its absence is success.
    fn in_parent(&self, verb: &str, key: &str, remove: impl FnOnce(&OwnedFd, &str) -> Result<(), Errno>) -> Result<()> {
        let (dir, name) = split(key);
        let parent = self.open(&self.root()?, dir, OFlags::DIRECTORY);
        match parent.and_then(|parent| remove(&parent, name).and_then(|()| fs::fsync(&parent))) {
            Err(errno) if !is_absence(errno) => Err(self.failure(verb, key, errno)),
            _ => Ok(()),
        }
    }
}

/// Gives a new file the owner and mode of the one that it replaces, tags it, and makes it durable.
fn finish(file: &File, parent: &OwnedFd, key: &str, tag: &str) -> Result<(), Errno> {
    // Not every file system or user can do these, and the bytes matter more.
    if let Some(Found::File(object)) = found(key, &fs::fstat(file)?)
        && !tag.is_empty()
    {
        let _ = fs::fsetxattr(file, TAG_ATTRIBUTE, format!("{tag} {}", object.mtime).as_bytes(), XattrFlags::empty());
    }
    if let Ok(old) = fs::statat(parent, split(key).1, AtFlags::SYMLINK_NOFOLLOW)
        && matches!(found(key, &old), Some(Found::File(_)))
    {
        let _ = fs::fchown(file, Some(Uid::from_raw(old.st_uid)), Some(Gid::from_raw(old.st_gid)));
        let _ = fs::fchmod(file, Mode::from_raw_mode(old.st_mode & 0o777));
    }
    fs::fsync(file)
}
