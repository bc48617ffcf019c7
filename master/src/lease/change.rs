//! Changes that wait for holders, and what they keep from being cached meanwhile.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    sync::Arc,
    time::Instant,
};

use larder_protocol::{Ino, pb};

use super::{ChangeId, Kind, Leases, NodeId, session::SessionState};

#[derive(Default)]
pub(super) struct Change {
    names: HashMap<Ino, HashSet<String>>,
    inodes: HashSet<Ino>,
    unacknowledged: usize,
}

impl Change {
    fn has_name(&self, parent: Ino, name: &str) -> bool {
        self.names.get(&parent).is_some_and(|names| names.contains(name))
    }
}

impl Leases {
    /// Says whether a change may be committed now. If not, it is blocked and the holders of `directories` are
    /// told: plan it again when `is_clear`, and ask again with the same `change`, because it may then touch more.
    pub fn admit(
        &mut self,
        change: &mut Option<ChangeId>,
        (invalidation, directories): (&pb::Invalidation, &BTreeSet<Ino>),
        caller: Option<&NodeId>,
        now: Instant,
    ) -> bool {
        if invalidation.names.is_empty() && invalidation.inodes.is_empty() {
            return true;
        }
        // Whoever became a holder after these were blocked has not been allowed to cache them.
        if let Some(known) = change.and_then(|id| self.changes.get(&id))
            && invalidation.names.iter().all(|link| known.has_name(link.parent, &link.name))
            && invalidation.inodes.iter().all(|link| known.inodes.contains(&link.ino))
        {
            return known.unacknowledged == 0;
        }
        let holders = directories.iter().filter_map(|directory| self.holders.get(directory)).flatten();
        let unsure = self.sessions.iter().filter(|(_, session)| {
            session.state != SessionState::Away && session.holds_everything_until.is_some_and(|until| now < until)
        });
        let nodes: BTreeSet<NodeId> =
            holders.chain(unsure.map(|(node, _)| node)).filter(|node| Some(*node) != caller).cloned().collect();
        if nodes.is_empty() && change.is_none() {
            return true;
        }
        self.last_change += 1;
        let id = *change.get_or_insert(self.last_change);
        let known = self.changes.entry(id).or_default();
        for link in &invalidation.names {
            known.names.entry(link.parent).or_default().insert(link.name.clone());
        }
        known.inodes.extend(invalidation.inodes.iter().map(|link| link.ino));
        let event = Arc::new(Kind::Invalidation(invalidation.clone()));
        for node in &nodes {
            if let Some(session) = self.sessions.get_mut(node) {
                session.push(event.clone(), Some(id), now);
                known.unacknowledged += 1;
            }
        }
        known.unacknowledged == 0
    }

    /// Tells every node. The change that is returned is clear once each has acknowledged it or run out.
    pub fn announce(&mut self, event: &Kind, now: Instant) -> ChangeId {
        self.last_change += 1;
        let (event, change) = (Arc::new(event.clone()), self.changes.entry(self.last_change).or_default());
        for session in self.sessions.values_mut().filter(|session| session.state != SessionState::Away) {
            session.push(event.clone(), Some(self.last_change), now);
            change.unacknowledged += 1;
        }
        self.last_change
    }

    pub fn is_clear(&self, change: ChangeId) -> bool {
        self.changes.get(&change).is_none_or(|change| change.unacknowledged == 0)
    }

    /// Unblocks a change that was committed or given up, and returns its inodes.
    pub fn end_change(&mut self, change: ChangeId) -> HashSet<Ino> {
        self.changes.remove(&change).unwrap_or_default().inodes
    }

    pub(super) fn count_off(&mut self, changes: &[ChangeId]) {
        for id in changes {
            if let Some(change) = self.changes.get_mut(id) {
                change.unacknowledged -= 1;
            }
        }
    }

    pub fn is_inode_blocked(&self, ino: Ino) -> bool {
        self.changes.values().any(|change| change.inodes.contains(&ino))
    }

    pub fn is_name_blocked(&self, parent: Ino, name: &str) -> bool {
        self.changes.values().any(|change| change.has_name(parent, name))
    }

    pub fn is_listing_blocked(&self, directory: Ino) -> bool {
        self.changes.values().any(|change| change.names.contains_key(&directory))
    }
}
