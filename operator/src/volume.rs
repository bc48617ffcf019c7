//! PersistentVolumes of our driver.

use k8s_openapi::{api::core::v1::PersistentVolume, apimachinery::pkg::api::resource::Quantity};
use larder_protocol::{
    provision::{DRIVER, Location},
    units::Size,
};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use crate::{Problem, Result, apply::without_nulls};

/// None for another driver's volume.
pub fn location(volume: &PersistentVolume) -> Option<Location> {
    let csi = volume.spec.as_ref()?.csi.as_ref().filter(|csi| csi.driver == DRIVER)?;
    Location::new(&csi.volume_handle, &csi.volume_attributes.clone().unwrap_or_default(), "default").ok()
}

pub fn phase(volume: &PersistentVolume) -> &str {
    volume.status.as_ref().and_then(|status| status.phase.as_deref()).unwrap_or_default()
}

/// Its claim as NAMESPACE/NAME, or else its own name.
pub fn describe(volume: &PersistentVolume) -> String {
    let claim = volume.spec.as_ref().and_then(|spec| spec.claim_ref.as_ref()).filter(|_| phase(volume) != "Released");
    let claim = claim.and_then(|claim| Some(format!("{}/{}", claim.namespace.as_ref()?, claim.name.as_ref()?)));
    claim.or_else(|| volume.metadata.name.clone()).unwrap_or_default()
}

/// The first few names, in order.
pub fn few(mut names: Vec<String>) -> String {
    names.sort();
    match names.len() {
        ..=5 => names.join(", "),
        count => format!("{} and {} more", names[..5].join(", "), count - 5),
    }
}

/// The `csi` field. The kubelet tells volumes apart by their handles, so each has its own name as its handle.
pub fn source(name: &str, location: &Location) -> Value {
    json!({"driver": DRIVER, "volumeHandle": name, "volumeAttributes": location.attributes()})
}

pub fn typed<T: DeserializeOwned>(object: Value) -> Result<T> {
    serde_json::from_value(without_nulls(object)).map_err(|error| Problem::fault("InternalError", error.to_string()))
}

/// Kubernetes' own units, in which 1G is 10^9 bytes, as the API server writes them.
pub fn bytes(Quantity(text): &Quantity) -> Option<Size> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let number: u128 = number.parse().ok()?;
    let power = |units: [&str; 6]| units.iter().position(|known| *known == unit).map(|index| index as u32 + 1);
    let bytes = if let Some(power) = power(["Ki", "Mi", "Gi", "Ti", "Pi", "Ei"]) {
        number.checked_mul(1024u128.pow(power))?
    } else if let Some(power) = power(["k", "M", "G", "T", "P", "E"]) {
        number.checked_mul(1000u128.pow(power))?
    } else {
        match unit {
            "" => number,
            "m" => number.div_ceil(1000),
            _ => number.checked_mul(10u128.checked_pow(unit.strip_prefix(['e', 'E'])?.parse().ok()?)?)?,
        }
    };
    i64::try_from(bytes).ok().filter(|bytes| *bytes > 0).map(|bytes| Size(bytes as u64))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_mean_what_kubernetes_means() {
        for (text, wanted) in [("1Gi", 1 << 30), ("1G", 1_000_000_000), ("12e3", 12_000), ("1500m", 2), ("7", 7)] {
            assert_eq!(bytes(&Quantity(text.into())), Some(Size(wanted)), "{text}");
        }
        for text in ["", "0", "-1", "8Ei", "1e99", "1X"] {
            assert_eq!(bytes(&Quantity(text.into())), None, "{text}");
        }
    }
}
