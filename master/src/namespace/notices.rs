//! What a volume's users should hear of: the latest notices, which are logged and become Kubernetes Events; and
//! conflict copies, which count until they are removed or renamed, as that shows that somebody has seen to them.

use larder_protocol::{Ino, pb};
use larder_source::Found;
use prost::Message;

use super::{Conflict, InodeRecord, Key, Page, Result, Txn, VolumeRecord, is_within, keys};

const MAX_NOTICES: usize = 100;
/// They are all written again with each new one, and are in every answer to `Status`.
const MAX_BYTES: usize = 24 << 10;
const SLICE: usize = 256;

impl Txn<'_> {
    /// `reason` is one word in CamelCase. `message` names `path`, the cause, and each place in `kept`.
    pub fn notice(&mut self, reason: &str, path: &str, message: String, kept: Vec<pb::Kept>) -> Result<()> {
        let key = keys::volumes().text(&self.volume.id);
        let mut record: VolumeRecord = self.read(&key)?.unwrap_or_default();
        let notices = &mut record.notices;
        let previous = notices.last().map_or(0, |last| last.time);
        // The operator remembers the time of the last one that it has passed on.
        let time = self.now.max(previous + 1);
        let notice = pb::Notice { time, reason: reason.into(), message, path: path.into(), kept, previous };
        notices.push(notice.clone());
        let size = |notices: &[pb::Notice]| notices.iter().map(Message::encoded_len).sum::<usize>();
        while notices.len() > MAX_NOTICES || notices.len() > 1 && size(notices) > MAX_BYTES {
            notices.remove(0);
        }
        self.write(key, &record);
        self.effects.notices.push(notice);
        Ok(())
    }

    /// Tells that what was written to `path` now has the name `copy`, in the same directory.
    pub fn notice_conflict_copy(&mut self, path: &str, why: &str, copy: &str) -> Result<()> {
        let copy = format!("{}{copy}", &path[..path.rfind('/').map_or(0, |slash| slash + 1)]);
        let message = format!("{path} {why}; what was written is kept as {copy}");
        self.notice("ConflictCopy", path, message, vec![pb::Kept { host: String::new(), path: copy }])
    }

    /// Those about the file with this key, or about anything under the directory with it.
    pub fn notices_at(&self, key: &str) -> Result<Vec<pb::Notice>> {
        let mut record: VolumeRecord = self.read(&keys::volumes().text(&self.volume.id))?.unwrap_or_default();
        let is_directory = key.is_empty() || key.ends_with('/');
        record.notices.retain(|notice| if is_directory { notice.path.starts_with(key) } else { notice.path == key });
        Ok(record.notices)
    }

    /// A free name beside `node`, for it to move to.
    pub fn copy_name(&self, node: &InodeRecord) -> Result<String> {
        self.conflict_name(node, node.content().map(pb::Content::content_id).unwrap_or_default())
    }

    /// What is at `key` is no longer ours to replace or delete.
    pub fn disown(&mut self, ino: Ino, key: &str) -> Result<()> {
        let has_it = |node: &InodeRecord| node.own_object().is_some_and(|object| object.key == key);
        if let Some(node) = self.find_record(ino)?.filter(has_it) {
            self.put(InodeRecord { foreign: true, ..node })?;
        }
        self.unclaim(key)
    }

    /// The source's object keeps the name, and ours is stored beside it.
    pub fn step_aside(&mut self, ino: Ino, key: &str, theirs: &Found, why: &str) -> Result<()> {
        self.disown(ino, key)?;
        let node = self.record(ino)?;
        let new_name = self.copy_name(&node)?;
        self.notice_conflict_copy(key, why, &new_name)?;
        self.move_record(&node, node.inode.parent, new_name)?;
        self.mark_conflict(ino, &node.inode.name)?;
        self.give_back(node.inode.parent, &node.inode.name, key, Some(theirs))
    }

    /// Shows what the source has under a name that has become free.
    pub fn give_back(&mut self, parent: Ino, name: &str, key: &str, found: Option<&Found>) -> Result<()> {
        self.unclaim(key)?;
        if self.record(parent)?.dir.prefix.is_some_and(|prefix| prefix + name == key) {
            self.observe(parent, name, key, found)?;
        }
        Ok(())
    }

    /// Notes that `ino` has its present name because it could not have `name`.
    pub fn mark_conflict(&mut self, ino: Ino, name: &str) -> Result<()> {
        let conflict = Conflict { name: name.to_owned(), since: self.now };
        self.update(ino, |node| node.conflict = Some(conflict))
    }

    pub fn reindex_conflict(&mut self, ino: Ino, old: Option<&InodeRecord>, new: Option<&InodeRecord>) -> Result<()> {
        let [was, is] = [old, new].map(|node| node.is_some_and(|it| it.conflict.is_some() && it.inode.nlink > 0));
        if was == is {
            return Ok(());
        }
        let (count, row) = (self.conflict_rows()?, self.keys.conflicts().number(ino));
        self.write(self.keys.conflicts(), &if is { count + 1 } else { count.saturating_sub(1) });
        match is {
            true => self.write(row, &()),
            false => self.delete(row),
        }
        Ok(())
    }

    fn conflict_rows(&self) -> Result<u64> {
        Ok(self.read(&self.keys.conflicts())?.unwrap_or(0))
    }

    /// A few are counted anew, because a leader of an earlier release leaves the row of one that it removes.
    pub fn conflict_count(&self) -> Result<u64> {
        let rows = self.conflict_rows()?;
        Ok(if (1..SLICE as u64).contains(&rows) { self.conflicts("", &[])?.0.len() as u64 } else { rows })
    }

    /// A slice of those of which either name is at or under `path`, from the row `from` on.
    pub fn conflicts(&self, path: &str, from: &[u8]) -> Result<Page<pb::QueueEntry>> {
        let (index, mut found) = (self.keys.conflicts(), Vec::new());
        let rows = self.scan(&Key::of(from.max(&Key::after(&index))), &index.end(), SLICE)?;
        for (row, _) in &rows {
            let Some(node) = self.find_record(index.number_in(row))? else { continue };
            let Some(Conflict { name, since }) = &node.conflict else { continue };
            let copy = self.key_of(&node)?.trim_end_matches('/').to_owned();
            let wanted = format!("{}{name}", &copy[..copy.len() - node.inode.name.len()]);
            if is_within(&wanted, path) || is_within(&copy, path) {
                let (change, since) = ("conflict".into(), *since);
                let reason = format!("another change kept the name; what was written is in {copy}");
                found.push(pb::QueueEntry { path: wanted, change, reason, since, copy, ..Default::default() });
            }
        }
        Ok((found, Key::after_full(&rows, SLICE)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::namespace::tests::Fixture;

    #[test]
    fn the_latest_are_kept_and_each_has_a_time_of_its_own_although_the_clock_stands_still() {
        let mut fixture = Fixture::new(None);
        for (length, kept) in [(1, MAX_NOTICES), (MAX_BYTES / 4, 3)] {
            for number in 0..2 * MAX_NOTICES {
                fixture.change(|txn| txn.notice("WriteLost", &number.to_string(), "x".repeat(length), Vec::new()));
            }
            let notices = fixture.change(|txn| txn.notices_at(""));
            assert_eq!((notices.len(), &*notices[kept - 1].path), (kept, "199"));
            assert!(notices.windows(2).all(|pair| pair[0].time < pair[1].time && pair[1].previous == pair[0].time));
        }
    }
}
