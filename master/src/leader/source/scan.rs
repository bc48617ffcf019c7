//! Lists one directory of the source, and takes in what it sees wherever nothing has happened since it began.

use std::collections::HashSet;

use larder_source::{Found, Listing, Source};

use crate::leader::{Author, Leader, Listed, Result, State, Waiters, prelude::*};

/// A directory with more names than this is not listed for the sake of one.
pub const LARGE: usize = 1500;
/// A page with fewer names is probably the last, so the end is awaited and taken in with it.
const FULL_PAGE: usize = 500;

/// A directory that the source no longer has, with its name and what has that now.
pub type Vanished = (Ino, String, Option<Found>);
pub type Names = HashSet<String>;

/// What becomes of the names that a listing has gathered.
#[derive(Debug, PartialEq)]
enum Gathered {
    /// They wait for the next page.
    TooFew,
    /// Only a small directory is wanted. This one is marked as large, and the listing stops.
    Unwanted,
    /// They are taken in, and more may follow.
    Part,
    /// They are taken in, and then what the listing did not show is removed.
    Last,
}

impl Gathered {
    fn of(names: usize, has_ended: bool, wanted: bool) -> Self {
        match (has_ended, wanted) {
            (true, _) => Self::Last,
            (false, true) if names >= FULL_PAGE => Self::Part,
            (false, false) if names >= LARGE => Self::Unwanted,
            (false, _) => Self::TooFew,
        }
    }
}

pub struct SourceScan<'a> {
    pub leader: &'a Leader,
    id: u64,
    pub volume: &'a str,
    pub directory: Ino,
    pub prefix: String,
    pub source: Source,
}

impl Drop for SourceScan<'_> {
    fn drop(&mut self) {
        self.leader.state().imports.end_scan(self.id);
    }
}

impl<'a> SourceScan<'a> {
    /// `None` if the source has nothing of the directory.
    pub fn begin(leader: &'a Leader, id: &'a str, directory: Ino) -> Result<Option<Self>> {
        let mut state = leader.lock()?;
        let volume = state.volume(id)?;
        let Some(prefix) = state.read(&volume, |txn| txn.directory(directory))?.dir.prefix else { return Ok(None) };
        let source = volume.source()?.clone();
        let scan = state.imports.begin_scan(volume.root, prefix.clone());
        Ok(Some(Self { leader, id: scan, volume: id, directory, prefix, source }))
    }

    /// Runs `plan` with the names to leave alone. `None` if the directory has gone or moved meanwhile.
    pub async fn apply<T>(&self, plan: impl FnMut(&mut Txn, &Names) -> Plan<T>) -> Result<Option<T>> {
        self.apply_as(Author::Master, plan).await
    }

    pub async fn apply_as<T>(
        &self,
        author: Author,
        mut plan: impl FnMut(&mut Txn, &Names) -> Plan<T>,
    ) -> Result<Option<T>> {
        let plan = |state: &State, txn: &mut Txn| {
            if txn.find_record(self.directory)?.and_then(|node| node.dir.prefix).as_ref() != Some(&self.prefix) {
                return Ok(None);
            }
            (txn.effects.scan, txn.fresh) = (self.id, matches!(author, Author::Session(_)));
            Ok(Some(plan(txn, state.imports.outdated(self.id))?))
        };
        let taken = self.leader.change_as(self.volume, author, plan, |_, _, value| value).await?;
        self.leader.await_commit().await.map(|()| taken)
    }

    /// Takes in a page, or with `only_known` those of its names that are here. Says which inodes the source has.
    pub fn observe(
        &self,
        txn: &mut Txn,
        page: &[(String, Found)],
        outdated: &Names,
        only_known: bool,
    ) -> Plan<(Vec<Ino>, Vec<Vanished>)> {
        let (mut present, mut vanished) = (Vec::new(), Vec::new());
        for (name, found) in page.iter().filter(|(name, _)| !outdated.contains(name)) {
            if only_known && txn.place(self.directory, name)?.is_none() {
                continue;
            }
            match txn.observe(self.directory, name, &self.key(name), Some(found))? {
                Seen::Present(ino) => present.push(ino),
                Seen::Vanished(ino) => vanished.push((ino, name.clone(), Some(found.clone()))),
                Seen::Absent => {}
            }
        }
        Ok((present, vanished))
    }

    pub fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    /// Lists a directory, and makes the namespace agree. An import stops when its `waiters` want no more.
    /// A listing that was made `ahead` takes the place of a new one.
    pub async fn compare(&self, waiters: Option<&Waiters>, ahead: Option<Listed>) -> Result<()> {
        let (directory, began) = (self.directory, ahead.as_ref().map_or_else(larder_protocol::now, |it| it.since));
        let known = self.apply(|txn, _| Ok(txn.record(directory)?.dir.last_cookie)).await?;
        let Some(last_cookie) = known else { return Ok(()) };
        let mut listing = match ahead {
            Some(listed) => Listing::of(listed.entries),
            None => self.source.list(&self.prefix).await?,
        };
        let (mut seen, mut vanished, mut page) = (HashSet::new(), Vec::new(), Vec::new());
        loop {
            let next = listing.next_page().await?;
            let has_ended = next.is_none();
            page.extend(next.into_iter().flatten());
            let gathered = Gathered::of(page.len(), has_ended, waiters.is_none_or(Waiters::want_any));
            let names = match gathered {
                Gathered::TooFew => continue,
                Gathered::Unwanted => return self.apply(|txn, _| txn.mark_large(directory)).await.map(drop),
                Gathered::Part | Gathered::Last => std::mem::take(&mut page),
            };
            let take_page = |txn: &mut Txn, outdated: &Names| {
                let outcomes = self.observe(txn, &names, outdated, false)?;
                match gathered {
                    Gathered::Last if last_cookie == 0 => txn.mark_listed(directory, began)?,
                    Gathered::Last => {}
                    _ => txn.mark_large(directory)?,
                }
                Ok(outcomes)
            };
            let Some((present, gone)) = self.apply(take_page).await? else { return Ok(()) };
            seen.extend(present.into_iter().filter(|_| last_cookie != 0));
            vanished.extend(gone);
            waiters.inspect(|waiters| waiters.note_page(names.len()));
            match (gathered, waiters) {
                (Gathered::Last, _) if last_cookie == 0 => return Ok(()),
                (Gathered::Last, _) => break,
                (_, Some(waiters)) if !waiters.want_more(self.leader.limits.listing_linger).await => return Ok(()),
                _ => {}
            }
        }
        self.sweep(last_cookie, &seen, vanished).await?;
        self.apply(|txn, _| txn.mark_listed(directory, began)).await.map(drop)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_that_are_wanted_are_taken_in_a_full_page_at_a_time() {
        assert_eq!(Gathered::of(FULL_PAGE - 1, false, true), Gathered::TooFew);
        assert_eq!(Gathered::of(FULL_PAGE, false, true), Gathered::Part);
        assert_eq!(Gathered::of(LARGE, false, true), Gathered::Part);
    }

    #[test]
    fn a_listing_for_the_sake_of_one_name_stops_once_the_directory_is_large() {
        assert_eq!(Gathered::of(LARGE - 1, false, false), Gathered::TooFew);
        assert_eq!(Gathered::of(LARGE, false, false), Gathered::Unwanted);
    }

    #[test]
    fn a_listing_that_has_ended_is_taken_in_whoever_wants_it() {
        for (names, wanted) in [(0, false), (0, true), (LARGE, false), (LARGE, true)] {
            assert_eq!(Gathered::of(names, true, wanted), Gathered::Last);
        }
    }
}
