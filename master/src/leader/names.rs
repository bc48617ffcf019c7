//! Reads and changes that nodes ask for. Each makes its caller a holder under the lock that it is planned under.

use std::sync::Arc;

use larder_protocol::pb::{TokenKind, mutate_request::Change};
use prost::Message;
use rustix::io::Errno;

use super::{Author, Error, Leader, Result, State, inodes_of, prelude::*};

const MAX_ENTRIES: usize = 4096;
const LIST_BYTES: usize = 2 << 20;

fn is_blocked(state: &State, entry: &pb::Entry) -> bool {
    entry.inode.as_ref().is_some_and(|inode| state.leases.is_inode_blocked(inode.ino))
}

impl Leader {
    pub async fn lookup(self: &Arc<Self>, request: pb::LookupRequest) -> Result<pb::LookupReply> {
        let pb::LookupRequest { session, volume, parent, name, fresh } = request;
        if fresh {
            self.check_name(&volume, parent, &name, Author::Session(session)).await?;
        } else {
            self.freshen_name(&volume, parent, &name).await?;
        }
        let plan = |_: &State, txn: &mut Txn| {
            txn.effects.touched.read = Some(parent);
            Ok(txn.resolve_shown(parent, &name)?.map(|place| txn.entry(name.clone(), place)).transpose()?)
        };
        let after = |state: &mut State, node: &NodeId, entry: Option<pb::Entry>| {
            state.leases.hold(node, parent);
            let blocked =
                state.leases.is_name_blocked(parent, &name) || entry.iter().any(|entry| is_blocked(state, entry));
            pb::LookupReply { entry, cachable: !blocked }
        };
        self.serve(&volume, session, plan, after).await
    }

    pub async fn get_inode(self: &Arc<Self>, request: pb::GetInodeRequest) -> Result<pb::GetInodeReply> {
        let pb::GetInodeRequest { session, volume, ino, fresh } = request;
        if !fresh {
            self.freshen_inode(&volume, ino).await?;
        }
        let absent = || namespace::Error::Posix(Errno::NOENT);
        let plan = |_: &State, txn: &mut Txn| Ok(txn.shown(txn.find_record(ino)?.ok_or_else(absent)?.inode));
        let after = |state: &mut State, node: &NodeId, inode: pb::Inode| {
            let cachable = inode.nlink > 0 && state.hold_inode(node, &inode);
            pb::GetInodeReply { cachable, inode: Some(inode) }
        };
        let reply = self.serve(&volume, session, plan, after).await?;
        match reply.inode.as_ref().filter(|inode| fresh && inode.is_file() && inode.nlink > 0) {
            Some(inode) => self.check_name(&volume, inode.parent, &inode.name, Author::Session(session)).await?,
            None => return Ok(reply),
        }
        self.serve(&volume, session, plan, after).await
    }

    pub async fn list(self: &Arc<Self>, request: pb::ListRequest) -> Result<pb::ListReply> {
        let pb::ListRequest { session, volume, directory, after, limit, optional } = request;
        self.freshen_listing(&volume, directory, optional).await?;
        let limit = if limit == 0 { MAX_ENTRIES } else { MAX_ENTRIES.min(limit as usize) };
        let plan = |_: &State, txn: &mut Txn| {
            txn.effects.touched.read = Some(directory);
            let partial = txn.directory(directory)?.dir.partial;
            let listable = !txn.volume.source.as_ref().is_ok_and(|source| !source.can_list());
            let children = txn.shown_children(directory, after, limit + 1)?;
            if children.is_empty() && partial && listable {
                return Err(namespace::Error::NeedsListing(directory).into());
            }
            let (known, mut entries, mut bytes) = (children.len(), Vec::new(), 0);
            for (name, place) in children.into_iter().take(limit) {
                let entry = txn.entry(name, place)?;
                bytes += entry.encoded_len();
                entries.push(entry);
                if bytes > LIST_BYTES {
                    break;
                }
            }
            // Without a listing, the names that have been asked for are shown, but they prove nothing of others.
            let end = entries.len() == known && !(partial && listable);
            Ok(pb::ListReply { entries, end, cachable: listable })
        };
        let after = |state: &mut State, node: &NodeId, mut reply: pb::ListReply| {
            state.leases.hold(node, directory);
            reply.cachable &= !state.leases.is_listing_blocked(directory);
            reply.cachable &= !reply.entries.iter().any(|entry| is_blocked(state, entry));
            reply
        };
        self.serve(&volume, session, plan, after).await
    }

    pub async fn mutate(self: &Arc<Self>, request: pb::MutateRequest) -> Result<pb::MutateReply> {
        let change = request.change.as_ref().ok_or(Error::Unsupported("this master knows no such change"))?;
        let id = request.id.filter(|id| *id != pb::RequestId::default() && !matches!(change, Change::Sync(_)));
        // An inherited node may have tokens and pins that this leader has not heard of.
        let recovered = |state: &mut State| {
            let node = state.leases.node(request.session)?;
            state.answers.load(&state.db, &node)?;
            Ok((!state.leases.is_recovering()).then_some(node))
        };
        let node = self.wait(&self.signals.unblocked, 2 * self.replica.config.lease, recovered).await?;
        let node = node.ok_or(Error::NotReady("the new leader still waits for nodes"))?;
        let (deferred, displaced) = self.take_deferred(&request).await?;
        self.refuse_archived(&request.volume, change).await?;
        let refusal = self.refusal_of(&request.volume, |txn| txn.rights_for(change)).await;

        let plan = |state: &State, txn: &mut Txn| {
            if let Some(id) = &id
                && let Some(reply) = state.answers.find(txn, &node, id)?
            {
                return Ok((reply, true));
            }
            self.replica.admit(change)?;
            txn.in_use.clone_from(&request.in_use);
            let reply = txn.mutate(change)?;
            // Only now, so that a repeat gets its first answer, and a mistake its own errno.
            refusal.clone().map_or(Ok(()), Err)?;
            if let Some(id) = id {
                state.answers.write(txn, &node, id, &reply);
            }
            Ok((reply, false))
        };
        let after = |state: &mut State, node: &NodeId, (mut reply, repeated): (pb::MutateReply, bool)| {
            if !repeated {
                id.into_iter().for_each(|id| state.answers.advance(node, id));
                reply.cachable = state.hold_reply(node, &reply);
                let made = inodes_of(&reply).next().filter(|made| made.is_dir() && matches!(change, Change::Create(_)));
                let made = made.map(|made| made.ino).inspect(|made| state.leases.hold(node, *made));
                self.delegate(state, node, &request, made, &mut reply);
            }
            reply.pinned.iter().for_each(|ino| state.pins.pin(node, *ino));
            if let Change::Create(pb::Create { writing: true, .. }) = change {
                let file = inodes_of(&reply).next().filter(|inode| inode.is_file()).map(|inode| inode.ino);
                reply.token = file.and_then(|ino| state.tokens.take(node, ino, TokenKind::Write, None));
            }
            reply
        };
        let reply = self.serve(&request.volume, request.session, plan, after).await?;
        if request.durable {
            self.make_durable().await?;
        }
        Ok(pb::MutateReply { deferred, displaced, ..reply })
    }

    pub async fn undelete(self: &Arc<Self>, request: pb::UndeleteRequest) -> Result<pb::Empty> {
        self.refusal_of(&request.volume, |txn| txn.rights_to_rename_in(request.directory)).await.map_or(Ok(()), Err)?;
        self.importing(&request.volume, |txn| txn.undelete(request.directory, &request.path)).await?;
        Ok(pb::Empty {})
    }

    pub async fn undelete_below(self: &Arc<Self>, request: pb::UndeleteBelowRequest) -> Result<pb::UndeleteBelowReply> {
        let (top, user) = (request.directory, request.user.unwrap_or_default());
        let from = request.from.unwrap_or(pb::Cursor { directory: top, after: 0 });
        self.refusal_of(&request.volume, |txn| txn.rights_to_rename_in(top)).await.map_or(Ok(()), Err)?;
        self.importing(&request.volume, |txn| txn.undelete_below(top, from, &user)).await
    }
}
