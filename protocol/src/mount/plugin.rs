//! What a node's CSI plugin tells the operator. The plugin has no access to Kubernetes, so it is asked over HTTP.

use serde::{Deserialize, Serialize};

use crate::kernel::Kernel;

/// Where the plugin serves its [`Report`], as JSON.
pub const REPORT_PATH: &str = "/status";

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    /// Why no pod can mount a volume on this node, and the remedy.
    pub obstacle: Option<String>,
    pub kernel: Kernel,
}
