//! Listing all that is under a prefix of a bucket, without a delimiter.

use std::sync::Arc;

use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use opendal::raw::{oio, oio::List};

use super::{Remote, pages::Query, retry::retry};
use crate::{
    Error, Result,
    address::Scheme,
    listing::{PAGE, TreePage},
    tree::Tree,
};

impl Remote {
    /// Amazon's directory buckets list in no order, and are the ones without `s3`.
    pub fn can_list_trees(&self) -> bool {
        self.scheme.has_buckets() && (self.scheme != Scheme::S3 || self.s3.is_some())
    }

    pub fn list_tree(self: &Arc<Self>, dir: &str) -> Option<BoxStream<'static, Result<TreePage>>> {
        // At the top of a bucket, OpenDAL gives the key `/a` as `a`.
        let alters_keys = matches!(self.scheme, Scheme::Gcs | Scheme::Oss) && self.root.is_empty() && dir.is_empty();
        if !self.can_list_trees() || alters_keys {
            return None;
        }
        let lister = self.lister_for(Query { dir: dir.into(), limit: Some(PAGE), flat: true }).ok()?;
        let cursor = (self.clone(), dir.to_owned(), lister, Tree::new(self.scheme, dir.into()));
        let pages = stream::try_unfold(Some(cursor), |cursor| async move {
            let Some((remote, dir, mut lister, mut tree)) = cursor else { return Ok(None) };
            let page = remote.tree_page(&dir, &mut lister, &mut tree).await?;
            let cursor = page.last.is_some().then_some((remote, dir, lister, tree));
            Ok(Some((page, cursor)))
        });
        Some(pages.boxed())
    }

    async fn tree_page(&self, dir: &str, lister: &mut oio::Lister, tree: &mut Tree) -> Result<TreePage> {
        for _ in 0..PAGE {
            let Some(entry) = retry!(lister.next()).map_err(self.wording.failed("list", dir))? else {
                return Ok(tree.page(true));
            };
            // A common prefix, which would pass for an empty directory.
            if entry.metadata().is_dir() && entry.metadata().last_modified().is_none() {
                return Err(Error::Unsupported("the source uses a delimiter that it was not given".into()));
            }
            // OpenDAL's name for the root's own marker.
            if entry.path() != "/" {
                tree.add(entry.path(), self.listed(&entry)?)?;
            }
        }
        Ok(tree.page(false))
    }
}
