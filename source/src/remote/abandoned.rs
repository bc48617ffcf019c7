//! Clears what a killed upload left behind, which is hidden but costs money.

use std::time::Duration;

use bytes::Buf;
use http::{Method, Request};
use larder_protocol::Result;
use opendal::{
    Buffer, Error, ErrorKind,
    raw::{OpPresign, OpStat, Service, oio::List, percent_encode_path, with_error_response_context},
};
use serde::Deserialize;

use super::{Remote, retry::retry, upload::PART};
use crate::{address::Scheme, names};

#[derive(Deserialize)]
struct Uploads {
    #[serde(default, rename = "Upload")]
    uploads: Vec<Upload>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Upload {
    key: String,
    upload_id: String,
}

impl Remote {
    pub async fn clear_abandoned(&self, key: &str, size: u64) -> Result<()> {
        let result = match self.scheme {
            Scheme::S3 if size > PART => self.abort_uploads(key).await,
            Scheme::Webdav => self.remove_staged(key).await,
            _ => Ok(()),
        };
        result.map_err(|error| self.wording.failure("list and abort uploads of", key, &error))
    }

    async fn abort_uploads(&self, key: &str) -> opendal::Result<()> {
        // OpenDAL has no such call, but a presigned request shows how it addresses the bucket.
        let presigned = self
            .service
            .presign(&self.context, key, OpPresign::new(OpStat::default(), Duration::from_secs(60)))
            .await?;
        let url = presigned.into_presigned_request().uri().to_string();
        let object_url = url.split('?').next().unwrap_or_default();
        let full_key = format!("{}{key}", self.root);
        let encoded = percent_encode_path(&full_key);
        let bucket_url = object_url.strip_suffix(&encoded).ok_or_else(|| unexpected("the bucket's URL is unknown"))?;

        // The key itself sorts before all others that begin with it, so the first page is enough.
        let list = format!("{bucket_url}?prefix={encoded}&uploads=");
        let listed: Uploads =
            quick_xml::de::from_reader(retry!(self.call_s3(Method::GET, &list))?.reader()).map_err(unexpected)?;
        // The parser trims the spaces around a key. Aborting another key's upload by this URL does nothing.
        for upload in listed.uploads.iter().filter(|upload| upload.key.trim() == full_key.trim()) {
            let abort = format!("{object_url}?uploadId={}", percent_encode_path(&upload.upload_id));
            match retry!(self.call_s3(Method::DELETE, &abort)) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => tracing::info!(key, "aborted an abandoned multipart upload"),
            }
        }
        Ok(())
    }

    async fn call_s3(&self, method: Method, url: &str) -> opendal::Result<Buffer> {
        let (mut request, ()) = Request::builder().method(method).uri(url).body(()).map_err(unexpected)?.into_parts();
        if let Some(signer) = &self.s3_signer {
            signer.sign(&mut request, None).await.map_err(|_| unexpected("signing failed"))?;
        }
        let (answer, body) =
            self.context.http_transport().send(Request::from_parts(request, Buffer::new())).await?.into_parts();
        let error = match answer.status.as_u16() {
            200..300 => return Ok(body),
            404 => Error::new(ErrorKind::NotFound, ""),
            status => unexpected("").with_temporary(status >= 500),
        };
        Err(with_error_response_context(error, answer))
    }

    async fn remove_staged(&self, key: &str) -> opendal::Result<()> {
        let (dir, prefix) = (names::beside(key, ""), names::beside(key, &names::temporary_prefix(key)));
        let mut lister =
            self.service.list(&self.context, if dir.is_empty() { "/" } else { &dir }, Default::default())?;
        while let Some(entry) = retry!(lister.next())? {
            if entry.path().starts_with(&prefix) {
                self.remove(entry.path(), Default::default()).await?;
            }
        }
        Ok(())
    }
}

fn unexpected(what: impl ToString) -> Error {
    Error::new(ErrorKind::Unexpected, what.to_string())
}
