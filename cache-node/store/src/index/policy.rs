//! What to evict, and whom to protect from it. It knows nothing of storage, and is told the time.
//!
//! Most of the space is protected, and what comes while that part is full is only on trial: it is evicted first. So a
//! scan passes through the rest, and passes over a set larger than the cache keep hitting the part that came first.
//! A newcomer earns protection by being used again while it is here, or by coming back much sooner than the least
//! recently used protected item has.

use std::collections::BTreeMap;

use crate::format::Class;

/// How many times longer than a newcomer's last absence an item must have been idle to give way.
const IDLE_FACTOR: u64 = 4;
/// The absence that is assumed of a newcomer never seen before, in microseconds.
const UNSEEN_ABSENCE: u64 = 6 * 3600 * 1_000_000;
const GHOSTS: usize = 1 << 17;

const CLASSES: [Class; 3] = [Class::Trial, Class::Once, Class::Hot];

/// Microseconds since 1970, never the same twice, so that the time of an item's last use can name it.
#[derive(Debug, Default)]
pub struct Clock(u64);

impl Clock {
    pub fn tick(&mut self) -> u64 {
        self.pass(larder_protocol::now() as u64 / 1000)
    }

    /// `time`, or the first moment after it that has not been given out.
    pub fn pass(&mut self, time: u64) -> u64 {
        self.0 = time.max(self.0 + 1);
        self.0
    }
}

#[derive(Default)]
pub struct Policy<T> {
    protected_limit: u64,
    /// Items and their weights by last use, for each class.
    queues: [BTreeMap<u64, (T, u64)>; 3],
    weights: [u64; 3],
    /// Keys that are not here, with their last use. Each overwrites another at random.
    ghosts: Vec<(u64, u64)>,
}

impl<T: Default> Policy<T> {
    pub fn new(capacity: u64) -> Self {
        let mut policy = Self { ghosts: vec![(0, 0); GHOSTS], ..Self::default() };
        policy.resize(capacity);
        policy
    }

    pub fn resize(&mut self, capacity: u64) {
        self.protected_limit = capacity - capacity / 16;
    }

    /// As `assess`, and it remembers that the newcomer has come.
    pub fn judge(&mut self, key: u64, size: u64, now: u64) -> Class {
        let class = self.assess(key, size, now);
        self.remember(key, now);
        class
    }

    /// The class that a newcomer of `size` deserves.
    pub fn assess(&self, key: u64, size: u64, now: u64) -> Class {
        let (known, last) = self.ghosts[key as usize % GHOSTS];
        let idle = self.oldest_protected().map_or(0, |used| now.saturating_sub(used));
        if self.protected() + size <= self.protected_limit {
            Class::Once
        } else if known == key && now.saturating_sub(last) * IDLE_FACTOR < idle {
            Class::Hot
        } else if UNSEEN_ABSENCE * IDLE_FACTOR < idle {
            Class::Once
        } else {
            Class::Trial
        }
    }

    pub fn remember(&mut self, key: u64, used: u64) {
        self.ghosts[key as usize % GHOSTS] = (key, used);
    }

    pub fn insert(&mut self, class: Class, used: u64, item: T, weight: u64) {
        self.queues[class as usize].insert(used, (item, weight));
        self.weights[class as usize] += weight;
        while class != Class::Trial && self.protected() > self.protected_limit {
            let Some(used) = self.oldest_protected() else { break };
            let Some((_, item, weight)) = self.remove(used) else { break };
            self.insert(Class::Trial, used, item, weight);
        }
    }

    pub fn remove(&mut self, used: u64) -> Option<(Class, T, u64)> {
        let class = self.class(used)?;
        let (item, weight) = self.queues[class as usize].remove(&used)?;
        self.weights[class as usize] -= weight;
        Some((class, item, weight))
    }

    /// Only a use that comes `again` makes an item hot.
    pub fn reuse(&mut self, used: u64, now: u64, again: bool) {
        if let Some((class, item, weight)) = self.remove(used) {
            self.insert(if again { Class::Hot } else { class }, now, item, weight);
        }
    }

    pub fn reweigh(&mut self, used: u64, weight: u64) {
        if let Some((class, item, _)) = self.remove(used) {
            self.insert(class, used, item, weight);
        }
    }

    pub fn class(&self, used: u64) -> Option<Class> {
        CLASSES.into_iter().find(|class| self.queues[*class as usize].contains_key(&used))
    }

    /// The items of classes up to `reach`, in the order that they should go.
    pub fn victims(&self, reach: Class) -> impl Iterator<Item = &T> {
        self.queues[..=reach as usize].iter().flat_map(|queue| queue.values().map(|(item, _)| item))
    }

    pub fn weight(&self, class: Class) -> u64 {
        self.weights[class as usize]
    }

    pub fn count(&self) -> usize {
        self.queues.iter().map(BTreeMap::len).sum()
    }

    fn protected(&self) -> u64 {
        self.weight(Class::Once) + self.weight(Class::Hot)
    }

    fn oldest_protected(&self) -> Option<u64> {
        self.queues[1..].iter().filter_map(|queue| queue.keys().next().copied()).min()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};

    use super::*;

    const ROOM: u64 = 200;

    /// A cache of items of one size, with one use per tick.
    struct Cache {
        policy: Policy<u64>,
        used: HashMap<u64, u64>,
        now: u64,
    }

    impl Cache {
        fn new() -> Self {
            Self { policy: Policy::new(ROOM), used: HashMap::new(), now: 0 }
        }

        fn hit_ratio(&mut self, keys: impl IntoIterator<Item = u64>) -> f64 {
            let hits: Vec<_> = keys.into_iter().map(|key| self.get(key)).collect();
            hits.iter().filter(|hit| **hit).count() as f64 / hits.len() as f64
        }

        fn get(&mut self, key: u64) -> bool {
            self.now += 1;
            if let Some(used) = self.used.insert(key, self.now) {
                self.policy.reuse(used, self.now, true);
                return true;
            }
            let class = self.policy.judge(key, 1, self.now);
            if self.policy.count() as u64 == ROOM {
                let victim = *self.policy.victims(Class::Hot).next().unwrap();
                let used = self.used.remove(&victim).unwrap();
                self.policy.remove(used);
                self.policy.remember(victim, used);
            }
            self.policy.insert(class, self.now, key, 1);
            false
        }
    }

    #[test]
    fn shuffled_passes_over_twice_the_cache_keep_hitting() {
        let (mut cache, mut rng) = (Cache::new(), StdRng::seed_from_u64(1));
        let mut keys: Vec<_> = (1..=2 * ROOM).collect();
        for pass in 0..5 {
            keys.shuffle(&mut rng);
            let ratio = cache.hit_ratio(keys.clone());
            assert!(pass == 0 || ratio >= 0.42, "pass {pass} hit {ratio}");
        }
    }

    #[test]
    fn a_scan_spares_the_hot_set() {
        let mut cache = Cache::new();
        cache.hit_ratio((1..=100).chain(1..=100).chain(1000..5000));
        assert_eq!(cache.hit_ratio(1..=100), 1.0);
    }

    #[test]
    fn a_new_working_set_replaces_one_that_is_no_longer_used() {
        let mut cache = Cache::new();
        cache.hit_ratio((1..=ROOM).chain(1..=ROOM));
        let ratios: Vec<_> = (0..5).map(|_| cache.hit_ratio(1000..1100)).collect();
        assert_eq!(ratios[4], 1.0, "{ratios:?}");
    }
}
