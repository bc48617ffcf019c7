//! CacheLoad: a warm-up of part of a volume.

use std::collections::BTreeMap;

use kube::core::NamespaceResourceScope;
use larder_protocol::{Error, Result};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::{
    CacheLoadStatus,
    field::Scalar,
    is_name,
    object::{Column, Object, Spec},
    validation::NAME,
};

pub type CacheLoad = Object<CacheLoadSpec>;

/// What to load, and where to. It runs once; a change starts it again, and deleting it cancels it.
#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "a map with a mount")]
pub struct CacheLoadSpec {
    /// A CacheMount in this namespace.
    #[schemars(regex(pattern = NAME))]
    pub mount: String,
    /// Files and directories, from the volume's root. Default: everything.
    paths: Option<Vec<Scalar>>,
    /// Each node with these labels loads all of it into its own cache; {} means every node. Default: load it into
    /// the shared tier.
    node_selector: Option<BTreeMap<String, Scalar>>,
}

impl CacheLoadSpec {
    pub fn paths(&self) -> Vec<String> {
        self.paths.iter().flatten().map(|path| path.0.clone()).collect()
    }

    /// None for the shared tier.
    pub fn node_selector(&self) -> Option<BTreeMap<String, String>> {
        Some(self.node_selector.as_ref()?.iter().map(|(label, value)| (label.clone(), value.0.clone())).collect())
    }
}

impl Spec for CacheLoadSpec {
    type Scope = NamespaceResourceScope;
    type Status = CacheLoadStatus;

    const KIND: &str = "CacheLoad";
    const PLURAL: &str = "cacheloads";
    const NAMESPACED: bool = true;
    const SHORT_NAMES: &[&str] = &[];
    const ABOUT: &str = "Loads files of a CacheMount into the cache before they are read.";
    const COLUMNS: &[Column] = &[
        ("Mount", ".spec.mount", false),
        ("Phase", ".status.phase", false),
        ("Progress", ".status.progress", false),
        ("Job", ".status.jobId", true),
    ];

    fn check(&self) -> Result<()> {
        if !is_name(&self.mount) {
            return Err(Error::invalid(format!("mount: {:?} is not the name of a CacheMount", self.mount)));
        }
        let is_outside = |path: &String| path.contains("://") || path.split('/').any(|name| name == "..");
        let Some(index) = self.paths().iter().position(is_outside) else { return Ok(()) };
        Err(Error::invalid(format!("paths[{index}]: give a path inside the volume, such as train/")))
    }
}
