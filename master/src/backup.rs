//! The client side of backups.

use std::{fs::File, os::unix::fs::FileExt, sync::Arc, time::Duration};

use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use larder_protocol::{
    Result,
    client::Masters,
    net::MAX_MESSAGE,
    pb::{self, archive_client::ArchiveClient, replica_client::ReplicaClient},
};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio_util::io::ReaderStream;

use crate::storage::dump;

const PIECE: usize = 512 << 10;
const TIMEOUT: Duration = Duration::from_secs(30);
const RESTORE_TIMEOUT: Duration = Duration::from_secs(3600);

/// Writes the state of every volume at one moment. It holds no credentials and no file data.
pub async fn backup(masters: &Masters, mut out: impl AsyncWrite + Unpin) -> Result<()> {
    let client = |channel| ArchiveClient::new(channel).max_decoding_message_size(MAX_MESSAGE);
    let ask = async |channel| client(channel).backup(pb::BackupRequest {}).await;
    let mut pieces = masters.repeat(TIMEOUT, ask).await?;
    while let Some(piece) = pieces.message().await? {
        out.write_all(&piece.data).await?;
    }
    Ok(out.flush().await?)
}

/// Replaces all volumes with those of a backup. A damaged one changes nothing.
pub async fn restore(masters: &Masters, input: impl AsyncRead + Unpin) -> Result<()> {
    // The input may be a pipe, and the call may have to be repeated with another master.
    let pieces = ReaderStream::with_capacity(input, PIECE);
    let file = Arc::new(dump::spool(&std::env::temp_dir(), pieces).await?);
    let probe = async |channel| ReplicaClient::new(channel).probe(pb::ProbeRequest::default()).await;
    masters.repeat(TIMEOUT, probe).await?;
    let send = async |channel| ArchiveClient::new(channel).restore(read_pieces(file.clone())).await;
    masters.repeat(RESTORE_TIMEOUT, send).await.map(drop)
}

/// A read error cuts it short, which the master notices.
fn read_pieces(file: Arc<File>) -> BoxStream<'static, pb::DumpPiece> {
    let next = |(file, offset): (Arc<File>, u64)| async move {
        let read = move || {
            let mut data = vec![0; PIECE];
            let length = file.read_at(&mut data, offset).ok().filter(|length| *length > 0)?;
            data.truncate(length);
            Some((pb::DumpPiece { data: data.into() }, (file, offset + length as u64)))
        };
        tokio::task::spawn_blocking(read).await.ok()?
    };
    stream::unfold((file, 0), next).boxed()
}
