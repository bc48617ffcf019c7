//! Calls to other masters.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures::{
    Stream, StreamExt,
    future::{BoxFuture, ready},
    stream,
};
use larder_protocol::{
    Error, Result,
    net::{MAX_MESSAGE, Network},
    pb::{self, RaftMessage, replica_client::ReplicaClient},
};
use openraft::{
    BasicNode, RaftNetworkFactory, RaftNetworkV2,
    errors::{RPCError, ReplicationClosed, StreamingError, Unreachable},
    network::RPCOption,
    raft::{
        AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse,
        VoteRequest, VoteResponse,
    },
};
use parking_lot::Mutex;
use serde::{Serialize, de::DeserializeOwned};
use tonic::{Response, Status, transport::Channel};

use super::{Snapshot, Vote, machine::SnapshotRows, ordinal, shortage::Reports};
use crate::{
    config::Config,
    storage::{Types, codec, dump},
};

const PROBE_TIMEOUT: Duration = Duration::from_secs(1);
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(3600);

#[derive(Clone)]
pub struct Peers {
    network: Network,
    wanted: BTreeMap<u64, String>,
    channels: Arc<Mutex<BTreeMap<String, Channel>>>,
    pub shortages: Arc<Reports>,
    /// What each follower has last said of that.
    pub takes_deferred: Arc<Mutex<BTreeMap<u64, bool>>>,
}

pub struct Peer {
    peers: Peers,
    id: u64,
    address: String,
}

impl Peers {
    pub fn new(config: &Config) -> Self {
        let (network, wanted) = (config.network.clone(), config.peers.clone());
        let (channels, shortages, takes_deferred) = Default::default();
        Self { network, wanted, channels, shortages, takes_deferred }
    }

    /// The configured address wins over the one that a member joined with.
    pub fn address(&self, id: u64, node: &BasicNode) -> String {
        self.wanted.get(&ordinal(id)).unwrap_or(&node.addr).clone()
    }

    fn client(&self, address: &str) -> Result<ReplicaClient<Channel>> {
        let mut channels = self.channels.lock();
        if !channels.contains_key(address) {
            channels.insert(address.to_owned(), self.network.channel(address)?);
        }
        Ok(ReplicaClient::new(channels[address].clone()).max_decoding_message_size(MAX_MESSAGE))
    }

    /// `None` if it doesn't answer.
    pub async fn probe(&self, address: &str) -> Option<pb::ProbeReply> {
        let mut client = self.client(address).ok()?;
        let reply = tokio::time::timeout(PROBE_TIMEOUT, client.probe(pb::ProbeRequest {})).await;
        Some(reply.ok()?.ok()?.into_inner())
    }
}

impl RaftNetworkFactory<Types> for Peers {
    type Network = Peer;

    async fn new_client(&mut self, target: u64, node: &BasicNode) -> Peer {
        Peer { peers: self.clone(), id: target, address: self.address(target, node) }
    }
}

pub fn message(to: u64, value: &impl Serialize) -> RaftMessage {
    RaftMessage { body: codec::encode(value).into(), to, ..RaftMessage::default() }
}

impl Peer {
    async fn call<T: DeserializeOwned, F: Future<Output = Result<Response<RaftMessage>, Status>>>(
        &self,
        timeout: Duration,
        send: impl FnOnce(ReplicaClient<Channel>) -> F,
    ) -> Result<T, Unreachable<Types>> {
        let answer = async {
            let reply = tokio::time::timeout(timeout, send(self.peers.client(&self.address)?)).await;
            let reply = reply.map_err(|_| Error::io("timed out"))??;
            codec::decode(&reply.get_ref().body).map_err(|error| Error::io(error.to_string()))
        };
        answer.await.map_err(|error| Unreachable::new(&error.context(&self.address)))
    }
}

/// Boxed here, because the compiler can't prove the future `Send` inside another async function.
fn send_snapshot(
    mut client: ReplicaClient<Channel>,
    messages: impl Stream<Item = RaftMessage> + Send + 'static,
) -> BoxFuture<'static, Result<Response<RaftMessage>, Status>> {
    Box::pin(async move { client.snapshot(messages).await })
}

type Answer<T> = Result<T, RPCError<Types>>;

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = SnapshotRows;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Answer<AppendEntriesResponse<Types>> {
        let append = async |mut client: ReplicaClient<Channel>| {
            let reply = client.append(message(self.id, &request)).await?;
            self.peers.shortages.note(self.id, reply.get_ref().shortage());
            self.peers.takes_deferred.lock().insert(ordinal(self.id), reply.get_ref().takes_deferred);
            Ok(reply)
        };
        Ok(self.call(CALL_TIMEOUT, append).await?)
    }

    async fn vote(&mut self, request: VoteRequest<Types>, _: RPCOption) -> Answer<VoteResponse<Types>> {
        Ok(self.call(CALL_TIMEOUT, async |mut client| client.vote(message(self.id, &request)).await).await?)
    }

    async fn pre_vote(&mut self, request: VoteRequest<Types>, _: RPCOption) -> Answer<VoteResponse<Types>> {
        Ok(self.call(CALL_TIMEOUT, async |mut client| client.pre_vote(message(self.id, &request)).await).await?)
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Answer<TransferLeaderResponse<Types>> {
        Ok(self.call(CALL_TIMEOUT, async |mut client| client.transfer_leader(message(self.id, &request)).await).await?)
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        // A read error cuts the dump short, which the receiver notices.
        let pieces = dump::encode(snapshot.snapshot)
            .filter_map(|piece| ready(piece.ok()))
            .map(|body| RaftMessage { body, ..RaftMessage::default() });
        let messages = stream::iter([message(self.id, &(vote, snapshot.meta))]).chain(pieces);
        tokio::select! {
            reply = self.call(SNAPSHOT_TIMEOUT, |client| send_snapshot(client, messages)) => Ok(reply?),
            closed = cancel => Err(closed.into()),
        }
    }
}
