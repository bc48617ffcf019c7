//! Reads and writes of one volume that take effect together or not at all.

use std::{cell::OnceCell, collections::BTreeMap};

use bytes::Bytes;
use larder_protocol::{Ino, pb};
use prost::Message;
use rustix::io::Errno;

use super::{
    Bulk, ContentStatus, Effects, InodeRecord, Key, Nodes, Replaced, Result, Sequence, Usage, Volume, VolumeKeys, keys,
    records, refuse,
};
use crate::storage::{Layered, Row, Rows, overlay};

const MANY_NAMES: usize = 1024;

pub struct Txn<'a> {
    pub volume: &'a Volume,
    pub keys: VolumeKeys,
    pub nodes: &'a dyn Nodes,
    pub sequence: &'a Sequence,
    pub now: i64,
    /// Files that the caller has open.
    pub in_use: Vec<Ino>,
    /// A caller asked for the source's word, which then holds even against a writer.
    pub fresh: bool,
    pub replaced: Option<Replaced>,
    pub effects: Effects,
    rows: &'a dyn Rows,
    stamp: OnceCell<u64>,
    /// Each inode that was written, as it was and as it is.
    written: BTreeMap<Ino, (Option<InodeRecord>, Option<InodeRecord>)>,
    /// Each name whose change nodes could notice, and where it led before.
    pub(super) names: BTreeMap<(Ino, String), Ino>,
}

impl<'a> Txn<'a> {
    pub fn new(rows: &'a dyn Rows, volume: &'a Volume, nodes: &'a dyn Nodes, sequence: &'a Sequence, now: i64) -> Self {
        let (in_use, fresh, replaced, effects, stamp, written, names) = Default::default();
        let keys = VolumeKeys(volume.root);
        Self { volume, keys, nodes, sequence, now, in_use, fresh, replaced, effects, rows, stamp, written, names }
    }

    /// For reading the rows as they were when this one began.
    pub fn before(&self) -> Self {
        Self::new(self.rows, self.volume, self.nodes, self.sequence, self.now)
    }

    pub fn stamp(&self) -> u64 {
        *self.stamp.get_or_init(|| self.sequence.stamp(self.now))
    }

    pub fn read<T: Message + Default>(&self, key: &Key) -> Result<Option<T>> {
        Ok(records::read(&Layered { changes: &self.effects.changes, below: self.rows }, key)?)
    }

    pub fn scan(&self, from: &Key, to: &Key, limit: usize) -> Result<Vec<Row>> {
        if **from >= **to {
            return Ok(Vec::new());
        }
        overlay(&self.effects.changes, from, to, self.rows.scan(from, to)).take(limit).map(|row| Ok(row?)).collect()
    }

    pub fn scan_as<T: Message + Default>(&self, from: &Key, to: &Key, limit: usize) -> Result<Vec<(Bytes, T)>> {
        self.scan(from, to, limit)?.into_iter().map(|(key, value)| Ok((key, records::decode(value)?))).collect()
    }

    pub fn write(&mut self, key: Key, record: &impl Message) {
        self.effects.changes.extend([records::row(key, record)]);
    }

    pub fn delete(&mut self, key: impl Into<Bytes>) {
        self.effects.changes.insert(key.into(), None);
    }

    /// Also one that has no name. Another volume's inodes don't exist here.
    pub fn find_record(&self, ino: Ino) -> Result<Option<InodeRecord>> {
        if let Some((_, node)) = self.written.get(&ino) {
            return Ok(node.clone());
        }
        let node = records::read::<InodeRecord>(self.rows, &keys::inode(ino))?;
        let Some(mut node) = node.filter(|node| node.root == self.volume.root) else { return Ok(None) };
        if std::mem::take(&mut node.has_bulk) {
            let bulk: Bulk = records::read(self.rows, &self.keys.bulk(ino))?.unwrap_or_default();
            (node.inode.xattrs, node.links) = (bulk.xattrs, bulk.links);
        }
        Ok(Some(self.with_settings(node)))
    }

    fn with_settings(&self, mut node: InodeRecord) -> InodeRecord {
        if node.follows_spec {
            let (imported, inode) = (self.volume.spec.imported, &mut node.inode);
            let permissions = if inode.is_dir() { imported.dir_mode } else { imported.file_mode };
            (inode.uid, inode.gid) = (imported.uid, imported.gid);
            inode.mode = inode.mode & libc::S_IFMT | permissions & 0o7777;
        }
        node
    }

    pub fn find_named(&self, ino: Ino) -> Result<Option<InodeRecord>> {
        Ok(self.find_record(ino)?.filter(|node| node.inode.nlink > 0))
    }

    /// ENOENT unless it has a name.
    pub fn record(&self, ino: Ino) -> Result<InodeRecord> {
        self.find_named(ino)?.map_or_else(|| refuse(Errno::NOENT), Ok)
    }

    pub fn put(&mut self, node: InodeRecord) -> Result<()> {
        self.replace(node.inode.ino, Some(self.with_settings(node)))
    }

    pub fn update<T>(&mut self, ino: Ino, change: impl FnOnce(&mut InodeRecord) -> T) -> Result<T> {
        let Some(mut node) = self.find_record(ino)? else { return refuse(Errno::NOENT) };
        let result = change(&mut node);
        self.put(node).map(|()| result)
    }

    pub(super) fn replace(&mut self, ino: Ino, mut new: Option<InodeRecord>) -> Result<()> {
        let old = self.find_record(ino)?;
        if old == new {
            return Ok(());
        }
        if let Some(new) = &mut new {
            new.inode.revision = self.stamp();
        }
        self.keep_turn(old.as_ref(), new.as_mut())?;
        self.recharge(old.as_ref(), new.as_mut())?;
        self.reindex(old.as_ref(), new.as_ref())?;
        self.reindex_conflict(ino, old.as_ref(), new.as_ref())?;
        self.reindex_expiry(ino, old.as_ref().map_or(0, |old| old.due), new.as_ref().map_or(0, |new| new.due));
        self.update_statuses(old.as_ref(), new.as_ref());
        self.written.entry(ino).or_insert((old, None)).1 = new;
        Ok(())
    }

    fn update_statuses(&mut self, old: Option<&InodeRecord>, new: Option<&InodeRecord>) {
        let Some(old) = old else { return };
        for content in old.dirty_versions() {
            let status = match new.and_then(InodeRecord::content).filter(|new| new.id == content.id) {
                _ if new.is_some_and(|new| new.dirty_versions().any(|kept| kept.id == content.id)) => continue,
                Some(_) => ContentStatus::Clean,
                // The task that reads it sets its status when it ends.
                None if old.uploading == content.id => continue,
                None => ContentStatus::Gone,
            };
            self.set_status(content, status);
        }
    }

    /// Of content that is no file's any more.
    pub fn status_of_replaced(&self, content: pb::ContentId) -> Result<ContentStatus> {
        Ok(if self.read::<()>(&self.keys.lost(content))?.is_some() { ContentStatus::Lost } else { ContentStatus::Gone })
    }

    pub fn set_status(&mut self, content: &pb::Content, status: ContentStatus) {
        // A holder that can't be told for sure keeps its copy, and asks later.
        let status =
            if status == ContentStatus::Gone { self.status_of_replaced(content.content_id()) } else { Ok(status) };
        let status = status.unwrap_or(ContentStatus::Unknown);
        let news = pb::Settled { volume: self.volume.id.clone(), content: content.id, fate: status.into() };
        self.effects.statuses.push((news, content.holders.clone()));
    }

    /// Its invalidation is as large as one event should be.
    pub fn has_many_names(&self) -> bool {
        self.names.len() >= MANY_NAMES
    }

    pub fn usage(&self) -> Result<Usage> {
        Ok(self.read(&self.keys.usage())?.unwrap_or_default())
    }

    /// The names and inodes that have changed, as they are now.
    pub fn reply(&self) -> Result<pb::MutateReply> {
        let mut reply = pb::MutateReply::default();
        for (parent, name) in self.names.keys().filter(|(_, name)| !self.is_hidden(name)) {
            let entry = self.place(*parent, name)?.map(|place| self.entry(name.clone(), place)).transpose()?;
            reply.names.push(pb::NameChange { parent: *parent, name: name.clone(), entry });
        }
        let named: Vec<_> =
            reply.names.iter().filter_map(|name| Some(name.entry.as_ref()?.inode.as_ref()?.ino)).collect();
        for (ino, (old, new)) in self.written.iter().filter(|(ino, _)| !named.contains(ino)) {
            reply.inodes.extend(match (old, new) {
                (Some(old), None) => Some(pb::Inode { nlink: 0, revision: self.stamp(), ..old.inode.clone() }),
                (Some(old), Some(new)) if !looks_same(&old.inode, &new.inode) => Some(self.shown(new.inode.clone())),
                _ => None,
            });
            if new.as_ref().is_some_and(|new| new.inode.nlink == 0) && self.in_use.contains(ino) {
                reply.pinned.push(*ino);
            }
        }
        Ok(reply)
    }

    pub fn finish(self) -> Effects {
        let Self { mut effects, keys: volume_keys, volume, written, names, sequence, .. } = self;
        let touched = &mut effects.touched;
        touched.invalidation.volume = volume.id.clone();
        for ((parent, name), ino) in names {
            touched.directories.insert(parent);
            touched.invalidation.names.push(pb::Link { parent, name, ino });
        }
        for (ino, (old, mut new)) in written {
            if let Some(old) = old.as_ref().filter(|old| old.inode.nlink > 0)
                && new.as_ref().is_none_or(|new| !looks_same(&old.inode, &new.inode))
            {
                touched.directories.extend(old.names().map(|link| if link.parent == 0 { ino } else { link.parent }));
                if old.inode.is_dir() && new.is_none() {
                    touched.directories.insert(ino);
                    effects.removed_directories.push(ino);
                }
                touched.invalidation.inodes.extend(old.names());
            }
            let bulk = new.as_mut().map(InodeRecord::take_bulk).unwrap_or_default();
            let has_bulk = bulk != Bulk::default();
            if bulk != old.map(|mut old| old.take_bulk()).unwrap_or_default() {
                effects.changes.insert(volume_keys.bulk(ino).into(), has_bulk.then(|| bulk.encode_to_vec().into()));
            }
            let row = new.map(|node| InodeRecord { has_bulk, ..node }.encode_to_vec().into());
            effects.changes.insert(keys::inode(ino).into(), row);
        }
        if !effects.changes.is_empty() {
            effects.changes.extend([records::row(keys::counters(), &sequence.counters())]);
        }
        effects
    }
}

/// Equal in all that is kept coherent.
fn looks_same(a: &pb::Inode, b: &pb::Inode) -> bool {
    let coherent = |inode: &pb::Inode| {
        let content = inode.content.as_ref().map(|content| (content.id, content.size));
        (content, pb::Inode { content: None, revision: 0, ..inode.clone() })
    };
    coherent(a) == coherent(b)
}
