//! Sorts the keys of a flat listing into directories, each with what its own listing would show.
//!
//! A directory is whole once a key outside it follows. That holds only for keys in order, so the order is checked.

use std::collections::BTreeMap;

use crate::{
    Error, Found, Result,
    address::Scheme,
    listing::{Page, TreePage, warn_of_clash, warn_of_name},
    names,
};

/// A directory with more names is left out.
const MAX_NAMES: usize = 5000;
/// In one page. A single key can make hundreds.
const MAX_DIRECTORIES: usize = 10_000;

#[derive(Default)]
struct Entries {
    /// With their slashes, and whether each was entered.
    directories: BTreeMap<String, bool>,
    files: Page,
}

impl Entries {
    fn len(&self) -> usize {
        self.directories.len() + self.files.len()
    }
}

/// A directory that the last key is in.
struct Open {
    prefix: String,
    is_visible: bool,
    /// None if it is left out.
    entries: Option<Entries>,
}

impl Open {
    fn new(prefix: String, is_visible: bool) -> Self {
        Self { prefix, is_visible, entries: is_visible.then(Entries::default) }
    }
}

pub(crate) struct Tree {
    scheme: Scheme,
    /// From the top down.
    open: Vec<Open>,
    whole: Vec<(String, Page)>,
    last: String,
    /// The orders that the keys so far fit. Servers that keep a tree sort by names, and list `a/b` before `a.txt`.
    by_bytes: bool,
    by_names: bool,
}

impl Tree {
    pub fn new(scheme: Scheme, top: String) -> Self {
        let open = vec![Open::new(top, true)];
        Self { scheme, open, whole: Vec::new(), last: String::new(), by_bytes: true, by_names: true }
    }

    pub fn add(&mut self, key: &str, found: Found) -> Result<()> {
        // Azure's folder `a` comes as `a/`, but in the place of `a`, so other keys may lie between it and its files.
        let is_in_place = !(self.scheme == Scheme::Azblob && key.ends_with('/'));
        if is_in_place {
            self.check_order(key)?;
        }
        while let Some(left) = self.open.pop_if(|open| !key.starts_with(&open.prefix)) {
            self.close(left);
        }
        if self.open.is_empty() {
            return Err(Error::Failed(format!("the source lists {key:?} under another prefix")));
        }
        if self.whole.len() > MAX_DIRECTORIES {
            return Err(Error::Unsupported("the keys are too deep to be listed flat".into()));
        }
        while let Some(open) = self.open.last_mut().filter(|open| open.is_visible && open.prefix != key) {
            let rest = &key[open.prefix.len()..];
            let (name, below) = rest.split_once('/').map_or((rest, None), |(name, below)| (name, Some(below)));
            let is_visible = names::is_visible(self.scheme, name);
            if !is_visible {
                warn_of_name(key);
            }
            open.entries.take_if(|entries| entries.len() >= MAX_NAMES);
            let entries = open.entries.as_mut().filter(|_| is_visible);
            let Some(below) = below else {
                if let Some(entries) = entries {
                    entries.files.push((name.into(), found));
                }
                break;
            };
            let enters = is_in_place || !below.is_empty();
            if let Some(entries) = entries {
                *entries.directories.entry(format!("{name}/")).or_default() |= enters;
            }
            if !enters {
                break;
            }
            self.open.push(Open::new(key[..key.len() - below.len()].into(), is_visible));
        }
        Ok(())
    }

    fn check_order(&mut self, key: &str) -> Result<()> {
        self.by_bytes &= *self.last < *key;
        self.by_names &= self.last.split('/').lt(key.split('/'));
        key.clone_into(&mut self.last);
        if self.by_bytes || self.by_names {
            return Ok(());
        }
        Err(Error::Unsupported(format!("the source lists {key:?} out of order")))
    }

    fn close(&mut self, open: Open) {
        let Some(Entries { directories, mut files }) = open.entries else { return };
        files.retain(|(name, _)| {
            let clashes = !directories.is_empty() && directories.contains_key(&format!("{name}/"));
            if clashes {
                warn_of_clash(&format!("{}{name}", open.prefix));
            }
            !clashes
        });
        let mut page = Page::with_capacity(directories.len() + files.len());
        for (mut name, was_entered) in directories {
            if !was_entered {
                self.whole.push((format!("{}{name}", open.prefix), Page::new()));
            }
            name.pop();
            page.push((name, Found::Directory { mtime: 0 }));
        }
        page.append(&mut files);
        self.whole.push((open.prefix, page));
    }

    /// What the keys since the last page have brought.
    pub fn page(&mut self, has_ended: bool) -> TreePage {
        while let Some(left) = self.open.pop_if(|_| has_ended) {
            self.close(left);
        }
        let kept = || self.open.iter().filter_map(|open| Some((&open.prefix, open.entries.as_ref()?)));
        TreePage {
            open: kept().map(|(prefix, _)| prefix.clone()).collect(),
            gathered: kept().map(|(_, entries)| entries.len()).sum(),
            last: (!has_ended).then(|| self.last.clone()),
            whole: std::mem::take(&mut self.whole),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tree(scheme: Scheme, keys: &[&str]) -> Result<Tree> {
        let mut tree = Tree::new(scheme, String::new());
        keys.iter().try_for_each(|key| tree.add(key, Found::File(Default::default())))?;
        Ok(tree)
    }

    fn shown(page: TreePage) -> Vec<String> {
        let name = |(name, found)| if let Found::File(_) = found { name } else { format!("{name}/") };
        let line = |(prefix, entries): (_, Page)| {
            format!("{prefix}: {}", Vec::from_iter(entries.into_iter().map(name)).join(" "))
        };
        page.whole.into_iter().map(line).collect()
    }

    #[test]
    fn a_directory_is_given_only_once_a_later_key_has_left_it() {
        let mut tree = tree(Scheme::S3, &["a", "a.txt", "a/", "a//x", "a/b/c", "a/d/e"]).unwrap();
        let page = tree.page(false);
        assert_eq!(page.open, ["", "a/", "a/d/"]);
        assert_eq!(shown(page), ["a/b/: c"]);
        assert_eq!(shown(tree.page(true)), ["a/d/: e", "a/: b/ d/", ": a/ a.txt"]);
    }

    #[test]
    fn a_folder_of_azure_need_not_be_next_to_its_files() {
        let mut tree = tree(Scheme::Azblob, &["a/", "a.txt", "a/b", "c/"]).unwrap();
        assert_eq!(shown(tree.page(true)), ["a/: b", "c/: ", ": a/ c/ a.txt"]);
    }

    #[test]
    fn keys_must_keep_to_one_order() {
        assert!(tree(Scheme::S3, &["a/b", "a.txt", "c/d", "c.txt"]).is_ok());
        for keys in [&["b/a", "a/a"][..], &["a/b", "a.txt", "a/c"], &["a", "a"]] {
            assert!(tree(Scheme::S3, keys).is_err(), "{keys:?}");
        }
    }

    #[test]
    fn a_large_directory_is_left_out_but_not_those_in_it() {
        let keys = Vec::from_iter((0..=MAX_NAMES).map(|n| format!("a/{n:05}")).chain(["a/b/c".into()]));
        let mut tree = tree(Scheme::S3, &Vec::from_iter(keys.iter().map(String::as_str))).unwrap();
        assert_eq!(shown(tree.page(true)), ["a/b/: c", ": a/"]);
    }
}
