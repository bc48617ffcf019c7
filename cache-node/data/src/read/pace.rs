//! The sizes of requests and buffers, which follow the speed of one connection. No I/O.

use larder_store::BLOCK;

use crate::peer::STRIPE;

const MIB: u64 = 1 << 20;
/// In bytes a second. Below this, a full stripe would keep its reader waiting for over a second.
const SLOW: u64 = 8 * MIB;

/// Each size is in blocks.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Pace {
    /// The longest request for what nobody waits for yet.
    pub request: u64,
    /// The longest one that a reader waits for.
    pub demand: u64,
    /// What goes to the store at a time.
    pub batch: u64,
    /// The processor may be the limit, so blocks wait in memory for their reader and need not be read back.
    pub holds: bool,
}

impl Pace {
    pub fn at(speed: Option<u64>) -> Self {
        let stripe = STRIPE / BLOCK;
        match speed {
            Some(SLOW..) => Self { request: stripe, demand: stripe, batch: 8, holds: true },
            Some(speed) => {
                let request = (speed / 2).next_power_of_two().clamp(MIB, STRIPE) / BLOCK;
                Self { request, demand: 2, batch: 2, holds: false }
            }
            None => Self { request: 2 * MIB / BLOCK, demand: stripe, batch: 4, holds: true },
        }
    }

    /// The memory of a download of so many blocks, if the store takes them as they come. A connection's buffers are
    /// about half a batch.
    pub fn memory(&self, blocks: usize) -> u64 {
        (blocks as u64).min(self.batch + self.batch / 2) * BLOCK
    }
}
