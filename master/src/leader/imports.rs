//! Asks the source about names and directories, and shares one listing among all who wait for it.
//!
//! A large directory is listed only as far as the calls on it justify, so its size alone costs nothing.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::{Duration, Instant},
};

use larder_protocol::{Error, Ino, Result};
use larder_source::{Found, Source};
use tokio::sync::watch;

use super::{
    Author, Leader,
    state::{State, now},
};
use crate::namespace::{Halt, Seen, Txn};

/// A directory with more names than this is not listed for the sake of one.
const LARGE: usize = 1500;
/// A page with fewer names is probably the last, so the end is awaited and taken in with it.
const FULL_PAGE: usize = 500;
/// From this many lookups in a large directory on, each pays for the listing of `NAMES_PER_FIND` names.
const FINDS_BEFORE_LISTING: u64 = 64;
/// One request for a name costs about as much as listing this many.
pub const NAMES_PER_FIND: u64 = 128;
/// How long a listing that is ahead of its readers waits for them. Its directory is not refreshed meanwhile.
const LINGER: Duration = Duration::from_millis(if cfg!(test) { 300 } else { 10_000 });
/// How many the upload queue has running in one volume.
const MAX_LISTINGS: usize = 16;
const MAX_COUNTED: usize = 4096;
/// How long the upload queue leaves a failed listing alone.
const RETRY_PAUSE: Duration = Duration::from_secs(2);
/// How often one name is asked for while our own changes keep outdating the answer.
const ATTEMPTS: usize = 3;

/// Changes with each page, and is closed at the end.
type Progress = watch::Receiver<Option<Error>>;

struct Import {
    volume: String,
    progress: Progress,
    demand: watch::Sender<Demand>,
}

/// In names.
#[derive(Default)]
struct Demand {
    /// With 0, the directory is taken in only if it is small.
    wanted: u64,
    listed: u64,
}

/// Those whom an import works for.
pub struct Audience<'a> {
    progress: &'a watch::Sender<Option<Error>>,
    demand: watch::Sender<Demand>,
}

impl Audience<'_> {
    fn note_page(&self, names: usize) {
        self.demand.send_modify(|demand| demand.listed += names as u64);
        self.progress.send_replace(None);
    }

    async fn wants_more(&self) -> bool {
        let mut demand = self.demand.subscribe();
        let more = demand.wait_for(|demand| demand.wanted > demand.listed);
        tokio::time::timeout(LINGER, more).await.is_ok_and(|more| more.is_ok())
    }
}

#[derive(Default)]
pub struct Imports {
    running: HashMap<Ino, Import>,
    failed: HashMap<Ino, (Instant, Error)>,
    finds: HashMap<Ino, u64>,
    /// For each look in progress, its volume, its prefix and the names about which it may be out of date.
    looks: HashMap<u64, (Ino, String, HashSet<String>)>,
    last_look: u64,
}

impl Imports {
    pub fn disturb(&mut self, root: Ino, keys: &[String], observer: u64) {
        for (_, (_, prefix, names)) in self.looks.iter_mut().filter(|(id, look)| **id != observer && look.0 == root) {
            let below = keys.iter().filter_map(|key| key.strip_prefix(&**prefix));
            // A task changes the source, and so whether the directories above exist. Another look doesn't.
            let below = below.filter(|rest| observer == 0 || !rest.contains('/'));
            names.extend(below.filter_map(|rest| rest.split('/').next()).map(str::to_owned));
        }
    }

    pub fn is_running(&self, directory: Ino) -> bool {
        self.running.contains_key(&directory)
    }
}

/// One look at a directory of the source. What it sees is taken in only where nothing has happened since it began.
pub struct Look<'a> {
    leader: &'a Leader,
    id: u64,
    pub volume: &'a str,
    pub directory: Ino,
    pub prefix: String,
    pub source: Source,
}

impl Drop for Look<'_> {
    fn drop(&mut self) {
        self.leader.state.lock().imports.looks.remove(&self.id);
    }
}

/// Nodes would take these errnos as being about the master.
pub fn from_source(error: Error) -> Error {
    if matches!(error.errno, Error::UNAVAILABLE | Error::NO_SESSION) { Error::io(error.message) } else { error }
}

impl<'a> Look<'a> {
    /// `None` if the source has nothing of the directory.
    pub fn begin(leader: &'a Leader, id: &'a str, directory: Ino) -> Result<Option<Self>> {
        let mut state = leader.lock()?;
        let volume = state.volume(id)?;
        let Some(prefix) = state.read(&volume, |txn| txn.directory(directory))?.dir.prefix else { return Ok(None) };
        let (source, imports) = (volume.source()?.clone(), &mut state.imports);
        imports.last_look += 1;
        imports.looks.insert(imports.last_look, (volume.root, prefix.clone(), HashSet::new()));
        Ok(Some(Self { leader, id: imports.last_look, volume: id, directory, prefix, source }))
    }

    /// Runs `plan` with the names to leave alone. `None` if the directory has gone or moved meanwhile.
    pub async fn take_in<T>(
        &self,
        author: Author,
        mut plan: impl FnMut(&mut Txn, &HashSet<String>) -> Result<T>,
    ) -> Result<Option<T>> {
        let plan = |state: &State, txn: &mut Txn| {
            if txn.find_node(self.directory)?.and_then(|node| node.dir.prefix).as_ref() != Some(&self.prefix) {
                return Ok(None);
            }
            (txn.effects.observer, txn.fresh) = (self.id, matches!(author, Author::Session(_)));
            Ok(Some(plan(txn, &state.imports.looks[&self.id].2)?))
        };
        let taken = self.leader.try_change(self.volume, author, plan, |_, _, value| Ok(value)).await;
        let taken = taken.map_err(Halt::into_error)?;
        self.leader.drain().await.map(|()| taken)
    }

    pub fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }
}

impl Leader {
    /// Learns whether a name exists: with the rest of its directory if that is small.
    pub(super) async fn import_name(self: &Arc<Self>, volume: &str, parent: Ino, name: &str) -> Result<()> {
        let probe = {
            let mut state = self.lock()?;
            let found = state.volume(volume)?;
            let dir = state.read(&found, |txn| txn.directory(parent))?.dir;
            if !found.source()?.can_list() {
                None
            } else if dir.large {
                let finds = &mut state.imports.finds;
                if finds.len() >= MAX_COUNTED {
                    finds.clear();
                }
                // A listing may have to begin again, so each goes twice as far as the last.
                let count = *finds.entry(parent).and_modify(|count| *count += 1).or_insert(1);
                if count >= FINDS_BEFORE_LISTING && count.is_power_of_two() {
                    self.start_import(&mut state, volume, parent, count * NAMES_PER_FIND);
                }
                None
            } else {
                Some(self.start_import(&mut state, volume, parent, 0))
            }
        };
        match probe {
            Some(progress) => next_page(progress).await,
            None => self.check_name(volume, parent, name, Author::Master).await,
        }
    }

    /// Returns once another page has been taken in, or the listing has ended.
    pub(super) async fn import_more(self: &Arc<Self>, volume: &str, directory: Ino) -> Result<()> {
        let progress = {
            let mut state = self.lock()?;
            let known = state.read(&*state.volume(volume)?, |txn| txn.directory(directory))?.dir.last_cookie;
            let listed = state.imports.running.get(&directory).map_or(0, |import| import.demand.borrow().listed);
            self.start_import(&mut state, volume, directory, 2 * known.max(listed) + LARGE as u64)
        };
        next_page(progress).await
    }

    /// Has a directory imported for the upload queue. Returns the last failure, and when it happened.
    pub(super) fn want_listing(
        self: &Arc<Self>,
        state: &mut State,
        volume: &str,
        directory: Ino,
    ) -> Option<(Instant, Error)> {
        let failure = state.imports.failed.get(&directory).cloned();
        let whole = |import: &&Import| import.volume == volume && import.demand.borrow().wanted == u64::MAX;
        let busy = state.imports.running.values().filter(whole).count() >= MAX_LISTINGS;
        if !busy && failure.as_ref().is_none_or(|(when, _)| when.elapsed() >= RETRY_PAUSE) {
            self.start_import(state, volume, directory, u64::MAX);
        }
        failure
    }

    fn start_import(self: &Arc<Self>, state: &mut State, volume: &str, directory: Ino, names: u64) -> Progress {
        let import = state.imports.running.entry(directory).or_insert_with(|| {
            let (sender, progress) = watch::channel(None);
            let demand = watch::Sender::default();
            let import = Import { volume: volume.to_owned(), progress, demand: demand.clone() };
            let (leader, volume) = (self.clone(), volume.to_owned());
            self.spawn(async move {
                let result = leader.import(&volume, directory, Audience { progress: &sender, demand }).await;
                let mut state = leader.state.lock();
                let imports = &mut state.imports;
                imports.running.remove(&directory);
                imports.failed.remove(&directory);
                if let Err(error) = result {
                    if imports.failed.len() >= MAX_COUNTED {
                        imports.failed.clear();
                    }
                    imports.failed.insert(directory, (now(), error.clone()));
                    sender.send_replace(Some(error));
                }
                state.signals.progress.notify_waiters();
            });
            import
        });
        import.demand.send_modify(|demand| demand.wanted = names.max(demand.wanted));
        let mut progress = import.progress.clone();
        progress.mark_unchanged();
        progress
    }

    async fn import(&self, volume: &str, directory: Ino, audience: Audience<'_>) -> Result<()> {
        let Some(look) = Look::begin(self, volume, directory)? else { return Ok(()) };
        // Another import may have ended between its caller's look and the start of this one.
        if look.take_in(Author::Master, |txn, _| Ok(txn.node(directory)?.dir.partial)).await? == Some(true) {
            self.compare(&look, Some(audience)).await?;
        }
        Ok(())
    }

    /// Lists a directory, and makes the namespace agree. An import stops when its `audience` wants no more.
    pub(super) async fn compare(&self, look: &Look<'_>, audience: Option<Audience<'_>>) -> Result<()> {
        let (directory, began) = (look.directory, larder_protocol::now());
        let last_cookie = look.take_in(Author::Master, |txn, _| Ok(txn.node(directory)?.dir.last_cookie)).await?;
        let Some(last_cookie) = last_cookie else { return Ok(()) };
        let mut listing = look.source.list(&look.prefix).await.map_err(from_source)?;
        let (mut seen, mut vanished) = (HashSet::new(), Vec::new());
        let mut page = Vec::new();
        loop {
            let next = listing.next_page().await.map_err(from_source)?;
            let ended = next.is_none();
            page.extend(next.into_iter().flatten());
            let wanted = ended || audience.as_ref().is_none_or(|audience| audience.demand.borrow().wanted > 0);
            if !ended && page.len() < if wanted { FULL_PAGE } else { LARGE } {
                continue;
            }
            let take_page = |txn: &mut Txn, disturbed: &HashSet<String>| {
                let mut outcomes = Vec::new();
                for (name, found) in page.iter().filter(|(name, _)| wanted && !disturbed.contains(name)) {
                    outcomes.push((txn.observe(directory, name, &look.key(name), Some(found))?, name, found));
                }
                if !ended {
                    txn.update(directory, |node| node.dir.large = true)?;
                    txn.note_first_look(directory)?;
                } else if last_cookie == 0 {
                    txn.mark_listed(directory, began)?;
                }
                Ok(outcomes)
            };
            let Some(outcomes) = look.take_in(Author::Master, take_page).await?.filter(|_| wanted) else {
                return Ok(());
            };
            for (outcome, name, found) in outcomes {
                match outcome {
                    Seen::Present(ino) if last_cookie != 0 => drop(seen.insert(ino)),
                    Seen::Vanished(ino) => vanished.push((ino, name.clone(), Some(found.clone()))),
                    _ => {}
                }
            }
            audience.iter().for_each(|audience| audience.note_page(page.len()));
            page.clear();
            if ended {
                break;
            }
            if let Some(audience) = &audience
                && !audience.wants_more().await
            {
                return Ok(());
            }
        }
        if last_cookie != 0 {
            self.sweep(look, last_cookie, &seen, vanished).await?;
            look.take_in(Author::Master, |txn, _| txn.mark_listed(directory, began)).await?;
        }
        Ok(())
    }

    /// Asks the source for one name, unless a change of ours masks it.
    pub(super) async fn check_name(&self, volume: &str, parent: Ino, name: &str, author: Author) -> Result<()> {
        for _ in 0..ATTEMPTS {
            let Some(look) = Look::begin(self, volume, parent)? else { return Ok(()) };
            let key = look.key(name);
            let known = |txn: &mut Txn, _: &_| txn.place(parent, name)?.map(|place| txn.node(place.ino)).transpose();
            let known = look.take_in(author, known).await?.flatten();
            if known.as_ref().is_some_and(|node| !node.mirrors(&key)) {
                return Ok(());
            }
            let found = ask(&look, name, known.is_some_and(|node| node.inode.is_file())).await?;
            let take = |txn: &mut Txn, disturbed: &HashSet<String>| {
                if disturbed.contains(name) {
                    return Ok(None);
                }
                let seen = txn.observe(parent, name, &key, found.as_ref())?;
                txn.note_first_look(parent)?;
                if seen == Seen::Absent {
                    txn.note_absent(parent, name)?;
                }
                Ok(Some(seen))
            };
            match look.take_in(author, take).await?.flatten() {
                Some(Seen::Vanished(ino)) => return self.prune(&look, ino, name, found).await,
                Some(_) => return Ok(()),
                None => {}
            }
        }
        Ok(())
    }
}

async fn ask(look: &Look<'_>, name: &str, was_file: bool) -> Result<Option<Found>> {
    let key = look.key(name);
    if was_file && let Some(object) = look.source.stat(&key).await.map_err(from_source)? {
        return Ok(Some(Found::File(object)));
    }
    // The source would take such a name for another.
    if crate::namespace::check_name(name).and_then(|()| look.source.check_name(&look.prefix, name)).is_err() {
        return Ok(None);
    }
    look.source.find(&key).await.map_err(from_source)
}

async fn next_page(mut progress: Progress) -> Result<()> {
    let _ = progress.changed().await;
    progress.borrow().clone().map_or(Ok(()), Err)
}
