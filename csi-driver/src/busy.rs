//! One operation at a time on each thing.

use std::{collections::BTreeSet, fmt::Debug, time::Duration};

use larder_protocol::{Error, Result};
use parking_lot::{Condvar, Mutex};

#[derive(Default)]
pub struct Busy<K> {
    keys: Mutex<BTreeSet<K>>,
    freed: Condvar,
}

pub struct Turn<'a, K: Ord> {
    busy: &'a Busy<K>,
    key: K,
}

impl<K: Ord + Clone + Debug> Busy<K> {
    /// Blocks for up to `timeout`, then fails with `EALREADY`, which tells a CSI caller to try again.
    pub fn take(&self, key: K, timeout: Duration) -> Result<Turn<'_, K>> {
        let mut keys = self.keys.lock();
        self.freed.wait_while_for(&mut keys, |keys| keys.contains(&key), timeout);
        if !keys.insert(key.clone()) {
            return Err(Error::new(libc::EALREADY, format!("another operation on {key:?} is under way")));
        }
        Ok(Turn { busy: self, key })
    }
}

impl<K: Ord> Drop for Turn<'_, K> {
    fn drop(&mut self) {
        self.busy.keys.lock().remove(&self.key);
        self.busy.freed.notify_all();
    }
}
