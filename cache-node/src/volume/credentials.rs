//! Masters store no credentials, so the nodes that have them give them to each new leader.

use super::Volume;

impl Volume {
    pub async fn return_credentials(&self) {
        if !self.spec().source.as_ref().is_some_and(|source| source.needs_credentials) {
            return;
        }
        let described = &self.settings.read().described.clone();
        let given =
            self.session.call(|mut master, _| async move { master.return_credentials(described.clone()).await });
        if let Err(error) = given.await {
            tracing::debug!(volume = self.id, %error, "can't give the master its credentials");
        }
    }
}
