//! Volumes for claims. The operator and the CSI controller service both go through here.
//!
//! Every call may be repeated. Callers run one at a time for each volume.

use std::{collections::BTreeMap, time::Duration};

pub use crate::types::ids::DRIVER;
use crate::{Error, Result, client::Masters, pb, policy::VolumeSpec, units::Size};

const TIMEOUT: Duration = Duration::from_secs(10);

/// What a PersistentVolume shows: its `volumeAttributes`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Location {
    pub cluster: String,
    pub volume: String,
    /// Names from the volume's root; none for the root itself.
    pub subdir: Vec<String>,
}

impl Location {
    /// `volume` defaults to the volume handle, and `cluster` to `default_cluster`.
    pub fn new(handle: &str, attributes: &BTreeMap<String, String>, default_cluster: &str) -> Result<Self> {
        let known = |key: &str| ["cluster", "volume", "subdir"].contains(&key) || key.contains(".io/");
        if let Some(key) = attributes.keys().find(|key| !known(key)) {
            return Err(Error::invalid(format!("{key:?} is not a volume attribute; use cluster, volume and subdir")));
        }
        let get = |key: &str, default: &str| attributes.get(key).map_or(default, String::as_str).to_owned();
        let (cluster, volume, subdir) = (get("cluster", default_cluster), get("volume", handle), get("subdir", ""));
        let plain = |c: char| c.is_ascii_alphanumeric() || "-.".contains(c);
        if !cluster.starts_with(|c: char| c.is_ascii_alphanumeric()) || !cluster.chars().all(plain) {
            return Err(Error::invalid(format!("cluster: {cluster:?} is not the name of a CacheCluster")));
        }
        if volume.is_empty() || volume.contains('\0') {
            return Err(Error::invalid(format!("volume: {volume:?} is not the id of a volume")));
        }
        let names: Vec<_> = subdir.split('/').filter(|name| !["", "."].contains(name)).map(str::to_owned).collect();
        if names.iter().any(|name| name == ".." || name.contains('\0')) {
            return Err(Error::invalid(format!("subdir: {subdir:?} must be a path inside the volume, without `..`")));
        }
        Ok(Self { cluster, volume, subdir: names })
    }

    pub fn attributes(&self) -> BTreeMap<String, String> {
        let all =
            [("cluster", self.cluster.clone()), ("volume", self.volume.clone()), ("subdir", self.subdir.join("/"))];
        all.into_iter().filter(|(_, value)| !value.is_empty()).map(|(key, value)| (key.to_owned(), value)).collect()
    }
}

/// The settings of a volume, if it exists.
pub async fn find(masters: &Masters, volume: &str) -> Result<Option<VolumeSpec>> {
    let status = masters.status(TIMEOUT).await?;
    let found = status.volumes.iter().find(|status| status.volume == volume);
    found.map(|status| VolumeSpec::from_json(&status.spec)).transpose()
}

/// Makes a scratch volume, unless it exists, and returns the quota that it has.
pub async fn create(masters: &Masters, volume: &str, settings: &VolumeSpec) -> Result<Option<Size>> {
    match find_scratch(masters, volume).await? {
        Some(existing) => Ok(existing.quota),
        None => put(masters, volume, settings).await.map(|()| settings.quota),
    }
}

/// Raises a scratch volume's quota to at least `size`, and returns it. It takes effect without a remount.
pub async fn expand(masters: &Masters, volume: &str, size: Size) -> Result<Size> {
    let missing = || Error::new(libc::ENOENT, format!("there is no volume {volume:?}"));
    let settings = find_scratch(masters, volume).await?.ok_or_else(missing)?;
    match settings.quota {
        Some(quota) if quota < size => {
            put(masters, volume, &VolumeSpec { quota: Some(size), ..settings }).await.map(|()| size)
        }
        quota => Ok(quota.unwrap_or(size)),
    }
}

/// Removes a scratch volume with its files, if it exists. `EBUSY` while it is mounted.
pub async fn delete(masters: &Masters, volume: &str) -> Result<()> {
    if find_scratch(masters, volume).await?.is_none() {
        return Ok(());
    }
    let request = &pb::DeleteVolumeRequest { volume: volume.to_owned(), discard: false };
    match masters.admin(TIMEOUT, |mut admin| async move { admin.delete_volume(request.clone()).await }).await {
        Err(error) if error.errno != libc::ENOENT => Err(error),
        _ => Ok(()),
    }
}

/// Gives a directory in a volume's root a quota of its own, or takes it away. It takes effect without a remount.
pub async fn set_quota(masters: &Masters, volume: &str, directory: &str, quota: Option<Size>) -> Result<()> {
    let bytes = quota.map_or(0, |quota| quota.0);
    let request = &pb::SetQuotaRequest { volume: volume.to_owned(), directory: directory.to_owned(), bytes };
    masters.admin(TIMEOUT, |mut admin| async move { admin.set_quota(request.clone()).await }).await.map(drop)
}

async fn find_scratch(masters: &Masters, volume: &str) -> Result<Option<VolumeSpec>> {
    match find(masters, volume).await? {
        Some(VolumeSpec { source: Some(_), .. }) => {
            Err(Error::new(libc::EEXIST, format!("volume {volume:?} has a source; change it through its CacheMount")))
        }
        found => Ok(found),
    }
}

/// Makes a volume that needs no credentials, or gives it these settings.
pub async fn put(masters: &Masters, volume: &str, settings: &VolumeSpec) -> Result<()> {
    let request = &pb::PutVolumeRequest { volume: volume.to_owned(), spec: settings.to_json(), credentials: None };
    masters.admin(TIMEOUT, |mut admin| async move { admin.put_volume(request.clone()).await }).await.map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn location(attributes: &[(&str, &str)]) -> Result<Location> {
        Location::new("handle", &attributes.iter().map(|&(k, v)| (k.into(), v.into())).collect(), "default")
    }

    #[test]
    fn attributes_have_defaults_and_round_trip() {
        let read = location(&[("subdir", "/a//./b/"), ("csi.storage.k8s.io/pod.name", "p")]).unwrap();
        let subdir = vec!["a".into(), "b".into()];
        assert_eq!(read, Location { cluster: "default".into(), volume: "handle".into(), subdir });
        assert_eq!(Location::new("other", &read.attributes(), "other").unwrap(), read);
    }

    #[test]
    fn a_bad_attribute_is_named() {
        for (key, value) in [("subdir", "a/../.."), ("cluster", ".."), ("cluster", "a/b"), ("volume", ""), ("sub", "a")]
        {
            let error = location(&[(key, value)]).unwrap_err();
            assert!(error.errno == libc::EINVAL && error.message.contains(key), "{error}");
        }
    }
}
