//! Tests on one machine, of `larder mount` and of the sources. `scripts/local` gives them an S3 server.

mod bad_input;
mod bad_source;
mod cache_faults;
mod crash_points;
mod crashes;
mod csi;
mod descriptors;
mod faults;
mod foreign_keys;
mod formats;
mod limits;
mod loading;
mod posix;
mod prediction;
mod programs;
mod reading;
mod release;
mod rules;
mod skip_open;
mod soak;
mod sources;
mod supervisor;
mod tiers;
mod ttl;
mod uploads;
mod write_modes;
