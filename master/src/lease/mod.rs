//! Chubby's protocol, without I/O: who caches what, and whom a change must wait for.
//!
//! A change first blocks what it touches from being cached, and sends an invalidation to every other holder.
//! It is clear to commit once each has acknowledged or its lease has ended. No lease is extended beyond one
//! lease after the oldest event that its node has not acknowledged, so that is the longest wait.

mod change;
mod delegation;
mod session;
#[cfg(test)]
mod tests;
mod tokens;

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::{Duration, Instant},
};

use larder_protocol::{
    Ino,
    pb::{self, event::Kind},
};

use self::session::SessionState;
pub use session::Session;
pub use tokens::{Pins, Tokens};

pub type NodeId = Arc<str>;
pub type ChangeId = u64;

#[derive(Debug, Clone, thiserror::Error)]
#[error("the master knows no such session")]
pub struct UnknownSession;

pub struct Leases {
    lease: Duration,
    grace: Duration,
    sessions: BTreeMap<NodeId, Session>,
    by_number: HashMap<u64, NodeId>,
    holders: HashMap<Ino, Vec<NodeId>>,
    changes: HashMap<ChangeId, change::Change>,
    last_change: ChangeId,
    delegations: delegation::Delegations,
    /// Directories that have got a holder since this was last emptied.
    pub newly_held: Vec<Ino>,
}

impl Leases {
    pub fn new(lease: Duration, grace: Duration) -> Self {
        let (sessions, by_number, holders, changes, delegations, newly_held) = Default::default();
        Self { lease, grace, sessions, by_number, holders, changes, last_change: 0, delegations, newly_held }
    }

    /// A node that had a session with an earlier leader. It may cache anything, for up to one lease.
    pub fn inherit(&mut self, member: pb::Member, confirmed: bool, now: Instant) {
        let mut session = Session::new(member, now + self.lease);
        (session.state, session.confirmed) = (SessionState::Inherited, confirmed);
        (session.holds_everything_until, session.reports_due) = (Some(session.expires), Some(session.expires));
        self.sessions.insert(session.member.id.as_str().into(), session);
    }

    /// Some inherited node has not yet said which tokens and pins it has.
    pub fn is_recovering(&self) -> bool {
        self.sessions.values().any(|session| session.state == SessionState::Inherited)
    }

    pub fn is_inherited(&self, node: &str) -> bool {
        self.sessions.get(node).is_some_and(|session| session.state == SessionState::Inherited)
    }

    /// Replaces the node's session with one known by `number`. Says whether nothing happened behind its back.
    pub fn open(&mut self, request: &pb::OpenSessionRequest, number: u64, now: Instant) -> (NodeId, bool) {
        let member = request.member.clone().unwrap_or_default();
        let node = NodeId::from(member.id.as_str());
        self.forget_all(&node);
        let inherited = self.is_inherited(&node);
        let session = self.sessions.entry(node.clone()).or_insert_with(|| Session::new(member.clone(), now));
        // Once a restart has outlasted the lease, changes went on. Only a new process has no cache to mind that.
        let kept = session.confirmed && (session.state != SessionState::Away || request.holds_everything);
        self.by_number.remove(&session.number);
        self.by_number.insert(number, node.clone());
        session.reopen(member, number, kept, now, self.lease);
        session.holds_everything_until = request.holds_everything.then_some(now + self.lease);
        if kept {
            request.directories.iter().for_each(|directory| self.hold(&node, *directory));
        }
        self.reset_delegations(&node, if kept { &request.delegations } else { &[] }, inherited, now);
        (node, kept)
    }

    pub fn node(&self, number: u64) -> Result<NodeId, UnknownSession> {
        self.by_number.get(&number).cloned().ok_or(UnknownSession)
    }

    pub fn session(&self, node: &str) -> Option<&Session> {
        self.sessions.get(node)
    }

    pub fn session_mut(&mut self, node: &str) -> Option<&mut Session> {
        self.sessions.get_mut(node)
    }

    /// Empty if it has no session.
    pub fn host(&self, node: &str) -> String {
        self.session(node).map(|session| session.member.host.clone()).unwrap_or_default()
    }

    /// Those whose lease has not ended.
    pub fn live(&self) -> impl Iterator<Item = &Session> {
        self.sessions.values().filter(|session| session.state != SessionState::Away)
    }

    pub fn is_live(&self, node: &str) -> bool {
        self.sessions.get(node).is_some_and(|session| session.state != SessionState::Away)
    }

    /// Takes acknowledgements, and extends the lease. Says whether a change may have become clear.
    pub fn keep_alive(&mut self, node: &NodeId, request: &pb::KeepAliveRequest, now: Instant) -> bool {
        request.forget.iter().for_each(|directory| self.forget(node, *directory));
        let Some(session) = self.sessions.get_mut(node) else { return false };
        let acknowledged = session.acknowledge(request.acknowledged);
        session.extend(now, self.lease);
        self.count_off(&acknowledged);
        !acknowledged.is_empty()
    }

    /// The lease runs out as usual, but the session is kept for the grace period.
    pub fn await_restart(&mut self, node: &str, now: Instant) {
        if let Some(session) = self.sessions.get_mut(node) {
            session.kept_until = Some(now + self.grace);
        }
    }

    pub fn close(&mut self, node: &NodeId) {
        self.lapse(node);
        self.sessions.remove(node);
    }

    /// Ends the leases that have run out. Returns their nodes, and for each whether its session is gone too.
    pub fn expire(&mut self, now: Instant) -> Vec<(NodeId, bool)> {
        let over = |(node, session): (&NodeId, &Session)| {
            let gone = session.kept_until.is_none_or(|until| until <= now);
            (session.expires <= now && (gone || session.state != SessionState::Away)).then(|| (node.clone(), gone))
        };
        let expired: Vec<_> = self.sessions.iter().filter_map(over).collect();
        for (node, gone) in &expired {
            if *gone { self.close(node) } else { self.lapse(node) }
        }
        expired
    }

    fn lapse(&mut self, node: &NodeId) {
        self.forget_all(node);
        self.delegations.end_all(node);
        let Some(session) = self.sessions.get_mut(node) else { return };
        self.by_number.remove(&session.number);
        session.state = SessionState::Away;
        session.wake.notify_waiters();
        let dropped = session.acknowledge(u64::MAX);
        self.count_off(&dropped);
    }

    pub fn send(&mut self, node: &str, event: Kind, now: Instant) {
        if let Some(session) = self.sessions.get_mut(node) {
            session.push(event.into(), None, now);
        }
    }

    pub fn broadcast(&mut self, event: &Kind, now: Instant) {
        let event = Arc::new(event.clone());
        self.sessions.values_mut().for_each(|session| session.push(event.clone(), None, now));
    }

    pub fn hold(&mut self, node: &NodeId, directory: Ino) {
        if self.sessions.get_mut(node).is_some_and(|session| session.holds.insert(directory)) {
            let holders = self.holders.entry(directory).or_default();
            self.newly_held.extend(holders.is_empty().then_some(directory));
            holders.push(node.clone());
        }
    }

    pub fn is_held(&self, directory: Ino) -> bool {
        self.holders.contains_key(&directory)
    }

    pub fn held(&self) -> impl Iterator<Item = Ino> {
        self.holders.keys().copied()
    }

    fn forget(&mut self, node: &NodeId, directory: Ino) {
        if self.sessions.get_mut(node).is_some_and(|session| session.holds.remove(&directory))
            && let Some(holders) = self.holders.get_mut(&directory)
        {
            holders.retain(|holder| holder != node);
            if holders.is_empty() {
                self.holders.remove(&directory);
            }
        }
    }

    fn forget_all(&mut self, node: &NodeId) {
        let held: Vec<_> = self.sessions.get(node).into_iter().flat_map(|session| &session.holds).copied().collect();
        held.into_iter().for_each(|directory| self.forget(node, directory));
    }

    /// For a directory that no longer exists.
    pub fn drop_holders(&mut self, directory: Ino) {
        self.delegations.end(directory);
        for node in self.holders.get(&directory).cloned().unwrap_or_default() {
            self.forget(&node, directory);
        }
    }
}
