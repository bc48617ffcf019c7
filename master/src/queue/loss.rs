//! Dirty content that none of its holders can produce. The file falls back to what the source has.

use larder_protocol::{
    Ino,
    pb::{self, Loss},
};
use larder_source::{Found, same_version};

use super::Ended;
use crate::namespace::{ContentStatus, Export, InodeRecord, LossReport, Result, Txn};

/// What the source has just shown at a key.
pub struct SourceStat {
    pub key: String,
    pub object: Option<pb::Object>,
}

impl InodeRecord {
    /// Whether `holder` has said that it can't produce the present content.
    pub fn is_lost_on(&self, holder: &str) -> bool {
        let id = self.content().and_then(|content| content.id);
        self.losses.iter().any(|report| report.holder == holder && Some(report.content) == id)
    }
}

impl Txn<'_> {
    /// Takes a holder's word about the present content of `node`, and gives that up once all have said the same.
    pub fn note_loss(
        &mut self,
        mut node: InodeRecord,
        report: LossReport,
        stat: Option<&SourceStat>,
    ) -> Result<ContentStatus> {
        let (ino, mut holders) = (node.inode.ino, node.content().map(|it| it.holders.clone()).unwrap_or_default());
        node.losses.retain(|old| old.content == report.content && old.holder != report.holder);
        node.losses.retain(|old| holders.contains(&old.holder));
        node.losses.push(report.clone());
        if holders.iter().all(|holder| node.is_lost_on(holder)) {
            return self.give_up(node, report.content, stat).map(|()| ContentStatus::Lost);
        }
        if report.loss() == Loss::Missing {
            // So that the copy is made again. One that is only damaged may still have blocks that the others need.
            holders.retain(|holder| *holder != report.holder);
            self.set_holders(ino, holders)?;
        } else {
            self.put(node)?;
        }
        Ok(ContentStatus::Dirty)
    }

    fn give_up(&mut self, node: InodeRecord, content: pb::ContentId, stat: Option<&SourceStat>) -> Result<()> {
        let (ino, key) = (node.inode.ino, self.key_of(&node)?);
        self.write(self.keys.lost(content), &());
        self.end(node.task, &Ended::Dropped)?;
        let now = self.fall_back(ino, &key, stat.filter(|stat| stat.key == key))?;

        let reports = &node.losses;
        let (reason, cause) = match reports.iter().map(LossReport::loss).max().unwrap_or_default() {
            Loss::BaseGone => ("EditSetAside", "changed in the source before an edit of part of it was uploaded"),
            Loss::Damaged => ("WriteLost", "was damaged on the cache's disk before it was uploaded"),
            Loss::Torn => ("WriteLost", "was never synced and is not whole on the cache's disk, as after a power cut"),
            Loss::Missing => ("WriteLost", "is no longer in the cache, after a power cut or damage to its folder"),
        };
        let kept: Vec<_> = reports.iter().filter_map(|report| report.kept.clone()).collect();
        let places: Vec<_> = kept.iter().map(|kept| format!("on {} in {}", kept.host, kept.path)).collect();
        let bytes = if places.is_empty() {
            "nothing of what was written was found".to_owned()
        } else {
            format!("what is left of what was written is {}", places.join(" and "))
        };
        self.notice(reason, &key, format!("{key} {cause}; {now}, and {bytes}"), kept)
    }

    /// Says what became of the file. Without a `stat`, the source is taken to have what it had last.
    fn fall_back(&mut self, ino: Ino, key: &str, stat: Option<&SourceStat>) -> Result<&'static str> {
        const RESTORED: &str = "it has the source's version";
        let mut node = self.record(ino)?;
        node.losses.clear();
        node.set_export(Export::None);
        let there = |known: Option<pb::Object>| stat.map_or(known, |stat| stat.object.clone());
        let own = node.own_object().cloned();
        // A rename that waits goes on, with the object that it is to move.
        let last = own.clone().and_then(|own| if own.key == key { there(Some(own)) } else { Some(own) });
        if let Some(object) = last {
            self.adopt(&mut node, &object);
            return self.leave_if_in_place(node).map(|()| RESTORED);
        }
        if own.is_some() {
            self.unclaim(key)?;
        }
        node.foreign = true;
        self.put(node.clone())?;
        self.unlink_all(&node)?;
        // The object of a file that this one was renamed over is not deleted after all. That of a removed file is.
        let (pb::Inode { parent, name, .. }, claim) = (node.inode, self.claim(key)?.unwrap_or_default());
        let in_place = self.record(parent)?.dir.prefix.is_some_and(|prefix| prefix + &name == key);
        let found = there(claim.garbage.clone());
        let is_removed =
            node.took_free_name && claim.garbage.zip(found.as_ref()).is_some_and(|(a, b)| same_version(&a, b));
        if in_place && claim.owner == 0 && claim.task == 0 && !is_removed {
            self.give_back(parent, &name, key, found.map(Found::File).as_ref())?;
        }
        self.keep_if_empty(parent)?;
        Ok(if self.place(parent, &name)?.is_some() { RESTORED } else { "it has no whole version and is removed" })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::namespace::tests::{FILE, Fixture, ROOT, content_id, create, object, publish, remove, rename};

    fn report(fixture: &mut Fixture, ino: Ino, holder: &str, loss: Loss) -> ContentStatus {
        let report = LossReport { content: content_id(9), holder: holder.into(), loss: loss.into(), kept: None };
        fixture.change(|txn| txn.note_loss(txn.record(ino)?, report, None))
    }

    #[test]
    fn a_lost_file_brings_back_what_it_was_renamed_over_and_not_what_was_removed() {
        for (removed, written) in [(false, "temporary"), (true, "temporary"), (true, "file")] {
            let mut fixture = Fixture::new(Some([object("file", 1)].into()));
            let old = fixture.walk("file").unwrap();
            if removed {
                fixture.mutate(remove(ROOT, "file", false)).unwrap();
            }
            fixture.mutate(create(ROOT, written, FILE)).unwrap();
            let new = fixture.walk(written).unwrap();
            fixture.mutate(publish(&new, 9)).unwrap();
            fixture.mutate(rename(ROOT, written, ROOT, "file")).unwrap();
            fixture.change(|txn| txn.set_holders(new.ino, vec!["a".into()]));

            assert_eq!(report(&mut fixture, new.ino, "a", Loss::Torn), ContentStatus::Lost);
            assert_eq!(fixture.walk("file").and_then(|file| file.content), old.content.filter(|_| !removed));
            assert_eq!(fixture.change(|txn| txn.garbage_at("file")).is_some(), removed);
        }
    }

    #[test]
    fn a_renamed_edit_falls_back_when_its_last_holder_fails_and_the_rename_goes_on() {
        let mut fixture = Fixture::new(Some([object("old", 1)].into()));
        let file = fixture.walk("old").unwrap();
        fixture.mutate(publish(&file, 9)).unwrap();
        fixture.mutate(rename(ROOT, "old", ROOT, "new")).unwrap();
        fixture.change(|txn| txn.set_holders(file.ino, ["a", "b", "c"].map(Into::into).into()));

        assert_eq!(report(&mut fixture, file.ino, "a", Loss::Torn), ContentStatus::Dirty);
        assert_eq!(report(&mut fixture, file.ino, "b", Loss::Missing), ContentStatus::Dirty);
        assert_eq!(fixture.record(file.ino).content().unwrap().holders, ["a", "c"]);
        assert_eq!(report(&mut fixture, file.ino, "c", Loss::Missing), ContentStatus::Lost);
        assert_eq!(fixture.statuses, [(content_id(9), ContentStatus::Lost)]);
        assert_eq!(fixture.walk("new").unwrap().content, file.content);
        assert_ne!(fixture.record(file.ino).queued, 0);
    }
}
