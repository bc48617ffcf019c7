//! Keeping what was fetched: which disk a file goes to, and what it may displace.

use std::{
    fs::File,
    io::{self, IoSlice},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use larder_protocol::pb::ContentId;

use super::Claim;
use crate::disk::{Place, check_length};
use crate::format::{BLOCK, Block, Class, Effects, Op, State, Status, charge, span};
use crate::index::{Entry, Index, OVERHEAD};
use crate::{Event, Store};

const PREFETCH_PAUSE: Duration = Duration::from_secs(10);

/// A version that is being fetched.
#[derive(Debug, Clone)]
pub struct Item {
    pub id: ContentId,
    pub size: u64,
    pub volume: String,
    pub rule: String,
    /// It comes from other nodes, because the source does not have it.
    pub foreign: bool,
    /// Nobody has asked for it yet.
    pub prefetched: bool,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Urgency {
    /// It may never be read.
    Ahead,
    /// A reader waits for it, so in a file larger than the cache it may replace other blocks.
    Demand,
    /// A user asked for it to be cached, whatever has to go.
    Load,
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Filled {
    /// Bytes that were written.
    pub written: u64,
    /// The blocks are on disk.
    pub stored: bool,
    /// And they stay there while the version is pinned, unless a writer needs the room.
    pub lasting: bool,
}

impl Store {
    /// The largest file that could be cached whole.
    pub fn largest_fit(&self, volume: &str, rule: &str) -> u64 {
        let mut index = self.index.lock();
        let limit = index.named_group(volume, rule).budget.capacity();
        let disks = (0..self.disks.len()).map(|disk| index.clean_room(disk));
        disks.max().unwrap_or(0).min(limit).saturating_sub(OVERHEAD)
    }

    /// False while the cache is full and prefetched files are being evicted unread.
    pub fn accepts_prefetch(&self, size: u64) -> bool {
        let wasted = self.index.lock().wasted;
        wasted.is_none_or(|last| last.elapsed() > PREFETCH_PAUSE)
            || self.disks.iter().any(|disk| disk.budget.free() > 16 * size)
    }

    /// The disk that has the file, or else the first where all of it fits, or else the roomiest.
    pub fn disk_to_fill(&self, item: &Item, urgency: Urgency) -> Option<usize> {
        let mut index = self.index.lock();
        if let Some(entry) = index.ids.get(&item.id) {
            return Some(entry.disk);
        }
        let (now, ranked) = (index.clock.tick(), self.ranked_disks(&index));
        let fits = |&&disk: &&usize| {
            let class = index.disks()[disk].policy.assess(item.id.low, charge(item.size), now);
            self.fits(&index, disk, item.size, if urgency == Urgency::Load { Class::Hot } else { class })
        };
        ranked.iter().find(fits).or_else(|| ranked.iter().max_by_key(|disk| index.clean_room(**disk))).copied()
    }

    /// Keeps consecutive blocks from `first` on, if there is room and the disk works. `disk` is from `disk_to_fill`.
    pub fn fill(&self, item: &Item, disk: Option<usize>, first: u64, blocks: &[Bytes], urgency: Urgency) -> Filled {
        let entry = self.entry(item.id).or_else(|| self.admit(item, disk, urgency));
        let filled = entry.as_ref().map_or(Filled::default(), |entry| {
            self.fill_entry(entry, item.id, first, blocks, urgency).unwrap_or_else(|error| {
                self.failed(entry, &error);
                Filled::default()
            })
        });
        if first == 0 && blocks.len() as u64 == item.size.div_ceil(BLOCK) && self.memory.suits(item.size) {
            let rule = self.index.lock().named_group(&item.volume, &item.rule).rule.clone();
            // A rule's limits are enforced on disk, and the copy in memory follows.
            let limited = rule.max_age.is_some() || rule.size.is_some();
            if !rule.force_disk && (entry.is_some() || !limited) {
                self.memory.insert(item.id, blocks.concat().into());
            }
        }
        filled
    }

    /// Healthy disks, the fastest and among those the emptiest first.
    pub(crate) fn ranked_disks(&self, index: &Index) -> Vec<usize> {
        let mut disks: Vec<_> = (0..self.disks.len()).filter(|disk| self.disks[*disk].is_healthy()).collect();
        disks.sort_by_cached_key(|&disk| {
            let spare = self.disks[disk].budget.free() + index.disks()[disk].policy.weight(Class::Trial);
            (self.disks[disk].medium as u8, std::cmp::Reverse(spare))
        });
        disks
    }

    pub(crate) fn fastest_disk(&self, index: &Index) -> usize {
        self.ranked_disks(index).first().copied().unwrap_or(0)
    }

    /// Whether all of a file fits on `disk` by evicting only what its class may.
    fn fits(&self, index: &Index, disk: usize, size: u64, class: Class) -> bool {
        let spared = if class.max_reach() == Class::Hot { 0 } else { index.disks()[disk].policy.weight(Class::Hot) };
        charge(size) + OVERHEAD + spared <= index.clean_room(disk)
    }

    fn admit(&self, item: &Item, disk: Option<usize>, urgency: Urgency) -> Option<Arc<Entry>> {
        let (disk, group, class) = {
            let mut index = self.index.lock();
            let group = index.group(&item.volume, &item.rule);
            if charge(item.size) + OVERHEAD > index.groups()[group as usize].budget.capacity() {
                return None;
            }
            let Some(disk) = disk else {
                drop(index);
                (self.observer)(&item.volume, Event::Failed);
                return None;
            };
            let now = index.clock.tick();
            // The faster disks that it has passed over will know it if it comes back.
            for passed in self.ranked_disks(&index).into_iter().take_while(|other| *other != disk) {
                index.policy(passed).remember(item.id.low, now);
            }
            let judged = index.policy(disk).judge(item.id.low, charge(item.size), now);
            let class = if urgency == Urgency::Load { Class::Hot } else { judged };
            (disk, group, if self.fits(&index, disk, item.size, class) { class } else { Class::Trial })
        };
        // It is not kept whole because the disk is full.
        if self.disks[disk].is_too_full_for(charge(item.size)) {
            (self.observer)(&item.volume, Event::Failed);
        }
        let entry = self.new_entry(disk, group);
        entry.usage.lock().unread = item.prefetched;
        let mut room = self.make_room(disk, OVERHEAD, &self.claim(&entry, item.size, class, urgency))?;
        let status = if item.foreign { Status::Foreign } else { Status::Clean };
        let create =
            Op::Create { volume: item.volume.clone(), id: item.id, status, size: item.size, inherited: item.size };
        let mut state = entry.state.write();
        let mut index = self.index.lock();
        if let Some(rival) = index.ids.get(&item.id) {
            return Some(rival.clone());
        }
        index.ids.insert(item.id, entry.clone());
        state.change(|state| state.apply(create.clone(), &mut Effects::default()));
        index.account(&entry, &state, Some(class), Some(&mut room));
        let used = index.last_use(&entry);
        drop(index);
        let made = self.disks[disk].create_file(entry.slot).and_then(|file| {
            // A single block makes the file the right length by itself.
            if item.size > BLOCK { file.set_len(item.size) } else { Ok(()) }
        });
        if let Err(error) = made.and_then(|()| self.record(&entry, &[create, used])) {
            self.failed(&entry, &error);
            self.apply(&entry, &mut state, vec![Op::Remove], None);
            return None;
        }
        drop(state);
        Some(entry)
    }

    fn claim(&self, entry: &Entry, size: u64, class: Class, urgency: Urgency) -> Claim {
        let class = if urgency == Urgency::Load { Class::Hot } else { class };
        let index = self.index.lock();
        // Part of a file that is used once is not worth what is protected.
        let worthy = class != Class::Trial || self.fits(&index, entry.disk, size, class);
        let reach = if worthy { class.max_reach() } else { Class::Trial };
        let spare = (urgency != Urgency::Demand).then_some(entry.slot);
        Claim { reach, writer: false, spare, waits: urgency == Urgency::Load }
    }

    fn fill_entry(
        &self,
        entry: &Arc<Entry>,
        id: ContentId,
        first: u64,
        blocks: &[Bytes],
        urgency: Urgency,
    ) -> io::Result<Filled> {
        let disk = &self.disks[entry.disk];
        let wanted = |state: &State| -> Vec<(u64, &[u8])> {
            let Some(view) = state.view(id) else { return Vec::new() };
            let fillable = |index| view.saved(index).is_none() && state.layout.lacks(index);
            let cut = |index, bytes: &Bytes| (span(index, state.layout.inherited()) as usize).min(bytes.len());
            let numbered = (first..).zip(blocks).filter(|(index, _)| fillable(*index));
            numbered.map(|(index, bytes)| (index, &bytes[..cut(index, bytes)])).collect()
        };
        let (need, size, missing, plain) = {
            let state = entry.state.peek();
            let need: u64 = wanted(&state).iter().map(|(_, bytes)| charge(bytes.len() as u64)).sum();
            (need, state.layout.size, state.layout.missing(), state.history.is_none())
        };
        if need > 0 && !disk.is_healthy() {
            self.tell(entry, Event::Failed);
            return Ok(Filled::default());
        }
        // Blocks that join dirty data can't be evicted, and must leave room for writers.
        if need > 0 && !plain && missing > self.index.lock().clean_room(entry.disk) / 2 {
            return Ok(Filled::default());
        }
        let class = self.index.lock().class_of(entry);
        let claim = self.claim(entry, size, class, urgency);
        let group = entry.usage.lock().group;
        let Some(_share) = self.make_room_in_group(group, need) else { return Ok(Filled::default()) };
        let Some(mut room) = self.make_room(entry.disk, need, &claim) else { return Ok(Filled::default()) };
        let state = entry.state.prepare();
        if size > BLOCK
            && need > 0
            && let Err(error) = check_length(&*disk.file(entry.slot)?, &state)
        {
            drop(state);
            self.damaged(entry, &error);
            return Ok(Filled::default());
        }
        let (mut set, mut written) = (Vec::new(), 0);
        for run in wanted(&state).chunk_by(|a, b| a.0 + 1 == b.0 && a.1.len() as u64 == BLOCK) {
            disk.queue.watch(|| write_run(&*disk.file(entry.slot)?, run))?;
            set.extend(run.iter().map(|(index, bytes)| (*index, Block::of(bytes, false))));
            written += run.iter().map(|(_, bytes)| bytes.len() as u64).sum::<u64>();
        }
        if written > 0 && state.is_durable() {
            disk.file(entry.slot)?.sync_data()?;
        }
        let mut state = state.upgrade();
        if written > 0 {
            let ops = vec![Op::Set(set)];
            self.record(entry, &ops)?;
            self.apply(entry, &mut state, ops, Some(&mut room));
            disk.worked();
        }
        let mut indices = first..first + blocks.len() as u64;
        let stored = state.view(id).is_some_and(|view| indices.all(|index| view.place(index) != Place::Absent));
        Ok(Filled { written, stored, lasting: stored && !self.is_oversize(entry, &state) })
    }

    pub(super) fn is_oversize(&self, entry: &Entry, state: &State) -> bool {
        state.history.is_none() && charge(state.layout.size) + OVERHEAD > self.disks[entry.disk].budget.capacity()
    }
}

/// Writes adjoining blocks together, which lets the file system use large folios.
fn write_run(file: &File, run: &[(u64, &[u8])]) -> io::Result<()> {
    let mut slices: Vec<_> = run.iter().filter(|(_, bytes)| !bytes.is_empty()).map(|(_, b)| IoSlice::new(b)).collect();
    let (mut left, mut offset) = (&mut slices[..], run.first().map_or(0, |(index, _)| index * BLOCK));
    while !left.is_empty() {
        let written = rustix::io::retry_on_intr(|| rustix::io::pwritev(file, left, offset))?;
        if written == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
        IoSlice::advance_slices(&mut left, written);
        offset += written as u64;
    }
    Ok(())
}
