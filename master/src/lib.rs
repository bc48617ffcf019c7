//! The namespace, its leases and the upload queue.
