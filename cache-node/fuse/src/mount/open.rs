//! Opening and releasing files.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use larder_data::{Backing, Format, Placement};
use larder_protocol::pb::{self, Inode};
use larder_vfs::{
    Error as VfsError,
    files::Access,
    found,
    volume::{Edit, NewFile, created_inode},
};

use super::{Attributes, Mount};
use crate::{
    Error, Result,
    handles::{
        Handle, Io,
        io_mode::{Flags, Open, Tie},
        journal::{HandleRecord, Record, Slot, Writing},
    },
    kernel::{Caller, NodeId},
    processes,
};

/// Among the flags of the open that `execve` makes.
const FMODE_EXEC: i32 = 0x20;
/// A file up to this size is downloaded whole in any case.
const LEAST_PICKED_FROM: u64 = 1 << 20;

#[derive(Debug)]
pub struct Opened {
    pub handle: u64,
    pub io: Io,
    pub writable: bool,
}

/// One `open` or `create`.
#[derive(Clone, Copy)]
struct Request<'a> {
    caller: Caller,
    node: NodeId,
    flags: Flags,
    placement: &'a Placement,
}

impl Request<'_> {
    fn writing(&self, inode: &Inode) -> Writing {
        let has_data = inode.content.as_ref().is_some_and(|content| content.size > 0 || content.object.is_some());
        let truncates = self.flags.has(libc::O_TRUNC);
        Writing {
            opener: self.caller.pid,
            last_id: processes::last_id(),
            mappable: self.flags.mode() == libc::O_RDWR,
            rewrites: has_data && (truncates || !self.flags.has(libc::O_APPEND)),
            idle: !truncates,
            ..Writing::default()
        }
    }
}

impl Mount {
    pub async fn open(&self, caller: Caller, node: NodeId, flags: i32, drop_privileges: bool) -> Result<Opened> {
        let (volume, ino, flags, truncate) = (&self.volume, self.ino(node), Flags(flags), flags & libc::O_TRUNC != 0);
        if flags.writes() {
            volume.policy.check_writable()?;
        }
        self.invalidator.check_name(caller, node)?;
        // With this mix of flags, the kernel would refuse only after we had emptied the program.
        let runs = |handle: &Handle| handle.node == node && handle.executes.load(Relaxed);
        if truncate && flags.mode() == libc::O_RDONLY && !self.handles.matching(runs).is_empty() {
            return Err(Error::Running);
        }
        self.undo_open(caller).await;
        let removals = volume.removals.mark();
        let mut inode = volume.inode(ino).await?.value;
        let request = Request { caller, node, flags, placement: &volume.policy.placement(&inode).await };
        // A file that is read from the source is read in the version that is there now.
        let fresh = volume.policy.checks_source() || !request.placement.reads_cache();
        if volume.check_before_open(&inode, truncate).await || fresh {
            inode = self.checked_inode(&inode, fresh).await?;
        }
        // The kernel tries only once more.
        let last_try = self.invalidator.was_refused(caller, ino);
        let (mut handle, mut opened) = self.attach_best(request, &inode).await?;
        // Also if the kernel may keep its pages, as it may have none left.
        let is_picked_from = opened.io == Io::Direct && request.placement.format == Format::Columns;
        let may_be_outdated = !flags.writes() && (matches!(opened.io, Io::Cached { .. }) || is_picked_from) && !fresh;
        if may_be_outdated && volume.is_outdated(&handle.file, &handle.reads).await {
            self.release(handle.id).await;
            inode = self.checked_inode(&inode, false).await?;
            (handle, opened) = self.attach_best(request, &inode).await?;
        }
        handle.executes.store(flags.has(FMODE_EXEC), Relaxed);
        let prepared = async {
            let raced = inode.nlink == 0 || volume.removals.any_since(removals);
            if raced && !volume.outlives_name(&handle.file, &inode).await? && !truncate && !last_try {
                return Err(self.invalidator.refuse(caller, ino));
            }
            if drop_privileges {
                self.drop_privileges(ino).await?;
            }
            match truncate {
                true => Ok(self.edit(&handle, Edit::Truncate { size: 0 }).await?),
                false => Ok(self.notice_mapped_writes(&handle).await?),
            }
        };
        if let Err(error) = prepared.await {
            self.release(handle.id).await;
            return Err(error);
        }
        Ok(opened)
    }

    /// With passthrough, if the whole file is in the cache.
    async fn attach_best(&self, request: Request<'_>, inode: &Arc<Inode>) -> Result<(Arc<Handle>, Opened)> {
        let in_use = self.handles.table().nodes.get(&request.node).map(|it| it.backing.clone().and_then(|it| it.1));
        // Registered outside the lock, and given back if the node turns out to be open.
        let wanted = !request.flags.writes() && in_use.is_none();
        let offer = if wanted { self.offer(inode, request.placement).await } else { None };
        let (handle, mut opened) = self.attach(request, inode, offer)?;
        if let (Io::Passthrough { backing }, Some(Some(file))) = (opened.io, in_use)
            && self.volume.data.is_cut_short(file).await
        {
            opened.io = Io::Joined { backing };
        }
        Ok((handle, opened))
    }

    /// The inode as the master has it now, with `fresh` after comparing it with the source.
    async fn checked_inode(&self, known: &Inode, fresh: bool) -> Result<Arc<Inode>> {
        let checked = self.volume.names.inode_at_master(known.ino, fresh).await;
        if !checked.as_ref().is_ok_and(|checked| checked.value.revision == known.revision) {
            self.invalidator.expire(known.ino);
        }
        Ok(found(checked)?.ok_or(Error::StaleName)?.value)
    }

    pub async fn create(
        &self,
        caller: Caller,
        (parent, name): (NodeId, &str),
        mode: u32,
        flags: i32,
    ) -> Result<(Attributes, Opened)> {
        self.undo_open(caller).await;
        let _busy = self.invalidator.busy(self.ino(parent));
        let new = NewFile { mode: libc::S_IFREG | mode & 0o7777, ..NewFile::default() };
        let (node, exclusive) = (self.volume.data.node_id().into(), flags & libc::O_EXCL != 0);
        let writer = Some(pb::Writer { node, state: pb::WriteState::Open.into(), ..Default::default() });
        let create = pb::Create { writing: true, writer, ..new.at(self.ino(parent), name, (caller.uid, caller.gid))? };
        let (session, reply) = match self.volume.create(self.by(Some(caller)), create, exclusive).await {
            // Another node was first. The kernel looks again, and checks that the caller may open that file.
            Err(VfsError::Exists(_)) if !exclusive => {
                let winner = self.volume.find(self.ino(parent), name).await?;
                return Err(self.invalidator.refuse(caller, winner.map_or(0, |inode| inode.ino)));
            }
            reply => reply?,
        };
        let inode = created_inode(&reply.value)?;
        let placement = &self.volume.policy.placement(&inode).await;
        let entry = self.entry(caller, parent, inode.clone(), reply.ttl(), &[]);
        // Even a read-only creator owes the publication that sends the empty file to the source.
        let request = Request { caller, node: entry.node, flags: Flags(flags | libc::O_TRUNC), placement };
        let (handle, opened) = self.attach(request, &inode, None)?;
        handle.wrote.store(true, Relaxed);
        self.volume.created(&handle.file, handle.id, session, reply.value.token.filter(|_| !caller.repeat)).await;
        Ok((entry, opened))
    }

    /// The last process may have recorded this open and died before it could answer.
    async fn undo_open(&self, caller: Caller) {
        let earlier = || self.handles.matching(|handle| handle.record().request == caller.request).pop();
        if let Some(handle) = caller.repeat.then(earlier).flatten() {
            self.release(handle.id).await;
        }
    }

    /// Counts the open, and records it. All under one lock, so that the opens of a node agree on its backing.
    fn attach(
        &self,
        request: Request<'_>,
        inode: &Arc<Inode>,
        mut offer: Option<(u32, Backing)>,
    ) -> Result<(Arc<Handle>, Opened)> {
        let Request { caller, node, flags, placement } = request;
        let was_refused = self.invalidator.was_refused(caller, inode.ino);
        let writing = if flags.writes() { request.writing(inode) } else { Writing::default() };

        let is_picked_from = placement.format == Format::Columns
            && inode.size() > LEAST_PICKED_FROM
            && inode.content.as_ref().is_some_and(|it| !self.volume.data.residency(it.content_id()).complete);

        let mut table = self.handles.table();
        let others = table.nodes.get(&node);
        let shared = others.and_then(|open| open.backing.as_ref()).map(|(backing, _)| *backing);
        let access = flags.access(shared.is_some());
        let file = self.volume.files.enter(inode, access);
        let (id, epoch, follows) = {
            let view = file.view();
            (view.content_id(), view.epoch, view.writers > 0 || view.draft.is_some())
        };
        let fits = others.is_none() && !follows && inode.content.as_ref().is_some_and(|it| it.content_id() == id);
        offer.take_if(|_| !fits).into_iter().for_each(|(backing, _)| self.kernel.unregister(backing));
        let tie = match others {
            Some(open) if !Arc::ptr_eq(&open.file, &file) => Tie::OtherVersion,
            Some(open) if open.epoch != epoch => Tie::Followed,
            _ => Tie::Current,
        };
        let backing = shared.or(offer.as_ref().map(|(backing, _)| *backing));
        let has_pages = placement.reads_cache() && table.pages.get(&node) == Some(&id);
        let can_map_direct = self.kernel.can_map_direct();
        let io = Open { flags, tie, backing, has_pages, was_refused, can_map_direct, is_picked_from }.io();

        let (request, version, append, fenced) = (caller.request, (id, inode.size()), None, false);
        let record = HandleRecord { request, node, access, version, follows, backing, append, fenced, writing };
        let io = io.ok_or_else(|| self.invalidator.refuse(caller, inode.ino));
        let recorded = io.and_then(|io| Ok((io, self.handles.journal.add(&Record::Handle(record.clone()))?)));
        let (io, slot) = recorded.inspect_err(|_| {
            offer.iter().for_each(|(backing, _)| self.kernel.unregister(*backing));
            self.volume.files.leave(&file, access);
        })?;
        // Any other open makes the kernel drop its pages.
        match io {
            Io::Cached { .. } => table.pages.insert(node, id),
            _ => table.pages.remove(&node),
        };
        let handle = Handle::new(file, slot, record, placement.clone());
        table.insert(handle.clone(), epoch, offer.map(|(id, backing)| (id, Some(backing))));
        drop(table);

        if was_refused {
            self.invalidator.pending().end_retry(caller.pid, inode.ino);
        }
        if io == (Io::Cached { keep: true }) {
            // No read may ever reach us, and the file would look unused.
            self.volume.data.note_use(id, &self.volume.id, placement);
        }
        self.volume.counters.opens.add((flags.mode() != libc::O_WRONLY && !flags.has(libc::O_TRUNC)).into());
        self.volume.counters.passthrough_opens.add(matches!(io, Io::Passthrough { .. }).into());
        if !flags.writes() {
            self.volume.dir_prefetch.opened(inode, || backing.is_none() && !self.volume.data.residency(id).complete);
        }
        let opened = Opened { handle: handle.id, io, writable: flags.writes() };
        Ok((handle, opened))
    }

    async fn offer(&self, inode: &Inode, placement: &Placement) -> Option<(u32, Backing)> {
        let content =
            inode.content.as_ref().filter(|it| it.size > 0 && placement.reads_cache() && self.passes_through())?;
        self.volume.data.regroup(content.content_id(), &self.volume.id, placement);
        let (file, backing) = self.volume.data.open_backing(content.content_id(), inode.ino).await?;
        Some((self.kernel.register(&file)?, backing))
    }

    pub(super) fn passes_through(&self) -> bool {
        self.kernel.can_pass_through() && self.volume.spec().passthrough && !self.skips_open()
    }

    /// Takes up a descriptor of the last process.
    pub(super) async fn reopen(&self, slot: Slot, record: HandleRecord, inode: Option<Arc<Inode>>) {
        let (ino, files) = (self.ino(record.node), &self.volume.files);
        let kept = pb::Content { id: Some(record.version.0), size: record.version.1, ..Default::default() };
        let pinned = inode.as_ref().is_some_and(|inode| inode.nlink == 0);
        // Of a file without a name only the bytes are left: those of its draft, or the version in the record.
        let inode = inode.unwrap_or_else(|| {
            let adopted = files.current(ino).inspect(|file| self.volume.note_missing(file));
            let content = Some(kept.clone());
            let nameless = || Arc::new(Inode { ino, mode: libc::S_IFREG | 0o600, content, ..Inode::default() });
            adopted.map_or_else(nameless, |file| file.inode())
        });
        let (placement, mode) =
            (self.volume.policy.placement(&inode).await, self.volume.policy.write_mode(&inode).await);
        let superseded = Some(kept)
            .filter(|kept| !record.follows && Some(kept.id) != inode.content.as_ref().map(|content| content.id));
        let file = match superseded {
            Some(content) => files.enter_superseded(Arc::new(Inode { content: Some(content), ..(*inode).clone() })),
            None => files.enter(&inode, record.access),
        };
        if inode.nlink == 0 {
            self.volume.note_missing(&file);
        }
        if pinned {
            self.volume.fetch_orphan(ino);
        }
        let (id, epoch) = {
            let view = file.view();
            (view.content_id(), view.epoch)
        };
        let backing = record.backing.map(|backing| (backing, self.volume.data.backing_anyway(id, file.ino)));
        // Nobody knows what pages the kernel has, so the next lock drops them.
        let epoch = if backing.is_some() { epoch } else { u64::MAX };
        let handle = Handle::new(file.clone(), slot, record, placement);
        if handle.access != Access::Read {
            handle.wrote.store(true, Relaxed);
            self.volume.resume_commit(&file, mode);
            let Writing { missing, idle, .. } = handle.writing();
            let mut view = file.view();
            // A write that was not answered comes again. One through a mapping of the cached file is never heard of.
            if !idle || handle.access == Access::Untracked {
                view.writes.resume(handle.id);
            }
            missing.into_iter().for_each(|(start, end)| view.writes.failed(handle.id, start..end));
            *handle.writer.lock() = (view.size() > 0).then_some(0);
        }
        self.handles.table().insert(handle, epoch, backing);
    }

    /// Releasing twice does nothing.
    pub async fn release(&self, id: u64) {
        if let Some(handle) = self.handles.get(id).ok().filter(|handle| handle.access != Access::Read) {
            if handle.access == Access::Untracked {
                self.outlast_mappings(&handle).await;
            }
            // While the journal has it, so that a successor would do this again.
            self.volume.end_writes(&handle.file, handle.access, id, self.ending(&handle)).await;
        }
        // The journal goes first: a successor may leak a backing id, but must never reuse a closed one.
        let Some((handle, backing)) = self.handles.remove(id) else { return };
        if let Some((backing, _pin)) = backing {
            self.kernel.unregister(backing);
        }
        handle.reads.end();
        self.volume.release(&handle.file, handle.access).await;
        self.release_locks(&handle).await;
    }
}
