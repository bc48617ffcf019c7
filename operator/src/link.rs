//! The operator's connection to each cluster's masters.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use k8s_openapi::api::core::v1::Secret;
use larder_protocol::{
    client::Masters,
    net::Pem,
    pb::{DeleteVolumeRequest, DrainRequest, PutVolumeReply, PutVolumeRequest, StatusReply, VolumeStatus},
};
use tokio::sync::Mutex;

use crate::{Problem, Result, apply::digest, problem::if_found};

const STATUS_TIMEOUT: Duration = Duration::from_secs(4);
/// One answer serves all the volumes that are reconciled in this time.
const STATUS_LIFE: Duration = Duration::from_secs(1);
/// The master tries the source before it answers.
const PUT_TIMEOUT: Duration = Duration::from_secs(60);
const RECHECK_GOOD_SOURCE: Duration = Duration::from_secs(120);
const RECHECK_BAD_SOURCE: Duration = Duration::from_secs(10);

pub struct Link {
    pub masters: Masters,
    /// The cluster's uid and its number of masters.
    pub made_for: (Option<String>, u32),
    status: Mutex<Option<(Instant, Result<Arc<StatusReply>>)>>,
    /// By volume.
    puts: parking_lot::Mutex<HashMap<String, Put>>,
}

#[derive(Clone)]
struct Put {
    digest: u64,
    time: Instant,
    reply: PutVolumeReply,
}

/// From a cluster's Secret.
pub fn pem(secret: &Secret) -> Option<Pem> {
    let file = |name: &str| Some(secret.data.as_ref()?.get(name)?.0.clone());
    Some(Pem { authority: file("ca.crt")?, certificate: file("tls.crt")?, key: file("tls.key")? })
}

impl Link {
    pub fn new(masters: Masters, made_for: (Option<String>, u32)) -> Self {
        Self { masters, made_for, status: Mutex::default(), puts: Default::default() }
    }

    pub async fn status(&self) -> Result<Arc<StatusReply>> {
        let mut last = self.status.lock().await;
        if let Some((_, answer)) = last.as_ref().filter(|(time, _)| time.elapsed() < STATUS_LIFE) {
            return answer.clone();
        }
        let answer = self.masters.status(STATUS_TIMEOUT).await.map(Arc::new).map_err(Problem::from);
        last.insert((Instant::now(), answer)).1.clone()
    }

    pub async fn volume(&self, id: &str) -> Result<Option<VolumeStatus>> {
        Ok(self.status().await?.volumes.iter().find(|volume| volume.volume == id).cloned())
    }

    /// Sees to it that the leader has these settings and credentials. Returns why the source fails, if it does.
    pub async fn put(&self, request: &PutVolumeRequest) -> Result<PutVolumeReply> {
        let values: Vec<_> = request.credentials.iter().flat_map(|credentials| &credentials.values).collect();
        let digest = digest(&(&request.spec, values));
        let known = self.volume(&request.volume).await?.is_some_and(|volume| !volume.needs_credentials);
        let last = self.puts.lock().get(&request.volume).cloned();
        if let Some(last) = last.filter(|last| known && last.digest == digest)
            && last.time.elapsed()
                < if last.reply.source_failure.is_some() { RECHECK_BAD_SOURCE } else { RECHECK_GOOD_SOURCE }
        {
            return Ok(last.reply);
        }
        let put = self.masters.admin(PUT_TIMEOUT, |mut admin| async move { admin.put_volume(request.clone()).await });
        let reply = put.await?;
        self.puts.lock().insert(request.volume.clone(), Put { digest, time: Instant::now(), reply: reply.clone() });
        Ok(reply)
    }

    pub async fn drain(&self, request: &DrainRequest) -> Result<()> {
        self.masters.admin(STATUS_TIMEOUT, |mut admin| async move { admin.drain(request.clone()).await }).await?;
        Ok(())
    }

    pub async fn delete(&self, volume: &str, discard: bool) -> Result<()> {
        let request = &DeleteVolumeRequest { volume: volume.to_owned(), discard };
        let deleted =
            self.masters.admin(STATUS_TIMEOUT, |mut admin| async move { admin.delete_volume(request.clone()).await });
        if_found(deleted.await)?;
        self.puts.lock().remove(volume);
        Ok(())
    }
}
