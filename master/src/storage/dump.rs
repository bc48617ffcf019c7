//! All rows as one stream of bytes, for snapshots and backups.
//!
//! After a header come frames of a length, a checksum and a batch. An empty frame ends it, so a cut is noticed.

use std::{
    fs::File,
    io::{BufReader, Read, Seek},
    path::Path,
};

use bytes::Bytes;
use futures::{Stream, StreamExt};
use larder_protocol::{Error, Result};
use tokio::{io::AsyncWriteExt, sync::mpsc};

use super::{Batch, Changes, Row, codec};

const MAGIC: &[u8] = b"larder-dump\n";
const FORMAT: u8 = 1;
const FRAME_BYTES: usize = 512 << 10;
const MAX_FRAME_BYTES: usize = 8 << 20;

/// Encodes on a thread of its own, a little ahead of the reader.
pub fn encode(
    mut rows: impl Iterator<Item = Result<Row>> + Send + 'static,
) -> impl Stream<Item = Result<Bytes>> + Send + 'static {
    let (sender, mut receiver) = mpsc::channel(2);
    tokio::task::spawn_blocking(move || {
        let mut more = sender.blocking_send(Ok([MAGIC, &[FORMAT]].concat().into())).is_ok();
        while more {
            let frame = next_frame(&mut rows);
            more = matches!(frame, Ok((_, true)));
            more &= sender.blocking_send(frame.map(|(bytes, _)| bytes)).is_ok();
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

/// Also says whether another follows.
fn next_frame(rows: &mut impl Iterator<Item = Result<Row>>) -> Result<(Bytes, bool)> {
    let (changes, mut batch) = (next_slice(rows)?, Batch::default());
    batch.extend(&changes);
    Ok((codec::frame(&batch).into(), !changes.is_empty()))
}

/// Collects a dump in a nameless file in `dir`.
pub async fn spool(dir: &Path, mut pieces: impl Stream<Item = Result<Bytes>> + Unpin) -> Result<File> {
    let dir = dir.to_owned();
    let mut file = tokio::fs::File::from_std(tokio::task::spawn_blocking(|| tempfile::tempfile_in(dir)).await??);
    while let Some(piece) = pieces.next().await {
        file.write_all(&piece?).await?;
    }
    file.flush().await?;
    Ok(file.into_std().await)
}

/// The rows of a spooled dump, once all of it has been found sound. Reading them blocks.
pub async fn verified(file: File) -> Result<impl Iterator<Item = Result<Row>> + Send + use<>> {
    tokio::task::spawn_blocking(|| {
        decode(file.try_clone()?)?.try_for_each(|row| row.map(drop))?;
        decode(file)
    })
    .await?
}

fn decode(mut file: File) -> Result<impl Iterator<Item = Result<Row>> + Send + use<>> {
    file.rewind()?;
    let mut input = BufReader::new(file);
    let mut header = [0; MAGIC.len() + 1];
    if input.read_exact(&mut header).is_err() || !header.starts_with(MAGIC) {
        return Err(Error::invalid("this is not a Larder backup"));
    }
    if header[MAGIC.len()] != FORMAT {
        return Err(Error::invalid("a newer version of Larder made this backup; restore it with that version"));
    }
    let mut rows = Vec::new().into_iter();
    let mut ended = false;
    Ok(std::iter::from_fn(move || {
        if rows.len() == 0 && !ended {
            let frame = read_frame(&mut input);
            ended = frame.as_ref().map_or(true, Vec::is_empty);
            match frame {
                Ok(frame) => rows = frame.into_iter(),
                Err(error) => return Some(Err(error)),
            }
        }
        rows.next().map(Ok)
    }))
}

fn read_frame(input: &mut impl Read) -> Result<Vec<Row>> {
    let body = codec::unframe(input, MAX_FRAME_BYTES)?;
    let batch: Batch = codec::decode(&body.ok_or_else(|| Error::invalid("the backup is damaged or cut short"))?)?;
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
