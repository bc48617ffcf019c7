//! Listing a remote directory.

use std::{collections::HashSet, sync::Arc};

use futures::{
    StreamExt,
    stream::{self, BoxStream},
};
use opendal::{
    ErrorKind,
    options::ListOptions,
    raw::{Service, oio, oio::List},
};

use super::{Remote, azure, pages::Query, retry::retry};
use crate::{
    Error, Found, Result,
    listing::{PAGE, Page, warn_of_clash, warn_of_name},
    names,
    version::bare_etag,
};

struct Cursor {
    remote: Arc<Remote>,
    dir: String,
    /// None at the end.
    lister: Option<oio::Lister>,
    clashes: Clashes,
}

impl Remote {
    pub fn list(self: &Arc<Self>, dir: String) -> Result<BoxStream<'static, Result<Page>>> {
        let lister = Some(self.lister(&dir, None).map_err(self.wording.failed("list", &dir))?);
        let cursor = Cursor { remote: self.clone(), dir, lister, clashes: Clashes::default() };
        let pages = stream::try_unfold(cursor, |mut cursor| async move {
            let page = cursor.page().await?;
            Ok((!page.is_empty()).then_some((page, cursor)))
        });
        Ok(pages.boxed())
    }

    pub(super) fn lister(&self, dir: &str, limit: Option<usize>) -> opendal::Result<oio::Lister> {
        self.lister_for(Query { dir: dir.into(), limit, flat: false })
    }

    pub(super) fn lister_for(&self, query: Query) -> opendal::Result<oio::Lister> {
        if let Some(s3) = &self.s3 {
            return Ok(s3.list(query));
        }
        if let Some(rest) = self.azure() {
            return Ok(azure::list::lister(rest, query));
        }
        let options = ListOptions { limit: query.limit, recursive: query.flat, ..Default::default() };
        self.service.list(&self.context, if query.dir.is_empty() { "/" } else { &query.dir }, options.into())
    }

    pub(super) fn listed(&self, entry: &oio::Entry) -> Result<Found> {
        let (key, metadata) = (entry.path(), entry.metadata());
        // The kernel refuses such a size, and sums with it overflow.
        if metadata.is_file() && i64::try_from(metadata.content_length()).is_err() {
            return Err(Error::Failed(format!("the source lists {key:?} with a size that no file can have")));
        }
        // A marker's time would show in some kinds of listing, and not in others.
        let has_no_time = metadata.is_dir() && self.scheme.has_buckets();
        Ok(if has_no_time { Found::Directory { mtime: 0 } } else { self.found(key, metadata) })
    }

    /// Whether any key begins with `dir`, its own marker included.
    pub(super) async fn has_entries(&self, dir: &str) -> opendal::Result<bool> {
        let can_limit = self.scheme.has_buckets() || self.service.capability().list_with_limit;
        let mut lister = self.lister(dir, can_limit.then_some(1))?;
        while let Some(entry) = retry!(lister.next())? {
            // SeaweedFS lists a directory that has lost its last file as a marker with no ETag.
            if entry.path() != dir || entry.metadata().etag().is_none_or(|etag| !bare_etag(etag).is_empty()) {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

impl Cursor {
    async fn page(&mut self) -> Result<Page> {
        let Self { remote, dir, clashes, .. } = self;
        let mut page = Page::new();
        while page.len() < PAGE
            && let Some(lister) = &mut self.lister
        {
            let entry = match retry!(lister.next()) {
                Err(error)
                    if error.kind() == ErrorKind::NotFound && remote.scheme.has_directories() && !dir.is_empty() =>
                {
                    None
                }
                result => result.map_err(remote.wording.failed("list", dir))?,
            };
            let Some(entry) = entry else {
                clashes.release(None, &mut page);
                self.lister = None;
                break;
            };
            let key = entry.path();
            // The directory lists itself.
            let Some(name) = key.strip_prefix(dir.as_str()).filter(|name| !name.is_empty() && key != "/") else {
                continue;
            };
            let name = name.strip_suffix('/').unwrap_or(name);
            let found = remote.listed(&entry)?;
            if !names::is_visible(remote.scheme, name) {
                if !name.starts_with(names::TEMPORARY) {
                    warn_of_name(key);
                }
            } else if remote.scheme.has_buckets() {
                clashes.add(name.into(), found, &mut page);
            } else {
                page.push((name.into(), found));
            }
        }
        Ok(page)
    }
}

/// Drops each file that has a directory's name.
///
/// Buckets list in byte order, in which `a.txt` lies between `a` and `a/`, so the two may be pages apart. OpenDAL
/// yields a page's directories before its files. A file is thus safe once a later file sorts after `NAME/`.
#[derive(Default)]
struct Clashes {
    directories: HashSet<String>,
    /// Each name is a prefix of the next.
    held: Page,
}

impl Clashes {
    fn add(&mut self, name: String, found: Found, page: &mut Page) {
        if let Found::File(_) = found {
            self.release(Some(&name), page);
            self.held.push((name, found));
        } else if self.directories.insert(name.clone()) {
            page.push((name, found));
        }
    }

    fn release(&mut self, reached: Option<&str>, page: &mut Page) {
        let is_safe = |name: &str| reached.and_then(|reached| reached.strip_prefix(name)).is_none_or(|rest| rest > "/");
        while let Some((name, found)) = self.held.pop_if(|(name, _)| is_safe(name)) {
            match found {
                Found::File(object) if self.directories.contains(&name) => warn_of_clash(&object.key),
                found => page.push((name, found)),
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_directory_wins_wherever_the_pages_break() {
        let keys = ["a", "a-b", "a-b.c", "a-b/", "a.txt", "a/", "b", "c", "c/"];
        for size in 1..=keys.len() {
            let (mut clashes, mut page) = (Clashes::default(), Page::new());
            for keys in keys.chunks(size) {
                for name in keys.iter().filter_map(|key| key.strip_suffix('/')) {
                    clashes.add(name.into(), Found::Directory { mtime: 0 }, &mut page);
                }
                for &name in keys.iter().filter(|key| !key.ends_with('/')) {
                    clashes.add(name.into(), Found::File(Default::default()), &mut page);
                }
            }
            clashes.release(None, &mut page);
            let mut shown: Vec<_> =
                page.iter().map(|(name, found)| (&**name, matches!(found, Found::File(_)))).collect();
            shown.sort();
            assert_eq!(
                shown,
                [("a", false), ("a-b", false), ("a-b.c", true), ("a.txt", true), ("b", true), ("c", false)]
            );
        }
    }
}
