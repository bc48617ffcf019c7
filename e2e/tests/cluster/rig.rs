//! The cluster, the installation and a test's namespace.

mod kubectl;
mod larder;
mod masters;
mod tenant;
mod workload;

pub use kubectl::{cluster, condition, get, helm, is_running, items, kubectl, kubectl_with, root, text};
pub use larder::{Larder, NODES, SYSTEM};
pub use masters::{leader, status};
pub use tenant::{Pod, Tenant};
pub use workload::{Workload, in_parallel};
