//! What Larder's parts say to each other: the gRPC services, ids, volume settings and the hand-over of mounts.
//!
//! Everything here is spoken between neighbouring versions, so fields are added and never renumbered or renamed.
//! Imports go one way: `observe`, `types`, `host`, and then `mount` and `rpc`, which know nothing of each other.

#[cfg(any(test, clippy, fuzzing))]
pub mod fuzz;
pub mod mount;
pub mod observe;

/// No I/O.
mod types {
    pub mod error;
    pub mod ids;
    pub mod policy;
    pub mod units;

    /// The generated messages, clients and servers.
    #[allow(clippy::large_enum_variant)]
    pub mod pb {
        tonic::include_proto!("larder.v1");
    }
}

mod host {
    pub mod disk;
    pub mod memory;
}

mod rpc {
    pub mod client;
    pub mod net;
    pub mod provision;
}

pub use host::{disk, memory};
pub use mount::{control, handover, kernel, plugin};
pub use observe::metrics;
pub use rpc::{client, net, provision};
pub use types::{
    error::{Error, Result},
    ids::{Ino, now},
    pb, policy, units,
};

/// A server's whole life. An `async fn` is compiled by each crate that awaits it; this, only by the one that makes it.
pub type Running = std::pin::Pin<Box<dyn Future<Output = Result<()>> + Send>>;
