//! Keeps the directories that nodes hold within `refreshInterval` of the source.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
    time::Duration,
};

use futures::{FutureExt, future::BoxFuture};
use larder_protocol::{Ino, Result, now};
use larder_source::Found;
use tokio::sync::Semaphore;

use super::{Author, Leader, imports::Look, state::State};
use crate::namespace::{Seen, Txn};

const TICK: Duration = Duration::from_millis(100);
const AT_ONCE: usize = 8;
/// Names handled in one transaction. Up to this many of a large directory are checked singly, not by listing it.
const SLICE: usize = 256;

/// When to look at each held directory again.
#[derive(Default)]
pub struct Schedule {
    due: BTreeSet<(i64, Ino)>,
    /// Those in `due`, and those being refreshed.
    known: HashSet<Ino>,
}

impl State {
    /// After a change of settings.
    pub fn reschedule_refreshes(&mut self) {
        for (_, directory) in std::mem::take(&mut self.schedule.due) {
            self.schedule.known.remove(&directory);
        }
        self.leases.newly_held = self.leases.held().collect();
    }

    /// Examines the directory that is due first. Returns it if it is stale, with its volume and interval.
    fn next_stale(&mut self) -> Option<Option<(Ino, String, i64)>> {
        for directory in std::mem::take(&mut self.leases.newly_held) {
            if self.schedule.known.insert(directory) {
                self.schedule.due.insert((0, directory));
            }
        }
        let (_, directory) = self.schedule.due.first().copied().filter(|(due, _)| *due <= now())?;
        self.schedule.due.pop_first();
        let refreshed = self.locate(directory).ok().flatten().filter(|(volume, _)| {
            self.leases.is_held(directory) && volume.has_source() && !volume.spec.refresh_interval.0.is_zero()
        });
        let Some((volume, node)) = refreshed else {
            self.schedule.known.remove(&directory);
            return Some(None);
        };
        let interval = volume.spec.refresh_interval.0.as_nanos() as i64;
        // One that has never been looked at is being imported, or only its attributes are held.
        let unseen =
            node.dir.prefix.is_none() || node.dir.checked == 0 && node.dir.last_cookie == 0 && node.dir.partial;
        let age = if unseen { 0 } else { now() - node.dir.checked };
        if (0..interval).contains(&age) {
            self.schedule.due.insert((now() + interval - age, directory));
            return Some(None);
        }
        Some(Some((directory, volume.id.clone(), interval)))
    }
}

impl Leader {
    pub(super) async fn refresh_held(self: Arc<Self>) {
        let slots = Arc::new(Semaphore::new(AT_ONCE));
        while let Ok(slot) = slots.clone().acquire_owned().await {
            let next = self.lock().ok().and_then(|mut state| state.next_stale());
            let Some(stale) = next else {
                tokio::time::sleep(TICK).await;
                continue;
            };
            let Some((directory, volume, interval)) = stale else { continue };
            let leader = self.clone();
            self.spawn(async move {
                let began = now();
                if let Err(error) = leader.refresh(&volume, directory).await {
                    tracing::debug!(volume, directory, %error, "a refresh failed; the names are served as they were");
                }
                // A directory that takes longer than the interval must not keep the source busy all the time.
                let due = (began + interval).max(2 * now() - began);
                leader.state.lock().schedule.due.insert((due, directory));
                drop(slot);
            });
        }
    }

    /// Boxed, because a vanished directory is refreshed in turn.
    fn refresh<'a>(&'a self, volume: &'a str, directory: Ino) -> BoxFuture<'a, Result<()>> {
        async move {
            let (Some(look), began) = (Look::begin(self, volume, directory)?, now()) else { return Ok(()) };
            let survey = |txn: &mut Txn, _: &_| {
                let dir = txn.node(directory)?.dir;
                let few = dir.partial && dir.large && txn.children(directory, 0, SLICE)?.len() < SLICE;
                Ok((few, dir.last_cookie))
            };
            let Some((few, last_cookie)) = look.take_in(Author::Master, survey).await? else { return Ok(()) };
            if look.source.can_list() && !few {
                return self.compare(&look, None).await;
            }
            let mut after = 0;
            while after < last_cookie {
                let children = look.take_in(Author::Master, |txn, _| txn.children(directory, after, SLICE)).await?;
                after = u64::MAX;
                for (name, place) in children.unwrap_or_default() {
                    self.check_name(volume, directory, &name, Author::Master).await?;
                    after = place.cookie;
                }
            }
            while look.take_in(Author::Master, |txn, _| txn.doubt_absent(directory, SLICE)).await? == Some(SLICE) {}
            look.take_in(Author::Master, |txn, _| txn.update(directory, |node| node.dir.checked = began))
                .await
                .map(drop)
        }
        .boxed()
    }

    /// Removes the names up to `last_cookie` that a whole listing did not show.
    pub(super) async fn sweep(
        &self,
        look: &Look<'_>,
        last_cookie: u64,
        seen: &HashSet<Ino>,
        mut vanished: Vec<(Ino, String, Option<Found>)>,
    ) -> Result<()> {
        let mut after = 0;
        while after < last_cookie {
            let slice = |txn: &mut Txn, disturbed: &HashSet<String>| {
                let (mut last, mut gone) = (u64::MAX, Vec::new());
                for (name, place) in txn.children(look.directory, after, SLICE)? {
                    last = place.cookie;
                    if place.cookie <= last_cookie
                        && !seen.contains(&place.ino)
                        && !disturbed.contains(&name)
                        && let Seen::Vanished(ino) = txn.observe(look.directory, &name, &look.key(&name), None)?
                    {
                        gone.push((ino, name, None));
                    }
                }
                Ok((last, gone))
            };
            let Some((last, gone)) = look.take_in(Author::Master, slice).await? else { return Ok(()) };
            vanished.extend(gone);
            after = last;
        }
        for (ino, name, found) in vanished.into_iter().filter(|(ino, ..)| !seen.contains(ino)) {
            self.prune(look, ino, &name, found).await?;
        }
        Ok(())
    }

    /// Removes a directory that the source no longer has, from the bottom up, and takes in what has its name now.
    pub(super) async fn prune(&self, look: &Look<'_>, ino: Ino, name: &str, found: Option<Found>) -> Result<()> {
        match self.refresh(look.volume, ino).await {
            Err(error) if !matches!(error.errno, libc::ENOENT | libc::ENOTDIR) => return Err(error),
            _ => {}
        }
        let prune = |txn: &mut Txn, disturbed: &HashSet<String>| {
            if !disturbed.contains(name) {
                txn.prune(look.directory, name, &look.key(name))?;
                txn.observe(look.directory, name, &look.key(name), found.as_ref())?;
            }
            Ok(())
        };
        look.take_in(Author::Master, prune).await.map(drop)
    }
}
