//! Larder's Kubernetes resources.
