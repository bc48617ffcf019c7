//! Conditions, deletes and directories on a server.

use std::sync::Arc;

use futures::TryStreamExt;
use larder_protocol::pb::Object;
use opendal::{
    ErrorKind, Metadata,
    options::DeleteOptions,
    raw::{OpCreateDir, OpDelete, Service, oio::Delete, parse_content_length},
};

use super::{
    Remote,
    failure::{code, status},
    retry::{Backoff, retry},
    upload::PART,
};
use crate::{
    Result,
    address::Scheme,
    attempt::{Attempt, Condition, Occupant},
};

/// The user metadata that holds a payload's tag. Azure allows no dash in it, and some proxies drop an underscore.
pub(super) const TAG_KEY: &str = "lardercontent";

/// A condition, as far as a server can check it.
#[derive(Default, PartialEq)]
pub(super) struct Precondition {
    pub if_not_exists: bool,
    pub if_match: Option<String>,
    pub if_version_match: Option<String>,
}

impl Precondition {
    pub fn new(condition: &Condition, can_absent: bool, can_etag: bool, can_version: bool) -> Self {
        match condition {
            Condition::Absent => Self { if_not_exists: can_absent, ..Self::default() },
            Condition::Version(Object { etag, .. }) if !etag.is_empty() => Self {
                if_not_exists: false,
                if_match: can_etag.then(|| format!("\"{etag}\"")),
                if_version_match: can_version.then(|| etag.clone()),
            },
            _ => Self::default(),
        }
    }
}

/// The condition did not hold, or the server has no such condition.
fn is_refusal(error: &opendal::Error) -> bool {
    matches!(error.kind(), ErrorKind::ConditionNotMatch | ErrorKind::AlreadyExists)
        || matches!(status(error), Some(412 | 501))
        || code(error) == "FileAlreadyExists"
}

impl Remote {
    /// Whether to let the server find a conflict, rather than look first.
    pub fn checks_cheaply(&self, size: u64, is_copy: bool) -> bool {
        // Many servers that pass for S3 ignore the conditions of a copy.
        size <= PART && (self.scheme == Scheme::Gcs || matches!(self.scheme, Scheme::S3 | Scheme::Azblob) && !is_copy)
    }

    pub async fn occupant(&self, key: &str) -> Result<Occupant> {
        let Some(metadata) = self.metadata(key).await? else { return Ok(Occupant::Nothing) };
        if metadata.is_dir() {
            return Ok(Occupant::Directory);
        }
        let tag = metadata.user_metadata().and_then(|values| values.get(TAG_KEY)).filter(|tag| !tag.is_empty());
        Ok(Occupant::File { object: self.object(key, &metadata), tag: tag.map(str::to_owned) })
    }

    /// Describes what a write made. A proxy's page can pass for success, so an answer counts only if it is borne out.
    pub(super) async fn stored(&self, key: &str, size: u64, answer: opendal::Result<Metadata>) -> Result<Attempt> {
        let made = match answer {
            Ok(metadata) => Object { size, ..self.object(key, &metadata) },
            Err(error) if status(&error) == Some(501) => return Ok(Attempt::Unsupported(self.wording.answer(&error))),
            Err(error) if is_refusal(&error) => return Ok(Attempt::Refused(Some(self.wording.answer(&error)))),
            // An upload is gone once it is complete, also when the answer that said so was lost.
            Err(error)
                if ["NoSuchUpload", "ConditionalRequestConflict"].iter().any(|it| error.message().contains(it)) =>
            {
                return Ok(Attempt::Unconfirmed);
            }
            Err(error) => return Err(self.wording.failure("write", key, &error)),
        };
        if !made.etag.is_empty() && made.mtime != 0 && self.scheme != Scheme::S3 {
            return Ok(Attempt::Stored(made));
        }
        let size_must_do = made.etag.is_empty() && self.scheme != Scheme::S3;
        let is_made = |found: &Object| found.size == size && (size_must_do || made.etag == found.etag);
        Ok(self.stat(key).await?.filter(is_made).map_or(Attempt::Unconfirmed, Attempt::Stored))
    }

    /// False if another version is there.
    pub async fn delete(&self, object: &Object) -> Result<bool> {
        let (key, condition) = (&object.key, Condition::Version(object.clone()));
        let mut options = Some(self.delete_options(&condition));
        let mut backoff = Backoff::default();
        loop {
            // Many servers that pass for S3 ignore If-Match on a delete, so look before every try in any case.
            let occupant = self.occupant(key).await?;
            if !condition.admits(&occupant) {
                return Ok(matches!(occupant, Occupant::Nothing));
            }
            match self.remove_once(key, options.clone().unwrap_or_default()).await {
                Ok(()) => return Ok(true),
                Err(error) if is_refusal(&error) && options.is_some() => options = None,
                Err(error) => backoff.pause(error).await.map_err(self.wording.failed("delete", key))?,
            }
        }
    }

    /// Whether the server can be asked to change only one version of an object.
    pub fn has_conditions(&self) -> bool {
        let can = self.service.capability();
        self.rest.is_some() && (can.write_with_if_match || can.write_with_if_version_match)
    }

    /// Sends the delete of an object that is not there, for the sake of the answer.
    pub async fn delete_absent(&self, object: &Object) -> Result<()> {
        let options = self.delete_options(&Condition::Version(object.clone()));
        self.remove_once(&object.key, options).await.map_err(self.wording.failed("delete", &object.key))
    }

    fn delete_options(&self, condition: &Condition) -> DeleteOptions {
        let can = self.service.capability();
        let Precondition { if_match, if_version_match, .. } =
            Precondition::new(condition, false, can.delete_with_if_match, can.delete_with_if_version_match);
        DeleteOptions { if_match, if_version_match, ..Default::default() }
    }

    async fn remove_once(&self, path: &str, options: DeleteOptions) -> opendal::Result<()> {
        let mut deleter = self.service.delete(&self.context)?;
        deleter.delete(path, OpDelete::from_options(&self.service.capability(), options)?).await?;
        deleter.close().await
    }

    pub(super) async fn remove(&self, path: &str) -> opendal::Result<()> {
        retry!(self.remove_once(path, DeleteOptions::default()))
    }

    pub async fn make_directory(&self, dir: &str) -> Result<()> {
        let make = async {
            if let Some(rest) = self.azure() {
                return self.make_azure_directory(rest, dir).await;
            }
            if self.marker_size(dir).await? > Some(0) {
                return Ok(());
            }
            retry!(self.service.create_dir(&self.context, dir, OpCreateDir::default())).map(drop)
        };
        make.await.map_err(self.wording.failed("write", dir))
    }

    pub async fn remove_directory(self: &Arc<Self>, dir: &str) -> Result<()> {
        if self.scheme.has_directories() {
            // WebDAV would delete all that is in it, or a file of that name.
            let is_directory = matches!(self.occupant(dir.trim_end_matches('/')).await?, Occupant::Directory);
            if !is_directory || self.list(dir.into())?.try_next().await?.is_some() {
                return Ok(());
            }
        }
        let remove = async {
            if let Some(rest) = self.azure() {
                return self.remove_azure_directory(rest, dir).await;
            }
            let would_lose_data = match self.marker_size(dir).await? {
                Some(size) => size > 0,
                // Some servers then delete the file of that name.
                None => self.s3.is_some() && self.head(dir.trim_end_matches('/')).await?.is_some(),
            };
            if would_lose_data { Ok(()) } else { self.remove(dir).await }
        };
        remove.await.map_err(self.wording.failed("delete", dir))
    }

    /// On S3. What looks like a directory's marker may be someone's data.
    async fn marker_size(&self, dir: &str) -> opendal::Result<Option<u64>> {
        let Some(rest) = self.rest.as_ref().filter(|_| self.s3.is_some()) else { return Ok(None) };
        retry!(rest.head(dir))?.map(|headers| Ok(parse_content_length(&headers)?.unwrap_or(0))).transpose()
    }
}
