//! Keeps the process within its allowance of memory. The memory tier gives way first, and then the cache of names.
//!
//! It goes by what the kernel counts, and so also sees open files, the store's index and a master in the same process.
//! A control group's limit, such as a container's, lowers the allowance.

use std::time::{Duration, Instant};

use larder_protocol::memory::{self, Buffers};
use larder_store::Store;
use larder_vfs::meta::Budget;
use tokio_util::sync::CancellationToken;

use crate::sys;

const MIB: u64 = 1 << 20;
const TICK: Duration = Duration::from_millis(100);
const TRIM_EVERY: Duration = Duration::from_secs(1);
/// The allowance is this much more than the memory tier, which counts as at least as large.
const BESIDE_TIER: u64 = 256 * MIB;
/// Is left unused, because read-ahead can fill it between two looks.
const HEADROOM: u64 = 152 * MIB;
/// For each volume after the first: its threads, their buffers and its connections.
const PER_VOLUME: u64 = 4 * MIB;
/// So much of the store's index is part of that: enough for the small files that the default disk tier holds.
const USUAL_INDEX: u64 = 128 * Store::FILES as u64;
const LEAST_NAMES: u64 = 32 * MIB;
/// Under a lower limit, what can't give way may not fit.
const LEAST_LIMIT: u64 = 192 * MIB;

/// In bytes, but for the counts.
#[derive(Clone, Copy, Default)]
struct Usage {
    resident: u64,
    tier: u64,
    tier_size: u64,
    names: u64,
    volumes: u64,
    index: u64,
    limit: Option<u64>,
}

impl Usage {
    fn target(&self) -> u64 {
        let more = PER_VOLUME * self.volumes.saturating_sub(1) + self.index.saturating_sub(USUAL_INDEX);
        let wanted = self.tier_size.max(BESIDE_TIER) + BESIDE_TIER + more - HEADROOM;
        // Passing a limit is fatal, so here every buffer may fill between two looks. The kernel takes some too.
        let buffers: u64 = Buffers::ALL.iter().map(|buffers| buffers.size_under(self.limit)).sum();
        self.limit.map_or(wanted, |limit| wanted.min(limit.saturating_sub(buffers + limit / 16)))
    }

    /// Beyond this, files are evicted. With the default memory tier, it keeps the allowance below 1 GiB.
    fn index_budget(&self) -> u64 {
        (2 * self.tier_size.max(BESIDE_TIER)).min(self.limit.map_or(u64::MAX, |limit| limit / 8 * 3))
    }

    /// For the memory tier, and for names.
    fn limits(&self) -> (u64, u64) {
        let room = (self.target() + self.tier + self.names).saturating_sub(self.resident);
        let least = self.limit.map_or(LEAST_NAMES, |limit| LEAST_NAMES.min(limit / 8));
        let names = room.clamp(least, (self.tier_size / 3).max(Budget::USUAL as u64));
        (room.saturating_sub(self.names.min(names)).min(self.tier_size), names)
    }
}

fn resident() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kib: u64 = status.split_once("VmRSS:")?.1.split_whitespace().next()?.parse().ok()?;
    Some(kib << 10)
}

/// Only for a node that has its process to itself, or shares it with its master. Blocks until `stop`.
pub fn keep(store: &Store, names: &Budget, volumes: impl Fn() -> usize, stop: &CancellationToken) {
    let (mut limit, mut asked) = (memory::limit(), Instant::now());
    if let Some(limit) = limit.filter(|limit| *limit < LEAST_LIMIT) {
        tracing::warn!(limit, "the memory limit is too low to be kept under load; raise it to 192Mi or more");
    }
    let measure = |limit| {
        let ((tier, tier_size), index, volumes) = (store.memory_usage(), store.index_usage(), volumes() as u64);
        Some(Usage { resident: resident()?, tier, tier_size, names: names.used() as u64, volumes, index, limit })
    };
    let mut trimmed = Instant::now();
    while !stop.is_cancelled() {
        std::thread::sleep(TICK);
        if asked.elapsed() > TRIM_EVERY {
            (limit, asked) = (memory::limit(), Instant::now());
        }
        let Some(mut usage) = measure(limit) else { continue };
        store.limit_index(usage.index_budget());
        let excess = usage.resident.saturating_sub(usage.target());
        if excess > 0 {
            // Pages that are trimmed away must be faulted in again, so a small excess can wait.
            let near_limit = limit.is_some_and(|limit| usage.resident > limit / 4 * 3);
            let pressing = near_limit || (excess > HEADROOM / 4 && usage.tier > 0);
            if !pressing && trimmed.elapsed() < TRIM_EVERY {
                continue;
            }
            // What has been freed counts until the heap is trimmed, and must not be paid for twice.
            sys::trim_heap();
            (usage, trimmed) = (measure(limit).unwrap_or(usage), Instant::now());
        }
        let (for_tier, for_names) = usage.limits();
        store.limit_memory(for_tier);
        names.set_limit(for_names as usize);
        if excess > 0 && (usage.tier > for_tier || usage.names > for_names) {
            sys::trim_heap();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In MiB, with full caches.
    fn limits(other: u64, usage: Usage) -> (u64, u64) {
        let (tier, names) = (usage.tier_size, 64 * MIB);
        let (tier, names) = Usage { resident: other * MIB + tier + names, tier, names, ..usage }.limits();
        (tier / MIB, names / MIB)
    }

    #[test]
    fn the_memory_tier_gives_way_before_names_do() {
        let usual = Usage { tier_size: 256 * MIB, volumes: 1, ..Usage::default() };
        assert_eq!(usual.target() + HEADROOM, 512 * MIB);
        assert_eq!([40, 200, 310, 900].map(|other| limits(other, usual)), [(256, 96), (96, 96), (0, 50), (0, 32)]);
    }

    #[test]
    fn more_volumes_and_larger_tiers_bring_their_own_allowance() {
        let usual = Usage { tier_size: 256 * MIB, volumes: 1, ..Usage::default() };
        assert!(Usage { volumes: 100, ..usual }.target() + HEADROOM <= 1024 * MIB);
        assert_eq!(limits(400, Usage { volumes: 100, ..usual }), (256, 96));
        let full_index = Usage { index: usual.index_budget(), ..usual };
        assert!(full_index.target() + HEADROOM <= 1024 * MIB);
        assert_eq!(limits(400, full_index), (256, 96));
        assert_eq!(limits(40, Usage { tier_size: 3072 * MIB, ..usual }), (3072, 1024));
    }

    #[test]
    fn a_control_groups_limit_shrinks_the_caches() {
        let under = |mib| Usage { tier_size: 256 * MIB, volumes: 1, limit: Some(mib * MIB), ..Usage::default() };
        assert_eq!([1024, 512, 256, 192].map(|mib| limits(40, under(mib))), [(256, 96), (121, 96), (9, 73), (0, 45)]);
    }

    #[test]
    fn the_index_gets_more_with_a_larger_memory_tier_and_less_under_a_limit() {
        let budget = |tier_size, limit| Usage { tier_size, limit, ..Usage::default() }.index_budget() / MIB;
        assert_eq!([budget(0, None), budget(1024 * MIB, None), budget(0, Some(1024 * MIB))], [512, 2048, 384]);
    }

    #[test]
    fn the_kernels_count_is_understood() {
        let ballast = std::hint::black_box(vec![1u8; 32 << 20]);
        assert!((ballast.len() as u64..1 << 36).contains(&resident().unwrap()));
    }
}
