//! Answers other masters.

use futures::TryStreamExt;
use larder_protocol::{
    Error, Result,
    pb::{self, RaftMessage, replica_server},
};
use serde::{Serialize, de::DeserializeOwned};
use tonic::{Request, Response, Streaming};

use super::{Reply, wire};
use crate::{
    raft::{self, Replica, Snapshot, Vote, message, not_leader},
    storage::{Position, codec, dump},
};

impl Replica {
    fn accept<T: DeserializeOwned>(&self, message: RaftMessage) -> Result<T> {
        if message.to != self.id {
            return Err(wire(raft::Error::StateLost));
        }
        codec::decode(&message.body).map_err(wire)
    }
}

fn reply(result: Result<impl Serialize, impl std::fmt::Display>) -> Reply<RaftMessage> {
    Ok(Response::new(message(0, &result.map_err(not_leader).map_err(wire)?)))
}

#[tonic::async_trait]
impl replica_server::Replica for Replica {
    async fn append(&self, request: Request<RaftMessage>) -> Reply<RaftMessage> {
        let mut reply = reply(self.raft.append_entries(self.accept(request.into_inner())?).await)?;
        reply.get_mut().set_shortage(self.shortage());
        reply.get_mut().takes_deferred = true;
        Ok(reply)
    }

    async fn vote(&self, request: Request<RaftMessage>) -> Reply<RaftMessage> {
        reply(self.raft.vote(self.accept(request.into_inner())?).await)
    }

    async fn pre_vote(&self, request: Request<RaftMessage>) -> Reply<RaftMessage> {
        reply(self.raft.pre_vote(self.accept(request.into_inner())?).await)
    }

    async fn transfer_leader(&self, request: Request<RaftMessage>) -> Reply<RaftMessage> {
        reply(self.raft.handle_transfer_leader(self.accept(request.into_inner())?).await)
    }

    async fn snapshot(&self, request: Request<Streaming<RaftMessage>>) -> Reply<RaftMessage> {
        let mut messages = request.into_inner();
        let (vote, meta): (Vote, Position) = self.accept(messages.message().await?.unwrap_or_default())?;
        let file = dump::spool(&self.config.dir, messages.map_ok(|piece| piece.body).map_err(Error::from)).await?;
        let snapshot = Box::new(dump::verified(file).await.map_err(wire)?);
        reply(self.raft.install_full_snapshot(vote, Snapshot { meta, snapshot }).await)
    }

    async fn probe(&self, _: Request<pb::ProbeRequest>) -> Reply<pb::ProbeReply> {
        Ok(Response::new(pb::ProbeReply {
            incarnation: self.id,
            blank: !self.was_damaged && !self.raft.is_initialized().await.map_err(not_leader).map_err(wire)?,
            cluster: self.cluster().map_err(wire)?,
            peers: self.config.peers.keys().copied().collect(),
        }))
    }
}
