//! Making room: by emptying the trash, forgetting old versions, moving files to a slower disk, and evicting.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::MutexGuard;

use crate::Store;
use crate::budget::Reservation;
use crate::disk::{MOVE_WAIT, Move, punch};
use crate::format::{BLOCK, Class, Op};
use crate::index::{Entry, Writing};

/// The least that is punched at a time, in blocks.
const PUNCH: u64 = 8;

/// What may be given up for some bytes.
#[derive(Debug, Clone, Copy)]
pub struct Claim {
    pub reach: Class,
    /// Written data has nowhere else to go, so even a download under way gives up blocks for it.
    pub writer: bool,
    /// The slot of an entry that keeps its blocks.
    pub spare: Option<u64>,
    /// It is for a load, which fills the slower disks too, and so waits for them unless they stall.
    pub waits: bool,
}

/// One claimant's turn at freeing space on a disk.
pub struct Eviction<'a> {
    disk: usize,
    began: Instant,
    alone: MutexGuard<'a, ()>,
}

impl Claim {
    pub const WRITER: Self = Self { reach: Class::Hot, writer: true, spare: None, waits: false };
    pub const ANY: Self = Self { writer: false, ..Self::WRITER };
}

impl Store {
    /// It has too many files, or more than an even share of an index that is over its budget.
    pub(crate) fn has_too_many(&self, disk: usize) -> bool {
        let index = self.index.lock();
        let (counts, limit) = (&index.disks()[disk], index.memory_limit);
        counts.policy.count() > self.disks[disk].most_files()
            || (index.memory() > limit && counts.memory > limit / self.disks.len() as u64)
    }

    pub(crate) fn make_room(&self, disk: usize, bytes: u64, claim: &Claim) -> Option<Reservation> {
        let budget = &self.disks[disk].budget;
        let mut room = budget.reservation();
        let most = self.disks[disk].most_files();
        let mut fits = || {
            let few = self.index.lock().disks()[disk].policy.count() < most;
            few && (claim.writer || !self.has_too_many(disk)) && room.ensure(bytes)
        };
        if !fits() {
            let mut eviction = self.begin_eviction(disk);
            while !fits() {
                let short = (budget.used() + bytes).saturating_sub(budget.capacity());
                if bytes > budget.capacity() || !self.free_some(&mut eviction, short, claim) {
                    return fits().then_some(room);
                }
            }
        }
        Some(room)
    }

    pub(crate) fn begin_eviction(&self, disk: usize) -> Eviction<'_> {
        Eviction { disk, began: Instant::now(), alone: self.disks[disk].locks.eviction.lock() }
    }

    /// Waits for a demotion, with the disk unlocked. False if the claimant has waited enough.
    fn await_demotion(&self, eviction: &mut Eviction, demotion: Move, claim: &Claim) -> bool {
        let (mover, now) = (&self.disks[eviction.disk].demoting, Instant::now());
        let goes_on = claim.waits && !self.disks[demotion.to].queue.is_stalled();
        let deadline = if goes_on { now } else { demotion.began.min(eviction.began) } + MOVE_WAIT;
        if now < deadline {
            MutexGuard::unlocked(&mut eviction.alone, || mover.wait(demotion, deadline));
        }
        now < deadline
    }

    /// Frees something or begins to, about `short` bytes if it has the choice.
    pub(crate) fn free_some(&self, eviction: &mut Eviction, short: u64, claim: &Claim) -> bool {
        let disk = eviction.disk;
        // A demotion that ends after this look leaves its file in the trash.
        let demotion = self.disks[disk].demoting.current();
        if self.empty_trash(disk) || demotion.is_some_and(|demotion| self.await_demotion(eviction, demotion, claim)) {
            return true;
        }
        // Superseded versions keep their grace while there are files on trial to give up instead.
        let pick = |moving| self.pick_victim(disk, claim, short > 0, moving);
        let victim = pick(demotion.map(|demotion| demotion.slot)).or_else(|| demotion.and_then(|_| pick(None)));
        let on_trial = victim.as_ref().is_some_and(|entry| self.index.lock().class_of(entry) == Class::Trial);
        if !on_trial && self.forget_expired(disk, Duration::ZERO) {
            return true;
        }
        let Some(entry) = victim else { return false };
        let slower = {
            let (index, charge) = (self.index.lock(), entry.usage.lock().charge);
            let mut disks = self.ranked_disks(&index).into_iter();
            disks.find(|&to| {
                self.disks[to].medium as u8 > self.disks[disk].medium as u8 && charge <= index.clean_room(to)
            })
        };
        if slower.is_none() && entry.usage.lock().unread {
            self.index.lock().wasted = Some(Instant::now());
        }
        // While the slower disk is behind, files are evicted instead.
        let movable = entry.state.peek().layout.missing() == 0 && demotion.is_none();
        if let Some(demotion) = slower.filter(|_| movable).and_then(|to| self.demote(&entry, to)) {
            self.await_demotion(eviction, demotion, claim);
            return true;
        }
        let mut state = entry.state.write();
        let charge = entry.usage.lock().charge;
        let large = charge > 4 * short.max(PUNCH * BLOCK) || self.index.lock().is_pinned(state.id);
        if state.history.is_none() && state.layout.missing() > 0 && large && short > 0 {
            self.punch(&entry, &mut state, short);
        } else {
            self.remove_if_unused(&entry, &mut state);
        }
        true
    }

    /// Idle files go before blocks of ones that are being read, class by class. Blocks free only bytes.
    fn pick_victim(&self, disk: usize, claim: &Claim, for_bytes: bool, moving: Option<u64>) -> Option<Arc<Entry>> {
        let mut index = self.index.lock();
        let (mut idle, mut busy) = (None, None);
        for &cell in index.disks()[disk].policy.victims(claim.reach) {
            let judge = |entry: &Entry| {
                let spared = [claim.spare, moving].contains(&Some(entry.slot)) || entry.state.is_being_written();
                let state = (!spared).then(|| entry.state.peek())?;
                let punchable = for_bytes && state.layout.missing() > 0 && state.layout.from(0).next().is_some();
                let gives_blocks = punchable && (claim.writer || self.is_oversize(entry, &state));
                Some((index.class_of(entry), index.is_pinned(state.id), gives_blocks))
            };
            let Some((class, pinned, gives_blocks)) = index.ids.slab.inspect(cell, judge).flatten() else { continue };
            if busy.is_some_and(|(earlier, _)| earlier != class) && !claim.writer {
                break;
            }
            if !pinned {
                idle = Some(cell);
                break;
            }
            if gives_blocks {
                busy.get_or_insert((class, cell));
            }
        }
        index.ids.unpack(idle.or(busy.map(|(_, cell)| cell))?).cloned()
    }

    pub(super) fn remove_if_unused(&self, entry: &Arc<Entry>, state: &mut Writing) {
        let unused = state.history.is_none() && !state.removed && {
            let mut index = self.index.lock();
            let used = entry.usage.lock().used;
            index.policy(entry.disk).remember(state.id.low, used);
            !index.is_pinned(state.id)
        };
        if unused {
            self.remove(entry, state);
        }
    }

    /// Waits for neither the entry nor its disk.
    pub(super) fn try_remove_if_unused(&self, entry: &Arc<Entry>) {
        if let Some(mut state) = entry.state.try_write_deferring() {
            self.remove_if_unused(entry, &mut state);
        }
    }

    /// Blocks have no age of their own, so a run of them is picked at random.
    fn punch(&self, entry: &Arc<Entry>, state: &mut Writing, short: u64) {
        let start = rand::random_range(0..state.layout.size.div_ceil(BLOCK));
        let around = state.layout.from(start).chain(state.layout.from(0).take_while(|(index, _)| *index < start));
        let indices: Vec<_> = around.map(|(index, _)| index).take(short.div_ceil(BLOCK).max(PUNCH) as usize).collect();
        // The space stays taken until the holes are there.
        let disk = &self.disks[entry.disk];
        let _still_taken = disk.budget.force(indices.len() as u64 * BLOCK);
        let punched = self.commit(entry, state, vec![Op::Punch(indices.clone())]).and_then(|()| {
            let file = disk.file(entry.slot)?;
            let mut runs = indices.chunk_by(|a, b| a + 1 == *b);
            runs.try_for_each(|run| punch(&file, run[0] * BLOCK..(run[0] + run.len() as u64) * BLOCK))
        });
        if let Err(error) = punched {
            self.failed(entry, &error);
            self.remove(entry, state);
        }
    }

    /// The caller holds the disk's eviction lock.
    pub(crate) fn empty_trash(&self, disk: usize) -> bool {
        let (trash, disk) = (std::mem::take(&mut self.index.lock().pending(disk).trash), &self.disks[disk]);
        let unwanted = disk.undo.take_unwanted();
        // No record may go on naming what is deleted here.
        disk.report(disk.queue.watch(|| disk.manifest.write_deferred()));
        unwanted.iter().for_each(|(place, _)| disk.undo.free(*place));
        for (slot, charge) in &trash {
            disk.report(disk.delete_file(*slot));
            disk.budget.give_back(*charge);
        }
        !trash.is_empty() || !unwanted.is_empty()
    }
}
