//! One volume's namespace as this node sees it: from its cache while the lease holds, else from the master.

mod budget;
mod cache;
mod change;
mod directory;
mod recent;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

pub use budget::Budget;
pub use cache::Entry;
use cache::{Cache, Ticket, holder_of};
pub use change::MutateOptions;
use larder_protocol::{
    Ino,
    pb::{self, Inode},
};
use parking_lot::{Mutex, MutexGuard};
use recent::Recent;
use tokio::time::Instant;

use crate::{
    Error, Result,
    deferred::{Carry, Deferred, Made, Unsent},
    master::Master,
    rpc,
};

const PAGE: u32 = 1024;
/// About what one `readdir` reply has room for.
const CACHED_PAGE: usize = 256;

/// An answer, and until when a frontend may keep it.
pub struct Leased<T> {
    pub value: T,
    until: Option<Instant>,
}

impl<T> Leased<T> {
    pub fn uncached(value: T) -> Self {
        Self { value, until: None }
    }

    pub fn map<U>(self, change: impl FnOnce(T) -> U) -> Leased<U> {
        Leased { value: change(self.value), until: self.until }
    }

    pub fn ttl(&self) -> Duration {
        self.until.map_or(Duration::ZERO, |until| until.saturating_duration_since(Instant::now()))
    }
}

pub struct Namespace {
    pub(crate) master: Master,
    /// It is asked before the cache. Where both are locked, this is first.
    pub deferred: Arc<Deferred>,
    /// A task is sending the deferred files that are due.
    is_sending: AtomicBool,
    budget: Arc<Budget>,
    cache: Arc<Mutex<Cache>>,
    recent: Mutex<Recent>,
    /// The cache is used without a lease too, as on read-only volumes.
    outlives_lease: AtomicBool,
    /// A listing shows every name. Not so for a source that can't list.
    listable: AtomicBool,
}

impl Namespace {
    pub(crate) fn new(master: Master, budget: Arc<Budget>, deferred: Arc<Deferred>) -> Self {
        let (cache, (recent, is_sending, outlives_lease)) = (budget.new_cache(), Default::default());
        Self { master, deferred, is_sending, budget, cache, recent, outlives_lease, listable: true.into() }
    }

    pub(crate) fn configure(&self, outlives_lease: bool, listable: bool) {
        self.outlives_lease.store(outlives_lease, Relaxed);
        self.listable.store(listable, Relaxed);
    }

    pub fn cache(&self) -> MutexGuard<'_, Cache> {
        self.cache.lock()
    }

    /// Makes room for an answer too.
    fn ticket(&self) -> Ticket {
        self.budget.enforce();
        self.cache().ticket()
    }

    async fn lease(&self) -> Result<Instant> {
        let session = &self.master.session;
        if self.outlives_lease.load(Relaxed) { Ok(session.deadline()) } else { session.leased().await }
    }

    /// A deferred file is as it was made only within the session that it was made in. Otherwise it is sent first.
    async fn if_current(&self, unsent: Option<Unsent>) -> Result<Option<Arc<Inode>>> {
        match unsent {
            Some(old) if old.session == 0 || old.session != self.master.session.id() => {
                self.send_deferred(Carry::File(old.inode.ino)).await.map(|()| None)
            }
            unsent => Ok(unsent.map(|unsent| unsent.inode)),
        }
    }

    fn with_times(&self, inode: Arc<Inode>) -> Arc<Inode> {
        if inode.is_dir() { self.deferred.state().with_times(inode) } else { inode }
    }

    /// None if the master must be asked.
    pub(crate) async fn make_deferred(&self, session: u64, file: pb::DeferredFile) -> Result<Option<Leased<Made>>> {
        let (until, place) = (self.lease().await?, file.inode.as_ref().map(|it| (it.parent, it.name.clone())));
        let is_free = || {
            place.is_some_and(|(parent, name)| self.cache().lookup(parent, &name, Instant::now()) == Some(None))
                && self.master.session.id() == session
        };
        let made = self.deferred.make((&self.master.volume, session), file, is_free).await;
        Ok(made.map(|value| Leased { value, until: Some(until) }))
    }

    /// With `fresh` the master asks the source.
    pub async fn lookup(&self, parent: Ino, name: &str, fresh: bool) -> Result<Leased<Option<Arc<Inode>>>> {
        let until = self.lease().await?;
        let unsent = self.deferred.state().named(parent, name);
        if let Some(inode) = self.if_current(unsent).await? {
            return Ok(Leased { value: Some(inode), until: Some(until) });
        }
        let known = if fresh { None } else { self.cached_name(parent, name).await };
        let found = match known {
            Some(value) => Leased { value, until: Some(until) },
            None => self.lookup_at_master(parent, name, fresh, until).await?,
        };
        Ok(found.map(|inode| inode.map(|inode| self.with_times(inode))))
    }

    async fn lookup_at_master(
        &self,
        parent: Ino,
        name: &str,
        fresh: bool,
        until: Instant,
    ) -> Result<Leased<Option<Arc<Inode>>>> {
        let ticket = self.ticket();
        let request =
            |session| pb::LookupRequest { session, volume: self.master.id(), parent, name: name.into(), fresh };
        let reply = self.master.session.ask(rpc!(lookup, |session| request(session))).await?;
        let entry = reply.entry.map(Entry::from);
        let inode = entry.as_ref().map(|entry| entry.inode.clone());
        let mut cache = self.cache();
        let keep = reply.cachable && cache.untouched(ticket, inode.iter().map(|inode| inode.ino).chain([parent]));
        if fresh && cache.lookup(parent, name, Instant::now()).as_ref() != Some(&inode) {
            cache.drop_name(parent, name);
            inode.iter().for_each(|inode| drop(cache.drop_inode(inode.ino)));
        }
        if keep {
            cache.put_name(parent, name, entry.as_ref(), Instant::now());
        } else if let Some(inode) = &inode {
            self.recent.lock().note(inode.clone());
        }
        Ok(Leased { value: inode, until: keep.then_some(until) })
    }

    async fn cached_name(&self, parent: Ino, name: &str) -> Option<Option<Arc<Inode>>> {
        let after = {
            let mut cache = self.cache();
            match cache.lookup(parent, name, Instant::now()) {
                None if self.listable.load(Relaxed) => cache.missed(parent)?,
                known => return known,
            }
        };
        // The lookup that follows a failure reports it.
        self.list_at_master(parent, after, Instant::now(), true).await.ok()?;
        self.cache().lookup(parent, name, Instant::now())
    }

    /// [`Error::NotFound`] once it has no name.
    pub async fn inode(&self, ino: Ino) -> Result<Leased<Arc<Inode>>> {
        let until = self.lease().await?;
        let unsent = self.deferred.state().file(ino);
        let known = self.if_current(unsent).await?.or_else(|| self.cache().inode(ino, Instant::now()));
        match known {
            Some(inode) => Ok(Leased { value: self.with_times(inode), until: Some(until) }),
            None => self.inode_at_master(ino, false).await,
        }
    }

    /// Past the cache, and with `fresh` past the master too.
    pub async fn inode_at_master(&self, ino: Ino, fresh: bool) -> Result<Leased<Arc<Inode>>> {
        self.send_deferred(Carry::File(ino)).await?;
        let (until, ticket) = (self.master.session.deadline(), self.ticket());
        let request = |session| pb::GetInodeRequest { session, volume: self.master.id(), ino, fresh };
        let reply = match fresh {
            true => self.master.session.ask(rpc!(get_inode, |session| request(session))).await,
            false => self.master.session.call(rpc!(get_inode, |session| request(session))).await,
        };
        let mut cache = self.cache();
        let reply = reply.inspect_err(|error| {
            if let Error::NotFound(_) = error
                && let Some(gone) = cache.drop_inode(ino)
            {
                cache.drop_name(gone.parent, &gone.name);
            }
        })?;
        let inode = Arc::new(reply.inode.unwrap_or_default());
        let keep = reply.cachable && cache.untouched(ticket, [ino, holder_of(&inode)]);
        if cache.inode(ino, Instant::now()).is_some_and(|cached| cached.revision < inode.revision) {
            cache.drop_inode(ino);
        }
        if keep {
            cache.put_inode(inode.clone(), holder_of(&inode), Instant::now());
        } else {
            self.recent.lock().note(inode.clone());
        }
        drop(cache);
        Ok(Leased { value: self.with_times(inode), until: keep.then_some(until) })
    }

    /// An inode as last seen, for a caller that found it by name just before another node removed it.
    pub fn last_seen(&self, ino: Ino) -> Option<Arc<Inode>> {
        self.recent.lock().get(ino)
    }

    /// Entries after a cookie; none at the end.
    pub async fn list(&self, directory: Ino, after: u64) -> Result<Leased<Vec<Entry>>> {
        // Only the master gives names their cookies.
        if self.deferred.state().has_files_in(directory) {
            self.send_deferred(Carry::All).await?;
        }
        let until = self.lease().await?;
        let cached = self.cache().page(directory, after, CACHED_PAGE, Instant::now());
        let page = match cached {
            Some(value) => Leased { value, until: Some(until) },
            None => self.list_at_master(directory, after, until, false).await?,
        };
        Ok(page
            .map(|all| all.into_iter().map(|entry| Entry { inode: self.with_times(entry.inode), ..entry }).collect()))
    }

    async fn list_at_master(
        &self,
        directory: Ino,
        after: u64,
        until: Instant,
        optional: bool,
    ) -> Result<Leased<Vec<Entry>>> {
        let ticket = self.ticket();
        let request =
            |session| pb::ListRequest { session, volume: self.master.id(), directory, after, limit: PAGE, optional };
        let reply = self.master.session.ask(rpc!(list, |session| request(session))).await?;
        let entries: Vec<_> = reply.entries.into_iter().map(Entry::from).collect();
        let mut cache = self.cache();
        let mentioned = entries.iter().map(|entry| entry.inode.ino).chain([directory]);
        let keep = reply.cachable && self.listable.load(Relaxed) && cache.untouched(ticket, mentioned);
        if keep {
            cache.put_page(directory, after, &entries, reply.end, Instant::now());
        }
        Ok(Leased { value: entries, until: keep.then_some(until) })
    }

    /// From the volume's root, without a leading slash.
    pub async fn path(&self, inode: &Inode) -> Result<String> {
        let (mut path, mut parent) = (inode.name.clone(), inode.parent);
        while parent != 0 && path.len() < libc::PATH_MAX as usize {
            let directory = self.inode(parent).await?.value;
            if directory.parent != 0 {
                path = format!("{}/{path}", directory.name);
            }
            parent = directory.parent;
        }
        Ok(path)
    }

    pub fn invalidate(&self, invalidation: &pb::Invalidation) {
        let mut cache = self.cache();
        for link in &invalidation.names {
            cache.drop_name(link.parent, &link.name);
        }
        for link in invalidation.names.iter().chain(&invalidation.inodes).filter(|link| link.ino != 0) {
            if let Some(inode) = cache.drop_inode(link.ino) {
                self.recent.lock().note(inode);
            }
        }
    }
}
