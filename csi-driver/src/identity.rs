//! The CSI identity service.

use larder_protocol::provision::DRIVER;
use tonic::{Request, Response};

use crate::Reply;
use crate::csi::{identity_server::Identity, plugin_capability::*, *};

pub struct IdentityService {
    pub controller: bool,
}

#[tonic::async_trait]
impl Identity for IdentityService {
    async fn get_plugin_info(&self, _: Request<Empty>) -> Reply<GetPluginInfoResponse> {
        let vendor_version = env!("CARGO_PKG_VERSION").into();
        Ok(Response::new(GetPluginInfoResponse { name: DRIVER.into(), vendor_version }))
    }

    async fn get_plugin_capabilities(&self, _: Request<Empty>) -> Reply<GetPluginCapabilitiesResponse> {
        let of_controller = [
            Type::Service(Service { r#type: service::Type::ControllerService.into() }),
            Type::VolumeExpansion(VolumeExpansion { r#type: volume_expansion::Type::Online.into() }),
        ];
        let offered = of_controller.into_iter().filter(|_| self.controller);
        let capabilities = offered.map(|kind| PluginCapability { r#type: Some(kind) }).collect();
        Ok(Response::new(GetPluginCapabilitiesResponse { capabilities }))
    }

    async fn probe(&self, _: Request<Empty>) -> Reply<Empty> {
        Ok(Response::new(Empty {}))
    }
}
