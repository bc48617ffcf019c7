//! Clears what a killed upload left behind, which is hidden but costs money.

use http::Method;
use larder_protocol::Result;
use opendal::{
    ErrorKind,
    raw::{oio::List, percent_encode_path},
};
use serde::Deserialize;

use super::{
    Remote,
    retry::retry,
    s3::{self, S3},
    upload::PART,
};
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
        let result = match &self.s3 {
            Some(s3) if size > PART => self.abort_uploads(s3, key).await,
            _ if self.scheme == Scheme::Webdav => self.remove_staged(key).await,
            _ => Ok(()),
        };
        result.map_err(|error| self.wording.failure("list and abort uploads of", key, &error))
    }

    async fn abort_uploads(&self, s3: &S3, key: &str) -> opendal::Result<()> {
        let (full_key, encoded) = (format!("{}{key}", self.root), s3.encoded(key));
        // The key itself sorts before all others that begin with it, so the first page is enough.
        let list = format!("?prefix={encoded}&uploads=");
        let listed: Uploads = s3::parse(retry!(s3.call(Method::GET, &list))?.into_body())?;
        // The parser trims the spaces around a key. Aborting another key's upload by this URL does nothing.
        for upload in listed.uploads.iter().filter(|upload| upload.key.trim() == full_key.trim()) {
            let abort = format!("{encoded}?uploadId={}", percent_encode_path(&upload.upload_id));
            match retry!(s3.call(Method::DELETE, &abort)) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => tracing::info!(key, "aborted an abandoned multipart upload"),
            }
        }
        Ok(())
    }

    async fn remove_staged(&self, key: &str) -> opendal::Result<()> {
        let (dir, prefix) = (names::beside(key, ""), names::beside(key, &names::temporary_prefix(key)));
        let mut lister = self.lister(&dir, None)?;
        while let Some(entry) = retry!(lister.next())? {
            if entry.path().starts_with(&prefix) {
                self.remove(entry.path()).await?;
            }
        }
        Ok(())
    }
}
