//! Takes in what the source shows, wherever no change of ours is waiting to reach it.

use larder_protocol::{Ino, pb};
use larder_source::{Found, same_version};

use super::{Directory, InodeRecord, Result, Txn, check_name};

/// How a name stands after the source's answer has been taken in.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Seen {
    Absent,
    Present(Ino),
    /// The source no longer has this directory. Check its children, then `prune` it.
    Vanished(Ino),
}

impl InodeRecord {
    /// It is simply what the source has at `key`, given without a final slash.
    pub fn mirrors(&self, key: &str) -> bool {
        let there = match self.content() {
            Some(content) => content.object.as_ref().map(|object| &*object.key).filter(|_| !content.dirty),
            None => self.dir.prefix.as_ref().and_then(|prefix| prefix.strip_suffix('/')),
        };
        self.queued == 0 && there == Some(key)
    }
}

impl Txn<'_> {
    /// `key` is where the source was asked: the directory's prefix and `name`.
    pub fn observe(&mut self, parent: Ino, name: &str, key: &str, found: Option<&Found>) -> Result<Seen> {
        if let Some(place) = self.place(parent, name)? {
            let mut node = self.record(place.ino)?;
            match (found, node.content().and_then(|content| content.object.as_ref())) {
                _ if !node.mirrors(key) => return Ok(Seen::Present(place.ino)),
                (Some(Found::Directory { .. }), None) => return Ok(Seen::Present(place.ino)),
                (_, None) => return Ok(Seen::Vanished(place.ino)),
                // Without opens, the kernel can tell two versions apart only by their inodes.
                (Some(Found::File(new)), Some(old)) if !self.volume.spec.skip_open || same_version(old, new) => {
                    if !same_version(old, new) {
                        self.adopt(&mut node, new);
                        self.put(node)?;
                        self.effects.outdated.push(key.to_owned());
                    }
                    return Ok(Seen::Present(place.ino));
                }
                // Its unpublished writes would go with its name.
                (_, Some(_)) if self.nodes.is_writing(place.ino) && !self.fresh => return Ok(Seen::Present(place.ino)),
                (_, Some(_)) => {
                    self.put(InodeRecord { foreign: true, ..node })?;
                    self.unlink(parent, name, place)?;
                    self.effects.outdated.push(key.to_owned());
                }
            }
        }
        let Some(found) = found.filter(|_| check_name(name).is_ok()) else { return Ok(Seen::Absent) };
        let claimed = match found {
            Found::File(_) => key.to_owned(),
            Found::Directory { .. } => format!("{key}/"),
        };
        if self.is_claimed(&claimed)? {
            return Ok(Seen::Absent);
        }
        let ino = self.sequence.next_ino();
        let mut node = match found {
            Found::File(object) => {
                let mut node = self.new_record(ino, libc::S_IFREG, self.time_or_now(object.mtime));
                node.inode.content = Some(self.content_of(object));
                node
            }
            Found::Directory { mtime } => InodeRecord {
                dir: Directory { prefix: Some(claimed), partial: true, ..Default::default() },
                ..self.new_record(ino, libc::S_IFDIR, self.time_or_now(*mtime))
            },
        };
        (node.inode.parent, node.inode.name, node.follows_spec) = (parent, name.to_owned(), true);
        if self.record(parent)?.dir.partial && !self.is_absent(parent, name)? {
            self.attach_quietly(parent, name, &node, None)?;
        } else {
            self.attach(parent, name, &node, None)?;
        }
        self.effects.outdated.push(key.to_owned());
        self.put(node).map(|()| Seen::Present(ino))
    }

    fn time_or_now(&self, time: i64) -> i64 {
        if time == 0 { self.now } else { time }
    }

    fn content_of(&self, object: &pb::Object) -> pb::Content {
        let id = Some(pb::ContentId::of_object(&self.volume.id, object));
        pb::Content { id, size: object.size, object: Some(object.clone()), ..Default::default() }
    }

    /// Makes another version of its object the file's content.
    pub fn adopt(&self, node: &mut InodeRecord, object: &pb::Object) {
        node.inode.content = Some(self.content_of(object));
        (node.inode.mtime, node.inode.ctime) = (self.time_or_now(object.mtime), self.now);
        (node.since, node.due, node.unfinished) = (0, 0, None);
    }

    /// Removes a directory that the source no longer has, unless something of ours is in it.
    pub fn prune(&mut self, parent: Ino, name: &str, key: &str) -> Result<()> {
        let Some(place) = self.place(parent, name)? else { return Ok(()) };
        let node = self.record(place.ino)?;
        if node.inode.is_dir() && node.mirrors(key) && self.children(place.ino, 0, 1)?.is_empty() {
            self.update(place.ino, |node| node.dir.prefix = None)?;
            self.unlink(parent, name, place)?;
            self.effects.outdated.push(key.to_owned());
        }
        Ok(())
    }

    pub fn is_absent(&self, parent: Ino, name: &str) -> Result<bool> {
        Ok(self.read::<()>(&self.keys.absent(parent).text(name))?.is_some())
    }

    /// Nodes may now cache the absence, so importing this name later will invalidate it.
    pub fn note_absent(&mut self, parent: Ino, name: &str) -> Result<()> {
        if self.record(parent)?.dir.partial && !self.is_absent(parent, name)? {
            self.write(self.keys.absent(parent).text(name), &());
        }
        Ok(())
    }

    pub(super) fn forget_absent(&mut self, directory: Ino, limit: usize) -> Result<Vec<String>> {
        let absent = self.keys.absent(directory);
        let rows = self.scan(&absent, &absent.end(), limit)?;
        let names = rows.iter().map(|(key, _)| absent.text_in(key)).collect();
        rows.into_iter().for_each(|(key, _)| self.delete(key));
        Ok(names)
    }

    /// Has the source asked again for up to `limit` absent names, and says how many there were.
    pub fn invalidate_absent(&mut self, directory: Ino, limit: usize) -> Result<usize> {
        let names = self.forget_absent(directory, limit)?;
        let count = names.len();
        self.names.extend(names.into_iter().map(|name| ((directory, name), 0)));
        Ok(count)
    }

    /// From now on a directory that is not wholly imported has something that can go stale.
    pub fn note_first_scan(&mut self, directory: Ino) -> Result<()> {
        let mut node = self.record(directory)?;
        if node.dir.partial && node.dir.checked == 0 {
            node.dir.checked = self.now;
        }
        self.put(node)
    }

    pub fn mark_large(&mut self, directory: Ino) -> Result<()> {
        self.update(directory, |node| node.dir.large = true)?;
        self.note_first_scan(directory)
    }

    /// A whole listing, begun at `since`, has been taken in.
    pub fn mark_listed(&mut self, directory: Ino, since: i64) -> Result<()> {
        self.forget_absent(directory, usize::MAX)?;
        self.update(directory, |node| (node.dir.partial, node.dir.checked) = (false, since))
    }
}
