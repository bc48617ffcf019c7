//! Moving a file between disks: demotion and promotion.

use std::{io, os::unix::fs::FileExt, sync::Arc};

use super::Claim;
use crate::Store;
use crate::budget::Reservation;
use crate::disk::{Miss, Move, mismatch};
use crate::format::{BLOCK, Block, Class, Effects, Op};
use crate::index::{Entry, EntryUsage};

impl Store {
    /// Moves an idle plain entry to another disk, where it joins `class` or is judged as a newcomer.
    fn relocate(&self, entry: &Arc<Entry>, to: usize, class: Option<Class>) -> bool {
        let usage = *entry.usage.lock();
        let claim = Claim { reach: class.unwrap_or_default().max_reach(), ..Claim::ANY };
        let Some(mut room) = self.make_room(to, usage.charge, &claim) else { return false };
        let copy = self.new_entry(to, usage.group);
        let moved = self.copy_entry(entry, &copy).is_some_and(|ops| self.swap(entry, &copy, ops, class, &mut room));
        if !moved && let Err(error) = self.disks[to].delete_file(copy.slot) {
            self.failed(&copy, &error);
        }
        moved
    }

    fn copy_entry(&self, entry: &Arc<Entry>, copy: &Entry) -> Option<Vec<Op>> {
        let volume = self.index.lock().group_of(entry).volume.clone();
        let (id, status, size) = {
            let state = entry.state.read();
            (state.id, state.status, state.view(state.id).filter(|_| state.history.is_none())?.size)
        };
        let write_failed = |error: io::Error| self.failed(copy, &error);
        let file = self.disks[copy.disk].create_file(copy.slot).map_err(write_failed).ok()?;
        file.set_len(size).map_err(write_failed).ok()?;
        let mut blocks = Vec::new();
        loop {
            let state = entry.state.read();
            let view = state.view(id)?;
            let next = state.layout.from(blocks.last().map_or(0, |(index, _)| index + 1)).next();
            let Some((index, block)) = next else {
                // Only now: a block that was evicted meanwhile is the source's, and would else pass for zeros.
                let create = Op::Create { volume: volume.to_string(), id, status, size, inherited: view.inherited };
                return Some(vec![create, Op::Set(blocks)]);
            };
            let range = index * BLOCK..index * BLOCK + u64::from(block.len);
            let read = view.read(&self.disks[entry.disk], entry.slot, range);
            drop(state);
            if let Err(Miss::Damaged(..)) = read {
                self.damaged(entry, &mismatch());
            }
            let bytes = read.ok()?;
            let written = self.disks[copy.disk].queue.watch(|| file.write_all_at(&bytes, index * BLOCK));
            written.map_err(write_failed).ok()?;
            blocks.push((index, Block::of(&bytes, block.own)));
        }
    }

    fn swap(
        &self,
        entry: &Arc<Entry>,
        copy: &Arc<Entry>,
        mut ops: Vec<Op>,
        class: Option<Class>,
        room: &mut Reservation,
    ) -> bool {
        let (mut old, mut new) = (entry.state.write(), copy.state.write());
        new.change(|new| ops.iter().for_each(|op| new.apply(op.clone(), &mut Effects::default())));
        let (id, mut index) = (new.id, self.index.lock());
        if old.history.is_some() || old.view(id).is_none() || index.is_pinned(id) {
            return false;
        }
        let usage = *entry.usage.lock();
        let class = class.unwrap_or_else(|| index.policy(copy.disk).judge(id.low, usage.charge, usage.used));
        index.policy(entry.disk).remember(id.low, usage.used);
        let mut effects = Effects::default();
        old.change(|old| old.apply(Op::Remove, &mut effects));
        // Neither file is locked while the other's disk is waited for.
        let removal = self.record_later(entry, &[Op::Remove]);
        index.account(entry, &old, None, None);
        *copy.usage.lock() = EntryUsage::new(usage.group, usage.used);
        index.account(copy, &new, Some(class), Some(room));
        index.ids.insert(id, copy.clone());
        ops.push(index.last_use(copy));
        drop(index);
        drop(old);
        if let Err(error) = self.record(copy, &ops).and(removal) {
            self.failed(copy, &error);
        }
        effects.pages.iter().for_each(|place| self.disks[entry.disk].checksums.free(*place));
        true
    }

    /// Starts moving a file to a slower disk, unless another is on its way. If that fails, the file is evicted.
    pub(super) fn demote(&self, entry: &Arc<Entry>, to: usize) -> Option<Move> {
        let (store, moved) = (self.this.upgrade()?, entry.clone());
        self.disks[entry.disk].demoting.start(entry.slot, to, move || {
            if !store.relocate(&moved, to, None) {
                store.remove_if_unused(&moved, &mut moved.state.write());
            }
        })
    }

    /// Starts moving a file to a faster disk, unless another is on its way.
    pub(crate) fn promote(&self, entry: &Arc<Entry>, to: usize) -> Option<Move> {
        let (store, moved) = (self.this.upgrade()?, entry.clone());
        self.disks[entry.disk].promoting.start(entry.slot, to, move || _ = store.relocate(&moved, to, Some(Class::Hot)))
    }
}

#[cfg(test)]
mod tests {
    use std::{
        sync::atomic::Ordering::Relaxed,
        thread,
        time::{Duration, Instant},
    };

    use larder_protocol::{
        policy::{Medium, Tier},
        units::Size,
    };

    use super::*;
    use crate::{Settings, format::Status};
    use larder_protocol::pb::ContentId;

    #[test]
    fn a_block_that_is_evicted_during_a_move_is_absent_and_not_zeros() {
        let dir = tempfile::tempdir().unwrap();
        let tier = |medium, name| Tier { medium, path: dir.path().join(name), size: Size(64 << 20) };
        let tiers = [tier(Medium::Ssd, "ssd"), tier(Medium::Hdd, "hdd")];
        let (store, _) = Store::open(&tiers, 1 << 20, Settings::EAGER, Box::new(|_, _| ())).unwrap();
        let (id, bytes) = (ContentId::random(), vec![7; BLOCK as usize]);
        let group = store.index.lock().group("volume", "");
        let entry = store.new_entry(0, group);
        store.disks[0].create_file(entry.slot).unwrap().write_all_at(&bytes.repeat(2), 0).unwrap();
        // As a file that was written here: a block that it lacks is a hole.
        let create = Op::Create { volume: "volume".into(), id, status: Status::Clean, size: 2 * BLOCK, inherited: 0 };
        let blocks = Op::Set(vec![(0, Block::of(&bytes, false)), (1, Block::of(&bytes, false))]);
        store.commit(&entry, &mut entry.state.write(), vec![create, blocks]).unwrap();
        store.index.lock().ids.insert(id, entry.clone());

        let copy = store.disks[1].path(store.next_slot.load(Relaxed));
        thread::scope(|scope| {
            let held = store.disks[1].hold_new_files();
            let moving = scope.spawn(|| store.relocate(&entry, 1, None));
            let deadline = Instant::now() + Duration::from_secs(60);
            while !copy.exists() {
                assert!(Instant::now() < deadline, "the move never began");
                thread::sleep(Duration::from_millis(1));
            }
            store.commit(&entry, &mut entry.state.write(), vec![Op::Punch(vec![1])]).unwrap();
            drop(held);
            assert!(moving.join().unwrap());
        });
        assert!(store.read(id, 0..BLOCK).unwrap() == bytes);
        assert!(matches!(store.read(id, BLOCK..2 * BLOCK), Err(Miss::Absent)));
    }
}
