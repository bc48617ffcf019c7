//! A volume's settings, and what they mean for one file, given its path.

use std::sync::Arc;

use larder_data::{CacheUse, Format, Placement};
use larder_protocol::{
    Error as WireError,
    pb::{self, Inode},
    policy::{CacheMode, Consistency, Ttl, VolumeSpec, WriteMode},
};
use larder_source::Source;
use parking_lot::{RwLock, RwLockReadGuard};

use crate::{Error, Result, meta::Namespace};

pub struct Policy {
    settings: RwLock<Settings>,
    names: Arc<Namespace>,
}

pub(crate) struct Settings {
    pub spec: Arc<VolumeSpec>,
    pub source: Result<Source, WireError>,
    /// As the master gave them, with the credentials.
    pub described: pb::Volume,
}

impl Settings {
    pub async fn new(described: pb::Volume) -> Result<Self, WireError> {
        let spec = Arc::new(VolumeSpec::from_json(&described.spec)?);
        let credentials = described.credentials.clone().unwrap_or_default();
        let source = match spec.source.clone() {
            // Opening a source reads certificates and profiles.
            Some(source) => tokio::task::spawn_blocking(move || Source::new(&source, &credentials)).await?,
            None => Err(WireError::invalid("this volume has no source")),
        };
        Ok(Self { spec, source, described })
    }
}

impl Policy {
    pub(crate) fn new(settings: Settings, names: Arc<Namespace>) -> Self {
        Self { settings: settings.into(), names }
    }

    pub(crate) fn settings(&self) -> RwLockReadGuard<'_, Settings> {
        self.settings.read()
    }

    pub(crate) fn replace(&self, settings: Settings) {
        *self.settings.write() = settings;
    }

    pub fn spec(&self) -> Arc<VolumeSpec> {
        self.settings.read().spec.clone()
    }

    pub fn has_source(&self) -> bool {
        self.settings.read().spec.source.is_some()
    }

    /// Whether each open, and each lookup of an absent name, asks the source.
    pub fn checks_source(&self) -> bool {
        let spec = &self.settings.read().spec;
        spec.consistency == Consistency::Always && spec.source.is_some()
    }

    pub fn check_writable(&self) -> Result<()> {
        let settings = self.settings.read();
        let refused = settings.spec.read_only || settings.source.as_ref().is_ok_and(|source| !source.can_write());
        if refused { Err(Error::ReadOnly(None)) } else { Ok(()) }
    }

    /// A file that has lost its place in the tree is under no rule.
    async fn ruled_path(&self, spec: &VolumeSpec, inode: &Inode) -> Option<String> {
        if spec.rules.is_empty() || inode.parent == 0 { None } else { self.names.path(inode).await.ok() }
    }

    /// Costs nothing in a volume that has no rules and a TTL.
    pub async fn placement(&self, inode: &Inode) -> Placement {
        let spec = self.spec();
        let rule = self.ruled_path(&spec, inode).await.and_then(|path| spec.rules.find(&path));
        let cache = match rule.map(|rule| rule.cache) {
            _ if spec.source.is_none() => CacheUse::Keep,
            Some(CacheMode::Off) => CacheUse::Off,
            Some(CacheMode::Mirror) => CacheUse::Mirror,
            _ if spec.ttl.0.is_zero() && self.ttl(&spec, inode).await.time.0.is_zero() => CacheUse::NoFill,
            _ => CacheUse::Keep,
        };
        let rule = rule.map(|rule| rule.path.clone()).unwrap_or_default();
        Placement { auto_load: spec.auto_load, cache, rule, format: Format::of(&inode.name) }
    }

    async fn ttl(&self, spec: &VolumeSpec, inode: &Inode) -> Ttl {
        let (mut above, mut parent) = (Vec::new(), inode.parent);
        while parent != 0
            && above.len() < libc::PATH_MAX as usize
            && let Ok(directory) = self.names.inode(parent).await
        {
            parent = directory.value.parent;
            above.push(directory.value);
        }
        above.iter().rev().fold(Ttl::of(spec), |ttl, directory| ttl.at(directory)).at(inode)
    }

    /// `Cache` in a volume without a source.
    pub async fn write_mode(&self, inode: &Inode) -> WriteMode {
        let spec = self.spec();
        match self.ruled_path(&spec, inode).await {
            _ if spec.source.is_none() => WriteMode::Cache,
            Some(path) => spec.write_mode_at(&path),
            None => spec.write_mode,
        }
    }
}
