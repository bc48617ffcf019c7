//! Tests on one machine, of `larder mount` and of the sources. `scripts/local` gives them an S3 server.

mod bad_input;
mod cache_faults;
mod crashes;
mod csi;
mod descriptors;
mod faults;
mod loading;
mod prediction;
mod programs;
mod reading;
mod rules;
mod skip_open;
mod soak;
mod sources;
mod supervisor;
mod tiers;
mod ttl;
mod uploads;
mod write_modes;
