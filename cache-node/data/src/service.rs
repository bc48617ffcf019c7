//! Answers other nodes.

use std::{ops::Range, sync::Arc, time::Duration};

use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use larder_protocol::{
    Error as WireError,
    net::MAX_MESSAGE,
    pb::{
        self, ContentId,
        peer_server::{Peer, PeerServer},
    },
};
use larder_store::{BLOCK, Urgency, covering};
use tokio::{sync::Semaphore, time::sleep};
use tonic::{Request, Response, Status, Streaming, service::Routes};

use crate::peer::{SILENCE, STRIPE};
use crate::read::{Fetcher, Role, concat};
use crate::{Data, Error, FileRef, Origins, Placement, Result};

const MESSAGE: u64 = 1 << 20;
/// Blocks that may be on their way from the source for other nodes.
const DOWNLOADS: usize = 1024;
const HEARTBEAT: Duration = Duration::from_secs(1);
/// In a row. Beyond that it may be this node's way to the source that is broken, and readers should try their own.
const MAX_HEARTBEATS: u32 = 15;

type Replies<T> = BoxStream<'static, Result<T, Status>>;

struct Service {
    data: Arc<Data>,
    origins: Arc<dyn Origins>,
    downloads: Arc<Semaphore>,
}

pub fn routes(data: Arc<Data>, origins: Arc<dyn Origins>) -> Routes {
    let service = Service { data, origins, downloads: Arc::new(Semaphore::new(DOWNLOADS)) };
    Routes::new(PeerServer::new(service).max_decoding_message_size(MAX_MESSAGE))
}

fn messages(range: Range<u64>) -> impl futures::Stream<Item = Range<u64>> {
    stream::iter(range.clone().step_by(MESSAGE as usize).map(move |start| start..range.end.min(start + MESSAGE)))
}

impl Service {
    /// Needs neither the master nor the source.
    fn read_stored(&self, id: ContentId, range: Range<u64>) -> Replies<pb::PeerReadReply> {
        let (store, pin) = (self.data.store.clone(), self.data.store.pin_bytes(id));
        let read = move |range| {
            let (store, _kept) = (store.clone(), &pin);
            async move {
                let data = store.queue_of(id).spawn(move || store.read(id, range)).await.map_err(Error::from)?;
                Ok(pb::PeerReadReply { data: data.map_err(|_| Error::NOT_HERE)?, from_source: false })
            }
        };
        messages(range).then(read).boxed()
    }

    async fn answer(&self, request: pb::PeerReadRequest) -> Result<Replies<pb::PeerReadReply>> {
        let pb::PeerReadRequest { volume, ino, content, start, end, rule, load } = request;
        let content = content.unwrap_or_default();
        if start > end || end > content.size || end - start > STRIPE {
            return Err(Error::BadRequest(format!("can't serve bytes {start}..{end} of {}", content.size)));
        }
        let (id, blocks, store) = (content.content_id(), covering(start..end), &self.data.store);
        let absent = store.absent(id, blocks.clone()).len();
        if absent == 0 {
            // A reader comes for a stripe in many parts, which are one use.
            if start % STRIPE == 0 && !content.dirty {
                store.touch(id, &volume, &rule);
            }
            return Ok(self.read_stored(id, if load { 0..0 } else { start..end }));
        }
        if content.dirty && store.inherited(id).is_none() {
            return Err(Error::NOT_HERE);
        }
        let placement = Placement { rule, ..Placement::default() };
        let file = FileRef { origin: self.origins.origin(&volume).await?, ino, content, placement };
        let fetcher = Fetcher::new(&self.data, file, Role::Peer);
        if load {
            return fetcher.load(start..end, Urgency::Load).await.map(|()| stream::empty().boxed());
        }
        let permit = self.downloads.clone().acquire_many_owned(absent as u32).await;
        let mut joined = fetcher.demand(blocks, Urgency::Ahead);
        let read = move |range: Range<u64>| {
            let later = joined.split_off(joined.partition_point(|(index, _)| index * BLOCK < range.end));
            let (fetcher, now, _kept) = (fetcher.clone(), std::mem::replace(&mut joined, later), &permit);
            async move {
                let data = concat(fetcher.read_pieces(range, now).await?);
                Ok(pb::PeerReadReply { data, from_source: fetcher.has_missed() })
            }
        };
        Ok(with_heartbeats(messages(start..end).then(read).boxed()))
    }
}

/// Adds empty replies while the source is slow. Its readers would otherwise take this node for the slow one, and each
/// ask that source again.
fn with_heartbeats(replies: Replies<pb::PeerReadReply>) -> Replies<pb::PeerReadReply> {
    let next = async |(mut replies, beats): (Replies<pb::PeerReadReply>, u32)| {
        tokio::select! {
            reply = replies.next() => Some((reply?, (replies, 0))),
            () = sleep(HEARTBEAT), if beats < MAX_HEARTBEATS => Some((Ok(<_>::default()), (replies, beats + 1))),
        }
    };
    stream::unfold((replies, 0), next).boxed()
}

#[tonic::async_trait]
impl Peer for Service {
    type ReadStream = Replies<pb::PeerReadReply>;
    type ExportStream = Replies<pb::Piece>;

    async fn read(&self, request: Request<pb::PeerReadRequest>) -> Result<Response<Self::ReadStream>, Status> {
        Ok(Response::new(self.answer(request.into_inner()).await?))
    }

    async fn export(&self, request: Request<ContentId>) -> Result<Response<Self::ExportStream>, Status> {
        let export = self.data.store.export(request.into_inner(), None).ok_or(Error::NOT_HERE)?;
        Ok(Response::new(self.data.pieces(export, false, None).map_err(Status::from).boxed()))
    }

    async fn replicate(&self, request: Request<Streaming<pb::Piece>>) -> Result<Response<pb::Empty>, Status> {
        // In a task of its own, so that a caller who hangs up can't leave it half done while another begins.
        let pieces = tokio_stream::StreamExt::timeout(request.into_inner(), SILENCE);
        let pieces = pieces.map(|piece| Ok(piece.map_err(|_| Error::SILENT)?.map_err(WireError::from)?)).boxed();
        let data = self.data.clone();
        tokio::spawn(async move { data.receive(pieces).await }).await.map_err(Error::from)??;
        Ok(Response::new(pb::Empty {}))
    }

    async fn sync(&self, request: Request<ContentId>) -> Result<Response<pb::Empty>, Status> {
        let id = request.into_inner();
        self.data.on_disk(id, move |store| store.sync(id)).await?.map_err(Error::from)?;
        Ok(Response::new(pb::Empty {}))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_home_shows_for_a_while_that_it_is_waiting_for_the_source() {
        let after = |millis| async move {
            sleep(Duration::from_millis(millis)).await;
            Ok(pb::PeerReadReply { data: "x".into(), from_source: true })
        };
        let replies = with_heartbeats(stream::iter([10, 2500, 60_000]).then(after).boxed());
        let lengths: Vec<_> = replies.map(|reply| reply.unwrap().data.len()).collect().await;
        assert_eq!(lengths, [&[1, 0, 0, 1][..], &[0; MAX_HEARTBEATS as usize], &[1]].concat());
    }
}
