//! Copying an object on its server.

use std::sync::atomic::Ordering::Relaxed;

use larder_protocol::pb::Object;
use opendal::{
    Metadata, OperationContext,
    options::CopyOptions,
    raw::{OpCopy, Service, build_header_value, oio::Copy as _, percent_encode_path},
};

use super::{
    Remote,
    change::Precondition,
    cloud::editing,
    failure::status,
    rest::unexpected,
    retry::retry,
    s3::S3,
    upload::{MAX_PARTS, Mark, PART},
};
use crate::{
    Error, Result,
    address::Scheme,
    attempt::{Attempt, Condition},
    same_version,
};

const OSS_COPY_LIMIT: u64 = 1 << 30;
/// A larger object is copied in parts.
const COPY_PART: u64 = 1 << 30;
pub(super) const PARALLEL_COPIES: usize = 4;

impl Remote {
    pub fn can_copy(&self, size: u64) -> bool {
        match (self.scheme, &self.rest) {
            _ if size >= self.uncopied_from.load(Relaxed) => false,
            (Scheme::Oss, _) => size <= OSS_COPY_LIMIT,
            // Azure can't read for a copy what is encrypted with the user's key.
            (Scheme::Azblob, Some(rest)) => rest.encryption.is_empty(),
            _ => self.service.capability().copy,
        }
    }

    /// A server may lack only the copy in parts, so smaller objects are still tried.
    pub fn stop_copying(&self, size: u64, answer: &str) {
        if self.uncopied_from.fetch_min(size, Relaxed) == u64::MAX {
            tracing::warn!(answer, "the source does not copy objects, so renamed ones now pass through this node");
        }
    }

    /// If `pinned`, the server is asked to copy no other version than `from`. None if it will not copy at all.
    pub async fn copy(&self, from: &Object, pinned: bool, key: &str, condition: &Condition) -> Result<Option<Attempt>> {
        self.expect(from).await?;
        let progress = self.progress(key, Mark::of(""));
        let answer = match self.azure() {
            Some(rest) => {
                if from.size > PART {
                    progress.begin_blocks().await;
                }
                rest.copy_blob(from, key, condition).await.transpose()
            }
            None => {
                let etag = Some(&*from.etag).filter(|etag| pinned && !etag.is_empty());
                let context = self.copying(&progress.context(), etag, condition);
                Some(self.copy_in(&context, from, key, condition).await)
            }
        };
        self.clean_up_after(&progress, matches!(answer, Some(Ok(_)))).await;
        let Some(answer) = answer else { return Ok(None) };
        if let Some(error) = answer.as_ref().err().filter(|error| status(error) == Some(405)) {
            return Ok(Some(Attempt::Unsupported(self.wording.answer(error))));
        }
        // Azure's refusal of a copy does not say why.
        if self.azure().is_some()
            && answer.as_ref().is_err_and(|error| status(error) == Some(409))
            && let Some(refusal) = self.archived(from).await?
        {
            return Err(refusal);
        }
        // Not every server takes a condition on what is copied, so it is checked on both sides of the copy.
        let has_same_etag = |made: &Metadata| !from.etag.is_empty() && self.object(key, made).etag == from.etag;
        if !answer.as_ref().is_ok_and(has_same_etag) {
            self.expect(from).await?;
        }
        self.stored(key, from.size, answer).await.map(Some)
    }

    /// Adds the conditions that OpenDAL does not send.
    fn copying(&self, context: &OperationContext, etag: Option<&str>, condition: &Condition) -> OperationContext {
        if self.scheme == Scheme::S3 {
            return S3::copying(self.s3.as_deref(), context, etag);
        }
        let (scheme, etag, if_absent) = (self.scheme, etag.map(str::to_owned), *condition == Condition::Absent);
        editing(context, move |request| {
            match (scheme, &etag) {
                (Scheme::Gcs, Some(generation)) => {
                    let join = if request.uri.query().is_some() { '&' } else { '?' };
                    let uri =
                        format!("{}{join}ifSourceGenerationMatch={}", request.uri, percent_encode_path(generation));
                    request.uri = uri.parse().map_err(unexpected)?;
                }
                (Scheme::Oss, Some(etag)) => {
                    request.headers.insert("x-oss-copy-source-if-match", build_header_value(&format!("\"{etag}\""))?);
                }
                _ => {}
            }
            if scheme == Scheme::Oss && if_absent {
                request.headers.insert("x-oss-forbid-overwrite", build_header_value("true")?);
            }
            Ok(())
        })
    }

    async fn copy_in(
        &self,
        context: &OperationContext,
        from: &Object,
        key: &str,
        condition: &Condition,
    ) -> opendal::Result<Metadata> {
        let can = self.service.capability();
        // OpenDAL does not list GCS as able to copy only if absent, and generation 0 says just that.
        let absent = Condition::Version(Object { etag: "0".into(), ..Default::default() });
        let condition = if self.scheme == Scheme::Gcs && *condition == Condition::Absent { &absent } else { condition };
        let Precondition { if_not_exists, if_match, if_version_match } = Precondition::new(
            condition,
            can.copy_with_if_not_exists,
            can.copy_with_if_match,
            can.copy_with_if_version_match,
        );
        let in_parts = can.copy_can_multi && from.size > COPY_PART;
        let options = CopyOptions {
            if_not_exists,
            if_match,
            if_version_match,
            source_content_length_hint: Some(from.size),
            chunk: in_parts.then_some(Mark::of("").part(COPY_PART, from.size, MAX_PARTS) as usize),
            concurrent: if in_parts { PARALLEL_COPIES } else { 1 },
            ..Default::default()
        };
        let copier = || self.service.copy(context, &from.key, key, OpCopy::from_options(&can, options.clone())?);
        if !can.copy_can_multi {
            // Such a copier is spent after one try.
            return retry!(async { copier()?.close().await });
        }
        let mut copier = copier()?;
        let result = retry!(copier.close());
        if result.is_err() {
            // If this fails too, the upload's record sees to it.
            let _ = copier.abort().await;
        }
        result
    }

    pub(super) async fn expect(&self, object: &Object) -> Result<()> {
        let is_there = self.stat(&object.key).await?.is_some_and(|now| same_version(&now, object));
        if is_there { Ok(()) } else { Err(Error::changed(&object.key)) }
    }
}
