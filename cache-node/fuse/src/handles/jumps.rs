//! Says when it is worth a look in `/proc` whether a reader has mapped its file, which its requests don't show.

/// The kernel reads this far around a page fault, and then ahead of it.
const NEAR: u64 = 4 << 20;
/// What a page fault asks for, unless some of it is cached.
const LEAST: u32 = 256 << 10;

#[derive(Default)]
pub struct Jumps {
    last: u64,
    count: u64,
}

impl Jumps {
    /// True for the 2nd, 4th, 8th and so on of the long reads that are far from the one before.
    pub fn follow(&mut self, offset: u64, length: u32) -> bool {
        let jumped = length >= LEAST && std::mem::replace(&mut self.last, offset).abs_diff(offset) > NEAR;
        self.count += u64::from(jumped);
        jumped && self.count > 1 && self.count.is_power_of_two()
    }
}
