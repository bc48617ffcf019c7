//! Delegations: a directory's only holder makes files there and tells the master later, until another needs its names.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use larder_protocol::{Ino, pb};

use super::{Kind, Leases, NodeId};

/// After a recall, so that whoever waited is not overtaken by the next grant.
const PAUSE: Duration = Duration::from_secs(2);
/// A node that is sending its files may itself wait a lease for one that is cut off.
const LEASES_TO_RETURN: u32 = 2;

struct Delegation {
    node: NodeId,
    root: Ino,
    grant: u64,
    recalled: Option<Instant>,
}

pub(super) struct Delegations {
    held: HashMap<Ino, Delegation>,
    paused_until: HashMap<Ino, Instant>,
    last_grant: u64,
}

impl Default for Delegations {
    /// Grants start at random, so that another leader's don't match.
    fn default() -> Self {
        Self { held: HashMap::new(), paused_until: HashMap::new(), last_grant: rand::random::<u64>() >> 1 }
    }
}

impl Delegations {
    pub fn end(&mut self, directory: Ino) {
        self.held.remove(&directory);
    }

    pub fn end_all(&mut self, node: &str) {
        self.held.retain(|_, delegation| *delegation.node != *node);
    }

    /// Each grant has a higher number, so that a late release can't return it.
    fn grant(&mut self, node: &NodeId, directory: Ino, root: Ino) -> pb::Token {
        self.last_grant += 1;
        self.held.insert(directory, Delegation { node: node.clone(), root, grant: self.last_grant, recalled: None });
        token(directory, self.last_grant)
    }
}

fn token(ino: Ino, grant: u64) -> pb::Token {
    pb::Token { ino, kind: pb::TokenKind::Delegation.into(), grant }
}

impl Leases {
    /// `root` is that of the directory's volume. A node that holds everything is no obstacle: only its kernel has names
    /// from before, and none that is absent.
    pub fn delegate(&mut self, node: &NodeId, directory: Ino, root: Ino) -> Option<pb::Token> {
        let Delegations { held, paused_until, .. } = &self.delegations;
        let is_alone = self.holders.get(&directory).is_some_and(|all| all.iter().eq([node]));
        let is_wanted = held.get(&directory).is_some_and(|it| it.node != *node || it.recalled.is_some())
            || paused_until.contains_key(&directory)
            || self.is_listing_blocked(directory)
            || self.is_inode_blocked(directory);
        (is_alone && !is_wanted).then(|| self.delegations.grant(node, directory, root))
    }

    fn recall(&mut self, directory: Ino, now: Instant) {
        if let Some(Delegation { node, grant, recalled: recalled @ None, .. }) =
            self.delegations.held.get_mut(&directory)
        {
            *recalled = Some(now);
            let (node, recall) = (node.clone(), Kind::Recall(token(directory, *grant)));
            self.send(&node, recall, now);
        }
    }

    /// Returns the directories to wait for.
    pub fn recall_from_others(
        &mut self,
        inodes: impl Iterator<Item = Ino>,
        caller: Option<&NodeId>,
        now: Instant,
    ) -> Vec<Ino> {
        let is_anothers = |ino: &Ino| self.delegations.held.get(ino).is_some_and(|it| Some(&it.node) != caller);
        let directories = Vec::from_iter(inodes.filter(is_anothers));
        directories.iter().for_each(|directory| self.recall(*directory, now));
        directories
    }

    /// Likewise for those that `pick` chooses by their node and their volume's root.
    pub fn recall_delegations(&mut self, pick: impl Fn(&pb::Member, Ino) -> bool, now: Instant) -> Vec<Ino> {
        let is_picked = |it: &Delegation| self.session(&it.node).is_some_and(|session| pick(&session.member, it.root));
        let picked = Vec::from_iter(self.delegations.held.iter().filter(|(_, it)| is_picked(it)).map(|(ino, _)| *ino));
        self.recall_from_others(picked.into_iter(), None, now)
    }

    pub fn is_recalled(&self, directory: Ino) -> bool {
        self.delegations.held.get(&directory).is_some_and(|delegation| delegation.recalled.is_some())
    }

    pub fn return_delegation(&mut self, node: &NodeId, token: pb::Token, now: Instant) {
        let Delegations { held, paused_until, .. } = &mut self.delegations;
        if held.get(&token.ino).is_some_and(|it| it.node == *node && it.grant == token.grant)
            && held.remove(&token.ino).is_some_and(|it| it.recalled.is_some())
        {
            paused_until.insert(token.ino, now + PAUSE);
        }
    }

    pub fn end_delegations(&mut self, node: &str) {
        self.delegations.end_all(node);
    }

    /// For a new session. A leader that `inherited` the node has no record of what it had.
    pub(super) fn reset_delegations(&mut self, node: &NodeId, claimed: &[Ino], inherited: bool, now: Instant) {
        let had = |ino: &&Ino| self.delegations.held.get(*ino).map_or(inherited, |it| it.node == *node);
        let kept = Vec::from_iter(claimed.iter().filter(had).copied());
        self.delegations.end_all(node);
        for directory in kept {
            self.delegations.grant(node, directory, 0);
            self.recall(directory, now);
        }
    }

    /// Says whether any has ended. Its node has stopped using it, as it has acknowledged the recall or lost its lease.
    pub fn expire_delegations(&mut self, now: Instant) -> bool {
        let (Delegations { held, paused_until, .. }, limit) = (&mut self.delegations, LEASES_TO_RETURN * self.lease);
        paused_until.retain(|_, until| now < *until);
        held.extract_if(|_, it| it.recalled.is_some_and(|since| now >= since + limit)).count() > 0
    }
}
