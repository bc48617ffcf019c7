//! Sessions and tokens, as nodes ask for them.

use std::{sync::Arc, time::Duration};

use larder_protocol::pb::{TokenKind, event::Kind};

use super::{Error, Leader, Result, State, now, prelude::*};

const MAX_NODE_ID: usize = 128;
const ACQUIRE_TIMEOUT: Duration = Duration::from_secs(3);

impl Leader {
    pub async fn open_session(&self, request: pb::OpenSessionRequest) -> Result<pb::OpenSessionReply> {
        let named = |member: &&pb::Member| (1..=MAX_NODE_ID).contains(&member.id.len()) && !member.id.contains('\0');
        let member = request.member.as_ref().filter(named);
        let member = member.ok_or_else(|| Error::Invalid("a session needs a node id".into()))?;
        let (mut state, arrived) = (self.lock()?, now());
        state.record_holder(member, &request.folders)?;
        let inherited = state.leases.is_inherited(&member.id);
        let is_news = !state.leases.live().any(|session| session.member == *member);
        let session = rand::random_range(1..u64::MAX);
        let (node, kept) = state.leases.open(&request, session, arrived);
        state.record_session(&node);

        let (writing, locks) = if kept { (&request.writing[..], &request.locks[..]) } else { Default::default() };
        let tokens = state.tokens.reset(&node, writing, locks, inherited);
        state.send_recalls();
        state.dispatch.note_running(&node, if kept { &request.running } else { &[] });
        state.signals.work.notify_waiters();
        state.pins.unpin_all(&node);
        request.pinned.iter().for_each(|ino| state.pins.pin(&node, *ino));
        if request.holds_everything {
            state.pins.uncertain_until = Some(arrived + self.replica.config.grace_period);
        }
        if is_news {
            state.announce_members();
        }
        if inherited {
            // The last leader may have died before it could say so.
            for volume in state.volumes() {
                state.leases.send(&node, Kind::VolumeChanged(volume.id.clone()), arrived);
            }
        }
        self.signals.unblocked.notify_waiters();
        Ok(pb::OpenSessionReply {
            session,
            kept,
            lease_ms: state.lease_left(&node, arrived),
            cluster: state.cluster().id.clone(),
            members: state.members(),
            tokens,
            last_eviction: state.last_eviction()?,
            holds_unfinished: true,
        })
    }

    pub async fn drain(&self, request: pb::DrainRequest) -> Result<pb::Empty> {
        let mut state = self.lock()?;
        let mut changed = state.members();
        changed.retain(|member| member.draining != request.addresses.contains(&member.address));
        for member in &changed {
            tracing::info!(host = member.host, draining = !member.draining, "a member's standing has changed");
            if let Some(session) = state.leases.session_mut(&member.id) {
                session.member.draining = !member.draining;
            }
        }
        if !changed.is_empty() {
            state.announce_members();
        }
        Ok(pb::Empty {})
    }

    pub async fn keep_alive(&self, mut request: pb::KeepAliveRequest) -> Result<pb::KeepAliveReply> {
        let (node, wake, lease_ms) = {
            let (mut state, arrived) = (self.lock()?, now());
            let node = state.leases.node(request.session)?;
            for &ino in &request.in_use {
                if state.leases.is_inode_blocked(ino) {
                    state.pins.pin(&node, ino);
                }
            }
            if state.leases.keep_alive(&node, &request, arrived) {
                self.signals.unblocked.notify_waiters();
            }
            let session = state.leases.session_mut(&node).expect("it has a number");
            if !request.reports.is_empty() {
                session.report(std::mem::take(&mut request.reports), arrived);
            }
            let wake = session.wake.clone();
            if !std::mem::replace(&mut session.confirmed, true) {
                state.record_session(&node);
            }
            (node.clone(), wake, state.lease_left(&node, arrived))
        };
        let events = |state: &mut State| {
            state.leases.node(request.session)?;
            Ok(state.leases.session(&node).map(|session| session.events()).filter(|events| !events.is_empty()))
        };
        let events = self.wait(&wake, self.replica.config.lease / 4, events).await?;
        Ok(pb::KeepAliveReply { lease_ms, events: events.unwrap_or_default() })
    }

    pub async fn close_session(&self, request: pb::CloseSessionRequest) -> Result<pb::Empty> {
        let mut state = self.lock()?;
        let node = state.leases.node(request.session)?;
        state.dispatch.reclaim(&node, &[]);
        if !request.has_deferred {
            state.leases.end_delegations(&node);
        }
        if request.restarting {
            state.leases.await_restart(&node, now());
        } else {
            state.leases.close(&node);
            state.forget_node(&node);
            state.announce_members();
        }
        self.signals.unblocked.notify_waiters();
        Ok(pb::Empty {})
    }

    pub async fn expire_sessions(self: Arc<Self>) {
        loop {
            tokio::time::sleep(self.replica.config.lease / 100).await;
            let Ok(mut state) = self.lock() else { continue };
            state.send_members();
            if state.leases.expire_delegations(now()) {
                self.signals.unblocked.notify_waiters();
            }
            let expired = state.leases.expire(now());
            for (node, gone) in &expired {
                tracing::warn!(%node, "a node's lease has ended");
                state.dispatch.reclaim_from_silent(node, now() + self.replica.config.lease);
                if *gone {
                    state.forget_node(node);
                }
            }
            if !expired.is_empty() {
                state.announce_members();
                self.signals.unblocked.notify_waiters();
            }
        }
    }

    pub async fn acquire(&self, request: pb::AcquireRequest) -> Result<pb::AcquireReply> {
        let (ino, kind) = (request.ino, request.kind());
        let refusal = match kind {
            TokenKind::Write => self.refusal_of(&request.volume, |txn| txn.rights_to_write(ino)).await,
            TokenKind::Locks => None,
            TokenKind::Delegation => Some(Error::Invalid("a delegation comes only with a Create".into())),
        };
        refusal.map_or(Ok(()), Err)?;
        let number = self.lock()?.tokens.join(ino, kind);
        // It leaves the line however the call ends.
        scopeguard::defer! {
            self.state().tokens.leave(ino, kind, number);
            self.signals.unblocked.notify_waiters();
        }
        let take = |state: &mut State| {
            let (node, volume) = (state.leases.node(request.session)?, state.volume(&request.volume)?);
            if state.leases.is_recovering() {
                return Ok(None);
            }
            let inode = state.read(&volume, |txn| Ok(txn.find_record(ino)?.map(|node| txn.shown(node.inode))))?;
            let inode = inode.filter(|inode| inode.nlink > 0);
            let token = state.tokens.take(&node, ino, kind, Some(number));
            state.send_recalls();
            let locks = if kind == TokenKind::Locks { state.tokens.locks(ino) } else { Vec::new() };
            Ok(token.is_some().then_some(pb::AcquireReply { token, inode, locks }))
        };
        let reply = self.wait(&self.signals.unblocked, ACQUIRE_TIMEOUT, take).await?;
        reply.ok_or(Error::TryAgain("another node has not yet given up the file"))
    }

    pub async fn release(&self, request: pb::ReleaseRequest) -> Result<pb::Empty> {
        let mut state = self.lock()?;
        let node = state.leases.node(request.session)?;
        for released in &request.tokens {
            match released.token.filter(|token| token.kind() == TokenKind::Delegation) {
                Some(token) => state.leases.return_delegation(&node, token, now()),
                None => state.tokens.release(&node, released),
            }
        }
        self.signals.unblocked.notify_waiters();
        Ok(pb::Empty {})
    }

    pub async fn unpin(&self, request: pb::UnpinRequest) -> Result<pb::Empty> {
        let mut state = self.lock()?;
        let node = state.leases.node(request.session)?;
        for ino in request.inodes {
            state.pins.unpin(&node, ino);
            state.reap(ino)?;
        }
        Ok(pb::Empty {})
    }
}
