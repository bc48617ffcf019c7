//! What nodes hold of single files: tokens, and pins.

use std::{
    collections::{BTreeMap, HashMap, HashSet, VecDeque},
    time::Instant,
};

use larder_protocol::{
    Ino,
    pb::{self, TokenKind},
};

use super::NodeId;

#[derive(Default)]
struct Token {
    holder: Option<(NodeId, u64)>,
    recalled: bool,
    waiters: VecDeque<u64>,
}

/// Rights that one node has at a time, and keeps until another asks.
pub struct Tokens {
    tokens: HashMap<(Ino, TokenKind), Token>,
    /// By node, so that a node can only ever change its own.
    locks: HashMap<Ino, BTreeMap<NodeId, Vec<pb::Lock>>>,
    /// Numbers grants and waiters. It starts at random, so that another leader's grants don't match.
    serial: u64,
    /// For the caller to send.
    pub recalls: Vec<(NodeId, pb::Token)>,
}

impl Tokens {
    pub fn new(seed: u64) -> Self {
        Self { tokens: HashMap::new(), locks: HashMap::new(), serial: seed >> 1, recalls: Vec::new() }
    }

    /// Joins the line for a token. The waiter must `leave` it, with the token or without.
    pub fn join(&mut self, ino: Ino, kind: TokenKind) -> u64 {
        self.serial += 1;
        self.tokens.entry((ino, kind)).or_default().waiters.push_back(self.serial);
        self.serial
    }

    pub fn leave(&mut self, ino: Ino, kind: TokenKind, waiter: u64) {
        if let Some(token) = self.tokens.get_mut(&(ino, kind)) {
            token.waiters.retain(|other| *other != waiter);
            if token.holder.is_none() && token.waiters.is_empty() {
                self.tokens.remove(&(ino, kind));
            }
        }
    }

    /// Grants the token if it is the waiter's turn, and otherwise has it recalled.
    pub fn take(&mut self, node: &NodeId, ino: Ino, kind: TokenKind, waiter: Option<u64>) -> Option<pb::Token> {
        let token = self.tokens.entry((ino, kind)).or_default();
        let is_turn = match &token.holder {
            // It has lost track of the grant, and can't answer a recall until it has its answer. A new number voids
            // any release that is still on its way.
            Some((holder, _)) => holder == node,
            None => token.waiters.front().copied() == waiter,
        };
        if !is_turn {
            if waiter.is_some() {
                self.recall(ino, kind);
            }
            return None;
        }
        self.serial += 1;
        let had_it = token.holder.replace((node.clone(), self.serial)).is_some();
        if std::mem::take(&mut token.recalled) && had_it {
            self.recall(ino, kind);
        }
        Some(pb::Token { ino, kind: kind.into(), grant: self.serial })
    }

    /// Grants the write token of a deferred file, which its node has been using already.
    pub fn confirm(&mut self, node: &NodeId, ino: Ino) {
        self.tokens.entry((ino, TokenKind::Write)).or_default().holder.get_or_insert((node.clone(), ino));
    }

    pub fn writer(&self, ino: Ino) -> Option<&NodeId> {
        self.tokens.get(&(ino, TokenKind::Write))?.holder.as_ref().map(|(node, _)| node)
    }

    fn recall(&mut self, ino: Ino, kind: TokenKind) {
        if let Some(Token { holder: Some((node, grant)), recalled: recalled @ false, .. }) =
            self.tokens.get_mut(&(ino, kind))
        {
            *recalled = true;
            self.recalls.push((node.clone(), pb::Token { ino, kind: kind.into(), grant: *grant }));
        }
    }

    pub fn release(&mut self, node: &NodeId, released: &pb::Released) {
        let Some(named) = released.token else { return };
        let key = (named.ino, named.kind());
        let Some(token) = self.tokens.get_mut(&key) else { return };
        if token.holder.take_if(|(holder, grant)| holder == node && *grant == named.grant).is_none() {
            return;
        }
        if token.waiters.is_empty() {
            self.tokens.remove(&key);
        }
        if named.kind() == TokenKind::Locks && !released.unused {
            self.set_locks(node, named.ino, &released.locks);
        }
    }

    fn set_locks(&mut self, node: &NodeId, ino: Ino, table: &[pb::Lock]) {
        let own: Vec<_> = table.iter().filter(|lock| lock.node == **node).cloned().collect();
        let nodes = self.locks.entry(ino).or_default();
        let old = if own.is_empty() { nodes.remove(node) } else { nodes.insert(node.clone(), own.clone()) };
        if nodes.is_empty() {
            self.locks.remove(&ino);
        }
        // Whoever has the token has the table as it was.
        if old.unwrap_or_default() != own {
            self.recall(ino, TokenKind::Locks);
        }
    }

    pub fn locks(&self, ino: Ino) -> Vec<pb::Lock> {
        self.locks.get(&ino).into_iter().flat_map(BTreeMap::values).flatten().cloned().collect()
    }

    pub fn is_writing(&self, ino: Ino) -> bool {
        self.writer(ino).is_some()
    }

    /// Takes back all that a node has, and gives it `writing` and `tables` instead. Returns the new grants.
    /// A leader that `inherited` the node has no record of what it had.
    pub fn reset(
        &mut self,
        node: &NodeId,
        writing: &[Ino],
        tables: &[pb::LockTable],
        inherited: bool,
    ) -> Vec<pb::Token> {
        let mut granted = Vec::new();
        let mut grants = HashMap::new();
        for &ino in writing {
            if self.writer(ino).map_or(inherited, |holder| holder == node) {
                self.serial += 1;
                grants.insert(ino, self.serial);
            }
        }
        self.tokens.retain(|_, token| {
            token.holder.take_if(|(holder, _)| holder == node);
            token.holder.is_some() || !token.waiters.is_empty()
        });
        for (ino, grant) in grants {
            let token = self.tokens.entry((ino, TokenKind::Write)).or_default();
            (token.holder, token.recalled) = (Some((node.clone(), grant)), false);
            granted.push(pb::Token { ino, kind: TokenKind::Write.into(), grant });
        }
        let had = self.locks.iter().filter(|(_, nodes)| nodes.contains_key(node));
        let mut all: HashMap<Ino, &[pb::Lock]> = had.map(|(ino, _)| (*ino, &[][..])).collect();
        all.extend(tables.iter().map(|table| (table.ino, &table.locks[..])));
        all.into_iter().for_each(|(ino, table)| self.set_locks(node, ino, table));
        granted
    }
}

/// Which nodes still read files that have lost, or are about to lose, their last name.
#[derive(Default)]
pub struct Pins {
    nodes: HashMap<Ino, HashSet<NodeId>>,
    /// Until then a restarted node may get back descriptors whose pins it has forgotten.
    pub uncertain_until: Option<Instant>,
}

impl Pins {
    pub fn pin(&mut self, node: &NodeId, ino: Ino) {
        self.nodes.entry(ino).or_default().insert(node.clone());
    }

    pub fn unpin(&mut self, node: &NodeId, ino: Ino) {
        if self.nodes.get_mut(&ino).is_some_and(|nodes| nodes.remove(node) && nodes.is_empty()) {
            self.nodes.remove(&ino);
        }
    }

    pub fn unpin_all(&mut self, node: &NodeId) {
        self.nodes.retain(|_, nodes| !(nodes.remove(node) && nodes.is_empty()));
    }

    /// For a file that kept its name after all.
    pub fn clear(&mut self, ino: Ino) {
        self.nodes.remove(&ino);
    }

    pub fn is_pinned(&self, ino: Ino) -> bool {
        self.nodes.contains_key(&ino)
    }
}

#[cfg(test)]
mod tests {
    use TokenKind::{Locks, Write};

    use super::*;

    fn ask(tokens: &mut Tokens, node: &NodeId, kind: TokenKind) -> Option<pb::Token> {
        let waiter = tokens.join(7, kind);
        let token = tokens.take(node, 7, kind, Some(waiter));
        tokens.leave(7, kind, waiter);
        token
    }

    fn give_back(tokens: &mut Tokens, node: &NodeId, token: Option<pb::Token>, locks: &[pb::Lock]) {
        tokens.release(node, &pb::Released { token, locks: locks.to_vec(), unused: false });
    }

    fn lock(node: &NodeId) -> pb::Lock {
        pb::Lock { node: node.to_string(), ..Default::default() }
    }

    #[test]
    fn waiters_get_the_token_in_turn_and_a_late_release_returns_nothing() {
        let (mut tokens, [a, b, c]) = (Tokens::new(0), ["a", "b", "c"].map(NodeId::from));
        let first = ask(&mut tokens, &a, Write);
        let (second, third) = (tokens.join(7, Write), tokens.join(7, Write));
        assert_eq!(tokens.take(&b, 7, Write, Some(second)), None);
        assert_eq!(tokens.take(&c, 7, Write, Some(third)), None);
        assert_eq!(tokens.recalls, [(a.clone(), first.unwrap())]);
        let again = ask(&mut tokens, &a, Write);
        assert_eq!(tokens.recalls.last(), Some(&(a.clone(), again.unwrap())), "a holder that asks again is answered");
        give_back(&mut tokens, &a, first, &[]);
        assert!(tokens.is_writing(7));

        give_back(&mut tokens, &a, again, &[]);
        assert_eq!(tokens.take(&c, 7, Write, Some(third)), None);
        tokens.leave(7, Write, third);
        let granted = tokens.take(&b, 7, Write, Some(second));
        tokens.leave(7, Write, second);
        give_back(&mut tokens, &b, granted, &[]);
        assert!(tokens.tokens.is_empty());

        assert!(ask(&mut tokens, &a, Write).is_some());
        give_back(&mut tokens, &a, first, &[]);
        assert!(tokens.is_writing(7));
    }

    #[test]
    fn a_dead_nodes_locks_go_and_no_returned_table_brings_them_back() {
        let (mut tokens, [a, b]) = (Tokens::new(0), ["a", "b"].map(NodeId::from));
        let token = ask(&mut tokens, &a, Locks);
        give_back(&mut tokens, &a, token, &[lock(&a)]);
        let token = ask(&mut tokens, &b, Locks);
        assert_eq!(tokens.locks(7), [lock(&a)]);
        tokens.reset(&a, &[], &[], false);
        assert_eq!(tokens.recalls, [(b.clone(), token.unwrap())]);
        give_back(&mut tokens, &b, token, &[lock(&a), lock(&b)]);
        assert_eq!(tokens.locks(7), [lock(&b)]);
    }

    #[test]
    fn a_reopened_node_keeps_only_what_it_had_and_names() {
        let (mut tokens, [a, b]) = (Tokens::new(0), ["a", "b"].map(NodeId::from));
        assert_eq!(tokens.reset(&a, &[7, 8], &[], true).len(), 2);
        assert_eq!(tokens.reset(&b, &[7], &[], true), []);
        let kept = tokens.reset(&a, &[7, 9], &[], false);
        assert_eq!(kept.iter().map(|token| token.ino).collect::<Vec<_>>(), [7]);
        assert!(!tokens.is_writing(8));
    }
}
