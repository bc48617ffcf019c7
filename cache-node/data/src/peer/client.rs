//! Calls to other nodes. Each has a deadline that progress extends.

use std::{sync::Arc, time::Duration};

use futures::{
    Stream, StreamExt,
    future::BoxFuture,
    stream::{self, BoxStream},
};
use larder_protocol::{
    Error as WireError,
    net::MAX_MESSAGE,
    observe::{Stage, stage},
    pb::{self, ContentId, Member, peer_client::PeerClient},
};
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until};
use tonic::{Status, Streaming, transport::Channel};

use super::{Link, Peers};
use crate::{Error, Result};

/// For calls that have no cheap alternative. A dead node is noticed much sooner, by the connection's pings.
pub const SILENCE: Duration = Duration::from_secs(60);
/// A node that answers other calls is busy, not gone, and gets this many times as long.
const BUSY: u32 = 6;

pub type Incoming<T> = BoxStream<'static, Result<T>>;
pub type Pieces = Incoming<pb::Piece>;

/// Boxed here, where the stream's type is opaque: inside an `async fn` the compiler can't prove the call `Send`.
fn push(
    mut client: PeerClient<Channel>,
    pieces: impl Stream<Item = pb::Piece> + Send + 'static,
) -> BoxFuture<'static, Result<()>> {
    Box::pin(async move { Ok(client.replicate(pieces).await.map(drop).map_err(WireError::from)?) })
}

impl Link {
    fn client(&self) -> PeerClient<Channel> {
        PeerClient::new(self.channel.clone()).max_decoding_message_size(MAX_MESSAGE)
    }

    async fn wait<T>(&self, silence: Duration, answer: impl Future<Output = Result<T, Status>>) -> Result<T> {
        let given_up = async {
            for _ in 0..BUSY {
                sleep(silence).await;
                if self.heard.lock().elapsed() >= silence {
                    break;
                }
            }
        };
        let answer = tokio::select! {
            biased;
            answer = stage(Stage::Peer, answer) => answer.map_err(|status| WireError::from(status).into()),
            () = given_up => Err(Error::SILENT),
        };
        self.note(&answer);
        answer
    }

    fn stream<T: Send + 'static>(self: Arc<Self>, silence: Duration, replies: Streaming<T>) -> Incoming<T> {
        let next = move |(link, mut replies): (Arc<Self>, Streaming<T>)| async move {
            let reply = link.wait(silence, replies.message()).await?;
            Ok(reply.map(|reply| (reply, (link, replies))))
        };
        stream::try_unfold((self, replies), next).boxed()
    }
}

impl Peers {
    pub async fn read(&self, member: &Member, request: pb::PeerReadRequest) -> Result<Incoming<pb::PeerReadReply>> {
        let optional = !request.load && request.content.as_ref().is_some_and(|content| !content.dirty);
        let (link, silence) = (self.link(member)?, if optional { *self.home_silence.lock() } else { SILENCE });
        let replies = link.wait(silence, link.client().read(request)).await?;
        Ok(link.stream(silence, replies.into_inner()))
    }

    pub async fn export(&self, member: &Member, id: ContentId) -> Result<Pieces> {
        let link = self.link(member)?;
        let pieces = link.wait(SILENCE, link.client().export(id)).await?;
        Ok(link.stream(SILENCE, pieces.into_inner()))
    }

    pub async fn sync(&self, member: &Member, id: ContentId) -> Result<()> {
        let link = self.link(member)?;
        link.wait(SILENCE, link.client().sync(id)).await.map(drop)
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
        let link = self.link(member)?;
        let stalled = async {
            let deadline = || progress.lock().0 + SILENCE;
            while Instant::now() < deadline() {
                sleep_until(deadline()).await;
            }
        };
        let sent = tokio::select! {
            reply = stage(Stage::Peer, push(link.client(), pieces)) => reply,
            () = stalled => Err(Error::SILENT),
        };
        let ours = progress.lock().1.take();
        match ours {
            Some(error) if sent.is_err() => Err(error),
            _ => {
                link.note(&sent);
                sent
            }
        }
    }
}
