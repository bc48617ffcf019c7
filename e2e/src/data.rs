//! Test data that is a function of a seed, so that any reader can verify it.

pub const MIB: usize = 1 << 20;

/// A seed or a length of run, from the environment.
pub fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap_or_else(|_| panic!("{name} is not a number")))
}

/// No two 4 KiB pages are alike, within one seed or between two.
pub fn pattern(seed: u64, length: usize) -> Vec<u8> {
    let mix = |value: u64| (value ^ (value >> 29)).wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(31);
    let mut page: Vec<u8> = (1..=512).flat_map(|word| mix(mix(seed) ^ word).to_le_bytes()).collect();
    let mut bytes = Vec::with_capacity(length);
    while bytes.len() < length {
        page[..8].copy_from_slice(&mix(mix(seed + 1) ^ bytes.len() as u64).to_le_bytes());
        bytes.extend_from_slice(&page[..page.len().min(length - bytes.len())]);
    }
    bytes
}

/// Like `assert_eq!`, without printing megabytes.
#[track_caller]
pub fn assert_same(found: &[u8], wanted: &[u8], what: &str) {
    if found != wanted {
        let at = found.iter().zip(wanted).take_while(|(a, b)| a == b).count();
        panic!("{what}: found {} bytes, wanted {}; they differ from byte {at}", found.len(), wanted.len());
    }
}
