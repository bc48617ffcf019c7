//! The gRPC services. Each call goes to the current leader, and is answered only if that still leads afterwards.

mod errors;
mod replica;

use std::{
    collections::BTreeMap,
    sync::{Arc, LazyLock},
    time::Duration,
};

use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use larder_protocol::{
    Error, Result,
    metrics::{
        self,
        prometheus_client::metrics::{counter::Counter, family::Family},
    },
    net::MAX_MESSAGE,
    pb::{
        self,
        admin_server::{Admin, AdminServer},
        archive_server::{Archive, ArchiveServer},
        lifecycle_server::{Lifecycle, LifecycleServer},
        master_server::{Master, MasterServer},
        replica_server::ReplicaServer,
    },
};
use parking_lot::Mutex;
use tokio::sync::watch;
use tonic::{Request, Response, Status, Streaming, service::Routes};

use crate::{
    leader::{self, Leader},
    raft::Replica,
};
pub use errors::wire;

/// How long a call waits for a master that is about to lead.
const ELECTION_TIMEOUT: Duration = Duration::from_millis(500);

static CALLS: LazyLock<Family<[(&str, &str); 1], Counter>> = LazyLock::new(|| {
    metrics::register("master_calls", "Calls that this master served as the leader", Family::default())
});

type Reply<T> = Result<Response<T>, Status>;

struct Service {
    replica: Arc<Replica>,
    leader: watch::Receiver<Option<Arc<Leader>>>,
    calls: Mutex<BTreeMap<&'static str, u64>>,
}

pub fn routes(replica: Arc<Replica>, leader: watch::Receiver<Option<Arc<Leader>>>) -> Routes {
    let service = Arc::new(Service { replica: replica.clone(), leader, calls: Mutex::default() });
    replica.config.network.host(Arc::<Service>::downgrade(&service));
    Routes::new(MasterServer::from_arc(service.clone()).max_decoding_message_size(MAX_MESSAGE))
        .add_service(LifecycleServer::from_arc(service.clone()))
        .add_service(AdminServer::from_arc(service.clone()))
        .add_service(ArchiveServer::from_arc(service).max_decoding_message_size(MAX_MESSAGE))
        .add_service(ReplicaServer::from_arc(replica).max_decoding_message_size(MAX_MESSAGE))
}

impl Service {
    fn redirect(&self) -> Status {
        Error::not_leader(self.replica.leader_hint().as_deref())
    }

    async fn leader(&self) -> Result<Arc<Leader>, Status> {
        let leads = |leader: &Option<Arc<Leader>>| leader.as_ref().is_some_and(|leader| !leader.ended.is_cancelled());
        let mut leader = self.leader.clone();
        if !leads(&leader.borrow()) && self.replica.leader_hint().is_none() && self.replica.config.peers.len() == 1 {
            let _ = tokio::time::timeout(ELECTION_TIMEOUT, leader.wait_for(leads)).await;
        }
        Some(leader.borrow().clone()).filter(leads).flatten().ok_or_else(|| self.redirect())
    }

    async fn call<T, F>(&self, method: &'static str, handle: impl FnOnce(Arc<Leader>) -> F) -> Reply<T>
    where
        F: Future<Output = leader::Result<T>>,
    {
        let leader = self.leader().await?;
        *self.calls.lock().entry(method).or_default() += 1;
        CALLS.get_or_create(&[("method", method)]).inc();
        let confirmed = async {
            // Errors are confirmed too: a stale ENOENT is as wrong as a stale answer.
            let result = handle(leader.clone()).await;
            leader.confirm().await.ok().map(|()| result)
        };
        let result = leader.ended.run_until_cancelled(confirmed).await.flatten().ok_or_else(|| self.redirect())?;
        Ok(Response::new(result.map_err(wire)?))
    }
}

macro_rules! methods {
    ($service:ident: $($name:literal $method:ident($request:ident) -> $reply:ident;)+ $({ $($others:tt)+ })?) => {
        #[tonic::async_trait]
        impl $service for Service {
            $(async fn $method(&self, request: Request<pb::$request>) -> Reply<pb::$reply> {
                self.call($name, async |leader| leader.$method(request.into_inner()).await).await
            })+
            $($($others)+)?
        }
    };
}

methods! {
    Lifecycle:
    "StartLoad" start_load(StartLoadRequest) -> Load;
    "ListLoads" list_loads(LoadRef) -> ListLoadsReply;
    "CancelLoad" cancel_load(LoadRef) -> Load;
    "TakeBatch" take_batch(TakeBatchRequest) -> Batch;
    "ReportBatch" report_batch(ReportBatchRequest) -> ReportBatchReply;
    "NoteCached" note_cached(NoteCachedRequest) -> Empty;
    "Invalidate" invalidate(InvalidateRequest) -> InvalidateReply;
    "RefreshTree" refresh_tree(RefreshRequest) -> RefreshReply;
    "ListEvictions" list_evictions(ListEvictionsRequest) -> ListEvictionsReply;
    "Undelete" undelete(UndeleteRequest) -> Empty;
    "UndeleteBelow" undelete_below(UndeleteBelowRequest) -> UndeleteBelowReply;
    "ListQueue" list_queue(ListQueueRequest) -> ListQueueReply;
    "Discard" discard(DiscardRequest) -> DiscardReply;
}

methods! {
    Master:
    "OpenSession" open_session(OpenSessionRequest) -> OpenSessionReply;
    "KeepAlive" keep_alive(KeepAliveRequest) -> KeepAliveReply;
    "CloseSession" close_session(CloseSessionRequest) -> Empty;
    "GetVolume" get_volume(GetVolumeRequest) -> Volume;
    "ReturnCredentials" return_credentials(Volume) -> Empty;
    "Lookup" lookup(LookupRequest) -> LookupReply;
    "GetInode" get_inode(GetInodeRequest) -> GetInodeReply;
    "List" list(ListRequest) -> ListReply;
    "Mutate" mutate(MutateRequest) -> MutateReply;
    "Acquire" acquire(AcquireRequest) -> AcquireReply;
    "Release" release(ReleaseRequest) -> Empty;
    "Unpin" unpin(UnpinRequest) -> Empty;
    "Flush" flush(FlushRequest) -> FlushReply;
    "Usage" usage(UsageRequest) -> UsageReply;
    "CheckContents" check_contents(CheckContentsRequest) -> CheckContentsReply;
    "ListHeld" list_held(ListHeldRequest) -> ListHeldReply;
    "ReportLoss" report_loss(ReportLossRequest) -> ReportLossReply;
    "RecordNotice" record_notice(RecordNoticeRequest) -> Empty;
    "TakeTasks" take_tasks(TakeTasksRequest) -> TakeTasksReply;
    "FinishTask" finish_task(FinishTaskRequest) -> Empty;
}

methods! {
    Admin:
    "PutVolume" put_volume(PutVolumeRequest) -> PutVolumeReply;
    "DeleteVolume" delete_volume(DeleteVolumeRequest) -> Empty;
    "SetQuota" set_quota(SetQuotaRequest) -> Empty;
    "Drain" drain(DrainRequest) -> Empty;
    {
        async fn status(&self, request: Request<pb::StatusRequest>) -> Reply<pb::StatusReply> {
            let mut reply = self.call("Status", async |leader| leader.status(request.into_inner()).await).await?;
            let calls = self.calls.lock();
            reply.get_mut().calls = calls.iter().map(|(method, count)| (method.to_string(), *count)).collect();
            Ok(reply)
        }
    }
}

#[tonic::async_trait]
impl Archive for Service {
    type BackupStream = BoxStream<'static, Result<pb::DumpPiece, Status>>;

    async fn backup(&self, _: Request<pb::BackupRequest>) -> Reply<Self::BackupStream> {
        let pieces = self.call("Backup", async |leader| leader.backup().await).await?.into_inner();
        Ok(Response::new(pieces.map_ok(|data| pb::DumpPiece { data }).map_err(|it| wire(it).into()).boxed()))
    }

    async fn restore(&self, request: Request<Streaming<pb::DumpPiece>>) -> Reply<pb::RestoreReply> {
        let pieces = request.into_inner().map_ok(|piece| piece.data).map_err(Error::from);
        let restore = async |leader: Arc<Leader>| leader.restore(pieces).await.map(|()| leader);
        self.call("Restore", restore).await?.into_inner().ended.cancel();
        Ok(Response::new(pb::RestoreReply {}))
    }
}
