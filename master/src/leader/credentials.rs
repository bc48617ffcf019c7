//! Credentials are never stored, so a new leader gets them back from the nodes, or else from the operator.

use std::sync::Arc;

use larder_protocol::{Result, pb};

use super::{
    Leader,
    state::{State, now},
    volumes::{lacks_credentials, open},
};
use crate::namespace::Volume;

impl State {
    /// The volume, if it waits for just these credentials. A node that was away may have some that were replaced.
    fn awaiting(&self, id: &str, stamp: u64) -> Result<Option<Arc<Volume>>> {
        let Some(volume) = self.volumes.get(id).filter(|volume| lacks_credentials(volume)) else { return Ok(None) };
        Ok((self.volume_record(id)?.credentials_stamp == stamp).then(|| volume.clone()))
    }
}

impl Leader {
    pub async fn return_credentials(&self, request: pb::Volume) -> Result<pb::Empty> {
        let pb::Volume { id, credentials, credentials_stamp, .. } = request;
        let Some(old) = self.lock()?.awaiting(&id, credentials_stamp)? else { return Ok(pb::Empty {}) };
        // Setting up TLS reads files.
        let volume =
            tokio::task::spawn_blocking(move || open(&old.id, old.root, old.spec.clone(), credentials)).await?;
        let mut state = self.lock()?;
        if state.awaiting(&id, credentials_stamp)?.is_some() {
            state.dispatch.retry_now(&id, now());
            state.volumes.insert(id, Arc::new(volume));
        }
        Ok(pb::Empty {})
    }
}
