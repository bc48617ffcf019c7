//! Tests on one machine, of `larder mount` and of the sources. `scripts/local` gives them an S3 server.

mod csi;
mod sources;
mod supervisor;
