//! What a new leader writes before it serves.
//!
//! A lone master answers before its log is synced, so a power cut can take changes that nodes know of. Their inode
//! numbers must not be given out again, and the nodes must drop what they have cached of them.

use std::time::Duration;

use super::{Result, prelude::*};

/// No more inode numbers than this are given out between two syncs, and each leader skips as many.
pub const UNSYNCED_INODES: Ino = 1 << 16;
/// Stamps follow the clock. While that is behind them they count up by one, and this is more than a power cut takes.
const UNSYNCED_STAMPS: u64 = 1 << 24;
const STOP_TIMEOUT: Duration = Duration::from_secs(1);

/// Returns once every entry of earlier leaders has been applied, and this one's first is durable.
pub async fn begin(replica: &Replica, term: Term) -> Result<()> {
    replica.commit(term, Batch::default()).await?;
    let boot = if replica.config.peers.len() == 1 { boot_id().await } else { String::new() };
    let changes = first_changes(&*replica.store.view(), boot)?;
    replica.commit(term, Batch::of(&changes)).await?;
    Ok(replica.log.sync().await?)
}

/// Spares the nodes their caches and locks if this master next starts in another boot.
pub async fn note_orderly_stop(replica: &Replica) {
    let cluster = records::read::<Cluster>(&*replica.store.view(), &keys::cluster());
    if let (Some(term), Ok(Some(cluster))) = (replica.term(), cluster)
        && !cluster.lone_boot.is_empty()
    {
        let changes = [records::row(keys::cluster(), &Cluster { lone_boot: String::new(), ..cluster })].into();
        let _ = tokio::time::timeout(STOP_TIMEOUT, replica.commit(term, Batch::of(&changes))).await;
    }
}

/// If it can't be read, every start counts as another boot.
async fn boot_id() -> String {
    let id = tokio::fs::read_to_string("/proc/sys/kernel/random/boot_id").await;
    id.unwrap_or_else(|_| rand::random::<u64>().to_string())
}

fn first_changes(rows: &dyn Rows, lone_boot: String) -> Result<Changes> {
    let mut changes = Changes::new();
    let old: Counters = records::read(rows, &keys::counters())?.unwrap_or_default();
    let mut cluster: Cluster = records::read(rows, &keys::cluster())?.unwrap_or_default();
    let new = Counters { last_ino: old.last_ino + UNSYNCED_INODES, last_stamp: old.last_stamp + UNSYNCED_STAMPS };
    if cluster.id.is_empty() {
        cluster.id = format!("{:016x}", rand::random::<u64>());
    } else {
        changes.extend([records::row(keys::counters(), &new)]);
    }
    if !cluster.lone_boot.is_empty() && cluster.lone_boot != lone_boot {
        tracing::warn!("this master's machine went down, and may have taken the last changes that were not synced");
        cluster.lose(old.last_ino, new.last_ino);
        changes.extend(unconfirm_sessions(rows)?);
    }
    changes.extend([records::row(keys::cluster(), &Cluster { lone_boot, ..cluster })]);
    Ok(changes)
}

/// Makes every node drop what it caches.
pub fn unconfirm_sessions(rows: &dyn Rows) -> Result<Changes> {
    let sessions = records::read_all::<SessionRecord>(rows, &keys::sessions())?.into_iter();
    Ok(sessions.map(|(key, it)| records::row(Key::of(&key), &SessionRecord { confirmed: false, ..it })).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_start_in_another_boot_costs_the_nodes_their_caches() {
        let session = keys::sessions().text("node");
        let mut rows =
            Changes::from([records::row(session.clone(), &SessionRecord { confirmed: true, ..Default::default() })]);
        let mut start = |boot: &str| {
            let changes = first_changes(&rows, boot.into()).unwrap();
            rows.extend(changes);
            let cluster: Cluster = records::read(&rows, &keys::cluster()).unwrap().unwrap();
            (records::read::<SessionRecord>(&rows, &session).unwrap().unwrap().confirmed, cluster)
        };
        start("first");
        let (confirmed, cluster) = start("first");
        assert!(confirmed && cluster.lost.is_empty());
        let (confirmed, cluster) = start("second");
        let lost = [UNSYNCED_INODES, UNSYNCED_INODES + 1, 2 * UNSYNCED_INODES + 1].map(|ino| cluster.has_lost(ino));
        assert_eq!((confirmed, lost), (false, [false, true, false]));
    }
}
