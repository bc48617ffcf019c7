//! Answers the kubelet's plugin watcher, a job that other drivers give to a sidecar.

use std::sync::Arc;

use larder_protocol::provision::DRIVER;
use tonic::{Request, Response};

use self::pb::{registration_server::Registration, *};
use crate::{Readiness, Reply, readiness};

pub mod pb {
    tonic::include_proto!("pluginregistration");
}

pub struct RegistrationService {
    pub endpoint: String,
    pub readiness: Arc<Readiness>,
}

#[tonic::async_trait]
impl Registration for RegistrationService {
    async fn get_info(&self, _: Request<InfoRequest>) -> Reply<PluginInfo> {
        Ok(Response::new(PluginInfo {
            r#type: "CSIPlugin".into(),
            name: DRIVER.into(),
            endpoint: self.endpoint.clone(),
            supported_versions: vec!["1.0.0".into()],
        }))
    }

    async fn notify_registration_status(
        &self,
        request: Request<RegistrationStatus>,
    ) -> Reply<RegistrationStatusResponse> {
        self.readiness.set_registration(match request.into_inner() {
            RegistrationStatus { plugin_registered: true, .. } => {
                tracing::info!("registered with the kubelet");
                readiness::Registration::Done
            }
            RegistrationStatus { error, .. } => {
                tracing::error!(error, "the kubelet refused the plugin, and will retry");
                readiness::Registration::Refused(error)
            }
        });
        Ok(Response::new(RegistrationStatusResponse {}))
    }
}
