//! Goes through the pages of a listing that we parse ourselves.

use std::collections::HashSet;

use futures::future::BoxFuture;
use opendal::{MetadataBuilder, Result, raw::oio};
use parking_lot::Mutex;

use super::rest::unexpected;
use crate::listing::warn_of_name;

/// In a row. Amazon sends them while it skips delete markers, and Azure where a listing crosses between partitions.
const MAX_EMPTY_PAGES: usize = 10_000;

#[derive(Clone)]
pub(super) struct Query {
    /// Empty, or ends in a slash.
    pub dir: String,
    /// Of a page.
    pub limit: Option<usize>,
    /// Without a delimiter.
    pub flat: bool,
}

/// Its entries, and where the next begins, if there is one.
pub(super) type Page = (Vec<oio::Entry>, Option<String>);
type Fetching = BoxFuture<'static, Result<Page>>;

struct Pages<F> {
    fetch: F,
    /// The tokens so far, and the empty pages in a row.
    history: Mutex<(HashSet<String>, usize)>,
}

/// `fetch` is given the last page's token, which is empty at first.
pub(super) fn lister(fetch: impl Fn(String) -> Fetching + Send + Sync + Unpin + 'static) -> oio::Lister {
    Box::new(oio::PageLister::new(Pages { fetch, history: Mutex::default() }))
}

impl<F: Fn(String) -> Fetching + Send + Sync + Unpin + 'static> oio::PageList for Pages<F> {
    async fn next_page(&self, progress: &mut oio::PageContext) -> Result<()> {
        let (entries, next) = (self.fetch)(progress.token.clone()).await?;
        let (tokens, empty_pages) = &mut *self.history.lock();
        *empty_pages = if entries.is_empty() { *empty_pages + 1 } else { 0 };
        if *empty_pages > MAX_EMPTY_PAGES || next.clone().is_some_and(|token| !tokens.insert(token)) {
            return Err(unexpected("the pages of a listing do not end"));
        }
        progress.entries.extend(entries);
        (progress.done, progress.token) = (next.is_none(), next.unwrap_or_default());
        Ok(())
    }
}

/// Adds a common prefix as a directory.
pub(super) fn add_prefix(entries: &mut Vec<oio::Entry>, key: &str) -> Result<()> {
    match key {
        // OpenDAL would take it for the root itself.
        "/" => warn_of_name(key),
        _ if key.ends_with('/') => entries.push(oio::Entry::new(key, MetadataBuilder::dir().build())),
        _ => return Err(unexpected("a common prefix lacks its slash")),
    }
    Ok(())
}
