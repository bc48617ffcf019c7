//! The CSI plugin, which holds a node's mounts.
