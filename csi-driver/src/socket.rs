//! The plugin's socket, on which the kubelet finds every service.

use std::{
    io::{self, ErrorKind},
    path::PathBuf,
    time::Duration,
};

use larder_protocol::{Error, Result, observe};
use tokio::{
    io::{BufReader, DuplexStream},
    net::{UnixListener, UnixStream},
    sync::mpsc,
    task::JoinSet,
    time::{sleep, timeout},
};
use tokio_stream::{StreamExt, wrappers::ReceiverStream};
use tonic::{service::Routes, transport::Server};

use crate::authority;

const CHECK_EVERY: Duration = Duration::from_secs(1);
/// The kubelet makes a connection for each call. Further ones wait in the listener's backlog.
const MAX_CONNECTIONS: usize = 1024;

pub struct Socket {
    path: PathBuf,
    listener: UnixListener,
}

impl Socket {
    /// Replaces a socket that an earlier plugin left, which makes the kubelet register this one.
    pub async fn bind(path: PathBuf) -> Result<Self> {
        let bind = async {
            tokio::fs::create_dir_all(path.parent().unwrap_or(&path)).await?;
            drop(tokio::fs::remove_file(&path).await);
            UnixListener::bind(&path)
        };
        let listener =
            bind.await.map_err(|error| Error::from(error).context(format!("can't listen on {}", path.display())))?;
        Ok(Self { path, listener })
    }

    /// Ends only with an error. If someone deletes the socket, it calls `lost` and makes a new one.
    pub async fn serve(self, routes: Routes, lost: impl Fn()) -> Result<()> {
        let (accepted, incoming) = mpsc::channel(1);
        let incoming = ReceiverStream::new(incoming).map(io::Result::Ok);
        tokio::select! {
            ended = Server::builder().serve_with_incoming(observe::rpc::server(routes), incoming) => {
                ended.map_err(|error| Error::io(format!("the CSI server failed: {error}")))
            }
            ended = self.accept(accepted, lost) => ended,
        }
    }

    async fn accept(mut self, accepted: mpsc::Sender<DuplexStream>, lost: impl Fn()) -> Result<()> {
        let mut relays = JoinSet::new();
        loop {
            while relays.try_join_next().is_some() {}
            if relays.len() >= MAX_CONNECTIONS {
                relays.join_next().await;
            }
            match timeout(CHECK_EVERY, self.listener.accept()).await {
                Ok(Ok((client, _))) => {
                    let (ours, servers) = tokio::io::duplex(64 << 10);
                    relays.spawn(relay(client, ours));
                    accepted.send(servers).await.map_err(|_| Error::io("the CSI server has stopped"))?;
                }
                Ok(Err(error)) => {
                    tracing::warn!(%error, "can't accept a connection");
                    sleep(CHECK_EVERY).await;
                }
                Err(_) if tokio::fs::try_exists(&self.path).await.is_ok_and(|exists| !exists) => {
                    tracing::warn!(path = %self.path.display(), "the socket was deleted; making it again");
                    lost();
                    self = Self::bind(self.path).await?;
                }
                Err(_) => {}
            }
        }
    }
}

async fn relay(mut client: UnixStream, server: DuplexStream) {
    let ((from_client, mut to_client), (mut from_server, to_server)) = (client.split(), tokio::io::split(server));
    let ended = tokio::select! {
        ended = authority::relay(BufReader::new(from_client), to_server) => ended,
        ended = tokio::io::copy(&mut from_server, &mut to_client) => ended.map(drop),
    };
    if let Some(error) = ended.err().filter(|error| error.kind() == ErrorKind::InvalidData) {
        tracing::warn!(%error, "hanging up on a client");
    }
}
