//! The leader's lock, and the way of a change from its plan to its commit.

use std::{ops::DerefMut, pin::pin, sync::Arc, time::Duration};

use larder_protocol::pb::Shortage;
use parking_lot::MutexGuard;
use tokio::{
    sync::{Notify, watch},
    time::{Instant, timeout_at},
};
use tokio_util::sync::CancellationToken;

use super::{Error, Result, Signals, State, now, prelude::*, takeover::UNSYNCED_INODES};

const MAJORITY_CHECK: Duration = Duration::from_secs(1);
const MAJORITY_TIMEOUT: Duration = Duration::from_secs(3);

pub struct Leader {
    pub(super) replica: Arc<Replica>,
    pub(super) signals: Arc<Signals>,
    pub(super) limits: Limits,
    /// Keeps two restores apart.
    pub(super) restoring: tokio::sync::Mutex<()>,
    /// Ends every call and task of this term.
    pub ended: CancellationToken,
    term: Term,
    state: Lock<State>,
    /// The number of the last proposal that is committed.
    committed: watch::Sender<u64>,
}

/// On whose behalf a change is made.
#[derive(Clone, Copy)]
pub enum Author {
    Master,
    /// A session, whose node gets no invalidation.
    Session(u64),
}

impl Leader {
    pub(super) async fn load(replica: Arc<Replica>, term: Term, limits: Limits) -> Result<Self> {
        let loading = replica.clone();
        let state = blocking(move || State::load(&loading.config, limits, &loading.store)).await??;
        let (signals, (committed, restoring, ended)) = (state.signals.clone(), Default::default());
        Ok(Self { replica, signals, limits, restoring, ended, term, state: Lock::new(state), committed })
    }

    /// As `lock`, also while a backup is being restored.
    pub(super) fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock()
    }

    pub(super) fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.ended.clone().run_until_cancelled_owned(work));
    }

    pub(super) fn lock(&self) -> Result<MutexGuard<'_, State>> {
        let state = self.state();
        if state.is_restoring() {
            return Err(Error::NotReady("a backup is being restored; if that was interrupted, restore it again"));
        }
        Ok(state)
    }

    /// Waits until all that has been proposed is committed.
    pub(super) async fn await_commit(&self) -> Result<()> {
        let (proposed, mut committed) = (self.state().db.proposed(), self.committed.subscribe());
        Ok(committed.wait_for(|committed| *committed >= proposed).await.map(drop).map_err(not_leader)?)
    }

    /// A lone master commits before its log is synced. What can't be taken back, such as changing the source or
    /// dropping data, must wait for this.
    pub(super) async fn make_durable(&self) -> Result<()> {
        self.await_commit().await?;
        Ok(self.replica.sync().await?)
    }

    /// After this, what the caller has seen is committed, and was the latest when it saw it.
    pub async fn confirm(&self) -> Result<()> {
        self.await_commit().await?;
        Ok(self.replica.confirm(self.term).await?)
    }

    /// Calls `check` whenever `signal` is told, until it has an answer or the time is up.
    pub(super) async fn wait<T>(
        &self,
        signal: &Notify,
        timeout: Duration,
        mut check: impl FnMut(&mut State) -> Result<Option<T>>,
    ) -> Result<Option<T>> {
        let deadline = Instant::now() + timeout;
        loop {
            let told = pin!(signal.notified());
            let answer = check(&mut *self.lock()?)?;
            if answer.is_some() || timeout_at(deadline, told).await.is_err() {
                return Ok(answer);
            }
        }
    }

    /// Unblocks what a change touches however the change ends, also if its caller goes away.
    pub(super) fn guard(&self, change: Option<ChangeId>) -> impl DerefMut<Target = Option<ChangeId>> {
        scopeguard::guard(change, move |change| change.into_iter().for_each(|change| self.state().end_change(change)))
    }

    /// Plans a change, has it invalidated, and proposes it. `plan` runs again after each wait, and only the last
    /// run counts; `after` runs under the same lock as that one. Dropping the future can't leave half a change.
    pub(super) async fn change_as<T, U>(
        &self,
        volume: &str,
        author: Author,
        mut plan: impl FnMut(&State, &mut Txn) -> Result<T>,
        mut after: impl FnMut(&mut State, Option<&NodeId>, T) -> U,
    ) -> Result<U> {
        let mut change = self.guard(None);
        loop {
            let recalled = {
                let mut state = self.lock()?;
                let node = match author {
                    Author::Master => None,
                    Author::Session(session) => Some(state.leases.node(session)?),
                };
                let volume = state.volume(volume)?;
                let (value, effects) = state.plan(&volume, |txn| plan(&state, txn))?;
                if effects.scan != 0 && !effects.changes.is_empty() {
                    self.replica.refuse_from(Shortage::Severe)?;
                }
                let touched = (&effects.touched.invalidation, &effects.touched.directories);
                let recalled = state.leases.recall_from_others(effects.touched.needed(), node.as_ref(), now());
                if recalled.is_empty() && state.leases.admit(&mut change, touched, node.as_ref(), now()) {
                    state.apply(&volume, effects);
                    if let Some(change) = change.take() {
                        state.end_change(change);
                    }
                    return Ok(after(&mut state, node.as_ref(), value));
                }
                recalled
            };
            self.await_delegations(&recalled).await?;
            // Every holder answers or runs out within a lease, so the deadline only leads to another check.
            let id = *change;
            let clear = |state: &mut State| Ok(id.is_none_or(|id| state.leases.is_clear(id)).then_some(()));
            self.wait(&self.signals.unblocked, self.replica.config.lease, clear).await?;
        }
    }

    /// Each ends by itself if it is not returned.
    async fn await_delegations(&self, directories: &[Ino]) -> Result<()> {
        let ended = |state: &mut State| Ok(directories.iter().all(|it| !state.leases.is_recalled(*it)).then_some(()));
        self.wait(&self.signals.unblocked, 3 * self.replica.config.lease, ended).await.map(drop)
    }

    /// Takes in the files that have been closed and are still deferred. Only a node without peers has any.
    pub(super) async fn recall_closed_files(&self) -> Result<()> {
        let recalled = self.lock()?.leases.recall_delegations(|member, _| member.address.is_empty(), now());
        self.await_delegations(&recalled).await
    }

    /// A change of the master's own, which needs nothing from the source.
    pub(super) async fn change<T>(&self, volume: &str, plan: impl FnMut(&State, &mut Txn) -> Result<T>) -> Result<T> {
        self.change_as(volume, Author::Master, plan, |_, _, value| value).await
    }

    /// Without a majority, calls would wait for ever, and leases would end for want of answers that it can't give.
    /// Ending the term sends callers elsewhere, and lets the sessions be inherited when the majority is back.
    pub async fn watch_majority(self: Arc<Self>) {
        loop {
            tokio::time::sleep(MAJORITY_CHECK).await;
            let confirmed = async {
                while self.confirm().await.is_err() {
                    tokio::time::sleep(MAJORITY_CHECK / 10).await;
                }
            };
            if self.replica.voters() > 1 && tokio::time::timeout(MAJORITY_TIMEOUT, confirmed).await.is_err() {
                tracing::warn!("giving up the lead: a majority of the masters does not answer");
                return self.ended.cancel();
            }
        }
    }

    /// `synced` is the last inode number that is known to survive a power cut.
    async fn commit(&self, batch: Batch, synced: &mut Ino) -> Result<()> {
        self.replica.commit(self.term, batch).await?;
        let counters: Counters = records::read(&*self.replica.store.view(), &keys::counters())?.unwrap_or_default();
        if counters.last_ino > *synced + UNSYNCED_INODES {
            self.replica.log.sync().await?;
            *synced = counters.last_ino;
        }
        Ok(())
    }

    pub async fn replicate(self: Arc<Self>) {
        let mut synced = 0;
        loop {
            let next = self.state().db.next_entry();
            let Some((batch, last)) = next else {
                self.signals.proposed.notified().await;
                continue;
            };
            if let Err(error) = self.commit(batch, &mut synced).await {
                // Later proposals were planned on top of this one, so the whole state is void.
                tracing::info!(%error, "giving up the lead");
                return self.ended.cancel();
            }
            // New files must be refused from now on, and a deferred one can't be.
            if self.replica.refuse_from(Shortage::Mild).is_err() {
                self.state().leases.recall_delegations(|_, _| true, now());
            }
            self.state().db.retire(last);
            self.committed.send_replace(last);
        }
    }
}
