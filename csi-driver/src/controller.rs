//! The CSI controller service: scratch volumes in one CacheCluster.

use std::time::Duration;

use larder_protocol::{
    Error, Result,
    client::Masters,
    policy::VolumeSpec,
    provision::{self, Location},
    units::Size,
};
use tonic::{Request, Response};

use crate::{
    Reply, access,
    busy::Busy,
    csi::{
        controller_server::Controller,
        controller_service_capability::{Rpc, rpc},
        validate_volume_capabilities_response::Confirmed,
        *,
    },
    metrics::answer,
    missing, required,
};

/// The specification's limit on a volume id, which we take from the name.
const MAX_NAME: usize = 128;

pub struct ControllerService {
    cluster: String,
    masters: Masters,
    busy: Busy<String>,
}

impl ControllerService {
    pub fn new(cluster: String, masters: Masters) -> Self {
        Self { cluster, masters, busy: Busy::default() }
    }

    async fn create(&self, request: CreateVolumeRequest) -> Result<CreateVolumeResponse> {
        let name = required("name", &request.name)?;
        if name.len() > MAX_NAME || name.contains(char::is_control) {
            return Err(Error::invalid(format!("name must be up to {MAX_NAME} bytes, without control characters")));
        }
        if request.volume_capabilities.is_empty() {
            return Err(missing("volume_capabilities"));
        }
        request.volume_capabilities.iter().try_for_each(|capability| access::flags(capability).map(drop))?;
        if request.volume_content_source.is_some() {
            return Err(Error::invalid("snapshots and clones are not offered"));
        }
        self.check_parameters(&request)?;
        let range = request.capacity_range.unwrap_or_default();
        let settings = VolumeSpec { quota: wanted(range)?, ..VolumeSpec::default() };

        let _turn = self.busy.take(name.to_owned(), Duration::ZERO)?;
        let quota = provision::create(&self.masters, name, &settings).await?;
        if !fits(quota, range) {
            return Err(Error::new(libc::EEXIST, format!("volume {name:?} exists with another size")));
        }
        let location = Location { cluster: self.cluster.clone(), volume: name.to_owned(), subdir: Vec::new() };
        let capacity_bytes = quota.map_or(0, |quota| quota.0 as i64);
        let volume = Volume { capacity_bytes, volume_id: name.to_owned(), volume_context: location.attributes() };
        Ok(CreateVolumeResponse { volume: Some(volume) })
    }

    fn check_parameters(&self, request: &CreateVolumeRequest) -> Result<()> {
        let fine = |key: &str, value: &str| {
            key.starts_with("csi.storage.k8s.io/") || (key, value) == ("cluster", &self.cluster)
        };
        let mut given = request.parameters.iter().chain(&request.mutable_parameters);
        let Some((key, _)) = given.find(|(key, value)| !fine(key, value)) else { return Ok(()) };
        let limit = format!("this service makes only scratch volumes in cluster {}", self.cluster);
        Err(Error::invalid(format!("parameter {key:?}: {limit}; the operator does the rest")))
    }

    async fn delete(&self, request: DeleteVolumeRequest) -> Result<Empty> {
        let _turn = self.busy.take(required("volume_id", &request.volume_id)?.to_owned(), Duration::ZERO)?;
        provision::delete(&self.masters, &request.volume_id).await.map(|()| Empty {})
    }

    async fn expand(&self, request: ControllerExpandVolumeRequest) -> Result<ControllerExpandVolumeResponse> {
        let volume = required("volume_id", &request.volume_id)?;
        let range = request.capacity_range.unwrap_or_default();
        let size = wanted(range)?.ok_or_else(|| missing("capacity_range"))?;
        request.volume_capability.as_ref().map(access::flags).transpose()?;

        let _turn = self.busy.take(volume.to_owned(), Duration::ZERO)?;
        let quota = provision::expand(&self.masters, volume, size).await?;
        if !fits(Some(quota), range) {
            return Err(Error::new(libc::ERANGE, format!("volume {volume:?} has {quota}, and can't shrink")));
        }
        Ok(ControllerExpandVolumeResponse { capacity_bytes: quota.0 as i64, node_expansion_required: false })
    }

    async fn validate(&self, request: ValidateVolumeCapabilitiesRequest) -> Result<ValidateVolumeCapabilitiesResponse> {
        let ValidateVolumeCapabilitiesRequest { volume_id, volume_context, volume_capabilities } = request;
        let location = Location::new(required("volume_id", &volume_id)?, &volume_context, &self.cluster)?;
        if volume_capabilities.is_empty() {
            return Err(missing("volume_capabilities"));
        }
        if provision::find(&self.masters, &location.volume).await?.is_none() {
            return Err(Error::new(libc::ENOENT, format!("there is no volume {:?}", location.volume)));
        }
        let refusal = volume_capabilities.iter().find_map(|capability| access::flags(capability).err());
        Ok(ValidateVolumeCapabilitiesResponse {
            confirmed: refusal.is_none().then_some(Confirmed { volume_context, volume_capabilities }),
            message: refusal.map(|refusal| refusal.message).unwrap_or_default(),
        })
    }
}

/// The quota for a range, in which 0 means "not given".
fn wanted(CapacityRange { required_bytes, limit_bytes }: CapacityRange) -> Result<Option<Size>> {
    if required_bytes < 0 || limit_bytes < 0 || (1..required_bytes).contains(&limit_bytes) {
        return Err(Error::invalid(format!("capacity_range: no size is from {required_bytes} to {limit_bytes}")));
    }
    Ok([required_bytes, limit_bytes].into_iter().find(|&bytes| bytes > 0).map(|bytes| Size(bytes as u64)))
}

fn fits(quota: Option<Size>, range: CapacityRange) -> bool {
    let bytes = quota.map_or(i64::MAX, |quota| quota.0 as i64);
    bytes >= range.required_bytes && (range.limit_bytes == 0 || bytes <= range.limit_bytes)
}

#[tonic::async_trait]
impl Controller for ControllerService {
    async fn create_volume(&self, request: Request<CreateVolumeRequest>) -> Reply<CreateVolumeResponse> {
        answer("CreateVolume", self.create(request.into_inner()).await)
    }

    async fn delete_volume(&self, request: Request<DeleteVolumeRequest>) -> Reply<Empty> {
        answer("DeleteVolume", self.delete(request.into_inner()).await)
    }

    async fn controller_expand_volume(
        &self,
        request: Request<ControllerExpandVolumeRequest>,
    ) -> Reply<ControllerExpandVolumeResponse> {
        answer("ControllerExpandVolume", self.expand(request.into_inner()).await)
    }

    async fn validate_volume_capabilities(
        &self,
        request: Request<ValidateVolumeCapabilitiesRequest>,
    ) -> Reply<ValidateVolumeCapabilitiesResponse> {
        answer("ValidateVolumeCapabilities", self.validate(request.into_inner()).await)
    }

    async fn controller_get_capabilities(&self, _: Request<Empty>) -> Reply<ControllerGetCapabilitiesResponse> {
        let capability = |kind: rpc::Type| ControllerServiceCapability { rpc: Some(Rpc { r#type: kind.into() }) };
        let capabilities = [rpc::Type::CreateDeleteVolume, rpc::Type::ExpandVolume].map(capability).into();
        Ok(Response::new(ControllerGetCapabilitiesResponse { capabilities }))
    }
}
