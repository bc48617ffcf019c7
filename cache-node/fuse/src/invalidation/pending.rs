//! Which stale names the kernel still has, and what that means for a caller. No I/O, and no clock but the one passed in.

use std::{
    collections::{HashMap, hash_map::Entry},
    time::Duration,
};

use larder_protocol::Ino;
use tokio::time::Instant;

/// Long enough for the kernel's one retry after ESTALE.
const RETRY_WINDOW: Duration = Duration::from_secs(2);

/// How far a caller that was told ESTALE has got with the kernel's retry.
#[derive(Clone, Copy, PartialEq)]
enum Retry {
    Refused,
    LookedUp,
}

#[derive(Default)]
pub struct PendingInvalidations {
    /// The stale names that lead to each file.
    stale: HashMap<Ino, Vec<(Ino, String)>>,
    /// By thread and file.
    retries: HashMap<(u32, Ino), (Retry, Instant)>,
}

impl PendingInvalidations {
    pub fn add(&mut self, ino: Ino, name: (Ino, String)) {
        self.stale.entry(ino).or_default().push(name);
    }

    pub fn remove(&mut self, ino: Ino, name: &(Ino, String)) {
        if let Entry::Occupied(mut names) = self.stale.entry(ino) {
            let _one = names.get_mut().extract_if(.., |other| other == name).next();
            if names.get().is_empty() {
                names.remove();
            }
        }
    }

    pub fn has_stale_name(&self, ino: Ino) -> bool {
        self.stale.contains_key(&ino)
    }

    /// The files that this name may still lead to.
    pub fn behind(&self, name: (Ino, &str)) -> Vec<Ino> {
        let has_it = |names: &[(Ino, String)]| names.iter().any(|(parent, other)| (*parent, other.as_str()) == name);
        self.stale.iter().filter(|(_, names)| has_it(names)).map(|(ino, _)| *ino).collect()
    }

    fn retry(&self, pid: u32, ino: Ino, now: Instant) -> Option<Retry> {
        self.retries.get(&(pid, ino)).filter(|(_, since)| now - *since < RETRY_WINDOW).map(|(retry, _)| *retry)
    }

    /// The kernel tries only once more, so the caller is remembered.
    pub fn refuse(&mut self, pid: u32, ino: Ino, now: Instant) {
        self.retries.retain(|_, (_, since)| now - *since < RETRY_WINDOW);
        self.retries.insert((pid, ino), (Retry::Refused, now));
    }

    pub fn is_retrying(&self, pid: u32, ino: Ino, now: Instant) -> bool {
        self.retry(pid, ino, now).is_some()
    }

    pub fn end_retry(&mut self, pid: u32, ino: Ino) {
        self.retries.remove(&(pid, ino));
    }

    /// Notes a lookup, and says whether it must lead to an alias.
    pub fn look_up(&mut self, pid: u32, ino: Ino, now: impl FnOnce() -> Instant) -> bool {
        let retry = self.retries.get_mut(&(pid, ino)).filter(|(_, since)| now() - *since < RETRY_WINDOW);
        retry.map(|(retry, _)| *retry = Retry::LookedUp).is_some() || self.has_stale_name(ino)
    }

    /// Whether the caller may have come by a stale name. One that comes back without a lookup came by none: the node
    /// is its working directory, or a bind mount.
    pub fn must_refuse(&self, pid: u32, ino: Ino, now: Instant) -> bool {
        self.has_stale_name(ino) && self.retry(pid, ino, now) != Some(Retry::Refused)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: Ino = 7;

    #[test]
    fn a_caller_is_refused_unless_it_came_back_without_a_lookup() {
        let (mut pending, now) = (PendingInvalidations::default(), Instant::now());
        assert!(!pending.must_refuse(1, FILE, now) && !pending.look_up(1, FILE, || now));
        pending.add(FILE, (1, "a".into()));
        assert!(pending.must_refuse(1, FILE, now));
        pending.refuse(1, FILE, now);
        assert_eq!([1, 2].map(|pid| pending.must_refuse(pid, FILE, now)), [false, true]);
        assert!(pending.must_refuse(1, FILE, now + RETRY_WINDOW));
        assert!(pending.look_up(1, FILE, || now) && pending.must_refuse(1, FILE, now));
    }

    #[test]
    fn a_file_is_in_order_once_each_drop_of_its_names_has_ended() {
        let (mut pending, name) = (PendingInvalidations::default(), (1, String::from("a")));
        (0..2).for_each(|_| pending.add(FILE, name.clone()));
        assert_eq!([pending.behind((1, "a")), pending.behind((1, "b"))], [vec![FILE], vec![]]);
        let after_each = [(); 2].map(|()| {
            pending.remove(FILE, &name);
            pending.has_stale_name(FILE)
        });
        assert_eq!(after_each, [true, false]);
    }
}
