//! The node's half of the lease protocol.

use std::{collections::HashMap, convert::Infallible, sync::Arc, time::Duration};

use futures::future::join_all;
use larder_protocol::{
    Error, Ino, Result,
    pb::{self, TokenKind, event::Kind, master_client::MasterClient},
};
use larder_vfs::{deferred::Carry, rpc, session::Answer};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};
use tonic::transport::Channel;

use super::CacheNode;

const REPORT_EVERY: Duration = Duration::from_secs(5);
/// Twice the time for which the master holds a KeepAlive.
const CALL_TIMEOUT: Duration = Duration::from_secs(6);
const EVICTION_TIMEOUT: Duration = Duration::from_secs(2);
/// Longer than any lease.
const INHERITED_FOR: Duration = Duration::from_secs(30);

impl CacheNode {
    pub(super) async fn keep_alive(self: Arc<Self>) {
        let started = Instant::now();
        let mut complained = None;
        loop {
            match self.open_session(started).await {
                Ok(id) => {
                    complained = None;
                    let error = tokio::select! {
                        Err(error) = self.renew(id) => error,
                        () = self.session.ended(id) => Error::new(Error::NO_SESSION, "the master does not know it"),
                    };
                    tracing::info!(%error, "the session has ended");
                    self.session.end(id);
                }
                Err(error) => {
                    if complained.replace(error.errno) != Some(error.errno) {
                        tracing::warn!(%error, "waiting for a master");
                    }
                    sleep(Duration::from_millis(200)).await;
                }
            }
        }
    }

    async fn open_session(self: &Arc<Self>, started: Instant) -> Result<u64> {
        let volumes = self.open_volumes();
        let mut writing: Vec<_> = volumes.iter().flat_map(|volume| volume.files.written()).collect();
        if !*self.recovered.borrow() {
            writing.extend(self.data.unpublished().iter().map(|left| left.label.ino));
        }
        let delegations = self.shared.deferred.state().places().map(|(_, directory)| directory).collect();
        let request = pb::OpenSessionRequest {
            delegations,
            member: Some(pb::Member { capacity: self.data.space().0, ..self.member.clone() }),
            directories: volumes.iter().flat_map(|volume| volume.names.cache().fence()).collect(),
            // Until then the kernel may have names that only the last process knew of.
            holds_everything: !self.member.worker && started.elapsed() < INHERITED_FOR,
            writing,
            locks: self.locks.held(),
            running: self.running.ids(),
            pinned: volumes.iter().flat_map(|volume| volume.pins.all()).collect(),
            folders: self.data.store.folders(),
        };
        let (sent, reply) = self.call_for_lease(rpc!(open_session, request.clone())).await?;

        // Nothing is served under the new lease before this is done.
        self.session.set_holds_unfinished(reply.holds_unfinished);
        if *self.cluster.borrow() != reply.cluster {
            self.open_volumes().iter().for_each(|volume| volume.files.mark_foreign());
        }
        if !reply.kept {
            self.running.stop_all();
            self.locks.lose_all();
            self.fence_lost_locks();
            for volume in self.open_volumes() {
                volume.names.cache().clear();
                volume.files.mark_unverified();
                tokio::spawn(async move { volume.publish_all().await });
            }
        }
        for token in reply.tokens {
            volumes.iter().for_each(|volume| volume.regrant(reply.session, token));
        }
        let _ = timeout(EVICTION_TIMEOUT, tokio::spawn(self.clone().evict_missed(reply.last_eviction))).await;
        self.data.set_members(reply.members);
        self.cluster.send_replace(reply.cluster);
        self.session.begin(reply.session);
        self.session.extend(sent, reply.lease_ms);

        // Events for the old session are lost with it.
        self.recheck.notify_one();
        for volume in volumes {
            let node = self.clone();
            tokio::spawn(async move {
                volume.return_credentials().await;
                node.reload(volume.id.clone()).await;
            });
        }
        Ok(reply.session)
    }

    /// Also says when the try that was answered began.
    async fn call_for_lease<T, F: Answer<T>>(&self, send: impl Fn(MasterClient<Channel>) -> F) -> Result<(Instant, T)> {
        let sent = Mutex::new(Instant::now());
        let timed = |master| {
            *sent.lock() = Instant::now();
            send(master)
        };
        self.session.masters.call(CALL_TIMEOUT, timed).await.map(|reply| (*sent.lock(), reply))
    }

    pub(super) fn fence_lost_locks(&self) {
        let frontends: Vec<_> = self.open_volumes().iter().flat_map(|volume| volume.frontends.all()).collect();
        self.locks.fence(|descriptor| frontends.iter().any(|frontend| frontend.fence(descriptor)));
    }

    async fn renew(self: &Arc<Self>, session: u64) -> Result<Infallible> {
        let mut request = pb::KeepAliveRequest { session, ..Default::default() };
        let mut next_report = Instant::now();
        loop {
            let reporting = if Instant::now() >= next_report { self.open_volumes() } else { Vec::new() };
            if !reporting.is_empty() {
                next_report = Instant::now() + REPORT_EVERY;
            }
            request.forget = reporting.iter().flat_map(|volume| volume.names.cache().leave(Instant::now())).collect();
            request.reports = reporting.iter().map(|volume| volume.report()).collect();
            let (sent, reply) = self.call_for_lease(rpc!(keep_alive, request.clone())).await?;
            reporting.iter().for_each(|volume| volume.names.cache().left());

            let events: Vec<_> = reply.events.into_iter().filter(|event| event.serial > request.acknowledged).collect();
            request.acknowledged = events.iter().map(|event| event.serial).fold(request.acknowledged, u64::max);
            request.in_use = self.apply(events).await;
            // Only now: the longer lease does not cover what those events took away.
            self.session.extend(sent, reply.lease_ms);
        }
    }

    /// Returns the files among them that must outlast their names.
    async fn apply(self: &Arc<Self>, events: Vec<pb::Event>) -> Vec<Ino> {
        let (mut invalidations, mut statuses) = (Vec::new(), HashMap::<_, Vec<_>>::new());
        let mut evictions = Vec::new();
        for event in events.into_iter().filter_map(|event| event.kind) {
            match event {
                Kind::Invalidation(invalidation) => invalidations.push(self.invalidate(invalidation)),
                Kind::Recall(token) => drop(tokio::spawn(self.clone().recall(token))),
                Kind::Settled(settled) => {
                    let status = (settled.content.unwrap_or_default(), settled.fate());
                    statuses.entry(settled.volume).or_default().push(status);
                }
                Kind::VolumeChanged(id) => drop(tokio::spawn(self.clone().reload(id))),
                Kind::Evict(evict) => evictions.push(evict),
                Kind::Members(members) => self.data.set_members(members.members),
            }
        }
        for (volume, statuses) in statuses {
            let node = self.clone();
            tokio::spawn(async move { node.set_statuses(&volume, statuses).await });
        }
        let evicting = (!evictions.is_empty()).then(|| tokio::spawn(self.clone().evict(evictions)));
        let in_use = join_all(invalidations).await.concat();
        // `larder invalidate` waits for this, but the lease must not.
        let _ = timeout(EVICTION_TIMEOUT, join_all(evicting)).await;
        in_use
    }

    async fn invalidate(&self, invalidation: pb::Invalidation) -> Vec<Ino> {
        self.starting.lock().retain(|backlog| backlog.upgrade().inspect(|it| it.add(&invalidation)).is_some());
        let Some(volume) = self.open_volume(&invalidation.volume) else { return Vec::new() };
        volume.invalidate(&invalidation).await;
        let in_use: Vec<_> = invalidation.names.iter().map(|link| link.ino).filter(|ino| volume.in_use(*ino)).collect();
        in_use.iter().for_each(|ino| volume.fetch_if_orphaned(*ino));
        in_use
    }

    async fn recall(self: Arc<Self>, token: pb::Token) {
        if token.kind() == TokenKind::Locks {
            return self.locks.recall(token, |released| self.release(vec![released])).await;
        }
        let is_delegation = token.kind() == TokenKind::Delegation;
        match is_delegation {
            true => self.shared.deferred.state().stop(|_, directory| directory == token.ino),
            false => self.session.note_recall(token.grant),
        }
        let _ = timeout(self.session.grace, self.until_recovered()).await;
        let release = self.release(vec![pb::Released { token: Some(token), ..Default::default() }]);
        if is_delegation {
            // Otherwise the sweep goes on trying, until the master ends the delegation by itself.
            if self.send_deferred(|directory| directory == token.ino).await {
                release.await;
            }
            return;
        }
        let open = self.open_volumes().into_iter().find_map(|volume| Some((volume.files.current(token.ino)?, volume)));
        match open {
            Some((file, volume)) => volume.yield_token(&file, release).await,
            None => release.await,
        }
    }

    /// Sends the deferred files of each volume that has one in such a directory. Says whether none is left there.
    pub(super) async fn send_deferred(&self, pick: impl Fn(Ino) -> bool) -> bool {
        for volume in self.open_volumes() {
            let is_picked = |(id, directory): (&str, Ino)| id == volume.id && pick(directory);
            if self.shared.deferred.state().places().any(is_picked)
                && let Err(error) = volume.names.send_deferred(Carry::All).await
            {
                tracing::warn!(volume = volume.id, %error, "can't tell the master of new files yet");
            }
        }
        !self.shared.deferred.state().places().any(|(_, directory)| pick(directory))
    }

    pub(super) async fn release(&self, tokens: Vec<pb::Released>) {
        let request = |session| pb::ReleaseRequest { session, tokens: tokens.clone() };
        if let Err(error) = self.session.call(rpc!(release, |session| request(session))).await {
            tracing::warn!(%error, "can't return tokens; they end with the session");
            self.session.end(self.session.id());
        }
    }
}
