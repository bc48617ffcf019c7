//! Calls to other nodes. Each has a deadline that progress extends.

use std::{sync::Arc, time::Duration};

use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use larder_protocol::{
    Error, Result,
    net::MAX_MESSAGE,
    pb::{self, ContentId, Member, peer_client::PeerClient},
};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until, timeout};
use tonic::{Response, Status, Streaming, transport::Channel};

use super::members::Peers;
use crate::data::Pieces;

/// A home that is silent for this long is slower than the source is likely to be.
const HOME_SILENCE: Duration = Duration::from_secs(3);
/// For calls that have no cheap alternative. A dead node is noticed much sooner, by the connection's pings.
pub const SILENCE: Duration = Duration::from_secs(60);

fn silent() -> Error {
    Error::new(Error::UNAVAILABLE, "the node does not answer")
}

/// The items of a stream, each within `silence` of being asked for.
pub fn patient<T: Send + 'static>(replies: Streaming<T>, silence: Duration) -> BoxStream<'static, Result<T>> {
    let next = move |mut replies: Streaming<T>| async move {
        let reply = timeout(silence, replies.message()).await.map_err(|_| silent())??;
        Ok(reply.map(|reply| (reply, replies)))
    };
    stream::try_unfold(replies, next).boxed()
}

/// Boxed here, where the stream's type is opaque: inside an `async fn` the compiler can't prove the call `Send`.
fn push<S>(mut client: PeerClient<Channel>, pieces: S) -> futures::future::BoxFuture<'static, Result<()>>
where
    S: futures::Stream<Item = pb::Piece> + Send + 'static,
{
    Box::pin(async move { Ok(client.replicate(pieces).await.map(drop)?) })
}

impl Peers {
    fn client(&self, member: &Member) -> Result<PeerClient<Channel>> {
        Ok(PeerClient::new(self.channel(member)?).max_decoding_message_size(MAX_MESSAGE))
    }

    async fn call<T>(
        &self,
        member: &Member,
        silence: Duration,
        call: impl Future<Output = Result<Response<T>, Status>>,
    ) -> Result<T> {
        let reply = timeout(silence, call).await.map_err(|_| silent()).and_then(|reply| Ok(reply?.into_inner()));
        reply.inspect_err(|error| self.suspects.note(&member.address, error))
    }

    fn watch<T: Send + 'static>(
        &self,
        member: &Member,
        replies: Streaming<T>,
        silence: Duration,
    ) -> BoxStream<'static, Result<T>> {
        let (suspects, address) = (self.suspects.clone(), member.address.clone());
        patient(replies, silence).inspect_err(move |error| suspects.note(&address, error)).boxed()
    }

    pub async fn read(
        &self,
        member: &Member,
        request: pb::PeerReadRequest,
    ) -> Result<BoxStream<'static, Result<pb::PeerReadReply>>> {
        let optional = !request.load && request.content.as_ref().is_some_and(|content| !content.dirty);
        let silence = if optional { HOME_SILENCE } else { SILENCE };
        let replies = self.call(member, silence, self.client(member)?.read(request)).await?;
        Ok(self.watch(member, replies, silence))
    }

    pub async fn export(&self, member: &Member, id: ContentId) -> Result<Pieces> {
        let pieces = self.call(member, SILENCE, self.client(member)?.export(id)).await?;
        Ok(self.watch(member, pieces, SILENCE))
    }

    pub async fn sync(&self, member: &Member, id: ContentId) -> Result<()> {
        self.call(member, SILENCE, self.client(member)?.sync(id)).await.map(drop)
    }

    pub async fn replicate(&self, member: &Member, pieces: Pieces) -> Result<()> {
        // A request stream has no way to fail: it ends without its last piece, and the cause is kept here.
        let progress = Arc::new(Mutex::new((Instant::now(), None)));
        let noted = progress.clone();
        let pieces = pieces.scan((), move |(), piece| {
            let mut noted = noted.lock();
            noted.0 = Instant::now();
            std::future::ready(piece.map_err(|error| noted.1 = Some(error)).ok())
        });
        let stalled = async {
            let deadline = || progress.lock().0 + SILENCE;
            while Instant::now() < deadline() {
                sleep_until(deadline()).await;
            }
        };
        let sent = tokio::select! {
            reply = push(self.client(member)?, pieces) => reply,
            () = stalled => Err(silent()),
        };
        let ours = progress.lock().1.take();
        sent.map_err(|error| {
            ours.unwrap_or_else(|| {
                self.suspects.note(&member.address, &error);
                error
            })
        })
    }
}
