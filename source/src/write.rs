//! Changing a source without harming what others wrote there.
//!
//! Any of these calls may be made twice, and the second then reports the first's success.

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use larder_protocol::pb::{Object, Target};

use crate::{
    ByteStream, Error, Payload, Ranges, Result, Source,
    address::Scheme,
    attempt::{Attempt, Body, Condition, Occupant, wrong_size},
    directory::Directory,
    names, same_version,
    source::Backend,
};

/// Each lost race with another writer takes one, and so does each answer that leaves the outcome open.
const ROUNDS: usize = 6;

#[derive(Debug, Clone, PartialEq)]
pub enum Written {
    /// As `list` and `stat` describe it.
    Stored(Object),
    /// Someone else's bytes are there, and were left alone.
    Conflict,
}

impl<E: From<Error> + Send + 'static> Source<E> {
    /// Stores `payload` at the target, whole or not at all. `repeat` says that an earlier try may have left something.
    ///
    /// An expected object that was deleted is no conflict, and nor is one that has the very same bytes.
    pub async fn put(&self, target: &Target, payload: &Payload<'_>, repeat: bool) -> Result<Written, E> {
        self.put_ranges(target, payload, None, repeat).await
    }

    /// As `put`. With `ranges`, a large upload to a bucket takes little memory, and so can be much wider.
    pub async fn put_ranges(
        &self,
        target: &Target,
        payload: &Payload<'_>,
        ranges: Option<&Ranges>,
        repeat: bool,
    ) -> Result<Written, E> {
        let open = || (payload.open)().map_err(Error::Payload).boxed();
        let payload = Body { size: payload.size, tag: payload.tag, open: &open, ranges };
        Ok(self.typed().write(target, &payload, None, repeat).await?)
    }

    /// Like `put`, with the bytes of `from`, which the server copies if it can. `Changed` if that version is gone.
    pub async fn copy(&self, from: &Object, target: &Target, repeat: bool) -> Result<Written, E> {
        let source = self.typed();
        let payload = Body { size: from.size, tag: "", open: &|| source.whole(from), ranges: None };
        Ok(source.write(target, &payload, Some(from), repeat).await?)
    }

    /// The file at `key`, if it was stored from a payload with this tag.
    pub async fn find_tagged(&self, key: &str, tag: &str) -> Result<Option<Object>, E> {
        Ok(match self.typed().occupant(key).await? {
            Occupant::File { object, tag: Some(found) } if found == tag => Some(object),
            _ => None,
        })
    }

    /// Deletes that version. False if another is there, which is spared.
    pub async fn delete(&self, object: &Object) -> Result<bool, E> {
        self.check_writable(&object.key, false)?;
        match &self.backend {
            Backend::Remote(remote) => Ok(remote.delete(object).await?),
            Backend::Directory(directory) => {
                let object = object.clone();
                Ok(directory.run(move |directory| directory.delete(&object)).await?)
            }
        }
    }

    /// Makes the directory `dir`, which ends in a slash, or its marker.
    pub async fn make_directory(&self, dir: &str) -> Result<(), E> {
        self.check_writable(dir, true)?;
        match &self.backend {
            Backend::Remote(remote) => Ok(remote.make_directory(dir).await?),
            Backend::Directory(directory) => Ok(directory.at(dir, |this, dir| this.make(dir).map(drop)).await?),
        }
    }

    /// Removes the marker of `dir`, or the directory if it is empty. It never removes a file.
    pub async fn remove_directory(&self, dir: &str) -> Result<(), E> {
        self.check_writable(dir, true)?;
        match &self.backend {
            Backend::Remote(remote) => Ok(remote.remove_directory(dir).await?),
            Backend::Directory(directory) => Ok(directory.at(dir, Directory::remove).await?),
        }
    }

    fn check_writable(&self, key: &str, is_dir: bool) -> Result<()> {
        if !self.can_write() {
            Err(Error::ReadOnly("an HTTP source can't be written; use webdav://, or mount it read-only".into()))
        } else if key.ends_with('/') != is_dir || !names::is_reachable(self.scheme, key) {
            Err(Error::Invalid(format!("the source can't store {key:?}; rename it")))
        } else {
            Ok(())
        }
    }
}

impl Source<Error> {
    async fn write(&self, target: &Target, payload: &Body<'_>, from: Option<&Object>, repeat: bool) -> Result<Written> {
        let key = &target.key;
        self.check_writable(key, false)?;
        if repeat {
            self.clear_abandoned(key, payload).await;
        }
        let wanted = match &target.expected {
            _ if target.overwrite => Condition::Any,
            Some(expected) => Condition::Version(expected.clone()),
            None => Condition::Absent,
        };
        let server_checks =
            matches!(&self.backend, Backend::Remote(remote) if remote.checks_cheaply(payload.size, from.is_some()));
        let mut earlier: Vec<(Condition, Attempt)> = Vec::new();
        for _ in 0..ROUNDS {
            let (mut condition, mut before) = (wanted.clone(), None);
            if repeat || !earlier.is_empty() || !server_checks {
                let may_be_done = matches!(earlier.last(), Some((_, Attempt::Unconfirmed)));
                match self.occupant(key).await? {
                    Occupant::File { object, tag: Some(tag) } if tag == payload.tag && object.size == payload.size => {
                        return Ok(Written::Stored(object));
                    }
                    Occupant::Directory => return Ok(Written::Conflict),
                    Occupant::Nothing if wanted != Condition::Any => condition = Condition::Absent,
                    Occupant::Nothing => {}
                    ref occupant @ Occupant::File { ref object, .. } => {
                        let admitted = wanted.admits(occupant);
                        if (may_be_done || !admitted) && self.holds(object, payload, from).await? {
                            return Ok(Written::Stored(object.clone()));
                        } else if !admitted {
                            return Ok(Written::Conflict);
                        }
                        before = Some(object.clone());
                    }
                }
            }
            // One refusal of a condition that holds may come of a race, or of an upload that the server forgot.
            // After two, this server has no such condition, and the look above must do.
            let same = || earlier.iter().filter(|(tried, _)| *tried == condition).map(|(_, came)| came);
            let checked = !same().any(|came| matches!(came, Attempt::Unsupported(_)))
                && same().filter(|came| matches!(came, Attempt::Refused(_))).count() < 2;
            let copier = match (&self.backend, from) {
                (Backend::Remote(remote), Some(from)) if remote.can_copy(from.size) => Some(remote),
                _ => None,
            };
            match self.attempt(key, &condition, checked, payload, from).await? {
                // Only S3's answer always names what was made. Elsewhere the old object could pass for it by its size.
                Attempt::Stored(object)
                    if self.scheme != Scheme::S3 && before.is_some_and(|before| same_version(&before, &object)) =>
                {
                    self.clear_abandoned(key, payload).await;
                    earlier.push((condition, Attempt::Unconfirmed));
                }
                Attempt::Stored(object) => return Ok(Written::Stored(object)),
                // With no condition to blame, it is the copy that the server lacks. Its conditions may work for a put.
                Attempt::Unsupported(answer) if copier.is_some() && !checked => {
                    copier.inspect(|remote| remote.stop_copying(payload.size, &answer));
                    earlier.clear();
                }
                outcome => earlier.push((condition, outcome)),
            }
        }
        let last = earlier.pop().map(|(_, came)| came);
        let variant = if matches!(last, Some(Attempt::Unsupported(_))) { Error::Unsupported } else { Error::Failed };
        let why = match last {
            Some(Attempt::Unsupported(answer)) => format!("the source has no such call ({answer}); check the endpoint"),
            Some(Attempt::Refused(Some(answer))) => {
                format!("the source keeps refusing it ({answer}); check the endpoint, or stop its other writer")
            }
            Some(Attempt::Refused(None)) => "it keeps changing in the source; stop its other writer".into(),
            _ => "the source does not show it afterwards; stop its other writer, or check the endpoint".into(),
        };
        Err(variant(format!("can't write {key:?}: {why}")))
    }

    /// Unless `checked`, the server is asked to check nothing at all.
    async fn attempt(
        &self,
        key: &str,
        wanted: &Condition,
        checked: bool,
        payload: &Body<'_>,
        from: Option<&Object>,
    ) -> Result<Attempt> {
        let condition = if checked { wanted } else { &Condition::Any };
        match (&self.backend, from) {
            (Backend::Remote(remote), Some(from)) if remote.can_copy(from.size) => {
                match remote.copy(from, checked, key, condition).await? {
                    Some(attempt) => Ok(attempt),
                    None => remote.put(key, wanted, checked, payload).await,
                }
            }
            (Backend::Remote(remote), _) => remote.put(key, wanted, checked, payload).await,
            (Backend::Directory(directory), _) => {
                Ok(directory.put(key, condition, payload, from).await?.map_or(Attempt::Refused(None), Attempt::Stored))
            }
        }
    }

    async fn occupant(&self, key: &str) -> Result<Occupant> {
        match &self.backend {
            Backend::Remote(remote) => remote.occupant(key).await,
            Backend::Directory(directory) => directory.at(key, Directory::occupant).await,
        }
    }

    async fn clear_abandoned(&self, key: &str, payload: &Body<'_>) {
        let cleared = match &self.backend {
            Backend::Remote(remote) => remote.clear_abandoned(key, payload).await,
            Backend::Directory(directory) => directory.at(key, Directory::clear_abandoned).await,
        };
        if let Err(error) = cleared {
            tracing::warn!(key, %error, "what an interrupted upload left behind may remain in the source");
        }
    }

    /// Whether `object` has the payload's bytes.
    async fn holds(&self, object: &Object, payload: &Body<'_>, from: Option<&Object>) -> Result<bool> {
        if object.size != payload.size {
            return Ok(false);
        }
        // Only these make their ETags from the bytes.
        if matches!(self.scheme, Scheme::S3 | Scheme::Oss)
            && !object.etag.is_empty()
            && from.is_some_and(|from| from.etag == object.etag)
        {
            return Ok(true);
        }
        let (mut ours, mut theirs) = ((payload.open)(), self.whole(object));
        let (mut left, mut right) = (Bytes::new(), Bytes::new());
        let mut compared = 0;
        while compared < object.size {
            if left.is_empty() {
                left = ours.try_next().await?.ok_or_else(|| wrong_size(&object.key))?;
            }
            if right.is_empty() {
                right = match theirs.try_next().await {
                    Ok(Some(bytes)) => bytes,
                    Ok(None) | Err(Error::Changed(_)) => return Ok(false),
                    Err(error) => return Err(error),
                };
            }
            let common = left.len().min(right.len());
            if left.split_to(common) != right.split_to(common) {
                return Ok(false);
            }
            compared += common as u64;
        }
        Ok(true)
    }

    fn whole(&self, object: &Object) -> ByteStream<Error> {
        let (source, object) = (self.clone(), object.clone());
        stream::once(async move {
            // Reading no bytes asks the source nothing.
            if object.size == 0 && !source.stat(&object.key).await?.is_some_and(|now| same_version(&now, &object)) {
                return Err(Error::changed(&object.key));
            }
            source.read(&object, 0..object.size).await
        })
        .try_flatten()
        .boxed()
    }
}
