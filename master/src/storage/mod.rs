//! Ordered rows of bytes: what the namespace is written in, and all that Raft replicates.

mod checksums;
pub mod codec;
mod database_file;
pub mod dump;
mod error;
mod reserve;
mod store;
mod waiting;

use std::{collections::BTreeMap, ops::Bound};

use bytes::Bytes;

pub use codec::Batch;
pub use error::{Error, Result};
pub use reserve::{PAUSE, Reserve};
pub use store::{Position, Store};
pub use waiting::{Lock, block_in_place, blocking, read_at};

openraft::declare_raft_types!(pub Types: D = Batch, R = ());

pub type Row = (Bytes, Bytes);
pub type Scan<'a> = Box<dyn Iterator<Item = Result<Row>> + 'a>;
/// New values by key; `None` deletes.
pub type Changes = BTreeMap<Bytes, Option<Bytes>>;

pub trait Rows {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>>;
    /// The rows in `from..to`, in order.
    fn scan(&self, from: &[u8], to: &[u8]) -> Scan<'_>;
}

/// Rows as they are with `changes` made.
pub struct Layered<'a> {
    pub changes: &'a Changes,
    pub below: &'a dyn Rows,
}

impl Rows for Layered<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.changes.get(key).map_or_else(|| self.below.get(key), |value| Ok(value.clone()))
    }

    fn scan(&self, from: &[u8], to: &[u8]) -> Scan<'_> {
        overlay(self.changes, from, to, self.below.scan(from, to))
    }
}

/// Merges the part of `changes` in `from..to` into a scan of the same range.
pub fn overlay<'a>(changes: &'a Changes, from: &[u8], to: &[u8], below: Scan<'a>) -> Scan<'a> {
    let mut above = changes.range::<[u8], _>((Bound::Included(from), Bound::Excluded(to))).peekable();
    let mut below = below.peekable();
    Box::new(std::iter::from_fn(move || {
        loop {
            let Some((key, _)) = above.peek() else { return below.next() };
            match below.peek() {
                Some(Ok((other, _))) if other == *key => drop(below.next()),
                Some(Ok((other, _))) if other > *key => {}
                Some(_) => return below.next(),
                None => {}
            }
            if let Some((key, Some(value))) = above.next() {
                return Some(Ok((key.clone(), value.clone())));
            }
        }
    }))
}
