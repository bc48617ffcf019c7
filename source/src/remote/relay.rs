//! One download for many ranges, from a server that ignores `Range` and starts every answer at the first byte.
//!
//! The readers of a file take turns, lowest offset first, and each hands the open answer on to the next.

use std::{
    collections::{BTreeSet, HashMap},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::Notify,
    time::{Instant, sleep, timeout},
};

use super::read::Answer;

/// After this a reader gives up its place, and downloads for itself.
const TURN_WAIT: Duration = Duration::from_secs(60);
/// How long an answer stays open for a next reader.
const PARK_TIME: Duration = Duration::from_secs(10);
const MAX_PARKED: usize = 64;

pub(super) struct Relay {
    /// None until an answer has shown it.
    has_ranges: Mutex<Option<bool>>,
    queues: Mutex<HashMap<String, Queue>>,
    tickets: AtomicU64,
    moved: Notify,
}

/// A reader's offset, and a number to tell it from others.
type Place = (u64, u64);

#[derive(Default)]
struct Queue {
    holder: Option<Place>,
    waiting: BTreeSet<Place>,
    parked: Option<(Answer, Instant)>,
}

/// A place in a file's queue, and in time the right to its answer. Dropping it lets the next reader go.
pub(super) struct Turn {
    relay: Arc<Relay>,
    key: String,
    place: Place,
}

impl Relay {
    pub fn new(surely_has_ranges: bool) -> Self {
        let has_ranges = Mutex::new(surely_has_ranges.then_some(true));
        Self { has_ranges, queues: Mutex::default(), tickets: AtomicU64::new(0), moved: Notify::new() }
    }

    pub fn learn(&self, has_ranges: bool) {
        if self.has_ranges.lock().replace(has_ranges) != Some(has_ranges) {
            self.moved.notify_waiters();
        }
    }

    pub fn has_ranges(&self) -> bool {
        *self.has_ranges.lock() == Some(true)
    }

    /// Waits for the turn to read from `offset`, which comes with the last reader's answer. None: just go ahead.
    pub async fn turn(self: &Arc<Self>, key: &str, offset: u64) -> Option<(Turn, Option<Answer>)> {
        if self.has_ranges() {
            return None;
        }
        let turn = Turn { relay: self.clone(), key: key.into(), place: (offset, self.tickets.fetch_add(1, Relaxed)) };
        self.queues.lock().entry(key.into()).or_default().waiting.insert(turn.place);
        // Readers that were started together can then all queue before the lowest goes.
        sleep(Duration::from_millis(1)).await;
        let wait = async {
            loop {
                let moved = self.moved.notified();
                if self.has_ranges() {
                    return None;
                }
                if let Some(queue) = self.queues.lock().get_mut(key)
                    && queue.holder.is_none()
                    && queue.waiting.first() == Some(&turn.place)
                {
                    queue.holder = queue.waiting.pop_first();
                    return Some(queue.parked.take().map(|(answer, _)| answer));
                }
                moved.await;
            }
        };
        let answer = timeout(TURN_WAIT, wait).await.ok()??;
        Some((turn, answer))
    }

    fn prune(&self) {
        let is_fresh = |(_, since): &(Answer, Instant)| since.elapsed() < PARK_TIME;
        self.queues.lock().retain(|_, queue| {
            queue.holder.is_some() || !queue.waiting.is_empty() || queue.parked.as_ref().is_some_and(is_fresh)
        });
    }
}

impl Turn {
    pub fn hand_on(self, answer: Answer) {
        let mut queues = self.relay.queues.lock();
        let has_room = queues.len() <= MAX_PARKED;
        if let Some(queue) = queues.get_mut(&self.key).filter(|queue| has_room || !queue.waiting.is_empty()) {
            queue.parked = Some((answer, Instant::now()));
            let relay = self.relay.clone();
            tokio::spawn(async move {
                sleep(PARK_TIME).await;
                relay.prune();
            });
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        if let Some(queue) = self.relay.queues.lock().get_mut(&self.key) {
            queue.waiting.remove(&self.place);
            queue.holder.take_if(|holder| *holder == self.place);
        }
        self.relay.prune();
        self.relay.moved.notify_waiters();
    }
}
