//! Caps on the bytes that are not in the source: the volume's, and those of directories in its root.
//!
//! A directory's quota goes by name, so it can be set before the directory is made or imported. Each dirty file
//! records which one it counts against. Nothing is thus ever recounted: a file that was there before the quota, or
//! whose directory was moved there, counts from its next change.

use larder_protocol::Ino;
use prost::Message;

use super::{Error, InodeRecord, Result, Txn, check_name};

#[derive(Clone, Copy, PartialEq, Message)]
struct Quota {
    #[prost(uint64, tag = "1")]
    limit: u64,
    #[prost(uint64, tag = "2")]
    used: u64,
}

impl Quota {
    fn free(self) -> u64 {
        self.limit.saturating_sub(self.used)
    }
}

fn dirty_bytes(node: &InodeRecord) -> u64 {
    node.dirty_content().filter(|_| node.queued != 0).map_or(0, |content| content.size)
}

impl Txn<'_> {
    pub fn has_directory_quotas(&self) -> Result<bool> {
        Ok(self.read::<()>(&self.keys.quotas())?.is_some())
    }

    /// A limit of 0 removes it.
    pub fn set_quota(&mut self, directory: &str, limit: u64) -> Result<()> {
        check_name(directory)?;
        let key = self.keys.quotas().text(directory);
        match self.read::<Quota>(&key)? {
            old if old.map_or(0, |old| old.limit) == limit => {}
            _ if limit == 0 => self.delete(key),
            old => {
                self.write(key, &Quota { limit, ..old.unwrap_or_default() });
                self.write(self.keys.quotas(), &());
            }
        }
        Ok(())
    }

    fn volume_quota(&self) -> Result<Option<Quota>> {
        let Some(limit) = self.volume.spec.quota.filter(|quota| quota.0 > 0) else { return Ok(None) };
        Ok(Some(Quota { limit: limit.0, used: self.usage()?.dirty_bytes }))
    }

    fn directory_quota(&self, node: &InodeRecord) -> Result<Option<(String, Quota)>> {
        // An open file that has lost its name may have lost its directory too.
        if node.inode.parent == 0 || node.inode.nlink == 0 || !self.has_directory_quotas()? {
            return Ok(None);
        }
        let name = self.ancestors(node)?.first().unwrap_or(node).inode.name.clone();
        Ok(self.read(&self.keys.quotas().text(&name))?.map(|quota| (name, quota)))
    }

    /// The nearest quota at or above an inode, or 0, and how much of it can't be written any more.
    pub fn quota_at(&self, ino: Ino) -> Result<(u64, u64)> {
        let own = self.find_record(ino)?.map(|node| self.directory_quota(&node)).transpose()?.flatten();
        let quotas = [own.map(|(_, quota)| quota), self.volume_quota()?];
        let limit = quotas.iter().flatten().next().map_or(0, |nearest| nearest.limit);
        Ok((limit, limit - quotas.iter().flatten().map(|quota| quota.free()).min().unwrap_or(0)))
    }

    pub(super) fn check_quota(&self, file: &InodeRecord, growth: u64) -> Result<()> {
        if growth == 0 {
            return Ok(());
        }
        let whole = match self.volume_quota()? {
            Some(quota) => quota,
            None => Quota { limit: i64::MAX as u64, used: self.usage()?.dirty_bytes },
        };
        let own = self.directory_quota(file)?.map(|(_, quota)| ("directory", quota));
        match own.into_iter().chain([("volume", whole)]).find(|(_, quota)| growth > quota.free()) {
            Some((whose, quota)) => Err(Error::OverQuota(whose, quota.limit)),
            None => Ok(()),
        }
    }

    /// Keeps the directories' figures in step with a change to an inode.
    pub(super) fn recharge(&mut self, old: Option<&InodeRecord>, new: Option<&mut InodeRecord>) -> Result<()> {
        let charge = |node: &InodeRecord| (dirty_bytes(node), node.inode.parent);
        match (old, new) {
            (Some(old), Some(new)) if charge(old) == charge(new) => new.charged.clone_from(&old.charged),
            (old, new) => {
                if let Some(old) = old {
                    self.count(&old.charged, |used| used.saturating_sub(dirty_bytes(old)))?;
                }
                if let Some(new) = new {
                    let over = if dirty_bytes(new) == 0 { None } else { self.directory_quota(new)? };
                    new.charged = over.map(|(name, _)| name).unwrap_or_default();
                    self.count(&new.charged, |used| used + dirty_bytes(new))?;
                }
            }
        }
        Ok(())
    }

    fn count(&mut self, directory: &str, change: impl FnOnce(u64) -> u64) -> Result<()> {
        if directory.is_empty() {
            return Ok(());
        }
        let key = self.keys.quotas().text(directory);
        if let Some(quota) = self.read::<Quota>(&key)? {
            self.write(key, &Quota { used: change(quota.used), ..quota });
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use larder_protocol::units::Size;

    use crate::namespace::tests::{DIR, FILE, Fixture, ROOT, publish, remove, rename};

    #[test]
    fn a_directorys_quota_follows_writes_moves_and_deletions() {
        let mut fs = Fixture::new(None);
        fs.change(|txn| txn.set_quota("claim", 100));
        let claim = fs.make(ROOT, "claim", DIR).ino;
        let inner = fs.make(claim, "inner", DIR).ino;
        let at = |fs: &mut Fixture, ino| fs.change(|txn| txn.quota_at(ino));
        let (first, second, outside) = (fs.make(inner, "a", FILE), fs.make(claim, "b", FILE), fs.make(ROOT, "c", FILE));
        fs.mutate(publish(&first, 60)).unwrap();
        fs.mutate(publish(&outside, 500)).unwrap();
        assert_eq!(fs.mutate(publish(&second, 41)).err(), Some(libc::ENOSPC));
        assert_eq!([at(&mut fs, claim), at(&mut fs, first.ino), at(&mut fs, ROOT)], [(100, 60), (100, 60), (0, 0)]);

        fs.change(|txn| txn.set_quota("claim", 200));
        fs.mutate(publish(&second, 41)).unwrap();
        assert_eq!(at(&mut fs, claim), (200, 101));
        fs.mutate(rename(claim, "b", ROOT, "b")).unwrap();
        assert_eq!(at(&mut fs, claim), (200, 60));
        // Its file is given back to the quota that it was counted against.
        fs.mutate(rename(claim, "inner", ROOT, "inner")).unwrap();
        fs.mutate(remove(inner, "a", false)).unwrap();
        assert_eq!(at(&mut fs, claim), (200, 0));

        fs.volume.spec.quota = Some(Size(551));
        assert_eq!(at(&mut fs, claim), (200, 190), "the volume has only 10 bytes left");
        fs.change(|txn| txn.set_quota("claim", 0));
        assert_eq!(at(&mut fs, claim), (551, 541));
    }

    #[test]
    fn an_open_file_can_be_written_after_its_directory_is_gone() {
        let mut fs = Fixture::new(None);
        fs.change(|txn| txn.set_quota("claim", 100));
        let claim = fs.make(ROOT, "claim", DIR).ino;
        let file = fs.make(claim, "open", FILE);
        fs.nodes.pinned.insert(file.ino);
        fs.mutate(remove(claim, "open", false)).unwrap();
        fs.mutate(remove(ROOT, "claim", true)).unwrap();
        assert_eq!(fs.change(|txn| txn.quota_at(file.ino)), (0, 0));
    }
}
