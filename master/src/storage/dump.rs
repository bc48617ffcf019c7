//! All rows as one stream of bytes, for snapshots and backups.
//!
//! After a header come frames of a length, a checksum and a batch. An empty frame ends it, so a cut is noticed.

use std::{
    fs::File,
    io::{self, BufReader, Read, Seek},
    path::Path,
};

use bytes::Bytes;
use futures::{Stream, StreamExt};
use tokio::{io::AsyncWriteExt, sync::mpsc};

use super::{Batch, Changes, Error, Result, Row, blocking, codec};

const MAGIC: &[u8] = b"larder-dump\n";
const FORMAT: u8 = 1;
const FRAME_BYTES: usize = 512 << 10;
const MAX_FRAME_BYTES: u32 = 8 << 20;

/// Encodes on a thread of its own, a little ahead of the reader.
pub fn encode(
    mut rows: impl Iterator<Item = Result<Row>> + Send + 'static,
) -> impl Stream<Item = Result<Bytes>> + Send + 'static {
    let (sender, mut receiver) = mpsc::channel(2);
    tokio::task::spawn_blocking(move || {
        let mut more = sender.blocking_send(Ok([MAGIC, &[FORMAT]].concat().into())).is_ok();
        while more {
            let slice = next_slice(&mut rows);
            more = slice.as_ref().is_ok_and(|changes| !changes.is_empty());
            more &= sender.blocking_send(slice.map(|changes| codec::frame(&Batch::of(&changes)).into())).is_ok();
        }
    });
    futures::stream::poll_fn(move |context| receiver.poll_recv(context))
}

/// As many rows as one frame or log entry should hold.
pub fn next_slice(rows: &mut impl Iterator<Item = Result<Row>>) -> Result<Changes> {
    let (mut changes, mut bytes) = (Changes::new(), 0);
    while bytes < FRAME_BYTES
        && let Some((key, value)) = rows.next().transpose()?
    {
        bytes += key.len() + value.len();
        changes.insert(key, Some(value));
    }
    Ok(changes)
}

/// Collects a dump in a nameless file in `dir`.
pub async fn spool<E: From<io::Error>>(
    dir: &Path,
    mut pieces: impl Stream<Item = Result<Bytes, E>> + Unpin,
) -> Result<File, E> {
    let dir = dir.to_owned();
    let mut file = tokio::fs::File::from_std(blocking(|| tempfile::tempfile_in(dir)).await.map_err(io::Error::from)??);
    while let Some(piece) = pieces.next().await {
        file.write_all(&piece?).await?;
    }
    file.flush().await?;
    Ok(file.into_std().await)
}

/// The rows of a spooled dump, once all of it has been found sound. Reading them blocks.
pub async fn verified(file: File) -> Result<impl Iterator<Item = Result<Row>> + Send + use<>> {
    blocking(|| decode(file.try_clone()?)?.try_for_each(|row| row.map(drop)).and_then(|()| decode(file))).await?
}

fn decode(mut file: File) -> Result<impl Iterator<Item = Result<Row>> + Send + use<>> {
    file.rewind()?;
    let mut input = BufReader::new(file);
    let mut header = [0; MAGIC.len() + 1];
    if input.read_exact(&mut header).is_err() || !header.starts_with(MAGIC) {
        return Err(Error::BadBackup("this is not a Larder backup"));
    }
    if header[MAGIC.len()] != FORMAT {
        return Err(Error::BadBackup("a newer version of Larder made this backup; restore it with that version"));
    }
    let mut ended = false;
    let frames = std::iter::from_fn(move || {
        let frame = (!ended).then(|| read_frame(&mut input))?;
        ended = frame.as_ref().map_or(true, Vec::is_empty);
        Some(frame.map_or_else(|error| vec![Err(error)], |rows| rows.into_iter().map(Ok).collect()))
    });
    Ok(frames.flatten())
}

fn read_frame(input: &mut impl Read) -> Result<Vec<Row>> {
    let body = codec::unframe(input, MAX_FRAME_BYTES)?;
    let batch: Batch = codec::decode(&body.ok_or(Error::BadBackup("the backup is damaged or cut short"))?)?;
    Ok(batch.into_changes()?.filter_map(|(key, value)| Some((key, value?))).collect())
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use proptest::{
        collection::{btree_map, vec},
        prelude::*,
        sample::Index,
    };

    use super::*;

    fn read(bytes: &[u8]) -> Result<Vec<Row>> {
        let mut file = tempfile::tempfile()?;
        file.write_all(bytes)?;
        decode(file)?.collect()
    }

    proptest! {
        #[test]
        fn it_comes_back_whole_or_is_refused(
            rows in btree_map(vec(0..3u8, 1..9), vec(any::<u8>(), 0..200), 0..20),
            at: Index,
            bits in 1..=255u8,
        ) {
            let rows: Vec<Row> = rows.into_iter().map(|(key, value)| (key.into(), value.into())).collect();
            let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
            let pieces = async { encode(rows.clone().into_iter().map(Ok)).map(Result::unwrap).collect::<Vec<_>>().await };
            let mut bytes = runtime.block_on(pieces).concat();
            prop_assert_eq!(read(&bytes).unwrap(), rows);
            prop_assert!(read(&bytes[..at.index(bytes.len())]).is_err());
            *at.get_mut(&mut bytes) ^= bits;
            prop_assert!(read(&bytes).is_err());
        }
    }
}
