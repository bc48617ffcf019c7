//! One call on the mount for each request. Nothing is decided here.

use std::sync::Arc;

use bytes::Bytes;
use fuser::{InitFlags, WriteFlags};
use larder_data::interrupt::{interruptible, on_behalf_of};
use larder_protocol::observe::{Call, Kind, Stage};

use super::{
    Device,
    dispatcher::{Dispatcher, Unfinished},
    reply::{self, Reply, done, entry, stat},
    request::{Header, Operation},
    retry::{PageReads, retry},
};
use crate::{Error, Result, mount::Mount};

pub struct Adapter {
    pub mount: Arc<Mount>,
    pub device: Arc<Device>,
    pub dispatcher: Dispatcher,
    pub page_reads: Arc<PageReads>,
}

impl Adapter {
    /// Answers the request, or returns the work that will.
    pub fn dispatch(&self, header: Header, operation: Operation<'_>) -> Option<Unfinished> {
        let Header { id, node, caller, .. } = header;
        let (_context, mount) = (self.dispatcher.runtime.enter(), self.mount.clone());
        if let Operation::Forget { nodes } = operation {
            nodes.into_iter().for_each(|node| mount.forget(node));
            return None;
        }
        let reply = Reply::new(self.device.clone(), id);
        let mut call = Call::begin(Kind::FileSystem, header.name()).may_wait(operation.is_open_ended());
        let pid = match &operation {
            // The pages of a mapping outlive whoever has them written back.
            Operation::Write { how, .. } if how.contains(WriteFlags::FUSE_WRITE_CACHE) => 0,
            // So does what is left to do after `close`.
            Operation::Release { .. } => 0,
            _ => caller.pid,
        };
        macro_rules! run {
            ($result:expr) => {
                run!(start, $result)
            };
            ($how:ident, $result:expr) => {
                run!($how, send, $result)
            };
            ($how:ident, $send:ident, $result:expr) => {
                return self.dispatcher.$how(call.run(on_behalf_of(pid, async move { reply.$send($result) })))
            };
        }
        macro_rules! change {
            ($result:expr) => {
                run!(run_here, $result)
            };
        }
        macro_rules! at_once {
            ($attempt:expr) => {
                self.dispatcher.if_spared(|| call.block(Stage::Disk, || $attempt))
            };
        }
        // For what may need the source.
        macro_rules! retried {
            ($attempt:expr) => {
                retry(&mount, || $attempt).await
            };
        }
        macro_rules! read {
            ($offset:ident, $length:ident, $direct:ident, $attempt:expr) => {{
                let (pages, bytes) = (self.page_reads.clone(), $offset..$offset + u64::from($length));
                run!(
                    start,
                    send_pieces,
                    match $direct {
                        true => retried!(interruptible($attempt)),
                        false => pages.retry(&mount, caller, (node, bytes), || $attempt).await,
                    }
                )
            }};
        }
        match operation {
            Operation::Lookup { name } => run!(retried!(mount.lookup(caller, node, &name)).map(entry)),
            Operation::GetAttributes => run!(mount.attributes(caller, node).await.map(stat)),
            Operation::SetAttributes(change) => change!(retried!(mount.change(caller, node, change.clone())).map(stat)),
            Operation::ReadLink => run!(mount.read_link(node).await),
            Operation::Make { name, new } => change!(retried!(mount.make(caller, node, &name, new.clone())).map(entry)),
            Operation::Link { target, name } => run!(mount.link(caller, target, node, &name).await.map(entry)),
            Operation::Remove { name, directory } => {
                change!(retried!(mount.remove(caller, node, &name, directory)).map(done))
            }
            Operation::Rename { flags, .. } if flags & !libc::RENAME_NOREPLACE != 0 => {
                reply.send(Result::<Bytes>::Err(Error::BadArgument));
            }
            Operation::Rename { name, new_parent, new_name, flags } => {
                change!(retried!(mount.rename(caller, (node, &name), (new_parent, &new_name), flags != 0)).map(done))
            }

            Operation::Open { .. } | Operation::Flush { .. } if mount.skips_open() => reply.unsupported(),
            Operation::Open { flags, drop_privileges } => {
                // Before Linux 5.11 the kernel neither clears a set-id bit at such an open, nor asks us to.
                let unasked = !self.device.offers(InitFlags::FUSE_HANDLE_KILLPRIV_V2) && flags & libc::O_TRUNC != 0;
                let drop_privileges = drop_privileges || (unasked && caller.uid != 0);
                run!(start_on_disk, retried!(mount.open(caller, node, flags, drop_privileges)).map(reply::opened))
            }
            Operation::Create { name, mode, flags } => {
                change!(retried!(mount.create(caller, (node, &name), mode, flags)).map(reply::created))
            }
            Operation::Read { offset, length, direct, .. } if mount.skips_open() => {
                match at_once!(mount.try_read_unopened(node, offset, length)) {
                    Some(bytes) => reply.send(Ok(bytes)),
                    None => read!(offset, length, direct, mount.read_unopened(node, offset, length)),
                }
            }
            Operation::Read { handle, offset, length, direct } => {
                mount.follow_read(caller.pid, handle, offset, length);
                if let Some(pieces) = mount.read_held(handle, offset, length) {
                    reply.send_pieces(Ok(pieces));
                    return None;
                }
                match at_once!(mount.try_read(handle, offset, length)) {
                    Some(bytes) => reply.send(Ok(bytes)),
                    None => read!(offset, length, direct, mount.read(handle, offset, length)),
                }
            }
            Operation::Write { handle, offset, how, flags, data } => {
                let append = flags & libc::O_APPEND != 0 && !how.contains(WriteFlags::FUSE_WRITE_CACHE);
                let drop_privileges = how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) && mount.is_privileged(handle);
                let length = data.len();
                let written = move |()| reply::length(length);
                if !append
                    && !drop_privileges
                    && let Some(result) = at_once!(mount.try_write(pid, handle, offset, data))
                {
                    reply.send(result.map(written));
                    return None;
                }
                let data = Bytes::copy_from_slice(data);
                if append && mount.caches_appends(flags) {
                    change!(
                        retried!(mount.append_cached(caller, handle, offset, data.clone(), drop_privileges))
                            .map(written)
                    )
                }
                let offset = (!append).then_some(offset);
                change!(retried!(mount.write(caller, handle, offset, data.clone(), drop_privileges)).map(written))
            }
            Operation::Allocate { handle, offset, length, mode } => {
                run!(retried!(mount.allocate(handle, offset, length, mode)).map(done))
            }
            Operation::Flush { handle, owner } => {
                change!(mount.flush_for(Some(caller.pid), handle, owner).await.map(done))
            }
            Operation::Sync { handle } => run!(mount.fsync(handle).await.map(done)),
            Operation::Release { handle } => run!({
                mount.release(handle).await;
                Ok([])
            }),

            Operation::OpenDirectory => {
                mount.open_directory(node);
                reply.send(Ok(reply::opened_directory()));
            }
            Operation::List { after, room, with_attributes } => run!(retried!(async {
                let mut listing = Vec::with_capacity(room as usize);
                let listed = mount.list(node, after, |one| reply::add(&mut listing, room, with_attributes, one)).await;
                listed.map(|()| listing)
            })),
            Operation::SyncDirectory => run!(mount.sync_directory().await.map(done)),
            Operation::ReleaseDirectory => {
                mount.release_directory(node);
                reply.send(Ok([]));
            }
            Operation::Space => run!(mount.space(node).await.map(reply::space)),

            Operation::SetXattr { name, value, flags } => {
                run!(mount.set_xattr(caller, node, name, value, flags).await.map(done))
            }
            Operation::GetXattr { name, room } => {
                run!(mount.get_xattr(caller, node, &name).await.and_then(|value| reply::xattr(room, value)))
            }
            Operation::ListXattrs { room } => {
                run!(mount.list_xattrs(caller, node).await.and_then(|names| reply::xattr(room, names)))
            }

            Operation::TestLock { handle, lock } => run!(mount.test_lock(handle, lock).await.map(reply::conflict)),
            Operation::Lock { handle, lock, wait, is_flock: true } => {
                run!(mount.flock(caller, handle, lock, wait).await.map(done))
            }
            Operation::Lock { handle, lock, wait, .. } => run!(mount.lock(caller, handle, lock, wait).await.map(done)),
            Operation::Unlock { handle, lock } => run!(mount.unlock(handle, lock).await.map(done)),
            Operation::Forget { .. } | Operation::Unsupported => reply.unsupported(),
        }
        None
    }
}
