//! Serves a volume to the kernel. The [`server`] takes FUSE requests and makes one call on a [`mount::Mount`] for each.
//! That turns the kernel's nodes and descriptors into calls on the volume, and keeps the kernel's caches right.
//!
//! A successor process must be able to go on at any moment, so all that the kernel holds for us is in a journal first.

mod error;
pub mod handles;
pub mod invalidation;
pub mod kernel;
pub mod mount;
mod processes;
pub mod server;
mod sys;

pub use error::{Error, Result};

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fuzzers_seeds_are_accepted() {
        let accepts = |check: fn(&[&[u8]]) -> bool, seeds: Vec<Vec<Vec<u8>>>| {
            seeds.iter().all(|seed| check(&Vec::from_iter(seed.iter().map(Vec::as_slice))))
        };
        assert!(accepts(server::fuzz::request, server::fuzz::requests()));
        assert!(accepts(server::fuzz::journal, server::fuzz::journals()));
        assert!(accepts(handles::fuzz::journal, handles::fuzz::journals()));
    }
}
