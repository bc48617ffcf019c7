//! The flags of the master's TTL checker.

use anyhow::Result;
use larder_protocol::{policy::TtlChecker, units::Span};
use serde::{Deserialize, Serialize};

use crate::output::Usage;

#[derive(Clone, Copy, clap::Args, Serialize, Deserialize)]
#[command(next_help_heading = "TTL checker")]
pub struct Flags {
    /// How often expired files are looked for
    #[arg(long, value_name = "DURATION", default_value_t = Span(TtlChecker::default().interval))]
    ttl_checker_interval: Span,
    /// Expiry times are rounded up to this
    #[arg(long, value_name = "DURATION", default_value_t = Span(TtlChecker::default().bucket_interval))]
    ttl_bucket_interval: Span,
    /// How often a failed export is tried again
    #[arg(long, value_name = "COUNT", default_value_t = TtlChecker::default().retry_attempts)]
    ttl_retry_attempts: u32,
    /// How far apart
    #[arg(long, value_name = "DURATION", default_value_t = Span(TtlChecker::default().retry_interval))]
    ttl_retry_interval: Span,
    /// And for how long at most
    #[arg(long, value_name = "DURATION", default_value_t = Span(TtlChecker::default().max_retry_duration))]
    ttl_max_retry_duration: Span,
}

impl Flags {
    pub fn checked(self) -> Result<TtlChecker> {
        let checker = TtlChecker {
            interval: self.ttl_checker_interval.0,
            bucket_interval: self.ttl_bucket_interval.0,
            retry_attempts: self.ttl_retry_attempts,
            retry_interval: self.ttl_retry_interval.0,
            max_retry_duration: self.ttl_max_retry_duration.0,
        };
        checker.check().map_err(|error| Usage(format!("the TTL checker's {error}")))?;
        Ok(checker)
    }
}
