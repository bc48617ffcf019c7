//! The memory that the name caches of all volumes share. The least recently used directories give way.

use std::sync::{
    Arc, Weak,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use parking_lot::Mutex;

use super::cache::Cache;

pub struct Budget {
    limit: AtomicUsize,
    used: Arc<AtomicUsize>,
    /// Held while trimming, and taken before any of them.
    caches: Mutex<Vec<Weak<Mutex<Cache>>>>,
}

impl Default for Budget {
    fn default() -> Self {
        Self { limit: Self::USUAL.into(), used: Arc::default(), caches: Mutex::default() }
    }
}

impl Budget {
    /// Room for about 150,000 files.
    pub const USUAL: usize = 96 << 20;

    pub(super) fn new_cache(&self) -> Arc<Mutex<Cache>> {
        let (cache, mut caches) = (Arc::new(Mutex::new(Cache::new(self.used.clone()))), self.caches.lock());
        caches.retain(|cache| cache.strong_count() > 0);
        caches.push(Arc::downgrade(&cache));
        cache
    }

    pub fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub fn set_limit(&self, bytes: usize) {
        self.limit.store(bytes, Relaxed);
        self.enforce();
    }

    /// The caller must hold no cache's lock.
    pub(super) fn enforce(&self) {
        let limit = self.limit.load(Relaxed);
        let Some(known) = (self.used() > limit).then(|| self.caches.try_lock()).flatten() else { return };
        let caches: Vec<_> = known.iter().filter_map(Weak::upgrade).collect();
        let mut by_age = Vec::new();
        for (at, cache) in caches.iter().enumerate() {
            by_age.extend(cache.lock().weights().map(|(used, directory, bytes)| (used, at, directory, bytes)));
        }
        by_age.sort_unstable();
        // Going well below the limit spreads the cost of this over many answers.
        let (mut excess, mut victims) = (self.used().saturating_sub(limit / 4 * 3), vec![Vec::new(); caches.len()]);
        for (_, at, directory, bytes) in by_age {
            if excess == 0 {
                break;
            }
            victims[at].push(directory);
            excess = excess.saturating_sub(bytes);
        }
        for (cache, victims) in caches.iter().zip(victims).filter(|(_, victims)| !victims.is_empty()) {
            cache.lock().empty(&victims);
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use larder_protocol::pb::Inode;
    use tokio::time::Instant;

    use super::{super::Entry, *};

    #[test]
    fn volumes_share_one_limit_and_the_oldest_names_go_first() {
        const LIMIT: usize = 1 << 20;
        let (budget, start) = (Budget::default(), Instant::now());
        budget.set_limit(LIMIT);
        let caches = [(); 4].map(|()| budget.new_cache());
        for ino in 1000..21_000 {
            let (parent, now) = (ino / 100, start + Duration::from_millis(ino));
            let inode = Arc::new(Inode { ino, parent, ..Inode::default() });
            let entry = Entry { name: ino.to_string().into(), cookie: ino, inode };
            caches[(ino as usize - 1000) / 5000].lock().put_name(parent, &entry.name, Some(&entry), now);
            budget.enforce();
            assert!(budget.used() <= LIMIT);
        }
        assert!(budget.used() > LIMIT / 2);
        assert!(caches[0].lock().inode(5999, start).is_none() && caches[3].lock().inode(20_500, start).is_some());
        assert_eq!(caches[0].lock().fence().len(), 50, "the kernel may still have their names");
        drop(caches);
        assert_eq!(budget.used(), 0);
    }
}
