//! Names, and the life of an inode from its first name to its last.

use larder_protocol::{Ino, pb};
use rustix::io::Errno;

use super::{Directory, Error, InodeRecord, Key, Place, Result, Txn, keys, refuse, refuse_if};

pub const MAX_NAME: usize = 255;
/// Cookies up to this one are left to `.` and `..`.
const RESERVED_COOKIES: u64 = 2;

pub fn check_name(name: &str) -> Result<()> {
    refuse_if(name.len() > MAX_NAME, Errno::NAMETOOLONG)?;
    if matches!(name, "" | "." | "..") || name.contains(['/', '\0']) {
        return Err(Error::Invalid(format!("{name:?} is not a file name")));
    }
    Ok(())
}

pub fn check_path(path: &str) -> Result<()> {
    if path.is_empty() { Ok(()) } else { path.split('/').try_for_each(check_name) }
}

/// The key of the directory above, and the name.
pub fn split_key(key: &str) -> (&str, &str) {
    let path = key.trim_end_matches('/');
    path.split_at(path.rfind('/').map_or(0, |slash| slash + 1))
}

/// Whether `key` is at or under `path`, which has no final slash.
pub fn is_within(key: &str, path: &str) -> bool {
    key.strip_prefix(path).is_some_and(|rest| path.is_empty() || rest.is_empty() || rest.starts_with('/'))
}

impl Txn<'_> {
    pub fn directory(&self, ino: Ino) -> Result<InodeRecord> {
        Some(self.record(ino)?).filter(|node| node.inode.is_dir()).map_or_else(|| refuse(Errno::NOTDIR), Ok)
    }

    pub fn place(&self, parent: Ino, name: &str) -> Result<Option<Place>> {
        self.read(&self.keys.names().number(parent).text(name))
    }

    pub fn child(&self, parent: Ino, name: &str) -> Result<Option<InodeRecord>> {
        self.place(parent, name)?.map(|place| self.record(place.ino)).transpose()
    }

    pub fn entry(&self, name: String, place: Place) -> Result<pb::Entry> {
        Ok(pb::Entry { name, cookie: place.cookie, inode: Some(self.record(place.ino)?.inode) })
    }

    /// Fails with `NeedsName` if only the source can tell.
    pub fn resolve(&self, parent: Ino, name: &str) -> Result<Option<Place>> {
        check_name(name)?;
        let place = self.place(parent, name)?;
        if place.is_none() && self.directory(parent)?.dir.partial && !self.is_absent(parent, name)? {
            return Err(Error::NeedsName(parent, name.to_owned()));
        }
        Ok(place)
    }

    /// The names after a cookie that have been imported so far.
    pub fn children(&self, directory: Ino, after: u64, limit: usize) -> Result<Vec<(String, Place)>> {
        let cookies = self.keys.cookies(directory);
        let rows = self.scan_as::<pb::Link>(&Key::after(&cookies.clone().number(after)), &cookies.end(), limit)?;
        let place = |key: &[u8], ino| Place { ino, cookie: cookies.number_in(key) };
        Ok(rows.into_iter().map(|(key, link)| (link.name, place(&key, link.ino))).collect())
    }

    /// The directories from below the root down to the parent of `node`.
    pub fn ancestors(&self, node: &InodeRecord) -> Result<Vec<InodeRecord>> {
        let mut ancestors = Vec::new();
        let mut parent = node.inode.parent;
        while parent != 0 && parent != self.volume.root {
            let directory = self.record(parent)?;
            parent = directory.inode.parent;
            ancestors.push(directory);
        }
        ancestors.reverse();
        Ok(ancestors)
    }

    pub fn is_under(&self, node: &InodeRecord, top: Ino) -> Result<bool> {
        Ok(self.ancestors(node)?.iter().any(|above| above.inode.ino == top))
    }

    /// Where `node` belongs in the source. A directory's key ends in a slash, and the root's is empty.
    pub fn key_of(&self, node: &InodeRecord) -> Result<String> {
        let mut key = String::new();
        for node in self.ancestors(node)?.iter().chain([node]).filter(|node| node.inode.parent != 0) {
            key.push_str(&node.inode.name);
            key.extend(node.inode.is_dir().then_some('/'));
        }
        Ok(key)
    }

    /// The imported inode, if any, that belongs at `key`.
    pub fn record_at(&self, key: &str) -> Result<Option<InodeRecord>> {
        let mut ino = self.volume.root;
        for name in key.split('/') {
            let Some(place) = self.place(ino, name)? else { return Ok(None) };
            ino = place.ino;
        }
        self.find_record(ino)
    }

    /// Not yet stored or named.
    pub(super) fn new_record(&self, ino: Ino, mode: u32, time: i64) -> InodeRecord {
        let mut inode = pb::Inode { ino, mode, nlink: 1, atime: time, mtime: time, ctime: time, ..Default::default() };
        // Subdirectories can be counted only where all are known; 1 is the usual way to say that they aren't.
        inode.nlink += u32::from(inode.is_dir() && !self.volume.has_source());
        InodeRecord { inode, root: self.volume.root, ..Default::default() }
    }

    pub fn make_root(&mut self) -> Result<()> {
        let has_source = self.volume.has_source();
        let dir = Directory { prefix: has_source.then(String::new), partial: has_source, ..Default::default() };
        self.put(InodeRecord { follows_spec: true, dir, ..self.new_record(self.volume.root, libc::S_IFDIR, self.now) })
    }

    /// Adds a name that nobody can have cached as absent.
    pub fn attach_quietly(&mut self, parent: Ino, name: &str, node: &InodeRecord, cookie: Option<u64>) -> Result<()> {
        let counts_links = node.inode.is_dir() && !self.volume.has_source();
        let cookie = self.update(parent, |InodeRecord { inode, dir, .. }| {
            dir.stored += u64::from(node.is_stored_kind());
            inode.nlink += u32::from(counts_links);
            cookie.unwrap_or_else(|| {
                dir.last_cookie = dir.last_cookie.max(RESERVED_COOKIES) + 1;
                dir.last_cookie
            })
        })?;
        let ino = node.inode.ino;
        self.write(self.keys.names().number(parent).text(name), &Place { ino, cookie });
        self.write(self.keys.cookies(parent).number(cookie), &pb::Link { parent: 0, name: name.to_owned(), ino });
        Ok(())
    }

    pub(super) fn attach(&mut self, parent: Ino, name: &str, node: &InodeRecord, cookie: Option<u64>) -> Result<()> {
        self.attach_quietly(parent, name, node, cookie)?;
        self.names.entry((parent, name.to_owned())).or_insert(0);
        let now = self.now;
        let partial = self.update(parent, |parent| {
            (parent.inode.mtime, parent.inode.ctime) = (now, now);
            if parent.since != 0 {
                parent.since = now;
            }
            parent.dir.partial
        })?;
        if partial {
            self.delete(self.keys.absent(parent).text(name));
        }
        Ok(())
    }

    /// Takes the name from the directory, and leaves the inode as it is.
    pub(super) fn detach(&mut self, parent: Ino, name: &str, place: Place) -> Result<()> {
        let (node, now) = (self.record(place.ino)?, self.now);
        let counts_links = node.inode.is_dir() && !self.volume.has_source();
        let partial = self.update(parent, |InodeRecord { inode, dir, due, .. }| {
            // If its TTL has ended, it has waited only for its entries to go.
            *due = (*due).min(now as u64);
            dir.stored -= u64::from(node.is_stored_kind());
            inode.nlink -= u32::from(counts_links);
            (inode.mtime, inode.ctime) = (now, now);
            dir.partial
        })?;
        self.delete(self.keys.names().number(parent).text(name));
        self.delete(self.keys.cookies(parent).number(place.cookie));
        self.names.entry((parent, name.to_owned())).or_insert(place.ino);
        if partial {
            self.write(self.keys.absent(parent).text(name), &());
        }
        Ok(())
    }

    /// Takes a name, and with the last one the inode, unless that is pinned.
    pub fn unlink(&mut self, parent: Ino, name: &str, place: Place) -> Result<()> {
        self.detach(parent, name, place)?;
        let mut node = self.record(place.ino)?;
        node.inode.ctime = self.now;
        let mut others: Vec<_> = node.names().filter(|link| link.parent != parent || link.name != name).collect();
        if !others.is_empty() {
            let first = others.remove(0);
            (node.inode.parent, node.inode.name, node.links) = (first.parent, first.name, others);
            node.inode.nlink -= 1;
            return self.put(node);
        }
        if !node.inode.is_file() || !(self.in_use.contains(&place.ino) || self.nodes.is_pinned(place.ino)) {
            return self.destroy(&node);
        }
        self.claim_for(&node)?;
        self.write(keys::orphans().number(place.ino), &());
        (node.inode.nlink, node.queued, node.again, node.since, node.due) = (0, 0, 0, 0, 0);
        self.put(node)
    }

    pub fn unlink_all(&mut self, node: &InodeRecord) -> Result<()> {
        node.names().try_for_each(|pb::Link { parent, name, .. }| {
            self.place(parent, &name)?.map_or(Ok(()), |place| self.unlink(parent, &name, place))
        })
    }

    /// Removes an inode that has no name, and leaves what it had in the source to be deleted.
    pub fn destroy(&mut self, node: &InodeRecord) -> Result<()> {
        let ino = node.inode.ino;
        if let Some(object) = node.object_or_marker() {
            self.discard(object.clone(), if node.queued == 0 { self.stamp() } else { node.queued })?;
            self.note_deleted(&object.key, node)?;
        }
        if node.dir.partial {
            self.forget_absent(ino, usize::MAX)?;
        }
        if node.inode.nlink == 0 {
            self.delete(keys::orphans().number(ino));
        }
        if let Some(content) = node.alias {
            self.delete(self.keys.alias(content));
        }
        self.replace(ino, None)
    }
}
