//! Follows one upload's requests, to know what it has begun on the server. That is kept in a file, so that it can be
//! cleared after a crash or an outage, whatever becomes of the file that was being uploaded.
//!
//! A record is locked while its upload runs. It is not synced: to lose one costs some storage, and no data.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use http::{Method, Request, Response, StatusCode};
use opendal::{Buffer, HttpBody, HttpTransport, HttpTransporter, OperationContext, Result};
use serde::{Deserialize, Serialize};
use tokio::{sync::Mutex, task::spawn_blocking};

use super::{
    cloud::{query, whole},
    rest::parse,
    upload::Mark,
};

const VERSION: u32 = 1;
/// After this a record that can't be read or acted on is dropped.
const RECORD_LIFE: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Record {
    version: u32,
    pub key: String,
    pub mark: Mark,
    /// Of multipart uploads that are open.
    pub ids: Vec<String>,
    /// When one was asked for, in seconds since 1970, if no id came back.
    pub unanswered: Vec<i64>,
    /// Blocks were sent to Azure.
    pub blocks: bool,
    /// The key is a hidden one, whose object is to go.
    #[serde(default)]
    pub staged: bool,
}

impl Record {
    pub fn new(key: &str, mark: Mark) -> Self {
        Self {
            version: VERSION,
            key: key.into(),
            mark,
            ids: Vec::new(),
            unanswered: Vec::new(),
            blocks: false,
            staged: false,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.ids.is_empty() && self.unanswered.is_empty() && !self.blocks && !self.staged
    }
}

/// The records of one source.
#[derive(Clone)]
pub(super) struct Records {
    pub dir: PathBuf,
    /// Begins their names. Sources share the directory.
    pub prefix: String,
}

/// A record's file, locked.
pub(super) struct Held {
    path: PathBuf,
    file: File,
}

impl Held {
    pub async fn remove(self) {
        let _ = tokio::fs::remove_file(&self.path).await;
    }
}

impl Records {
    fn create(&self) -> io::Result<Held> {
        fs::create_dir_all(&self.dir)?;
        let path = self.dir.join(format!("{}{:016x}", self.prefix, rand::random::<u64>()));
        let file = File::create_new(&path)?;
        file.lock()?;
        Ok(Held { path, file })
    }

    /// The files of this source.
    pub async fn paths(&self) -> Vec<PathBuf> {
        let Self { dir, prefix } = self.clone();
        let list = move || {
            let entries = fs::read_dir(dir).into_iter().flatten().flatten();
            let own = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(&prefix));
            own.map(|entry| entry.path()).collect()
        };
        spawn_blocking(list).await.unwrap_or_default()
    }
}

/// None while its upload runs, and for a record that a newer release wrote.
pub(super) fn take_abandoned(path: &Path) -> Option<(Record, Held)> {
    let file = File::open(path).ok()?;
    file.try_lock().ok()?;
    let value: serde_json::Value = serde_json::from_reader(io::BufReader::new(&file)).unwrap_or_default();
    if value["version"].as_u64().is_some_and(|version| version > VERSION.into()) {
        return None;
    }
    if file.metadata().ok()?.modified().ok()?.elapsed().is_ok_and(|age| age > RECORD_LIFE) {
        let _ = fs::remove_file(path);
    }
    Some((serde_json::from_value(value).ok()?, Held { path: path.into(), file }))
}

#[derive(Clone)]
pub(super) struct Progress {
    inner: OperationContext,
    records: Option<Records>,
    state: Arc<Mutex<(Record, Option<Held>)>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Begun {
    pub upload_id: String,
}

impl Progress {
    pub fn new(inner: OperationContext, records: Option<Records>, record: Record) -> Self {
        Self { inner, records, state: Arc::new(Mutex::new((record, None))) }
    }

    /// For the upload's requests.
    pub fn context(&self) -> OperationContext {
        self.inner.with_http_transport(HttpTransporter::new(self.clone()))
    }

    pub async fn begin_blocks(&self) {
        self.change(|record| record.blocks = true).await;
    }

    pub async fn begin_staging(&self) {
        self.change(|record| record.staged = true).await;
    }

    pub async fn end(&self) -> (Record, Option<Held>) {
        let (record, held) = &mut *self.state.lock().await;
        (record.clone(), held.take())
    }

    async fn change(&self, change: impl FnOnce(&mut Record)) {
        let (record, held) = &mut *self.state.lock().await;
        change(record);
        let (Some(records), Ok(mut bytes)) = (self.records.clone(), serde_json::to_vec(record)) else { return };
        let earlier = held.take();
        let write = move || {
            let held = earlier.map_or_else(|| records.create(), Ok)?;
            // One write, which leaves nothing of a longer record.
            bytes.resize(bytes.len().max(held.file.metadata()?.len() as usize), b' ');
            held.file.write_all_at(&bytes, 0).map(|()| held)
        };
        match spawn_blocking(write).await.unwrap_or_else(|error| Err(error.into())) {
            Ok(written) => *held = Some(written),
            // A full disk must not stop the uploads that would empty it.
            Err(error) => tracing::debug!(%error, "an upload goes on without a record"),
        }
    }
}

impl HttpTransport for Progress {
    async fn fetch(&self, request: Request<Buffer>) -> Result<Response<HttpBody>> {
        let (request, body) = request.into_parts();
        let begins = request.method == Method::POST && query(&request, "uploads").is_some();
        let aborted = query(&request, "uploadId").filter(|_| request.method == Method::DELETE);
        let (request, transport) = (Request::from_parts(request, body), self.inner.http_transport());
        if begins {
            self.change(|record| record.unanswered.push(larder_protocol::now() / crate::version::SECOND)).await;
            let answer = transport.send(request).await;
            // What was turned away has begun nothing, so no upload of that time may be taken for ours.
            if answer.as_ref().is_err_and(|error| error.kind() == opendal::ErrorKind::RateLimited) {
                self.change(|record| _ = record.unanswered.pop()).await;
            }
            let answer = answer?;
            let id = parse::<Begun>(answer.body().clone()).ok().map(|begun| begun.upload_id);
            if id.is_some() || answer.status().is_client_error() || matches!(answer.status().as_u16(), 501 | 503) {
                self.change(|record| {
                    record.unanswered.pop();
                    record.ids.extend(id);
                })
                .await;
            }
            return Ok(answer.map(whole));
        }
        let answer = transport.fetch(request).await?;
        if let Some(id) = aborted.filter(|_| answer.status().is_success() || answer.status() == StatusCode::NOT_FOUND) {
            self.change(|record| record.ids.retain(|open| *open != id)).await;
        }
        Ok(answer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_record_is_taken_only_once_its_upload_has_ended_and_never_from_a_newer_release() {
        let dir = tempfile::tempdir().unwrap();
        let records = Records { dir: dir.path().join("uploads"), prefix: "source-".into() };
        let progress = Progress::new(OperationContext::new(), Some(records.clone()), Record::new("a", Mark::of("")));
        progress.change(|record| record.ids.push("a long id".into())).await;
        progress.change(|record| record.ids = vec!["id".into()]).await;
        let path = &records.paths().await[0];
        assert!(take_abandoned(path).is_none());
        drop(progress);
        // A child that another test is starting shares the lock for a moment.
        File::open(path).and_then(|file| file.lock().and_then(|()| file.unlock())).unwrap();
        assert_eq!(take_abandoned(path).unwrap().0.ids, ["id"]);

        let newer = dir.path().join("newer");
        fs::write(&newer, fs::read_to_string(path).unwrap().replace("\"version\":1", "\"version\":2")).unwrap();
        assert!(take_abandoned(&newer).is_none() && newer.exists());
    }
}
