//! Backups of all rows, and their restoration through the log.

use bytes::Bytes;
use futures::Stream;

use super::{
    Error, Leader, ROW_SLICE, Result, WireError, now,
    prelude::*,
    takeover::{UNSYNCED_INODES, unconfirm_sessions},
};

/// Where inode numbers go on after a restore. The masters that knew how far they had got may be gone, and the same
/// backup may be restored again, so only the clock can tell. This grows by 61,000 a second, and stays below the 48 bits
/// that nodes have for a number until the year 2170.
fn first_free_ino(now: i64) -> Ino {
    const EPOCH: i64 = 1_750_000_000 * 1_000_000_000;
    (1 << 32) + ((now - EPOCH).max(0) as u64 >> 14)
}

/// Rows that describe the running cluster, and not the volumes.
fn outlasts_restore(key: &[u8]) -> bool {
    [keys::sessions(), keys::restoring(), keys::counters(), keys::cluster()].iter().any(|kept| key.starts_with(kept))
}

impl Leader {
    pub async fn backup(&self) -> Result<impl Stream<Item = storage::Result<Bytes>> + Send + use<>> {
        self.recall_closed_files().await?;
        self.confirm().await?;
        let store = self.replica.store.clone();
        let (_, rows) = blocking(move || store.checkpoint().and_then(|()| store.saved())).await??;
        Ok(dump::encode(rows))
    }

    /// The caller must then end the term, so that the next one starts from the restored rows.
    pub async fn restore(&self, pieces: impl Stream<Item = Result<Bytes, WireError>> + Unpin) -> Result<()> {
        let _alone = self.restoring.try_lock().map_err(|_| Error::Busy("another restore is running".into()))?;
        let file = dump::spool(&self.replica.config.dir, pieces).await.map_err(Error::Relayed)?;
        let mut rows = dump::verified(file).await?;
        let leases_end = {
            let mut state = self.state();
            state.begin_restore();
            state.leases.live().map(|session| session.expires.min(now() + self.replica.config.lease)).max()
        };
        let (mut from, end) = (Key::of(&[]), Key::of(&[u8::MAX]));
        loop {
            let slice = self.state().db.slice(&from, &end, ROW_SLICE)?;
            let Some((last, _)) = slice.last() else { break };
            from = Key::after(last);
            self.write(slice.into_iter().map(|(key, _)| (key, None)).collect()).await?;
        }
        let mut own = Changes::new();
        loop {
            let (slice, rest) = blocking(move || (dump::next_slice(&mut rows), rows)).await?;
            let slice = slice?;
            if slice.is_empty() {
                break;
            }
            own.extend(slice.clone().into_iter().filter(|(key, _)| outlasts_restore(key)));
            self.write(slice).await?;
            rows = rest;
        }
        // A kernel keeps names for as long as its node's lease, and no lease has been renewed since the restore began.
        tokio::time::sleep_until(leases_end.unwrap_or_else(now).into()).await;
        self.conclude_restore(&own)?;
        self.make_durable().await
    }

    async fn write(&self, mut changes: Changes) -> Result<()> {
        changes.retain(|key, _| !outlasts_restore(key));
        self.state().db.propose(changes);
        self.await_commit().await
    }

    fn conclude_restore(&self, backup: &Changes) -> Result<()> {
        let value = |key: Key| backup.get(&*key).cloned().flatten().unwrap_or_default();
        let (mut cluster, saved): (Cluster, Counters) =
            (records::decode(value(keys::cluster()))?, records::decode(value(keys::counters()))?);
        let mut state = self.state();
        let current = state.db.sequence().counters();
        let last_ino =
            (saved.last_ino.max(current.last_ino) + UNSYNCED_INODES).max(first_free_ino(larder_protocol::now()));
        cluster.restored_up_to = last_ino;
        cluster.lose(saved.last_ino, last_ino);
        cluster.lone_boot.clone_from(&state.cluster().lone_boot);
        let counters = Counters { last_ino, last_stamp: saved.last_stamp.max(current.last_stamp) };
        let mut changes = Changes::from([(keys::restoring().into(), None)]);
        changes.extend([records::row(keys::cluster(), &cluster), records::row(keys::counters(), &counters)]);
        changes.extend(state.db.with_rows(unconfirm_sessions)?);
        state.db.propose(changes);
        Ok(())
    }
}
