//! Keeps downloads running ahead of one reader, as many as the source's concurrency and the memory budget allow.

use std::{
    ops::Range,
    sync::{Arc, Weak, atomic::Ordering::Relaxed},
};

use larder_protocol::policy::AutoLoad;
use larder_source::{Concurrency, Slot};
use larder_store::{BLOCK, Urgency};
use parking_lot::Mutex;

use super::{Fetcher, InFlight, Joined, Leave, Pace, ReadAhead};
use crate::{CacheUse, peer::STRIPE};

const MIB: u64 = 1 << 20;
/// How far ahead of a reader that keeps having to wait. It covers 100 Gbit/s for 150 ms.
const WIDEST: u64 = 2048 * MIB;

pub struct Prefetcher {
    fetcher: Arc<Fetcher>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    runs: ReadAhead<Arc<InFlight>>,
    /// What the window has gained from the reader's waits.
    widened: u64,
    /// Where it last gained.
    widened_at: u64,
    /// A task waits for a slot. Only one does, so each reader gets an equal share.
    queued: bool,
}

impl Prefetcher {
    pub fn new(fetcher: Arc<Fetcher>) -> Arc<Self> {
        Arc::new(Self { fetcher, state: Mutex::default() })
    }

    /// Keeps blocks for a reader that is about to begin at `offset`.
    pub fn keep(&self, offset: u64, joined: Joined) {
        self.state.lock().runs.observe(&(offset..offset)).kept.extend(joined);
    }

    /// Those of `blocks` that wait in memory.
    pub fn held(&self, blocks: Range<u64>) -> Joined {
        let state = self.state.lock();
        state.runs.kept(blocks).filter(|(_, block)| block.is_held()).map(|(at, block)| (*at, block.clone())).collect()
    }

    pub fn release(&self, blocks: Range<u64>) {
        self.state.lock().runs.release(blocks);
    }

    /// Notes a read that waits for `joined`. Says whether it was foreseen, and where its run began.
    pub fn follow(self: &Arc<Self>, range: &Range<u64>, joined: &Joined) -> (bool, u64) {
        let state = &mut *self.state.lock();
        let run = state.runs.observe(range);
        let (foreseen, start, read) = (run.kept.contains_key(&(range.start / BLOCK)), run.start, run.read);
        // If the store does not take them, the next read finds the rest of a block here.
        if !self.fetcher.data.in_flight.budget.is_overfull() {
            run.kept.extend(joined.iter().cloned());
        }
        // A reader that is slower than the source gains nothing from a wider window, which would outgrow memory.
        if joined.is_empty() {
            if state.widened > 0 && !self.fetcher.pace().is_slow {
                state.widened = state.widened.saturating_sub(range.end - range.start);
            }
        } else if foreseen
            && !state.queued
            && range.start.abs_diff(state.widened_at) >= STRIPE
            && self.fetcher.concurrency().is_some()
        {
            state.widened = (state.widened + self.window(state) / 2).min(4 * read).min(WIDEST);
            state.widened_at = range.start;
        }
        self.request(state, None);
        (foreseen, start)
    }

    /// What the store can't keep waits in memory, so one reader of it gets only part of the budget.
    fn window(&self, state: &State) -> u64 {
        let Fetcher { data, placement, size, storable, .. } = &*self.fetcher;
        let budget = data.in_flight.budget.capacity();
        match storable.load(Relaxed) {
            true if placement.cache == CacheUse::Keep => budget / 9 * 4 + state.widened,
            _ if *size <= budget / 9 * 4 => *size,
            _ => budget / 9 * 4,
        }
    }

    /// Starts what the windows have room for, the latest run's first.
    fn request(self: &Arc<Self>, state: &mut State, mut slot: Option<Slot>) {
        let (fetcher, window) = (&self.fetcher, self.window(state));
        let modest = fetcher.placement.auto_load == AutoLoad::None;
        // Most reads need nothing, and so don't ask the source's speed.
        let smallest = Pace::at(Some(0), true);
        if !state.runs.latest_first().any(|run| run.next(fetcher.size, window, modest, smallest).is_some()) {
            return;
        }
        let (concurrency, pace) = (fetcher.concurrency(), fetcher.pace());
        for run in state.runs.latest_first() {
            while let Some(blocks) = run.next(fetcher.size, window, modest, pace) {
                let absent = fetcher.absent(blocks.clone());
                if !absent.is_empty() {
                    if let (None, Some(concurrency)) = (&slot, concurrency) {
                        slot = concurrency.try_acquire();
                        if slot.is_none() {
                            if !std::mem::replace(&mut state.queued, true) {
                                fetcher.data.runtime.spawn(Self::queue(Arc::downgrade(self), concurrency.clone()));
                            }
                            return;
                        }
                    }
                    let (mut room, all) = (fetcher.data.in_flight.budget.reservation(), absent.len() as u64 * BLOCK);
                    if !room.ensure(if fetcher.storable.load(Relaxed) { pace.memory(absent.len()) } else { all }) {
                        return;
                    }
                    run.kept.extend(fetcher.download(&absent, Urgency::Ahead, Leave { room, slot: slot.take() }));
                }
                run.requested(blocks.end);
            }
        }
    }

    /// A reader that waits for a block makes no call, so a free slot has to start the next request by itself.
    async fn queue(this: Weak<Self>, concurrency: Arc<Concurrency>) {
        let slot = concurrency.acquire().await;
        if let Some(this) = this.upgrade() {
            let state = &mut *this.state.lock();
            state.queued = false;
            this.request(state, Some(slot));
        }
    }
}
