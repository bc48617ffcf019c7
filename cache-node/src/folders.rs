//! Notices a cache folder that this process can't make again.

use std::{os::unix::fs::MetadataExt, path::Path, time::Duration};

use larder_protocol::{
    Error, Result,
    policy::{Medium, Tier},
};
use tokio::{task::spawn_blocking, time::sleep};

const LOOK_EVERY: Duration = Duration::from_secs(2);

/// Fails once a tier is a mount of a folder that was deleted, as a container's is after `rm -r` on its host.
/// Nothing can be made in that, and only a new container gets a new one.
pub async fn watch(tiers: &[Tier]) -> Result<()> {
    loop {
        sleep(LOOK_EVERY).await;
        for tier in tiers.iter().filter(|tier| tier.medium != Medium::Memory) {
            let path = tier.path.clone();
            if spawn_blocking(move || is_unlinked(&path)).await? {
                return Err(Error::io(format!("the folder that is mounted at {} was deleted", tier.path.display())));
            }
        }
    }
}

/// Some file systems count no links for any folder.
fn is_unlinked(dir: &Path) -> bool {
    let is_unlinked = || dir.metadata().is_ok_and(|metadata| metadata.nlink() == 0);
    // Looking twice leaves out a plain folder that is being removed just now.
    is_unlinked()
        && dir.read_dir().is_ok_and(|mut names| names.next().is_none_or(|name| name.is_err()))
        && is_unlinked()
}
