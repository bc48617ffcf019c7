//! The memory tier: copies of whole small files. It is no library's cache, because it shares the disks' policy.

use std::collections::HashMap;

use bytes::Bytes;
use larder_protocol::pb::ContentId;
use parking_lot::Mutex;

use crate::format::Class;
use crate::index::{Clock, OVERHEAD, Policy};

pub struct Memory {
    capacity: u64,
    threshold: u64,
    files: Mutex<Files>,
}

#[derive(Default)]
struct Files {
    /// With the time of the last use.
    by_id: HashMap<ContentId, (Bytes, u64)>,
    policy: Policy<ContentId>,
    clock: Clock,
    used: u64,
    /// Below the capacity while the process needs the memory for something else.
    limit: u64,
}

impl Memory {
    pub fn new(capacity: u64, threshold: u64) -> Self {
        let files = Files { policy: Policy::new(capacity), limit: capacity, ..Files::default() };
        Self { capacity, threshold, files: Mutex::new(files) }
    }

    pub fn suits(&self, size: u64) -> bool {
        size <= self.threshold && size + OVERHEAD <= self.capacity
    }

    pub fn has_room(&self, size: u64) -> bool {
        let files = self.files.lock();
        files.used + size + OVERHEAD <= files.limit
    }

    /// The bytes in use, and the capacity.
    pub fn usage(&self) -> (u64, u64) {
        (self.files.lock().used, self.capacity)
    }

    pub fn set_limit(&self, bytes: u64) {
        let files = &mut *self.files.lock();
        files.limit = bytes.min(self.capacity);
        files.make_room(0, Class::Hot);
    }

    pub fn get(&self, id: ContentId) -> Option<Bytes> {
        self.files.lock().by_id.get(&id).map(|(bytes, _)| bytes.clone())
    }

    pub fn touch(&self, id: ContentId, again: bool) {
        let files = &mut *self.files.lock();
        if let Some((_, used)) = files.by_id.get_mut(&id) {
            let now = files.clock.tick();
            files.policy.reuse(std::mem::replace(used, now), now, again);
        }
    }

    /// `bytes` must not be part of a larger allocation.
    pub fn insert(&self, id: ContentId, bytes: Bytes) {
        let files = &mut *self.files.lock();
        files.remove(id);
        let (weight, now) = (bytes.len() as u64 + OVERHEAD, files.clock.tick());
        let class = files.policy.judge(id.low, weight, now);
        if files.make_room(weight, class.max_reach()) {
            files.used += weight;
            files.by_id.insert(id, (bytes, now));
            files.policy.insert(class, now, id, weight);
        }
    }

    pub fn remove(&self, id: ContentId) {
        self.files.lock().remove(id);
    }

    pub fn clear(&self) {
        let files = &mut *self.files.lock();
        let ids: Vec<_> = files.policy.victims(Class::Hot).copied().collect();
        ids.into_iter().for_each(|id| files.remove(id));
    }
}

impl Files {
    /// False if evicting the classes up to `reach` is not enough.
    fn make_room(&mut self, weight: u64, reach: Class) -> bool {
        while self.used + weight > self.limit {
            let Some(&victim) = self.policy.victims(reach).next() else { return false };
            self.remove(victim);
        }
        true
    }

    fn remove(&mut self, id: ContentId) {
        if let Some((bytes, used)) = self.by_id.remove(&id) {
            self.used -= bytes.len() as u64 + OVERHEAD;
            self.policy.remove(used);
            self.policy.remember(id.low, used);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lower_limit_sheds_files_at_once_and_a_higher_one_admits_them_again() {
        const WEIGHT: u64 = 1000 + OVERHEAD;
        let memory = Memory::new(10 * WEIGHT, 1000);
        let fill = || (0..20).for_each(|_| memory.insert(ContentId::random(), vec![0; 1000].into()));
        fill();
        memory.set_limit(3 * WEIGHT);
        assert_eq!((memory.usage().0, memory.has_room(1000)), (3 * WEIGHT, false));
        fill();
        assert_eq!(memory.usage().0, 3 * WEIGHT);
        memory.set_limit(u64::MAX);
        fill();
        assert_eq!(memory.usage().0, 10 * WEIGHT);
    }
}
