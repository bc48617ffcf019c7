//! The sizes of requests and buffers, which follow the speed of one connection. No I/O.

use larder_store::BLOCK;

use crate::peer::STRIPE;

const MIB: u64 = 1 << 20;
/// In bytes a second. Below this, a full stripe would keep its reader waiting for over a second.
const SLOW: u64 = 8 * MIB;
/// In blocks: the buffers of one, as measured.
const CONNECTION: u64 = 4;

/// Each size is in blocks.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Pace {
    /// The longest request for what nobody waits for yet.
    pub request: u64,
    /// The shortest one, and the longest that a reader waits for if connections are slow.
    pub shortest: u64,
    pub is_slow: bool,
    /// What goes to the store at a time.
    pub batch: u64,
}

impl Pace {
    /// Until the speed is known, a file that is `worth_haste` is begun with the small requests of a slow source.
    pub fn at(speed: Option<u64>, worth_haste: bool) -> Self {
        let request = speed.map_or(2 * MIB, |speed| (speed / 2).min(STRIPE).next_power_of_two().max(MIB)) / BLOCK;
        match speed.map_or(worth_haste, |speed| speed < SLOW) {
            true => Self { request, shortest: 2, is_slow: true, batch: 2 },
            false => Self { request, shortest: MIB / BLOCK, is_slow: false, batch: 8 },
        }
    }

    /// For read-ahead of this many bytes. Slow connections need more requests to fill it soon.
    pub fn request_within(&self, window: u64) -> u64 {
        (window / BLOCK / if self.is_slow { 64 } else { 8 }).next_power_of_two().clamp(self.shortest, self.request)
    }

    /// The memory of a download of so many blocks, if the store takes them as they come.
    pub fn memory(&self, blocks: usize) -> u64 {
        (blocks as u64).min(self.batch + CONNECTION) * BLOCK
    }
}
