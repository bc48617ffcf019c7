//! Sending changes to the master, with the deferred files that must go first, and caching the answers.

use std::{
    sync::{Arc, atomic::Ordering::SeqCst},
    time::Duration,
};

use larder_protocol::{
    Ino,
    pb::{self, Inode, mutate_request::Change},
};
use tokio::time::{Instant, sleep};

use super::{
    Entry, Leased, Namespace,
    cache::{Cache, Ticket, holder_of},
};
use crate::{Error, Result, deferred::Carry};

/// Files that fall due within this time share a commit.
const GATHER: Duration = Duration::from_millis(10);

/// How a change is sent.
#[derive(Default)]
pub struct MutateOptions {
    /// Random if absent.
    pub id: Option<pb::RequestId>,
    /// The answer may be an old one, replayed.
    pub repeat: bool,
    pub durable: bool,
    pub in_use: Vec<Ino>,
    /// More files may follow this one, and could be deferred.
    pub wants_delegation: bool,
}

fn inodes_of(reply: &pb::MutateReply) -> impl Iterator<Item = &Inode> {
    reply.names.iter().filter_map(|name| name.entry.as_ref()?.inode.as_ref()).chain(&reply.inodes)
}

fn mentioned(reply: &pb::MutateReply) -> impl Iterator<Item = Ino> {
    inodes_of(reply).map(|inode| inode.ino).chain(reply.names.iter().map(|name| name.parent))
}

fn may_keep(cache: &Cache, ticket: Ticket, reply: &pb::MutateReply) -> bool {
    let is_leaving = inodes_of(reply).any(|inode| cache.is_leaving(holder_of(inode)));
    reply.cachable && !is_leaving && cache.untouched(ticket, mentioned(reply))
}

fn name_taken_by(change: &Change) -> Option<(Ino, &str)> {
    match change {
        Change::Create(pb::Create { parent, name, .. })
        | Change::Link(pb::HardLink { parent, name, .. })
        | Change::Rename(pb::Rename { new_parent: parent, new_name: name, .. }) => Some((*parent, name)),
        _ => None,
    }
}

impl Namespace {
    /// Makes a change, and returns the session that the answer belongs to as well.
    pub async fn mutate(&self, change: Change, options: MutateOptions) -> Result<(u64, Leased<pb::MutateReply>)> {
        let carry = match &change {
            Change::Publish(pb::Publish { ino, .. }) | Change::SetWriteState(pb::SetWriteState { ino, .. }) => {
                Carry::File(*ino)
            }
            _ => Carry::All,
        };
        self.send(change, options, carry).await
    }

    /// Returns once the master has those deferred files.
    pub async fn send_deferred(&self, carry: Carry) -> Result<()> {
        let volume = &self.master.volume;
        let is_needed = match carry {
            Carry::Due => self.deferred.state().has_due(volume),
            Carry::File(ino) => self.deferred.state().file(ino).is_some(),
            Carry::All => self.deferred.state().places().any(|(other, _)| other == volume),
        };
        if !is_needed {
            return Ok(());
        }
        // Boxed, so that the many calls that find nothing to send don't carry room for it.
        let sent = Box::pin(self.send(Change::Sync(pb::Empty {}), MutateOptions::default(), carry)).await;
        if matches!(sent, Err(Error::NotFound(_))) && matches!(self.master.describe().await, Err(Error::NotFound(_))) {
            self.deferred.state().forget(volume);
        }
        sent.map(drop)
    }

    /// Sends the files that are due, without waiting. After a failure the next sweep calls this again.
    pub fn send_due(self: &Arc<Self>) {
        let has_due = |names: &Self| names.deferred.state().has_due(&names.master.volume);
        if !has_due(self) || self.is_sending.swap(true, SeqCst) {
            return;
        }
        let names = self.clone();
        tokio::spawn(async move {
            sleep(GATHER).await;
            let sent = names.send_deferred(Carry::Due).await;
            names.is_sending.store(false, SeqCst);
            match sent {
                Ok(()) => names.send_due(),
                Err(error) => {
                    tracing::warn!(volume = names.master.volume, %error, "can't tell the master of new files yet")
                }
            }
        });
    }

    async fn send(
        &self,
        change: Change,
        options: MutateOptions,
        carry: Carry,
    ) -> Result<(u64, Leased<pb::MutateReply>)> {
        let (volume, session, name) = (&*self.master.volume, &self.master.session, name_taken_by(&change));
        let (until, ticket) = (session.deadline(), self.ticket());
        let sending = self.deferred.state().begin((volume, session.id()), carry, name, options.wants_delegation);
        scopeguard::defer! { self.deferred.state().end(volume, &sending, name); }
        let id = options.id.or_else(|| Some(pb::RequestId { client: rand::random(), serial: rand::random() }));
        let request = |session| pb::MutateRequest {
            session,
            volume: volume.into(),
            id,
            durable: options.durable,
            in_use: options.in_use.clone(),
            change: Some(change.clone()),
            deferred: sending.files.clone(),
            wants_delegation: options.wants_delegation,
            wants_reservation: sending.wants_reservation,
        };
        let answer = session.call_in_session(|master, id| session.masters.mutate(master, request(id))).await;

        // Under both locks, so that a file is never in neither.
        let (mut deferred, mut cache) = (self.deferred.state(), self.cache());
        let (session, reply) = answer.inspect_err(|_| drop_affected(&mut cache, &change))?;
        if reply.deferred.is_none() && !sending.files.is_empty() {
            return Err(Error::TooOld("the leading master is"));
        }
        let keep = !options.repeat && may_keep(&cache, ticket, &reply);
        if deferred.answered((volume, session), &sending, &reply)
            && let Some(first) = &reply.deferred
        {
            let keep = may_keep(&cache, ticket, first);
            self.take_in(&mut cache, first, keep);
        }
        self.take_in(&mut cache, &reply, keep);
        if let (Change::Create(_), Some(made)) = (&change, inodes_of(&reply).next().filter(|it| keep && it.is_dir())) {
            cache.put_page(made.ino, 0, &[], true, Instant::now());
        }
        Ok((session, Leased { value: reply, until: keep.then_some(until) }))
    }

    fn take_in(&self, cache: &mut Cache, reply: &pb::MutateReply, keep: bool) {
        for ino in mentioned(reply) {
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
        for inode in inodes_of(reply) {
            if keep && inode.nlink > 0 {
                cache.put_inode(Arc::new(inode.clone()), holder_of(inode), now);
            } else {
                self.recent.lock().note(Arc::new(inode.clone()));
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
