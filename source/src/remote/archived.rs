//! Objects in an archive, which can be listed and deleted, but neither read nor copied until they are restored.

use std::sync::atomic::Ordering::Relaxed;

use http::{HeaderMap, HeaderValue, Method, header};
use larder_protocol::pb::Object;
use opendal::Buffer;

use super::{Remote, failure, retry::retry};
use crate::{Error, Result};

/// Whether an object of this storage class may be archived.
pub(super) fn is_class(class: &str) -> bool {
    matches!(class, "GLACIER" | "DEEP_ARCHIVE" | "INTELLIGENT_TIERING" | "Archive")
}

pub(super) fn is_named_in(headers: &HeaderMap) -> bool {
    ["x-amz-storage-class", "x-ms-access-tier"].iter().any(|name| {
        let class = headers.get(*name).and_then(|class| class.to_str().ok());
        class.is_some_and(is_class)
    })
}

pub(super) fn is_refusal(error: &opendal::Error) -> bool {
    matches!(failure::code(error), "InvalidObjectState" | "BlobArchived" | "BlobBeingRehydrated")
}

impl Remote {
    pub fn has_archives(&self) -> bool {
        self.rest.as_ref().is_some_and(|rest| rest.cloud.has_archives.load(Relaxed))
    }

    /// Only a read can tell: the class says nothing of a restored copy, or of a bucket that reads its archive directly.
    pub async fn archived(&self, object: &Object) -> Result<Option<Error>> {
        let Some(rest) = &self.rest else { return Ok(None) };
        let (target, mut headers) = (rest.encoded(&object.key), rest.encryption.clone());
        if object.size > 0 {
            headers.insert(header::RANGE, HeaderValue::from_static("bytes=0-0"));
        }
        match retry!(rest.call_with(Method::GET, &target, &headers, Buffer::new())) {
            Err(error) if is_refusal(&error) => {
                rest.cloud.has_archives.store(true, Relaxed);
                Ok(Some(self.wording.failure("rename", &object.key, &error)))
            }
            Err(error) if error.is_temporary() => Err(self.wording.failure("read", &object.key, &error)),
            _ => Ok(None),
        }
    }
}
