//! A version's bytes in any order, for an upload in parts.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use futures::{StreamExt, TryStreamExt, stream};
use larder_source::Ranges;
use larder_store::{BLOCK, covering};

use crate::read::{Fetcher, Joined, Role, concat};
use crate::{Data, FileRef, Result};

/// Hundreds of parts hold one each.
const CHUNK: u64 = 2 * BLOCK;
/// For bytes that have to be fetched, which takes a request each time.
const FETCHED_CHUNK: u64 = 8 * BLOCK;

impl Data {
    /// Later writes to the file don't affect them. A read that fails sets `unreadable`.
    pub(super) async fn ranges(self: &Arc<Self>, file: &FileRef, unreadable: Arc<AtomicBool>) -> Result<Ranges> {
        let (id, data, fetcher) =
            (file.content.content_id(), self.clone(), Fetcher::new(self, file.clone(), Role::Upload));
        let unchanged = self.on_disk(id, move |store| store.unchanged(id)).await?;
        let read = move |range: Range<u64>| {
            let (data, fetcher, unreadable) = (data.clone(), fetcher.clone(), unreadable.clone());
            let chunks = stream::try_unfold(range.start, move |start| {
                let fetcher = fetcher.clone();
                async move {
                    if start == range.end {
                        return Ok(None);
                    }
                    let up_to = |chunk| (start + 1).next_multiple_of(chunk).min(range.end);
                    let is_here = fetcher.absent(covering(start..up_to(CHUNK))).is_empty();
                    let end = up_to(if is_here { CHUNK } else { FETCHED_CHUNK });
                    fetcher.read_pieces(start..end, Joined::new()).await.map(|pieces| Some((concat(pieces), end)))
                }
            });
            let chunks = chunks.inspect_ok(move |_| data.note_upload_progress());
            chunks.inspect_err(move |_| unreadable.store(true, Relaxed)).err_into().boxed()
        };
        let data = self.clone();
        Ok(Ranges {
            read: Arc::new(read),
            is_local: self.residency(id).complete,
            unchanged: file.content.object.clone().map(|object| (object, unchanged)),
            copied: 0.into(),
            on_copy: Box::new(move || data.note_upload_progress()),
        })
    }
}
