//! What a source has under a name, in a directory, or in a tree.

use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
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

impl Listing {
    /// One that has been made already.
    pub fn of(entries: Vec<(String, Found)>) -> Self {
        Self(stream::iter(entries).chunks(PAGE).map(Ok).boxed())
    }
}

impl<E> Listing<E> {
    /// A page is never empty. After an error the listing is incomplete, and must be begun again.
    pub async fn next_page(&mut self) -> Result<Option<Vec<(String, Found)>>, E> {
        self.0.try_next().await
    }
}

/// What up to 1,000 keys of a flat listing have brought. Directories go by their prefixes, and very large ones are left out.
#[derive(Debug, Default)]
pub struct TreePage {
    /// The directories that have ended, each with the entries of its `Listing`.
    pub whole: Vec<(String, Vec<(String, Found)>)>,
    /// Those that have not, from the top down.
    pub open: Vec<String>,
    /// How many names are held for them.
    pub gathered: usize,
    /// The last key. None at the end.
    pub last: Option<String>,
}

/// A directory and all below it. A page takes about one request, and nothing is fetched between pages.
pub struct TreeListing<E = larder_protocol::Error>(pub(crate) BoxStream<'static, Result<TreePage, E>>);

impl<E> TreeListing<E> {
    /// After an error the listing is incomplete, and must be begun again.
    pub async fn next_page(&mut self) -> Result<TreePage, E> {
        self.0.try_next().await.map(Option::unwrap_or_default)
    }
}

pub(crate) fn warn_of_clash(key: &str) {
    tracing::warn!(key, "the source has a file and a directory of this name; only the directory is shown");
}

pub(crate) fn warn_of_name(key: &str) {
    tracing::warn!(key, "not shown: no file can have this name");
}
