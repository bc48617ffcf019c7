//! Answers other masters.

use futures::TryStreamExt;
use larder_protocol::{
    Error, Result,
    pb::{self, RaftMessage, replica_server},
};
use openraft::raft::{AppendEntriesRequest, VoteRequest};
use parking_lot::Mutex;
use serde::Serialize;
use tonic::{Request, Response, Status, Streaming};

use super::{Replica, Types, Vote, machine::Snapshot, network::message, unavailable};
use crate::storage::{Position, codec::decode, dump};

/// Keeps a master without state out of Raft until the leader admits it: if it lost its disk, it has forgotten
/// votes and entries that others count on. Holds the lowest term that it listens to.
pub struct Gate(Mutex<Option<u64>>);

impl Gate {
    pub fn new(has_state: bool) -> Self {
        Self(Mutex::new(has_state.then_some(0)))
    }

    pub fn is_blank(&self) -> bool {
        self.0.lock().is_none()
    }

    pub fn admit(&self, term: u64) {
        self.0.lock().get_or_insert(term);
    }

    fn check(&self, vote: &Vote) -> Result<()> {
        match *self.0.lock() {
            Some(term) if vote.leader_id.term >= term => Ok(()),
            _ => Err(Error::new(Error::UNAVAILABLE, "this master has no state and waits for the leader to admit it")),
        }
    }
}

type Reply = Result<Response<RaftMessage>, Status>;

fn reply(result: Result<impl Serialize, impl std::fmt::Display>) -> Reply {
    Ok(Response::new(message(&result.map_err(unavailable)?)))
}

#[tonic::async_trait]
impl replica_server::Replica for Replica {
    async fn append(&self, request: Request<RaftMessage>) -> Reply {
        let request: AppendEntriesRequest<Types> = decode(&request.into_inner().body)?;
        self.gate.check(&request.vote)?;
        reply(self.raft.append_entries(request).await)
    }

    async fn vote(&self, request: Request<RaftMessage>) -> Reply {
        let request: VoteRequest<Types> = decode(&request.into_inner().body)?;
        self.gate.check(&request.vote)?;
        reply(self.raft.vote(request).await)
    }

    async fn pre_vote(&self, request: Request<RaftMessage>) -> Reply {
        let request: VoteRequest<Types> = decode(&request.into_inner().body)?;
        self.gate.check(&request.vote)?;
        reply(self.raft.pre_vote(request).await)
    }

    async fn transfer_leader(&self, request: Request<RaftMessage>) -> Reply {
        reply(self.raft.handle_transfer_leader(decode(&request.into_inner().body)?).await)
    }

    async fn snapshot(&self, request: Request<Streaming<RaftMessage>>) -> Reply {
        let mut messages = request.into_inner();
        let (vote, meta): (Vote, Position) = decode(&messages.message().await?.unwrap_or_default().body)?;
        self.gate.check(&vote)?;
        let file = dump::spool(&self.config.dir, messages.map_ok(|piece| piece.body).map_err(Error::from)).await?;
        let snapshot = Box::new(dump::verified(file).await?);
        reply(self.raft.install_full_snapshot(vote, Snapshot { meta, snapshot }).await)
    }

    async fn probe(&self, request: Request<pb::ProbeRequest>) -> Result<Response<pb::ProbeReply>, Status> {
        if let Some(term) = request.into_inner().admit {
            self.gate.admit(term);
        }
        let peers = self.config.peers.keys().copied().collect();
        Ok(Response::new(pb::ProbeReply { blank: self.gate.is_blank(), peers }))
    }
}
