//! Removes what nobody needs any more, a slice at a time.

use std::{sync::Arc, time::Duration};

use super::{Leader, ROW_SLICE, Result, State, now, prelude::*, ring_key};

const TICK: Duration = Duration::from_secs(1);
/// How long the answers to a node that is gone are kept, and how many ticks pass between checks of them.
const ANSWER_LIFE: Duration = Duration::from_secs(3600);
const ANSWER_TICKS: u64 = 600;

type Visit = fn(&mut State, &Key) -> Result<Option<Key>>;

impl State {
    /// Destroys a file that has no name, unless it is pinned.
    pub fn reap(&mut self, ino: Ino) -> Result<()> {
        if self.pins.is_pinned(ino) || self.leases.is_recovering() {
            return Ok(());
        }
        let orphan = keys::orphans().number(ino);
        match self.locate(ino)? {
            Some((volume, node)) if node.inode.nlink == 0 => self.change(&volume, |txn| txn.destroy(&node))?,
            // Its volume was deleted.
            None if self.db.get::<()>(&orphan)?.is_some() => {
                self.db.propose(Changes::from([(orphan.into(), None), (keys::inode(ino).into(), None)]));
            }
            _ => {}
        }
        Ok(())
    }

    /// Says whether there may be more.
    fn empty_trash(&mut self) -> Result<bool> {
        let all = keys::trash();
        let Some((trash, _)) = self.db.slice(&all, &all.end(), ROW_SLICE)?.pop() else { return Ok(false) };
        let volume = VolumeKeys(all.number_in(&trash));
        let mut changes = Changes::new();
        for (key, value) in self.db.slice(&volume.all(), &volume.all().end(), ROW_SLICE)? {
            if key.starts_with(&volume.names()) {
                changes.insert(keys::inode(records::decode::<Place>(value)?.ino).into(), None);
            }
            changes.insert(key, None);
        }
        if changes.is_empty() {
            changes.extend([(trash, None), (keys::inode(volume.0).into(), None)]);
        }
        self.db.propose(changes);
        Ok(true)
    }

    /// Looks at the first ring from `from` on, and returns where the next would be.
    fn drop_old_answers(&mut self, from: &Key) -> Result<Option<Key>> {
        let Some((key, _)) = self.db.slice(from, &keys::answers().end(), 1)?.pop() else { return Ok(None) };
        let text = keys::answers().text_in(&key);
        let node = text.split('\0').next().unwrap_or_default();
        if self.leases.session(node).is_none() {
            let answers = self.db.with_rows(|rows| records::read_all::<Answer>(rows, &ring_key(node)))?;
            let oldest_kept = (larder_protocol::now() as u64).saturating_sub(ANSWER_LIFE.as_nanos() as u64);
            if answers.iter().all(|(_, answer)| answer.stamp < oldest_kept) {
                self.db.propose(answers.into_iter().map(|(key, _)| (key, None)).collect());
            }
        }
        Ok(Some(ring_key(node).end()))
    }
}

impl Leader {
    pub async fn clean_up(self: Arc<Self>) {
        for tick in 1.. {
            tokio::time::sleep(TICK).await;
            if let Err(error) = self.clean_up_once(tick % ANSWER_TICKS == 0).await {
                tracing::warn!(%error, "the master could not tidy up");
            }
        }
    }

    async fn clean_up_once(&self, nodes_too: bool) -> Result<()> {
        let orphans = keys::orphans();
        let mut from = self.lock()?.pins.uncertain_until.is_none_or(|until| until <= now()).then(|| orphans.clone());
        while let Some(start) = from {
            let slice = self.lock()?.db.slice(&start, &orphans.end(), ROW_SLICE)?;
            slice.iter().try_for_each(|(key, _)| self.lock()?.reap(orphans.number_in(key)))?;
            from = Key::after_full(&slice, ROW_SLICE);
            self.await_commit().await?;
        }
        while self.lock()?.empty_trash()? {
            self.await_commit().await?;
        }
        self.visit_rows(nodes_too.then(keys::answers), State::drop_old_answers).await?;
        self.visit_rows(nodes_too.then(keys::holders), State::forget_old_holders).await
    }

    /// `visit` takes a slice, and says where to go on.
    async fn visit_rows(&self, mut from: Option<Key>, visit: Visit) -> Result<()> {
        while let Some(start) = from {
            from = visit(&mut *self.lock()?, &start)?;
            self.await_commit().await?;
        }
        Ok(())
    }
}
