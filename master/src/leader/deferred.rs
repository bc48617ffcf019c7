//! Grants delegations, and takes in the files that nodes have made under them.

use std::sync::Arc;

use larder_protocol::pb::{Shortage, mutate_request::Change};

use super::{Error, Leader, Result, State, prelude::*};

impl Leader {
    /// Gives the `deferred` and `displaced` of the reply. Each file is a change of its own, with its own place in the
    /// order of uploads.
    pub(super) async fn take_deferred(
        self: &Arc<Self>,
        request: &pb::MutateRequest,
    ) -> Result<(Option<Box<pb::MutateReply>>, Vec<Ino>)> {
        if request.deferred.is_empty() {
            return Ok((None, Vec::new()));
        }
        // These files exist already, so they are taken for as long as possible.
        self.replica.refuse_from(Shortage::Total)?;
        let (mut all, mut displaced) = (pb::MutateReply { cachable: true, ..Default::default() }, Vec::new());
        for (file, wanted) in request.deferred.iter().filter_map(|file| Some((file, file.inode.as_ref()?))) {
            let plan = |_: &State, txn: &mut Txn| {
                let is_new = txn.make_deferred(file)?;
                // Also for a repeat, as the first answer may have been lost.
                let is_copy = txn.find_record(wanted.ino)?.is_some_and(|made| made.conflict.is_some());
                Ok((is_new, is_copy, txn.describe_deferred(wanted)?))
            };
            let after =
                |state: &mut State, node: &NodeId, (is_new, is_copy, mut reply): (bool, bool, pb::MutateReply)| {
                    if is_new && file.writing {
                        state.tokens.confirm(node, wanted.ino);
                    }
                    displaced.extend(is_copy.then_some(wanted.ino));
                    all.cachable &= state.hold_reply(node, &reply);
                    all.inodes.retain(|directory| directory.ino != wanted.parent);
                    all.names.append(&mut reply.names);
                    all.inodes.append(&mut reply.inodes);
                };
            match self.serve(&request.volume, request.session, plan, after).await {
                // It must not hold up the others. Its number stays reserved, so its node keeps the data.
                Err(Error::Namespace(error)) if error.is_final() => {
                    tracing::error!(volume = request.volume, %error, "can't take in {}", file.path);
                    displaced.push(wanted.ino);
                }
                taken => taken?,
            }
        }
        Ok((Some(Box::new(all)), displaced))
    }

    /// Adds to the reply what the request wants and may have. `made` is a directory that it has made.
    pub(super) fn delegate(
        &self,
        state: &mut State,
        node: &NodeId,
        request: &pb::MutateRequest,
        made: Option<Ino>,
        reply: &mut pb::MutateReply,
    ) {
        let Ok(volume) = state.volume(&request.volume) else { return };
        if let Some(Change::Create(create)) = request.change.as_ref().filter(|_| request.wants_delegation)
            && self.replica.all_take_deferred()
            && !state.health.get_mut(&volume.id).is_some_and(|health| health.refusals.is_suspected())
        {
            let grant = |directory| state.leases.delegate(node, directory, volume.root);
            reply.delegations.extend(made.into_iter().chain([create.parent]).filter_map(grant));
        }
        if request.wants_reservation && !(reply.delegations.is_empty() && request.deferred.is_empty()) {
            let (reservation, rows) = state.db.sequence().reserve(VolumeKeys(volume.root), rand::random());
            state.db.propose(rows);
            reply.reservation = Some(reservation);
        }
    }
}
