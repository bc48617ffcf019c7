//! Files that a node made before it told the master, and the inode numbers that are reserved for those.
//!
//! A number stays reserved until its file arrives. That tells a repeat from a new file, and a file that was deleted from
//! one that a restore or a crash has kept from arriving.

use larder_protocol::{Ino, pb};
use prost::Message;
use rustix::io::Errno;

use super::{
    Changes, Cluster, Result, Sequence, Txn, VolumeKeys, check_name, keys, mutate::check_content, records, refuse_if,
};

/// The numbers of one reservation. The first is a multiple of this.
const NUMBERS: u64 = 256;

#[derive(Clone, PartialEq, Message)]
struct Reservation {
    #[prost(fixed64, tag = "1")]
    id: u64,
    /// A bit for each number, the lowest first.
    #[prost(bytes = "vec", tag = "2")]
    unused: Vec<u8>,
}

/// The first number of the reservation that `ino` would be in, and its byte and bit there.
fn position(ino: Ino) -> (Ino, usize, u8) {
    (ino - ino % NUMBERS, (ino % NUMBERS / 8) as usize, 1 << (ino % 8))
}

impl Sequence {
    /// Also gives the rows to write.
    pub fn reserve(&self, volume: VolumeKeys, id: u64) -> (pb::Reservation, Changes) {
        let first = self.next_ino().next_multiple_of(NUMBERS);
        self.skip_to(first + NUMBERS - 1);
        let row = records::row(volume.reservation(first), &Reservation { id, unused: vec![!0; NUMBERS as usize / 8] });
        (pb::Reservation { id, first, count: NUMBERS }, [row, records::row(keys::counters(), &self.counters())].into())
    }
}

impl Txn<'_> {
    fn reservation_with(&self, ino: Ino) -> Result<Option<Reservation>> {
        let (first, byte, bit) = position(ino);
        let reservation = self.read::<Reservation>(&self.keys.reservation(first))?;
        Ok(reservation.filter(|it| it.unused.get(byte).is_some_and(|bits| bits & bit != 0)))
    }

    pub fn is_reserved(&self, ino: Ino) -> Result<bool> {
        Ok(self.reservation_with(ino)?.is_some())
    }

    /// False if it is not reserved, or not under that id.
    pub(super) fn use_number(&mut self, ino: Ino, id: Option<u64>) -> Result<bool> {
        let (first, byte, bit) = position(ino);
        let Some(mut reservation) = self.reservation_with(ino)?.filter(|it| id.is_none_or(|id| id == it.id)) else {
            return Ok(false);
        };
        reservation.unused[byte] &= !bit;
        match reservation.unused.iter().all(|bits| *bits == 0) {
            true => self.delete(self.keys.reservation(first)),
            false => self.write(self.keys.reservation(first), &reservation),
        }
        Ok(true)
    }

    /// For one whose reservation a restore or a power cut has taken.
    fn use_lost_number(&mut self, ino: Ino) -> Result<bool> {
        let is_lost = self.read::<Cluster>(&keys::cluster())?.is_some_and(|cluster| cluster.has_lost(ino))
            && self.read::<()>(&keys::inode(ino))?.is_none()
            && self.read::<()>(&self.keys.recreated(ino))?.is_none();
        if is_lost {
            self.write(self.keys.recreated(ino), &());
        }
        Ok(is_lost)
    }

    /// False if it has been sent before.
    pub fn make_deferred(&mut self, file: &pb::DeferredFile) -> Result<bool> {
        let wanted = file.inode.clone().unwrap_or_default();
        let (ino, content) = (wanted.ino, wanted.content.clone().unwrap_or_default());
        refuse_if(!wanted.is_file() || content.id.is_none(), Errno::INVAL)?;
        check_name(&wanted.name)?;
        check_content(content.size, &content.holders)?;
        if !self.use_number(ino, Some(file.reservation))? && !self.use_lost_number(ino)? {
            return Ok(false);
        }
        // A file from under other masters may have been made again with that number.
        refuse_if(self.read::<()>(&keys::inode(ino))?.is_some(), Errno::EXIST)?;
        let empty = if file.published { Some(pb::ContentId::random()) } else { content.id };
        self.add_empty(file, &wanted, empty)?;
        if file.published {
            let content = pb::Content { dirty: true, object: None, ..content };
            self.replace_content(self.record(ino)?, content, wanted.mtime, file.writer.as_ref())?;
        }
        // Exactly what the node has shown.
        self.update(ino, |node| {
            let inode = &mut node.inode;
            (inode.mode, inode.uid, inode.gid) = (wanted.mode & (libc::S_IFMT | 0o7777), wanted.uid, wanted.gid);
            (inode.atime, inode.mtime, inode.ctime) = (wanted.atime, wanted.mtime, wanted.ctime);
        })?;
        Ok(true)
    }

    fn add_empty(&mut self, file: &pb::DeferredFile, wanted: &pb::Inode, id: Option<pb::ContentId>) -> Result<()> {
        let pb::Inode { ino, parent, mode, uid, gid, .. } = *wanted;
        let node = file.writer.as_ref().map(|writer| writer.node.clone());
        let writer = node.map(|node| pb::Writer { node, state: pb::WriteState::Open.into(), ..Default::default() });
        let directory = self.find_named(parent)?.filter(|it| it.inode.is_dir() && !self.is_hidden(&it.inode.name));
        let path = match directory {
            Some(directory) if self.place(parent, &wanted.name)?.is_none() => {
                let (name, writing) = (wanted.name.clone(), true);
                let create = pb::Create { parent, name, mode, content: id, writing, writer, ..Default::default() };
                self.create_as(ino, &directory, &create)?;
                let pb::Inode { mtime, ctime, .. } = directory.inode;
                let times = if file.made > ctime { (file.made, file.made) } else { (mtime, ctime) };
                return self.update(parent, |it| (it.inode.mtime, it.inode.ctime) = times);
            }
            Some(directory) => self.key_of(&directory)? + &wanted.name,
            None => file.path.clone(),
        };
        let known = pb::KnownFile { path, mode, uid: Some(uid), gid: Some(gid), foreign: false };
        let publish = pb::Publish { ino, base: id, content: id, file: Some(known), ..Default::default() };
        self.recreate(&publish, "was made by a node that was cut off, and its name was taken meanwhile")?;
        let mut node = self.record(ino)?;
        self.note_writer(&mut node, writer.as_ref())?;
        self.put(node)
    }

    /// What is now at the name that a deferred file was made with, and its directory.
    pub fn describe_deferred(&self, wanted: &pb::Inode) -> Result<pb::MutateReply> {
        let (parent, name) = (wanted.parent, wanted.name.clone());
        let entry = self.place(parent, &name)?.map(|place| self.entry(name.clone(), place)).transpose()?;
        let inodes = Vec::from_iter(self.find_named(parent)?.map(|directory| self.shown(directory.inode)));
        Ok(pb::MutateReply { names: vec![pb::NameChange { parent, name, entry }], inodes, ..Default::default() })
    }
}

#[cfg(test)]
mod tests {
    use larder_protocol::pb::mutate_request::Change;

    use super::*;
    use crate::namespace::tests::{FILE, Fixture, ROOT, remove};

    fn reserved_file(fs: &mut Fixture) -> pb::DeferredFile {
        let reservation = fs.change(|txn| {
            let (reservation, rows) = txn.sequence.reserve(txn.keys, 7);
            txn.effects.changes.extend(rows);
            Ok(reservation)
        });
        let content = Some(pb::Content { id: Some(pb::ContentId::random()), size: 3, ..Default::default() });
        let inode = pb::Inode { ino: reservation.first, parent: ROOT, mode: FILE, content, ..Default::default() };
        let inode = Some(pb::Inode { name: "file".into(), ..inode });
        pb::DeferredFile { inode, reservation: reservation.id, published: true, ..Default::default() }
    }

    #[test]
    fn a_file_is_made_once_and_only_under_its_own_reservation() {
        let mut fs = Fixture::new(None);
        let file = reserved_file(&mut fs);
        let foreign = pb::DeferredFile { reservation: 8, ..file.clone() };
        assert_eq!([&foreign, &file].map(|file| fs.change(|txn| txn.make_deferred(file))), [false, true]);
        assert_eq!(fs.walk("file").unwrap().size(), 3);
        fs.mutate(remove(ROOT, "file", false)).unwrap();
        assert_eq!((fs.change(|txn| txn.make_deferred(&file)), fs.walk("file")), (false, None));
    }

    /// As after the restore of a backup that has the reservation and not the file.
    #[test]
    fn a_file_that_never_arrived_is_not_taken_for_a_deleted_one() {
        let mut fs = Fixture::new(None);
        let file = reserved_file(&mut fs);
        let (ino, content) = (file.inode.as_ref().unwrap().ino, Some(pb::ContentId::random()));
        let known = Some(pb::KnownFile { path: "file".into(), ..Default::default() });
        let publish = pb::Publish { ino, content, size: 5, file: known, ..Default::default() };
        let foreign = Some(pb::KnownFile { foreign: true, ..Default::default() });
        fs.mutate(Change::Publish(pb::Publish { file: foreign, ..publish.clone() })).unwrap_err();
        fs.mutate(Change::Publish(publish)).unwrap();
        assert!(!fs.change(|txn| txn.make_deferred(&file)));
        assert_eq!(fs.walk("file").map(|inode| (inode.ino, inode.size())), Some((ino, 5)));
    }
}
