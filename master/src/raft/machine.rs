//! Raft's view of the store. A snapshot is simply the last checkpoint.

use std::{io, sync::Arc};

use futures::{Stream, TryStreamExt};
use openraft::{
    EntryPayload, RaftSnapshotBuilder, StoredMembership,
    storage::{EntryResponder, RaftStateMachine},
    type_config::alias::{SnapshotOf, StoredMembershipOf},
};

use super::LogId;
use crate::storage::{Batch, Position, Result, Row, Store, Types};

/// Beyond this, applying waits for a checkpoint.
const MAX_UNSAVED_BYTES: usize = 32 << 20;

pub type SnapshotRows = Box<dyn Iterator<Item = Result<Row>> + Send>;
pub type Snapshot = SnapshotOf<Types, SnapshotRows>;

#[derive(Clone)]
pub struct Machine(pub Arc<Store>);

impl Machine {
    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let store = self.0.clone();
        tokio::task::spawn_blocking(move || work(&store)).await?.map_err(io::Error::from)
    }
}

fn snapshot(store: &Store) -> Result<Snapshot> {
    let (meta, rows) = store.saved()?;
    Ok(Snapshot { meta, snapshot: Box::new(rows) })
}

impl RaftSnapshotBuilder<Types> for Machine {
    type SnapshotData = SnapshotRows;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        self.blocking(|store| store.checkpoint().and_then(|()| snapshot(store))).await
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotData = SnapshotRows;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        let position = self.0.view().position.clone();
        Ok((position.last_log_id, position.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            let id = Some(entry.log_id);
            let (batch, membership) = match entry.payload {
                EntryPayload::Blank => (Batch::default(), None),
                EntryPayload::Normal(batch) => (batch, None),
                EntryPayload::Membership(membership) => (Batch::default(), Some(membership)),
            };
            self.0.apply(batch, |position| {
                position.last_log_id = id;
                if let Some(membership) = membership {
                    position.last_membership = StoredMembership::new(id, membership);
                }
            })?;
            if let Some(responder) = responder {
                responder.send(());
            }
            if self.0.view().unsaved_bytes > MAX_UNSAVED_BYTES {
                self.blocking(Store::checkpoint).await?;
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, position: &Position, rows: SnapshotRows) -> io::Result<()> {
        let position = position.clone();
        self.blocking(|store| store.replace(position, rows)).await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(Some(self.blocking(snapshot).await?).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}
