//! One volume's namespace as this node sees it: from its cache while the lease holds, else from the master.

mod budget;
mod cache;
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
use larder_protocol::{
    Ino,
    pb::{self, Inode, mutate_request::Change},
};
use parking_lot::{Mutex, MutexGuard};
use recent::Recent;
use tokio::time::Instant;

use crate::{Error, Result, master::Master, rpc};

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

/// How a change is sent.
#[derive(Default)]
pub struct MutateOptions {
    /// Random if absent.
    pub id: Option<pb::RequestId>,
    /// The answer may be an old one, replayed.
    pub repeat: bool,
    pub durable: bool,
    pub in_use: Vec<Ino>,
}

pub struct Namespace {
    pub(crate) master: Master,
    budget: Arc<Budget>,
    cache: Arc<Mutex<Cache>>,
    recent: Mutex<Recent>,
    /// The cache is used without a lease too, as on read-only volumes.
    outlives_lease: AtomicBool,
    /// A listing shows every name. Not so for a source that can't list.
    listable: AtomicBool,
}

impl Namespace {
    pub(crate) fn new(master: Master, budget: Arc<Budget>) -> Self {
        let (cache, recent) = (budget.new_cache(), Mutex::default());
        Self { master, budget, cache, recent, outlives_lease: false.into(), listable: true.into() }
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

    /// With `fresh` the master asks the source.
    pub async fn lookup(&self, parent: Ino, name: &str, fresh: bool) -> Result<Leased<Option<Arc<Inode>>>> {
        let until = self.lease().await?;
        if !fresh && let Some(value) = self.cached_name(parent, name).await {
            return Ok(Leased { value, until: Some(until) });
        }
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
        let cached = self.cache().inode(ino, Instant::now());
        match cached {
            Some(value) => Ok(Leased { value, until: Some(until) }),
            None => self.inode_at_master(ino, false).await,
        }
    }

    /// Past the cache, and with `fresh` past the master too.
    pub async fn inode_at_master(&self, ino: Ino, fresh: bool) -> Result<Leased<Arc<Inode>>> {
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
        Ok(Leased { value: inode, until: keep.then_some(until) })
    }

    /// An inode as last seen, for a caller that found it by name just before another node removed it.
    pub fn last_seen(&self, ino: Ino) -> Option<Arc<Inode>> {
        self.recent.lock().get(ino)
    }

    /// Entries after a cookie; none at the end.
    pub async fn list(&self, directory: Ino, after: u64) -> Result<Leased<Vec<Entry>>> {
        let until = self.lease().await?;
        let cached = self.cache().page(directory, after, CACHED_PAGE, Instant::now());
        match cached {
            Some(value) => Ok(Leased { value, until: Some(until) }),
            None => self.list_at_master(directory, after, until, false).await,
        }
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

    /// Makes a change, and returns the session that the answer belongs to as well.
    pub async fn mutate(&self, change: Change, options: MutateOptions) -> Result<(u64, Leased<pb::MutateReply>)> {
        let (until, ticket) = (self.master.session.deadline(), self.ticket());
        let id = options.id.or_else(|| Some(pb::RequestId { client: rand::random(), serial: rand::random() }));
        let request = |session| pb::MutateRequest {
            session,
            volume: self.master.id(),
            id,
            durable: options.durable,
            in_use: options.in_use.clone(),
            change: Some(change.clone()),
        };
        let send = |master, session| self.master.session.masters.mutate(master, request(session));
        let answer = self.master.session.call_in_session(send).await;
        let mut cache = self.cache();
        let (session, reply) = answer.inspect_err(|_| drop_affected(&mut cache, &change))?;

        let entries = reply.names.iter().filter_map(|name| name.entry.as_ref()?.inode.as_ref());
        let inodes: Vec<_> = entries.chain(&reply.inodes).collect();
        let mentioned = || inodes.iter().map(|inode| inode.ino).chain(reply.names.iter().map(|name| name.parent));
        let holders = inodes.iter().map(|inode| holder_of(inode)).filter(|ino| cache.is_leaving(*ino));
        let keep = reply.cachable && !options.repeat && holders.count() == 0 && cache.untouched(ticket, mentioned());
        for ino in mentioned() {
            cache.drop_inode(ino);
        }
        let now = Instant::now();
        for name in &reply.names {
            if keep {
                cache.put_name(name.parent, &name.name, name.entry.clone().map(Entry::from).as_ref(), now);
            } else {
                cache.drop_name(name.parent, &name.name);
            }
        }
        for inode in inodes {
            if !keep || inode.nlink == 0 {
                self.recent.lock().note(Arc::new(inode.clone()));
                continue;
            }
            cache.put_inode(Arc::new(inode.clone()), holder_of(inode), now);
            if inode.is_dir()
                && matches!(&change, Change::Create(new) if new.parent == inode.parent && new.name == inode.name)
            {
                cache.put_page(inode.ino, 0, &[], true, now);
            }
        }
        Ok((session, Leased { value: reply, until: keep.then_some(until) }))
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

/// Drops what a failed change would have touched: it may have happened all the same, or failed on news that we lack.
fn drop_affected(cache: &mut Cache, change: &Change) {
    let (names, ino) = match change {
        Change::Create(create) => (vec![(create.parent, &create.name)], None),
        Change::Remove(remove) => (vec![(remove.parent, &remove.name)], None),
        Change::Rename(rename) => (vec![(rename.parent, &rename.name), (rename.new_parent, &rename.new_name)], None),
        Change::Link(link) => (vec![(link.parent, &link.name)], Some(link.ino)),
        Change::SetAttributes(set) => (vec![], Some(set.ino)),
        Change::SetXattr(set) => (vec![], Some(set.ino)),
        Change::Publish(publish) => (vec![], Some(publish.ino)),
        Change::Sync(_) | Change::SetWriteState(_) => (vec![], None),
    };
    for (parent, name) in names {
        if let Some(Some(inode)) = cache.lookup(parent, name, Instant::now()) {
            cache.drop_inode(inode.ino);
        }
        cache.drop_name(parent, name);
        cache.drop_inode(parent);
    }
    if let Some(ino) = ino {
        cache.drop_inode(ino);
    }
}
