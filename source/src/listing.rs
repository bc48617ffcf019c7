//! What a source has under a name, or in a directory.

use futures::{TryStreamExt, stream::BoxStream};
use larder_protocol::pb::Object;

pub(crate) const PAGE: usize = 1000;

pub(crate) type Page = Vec<(String, Found)>;

#[derive(Debug, Clone, PartialEq)]
pub enum Found {
    File(Object),
    /// `mtime` is 0 where the source has none.
    Directory {
        mtime: i64,
    },
}

/// The entries of a directory, each name once, in no set order.
pub struct Listing<E = larder_protocol::Error>(pub(crate) BoxStream<'static, Result<Page, E>>);

impl<E> Listing<E> {
    /// A page is never empty. After an error the listing is incomplete, and must be begun again.
    pub async fn next_page(&mut self) -> Result<Option<Vec<(String, Found)>>, E> {
        self.0.try_next().await
    }
}
