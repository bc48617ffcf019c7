//! A CacheCluster's settings for expiry.

use larder_protocol::{
    policy::{self, TtlAction, VolumeSpec},
    units::Span,
};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::field::{Amount, Word};

#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "a map of settings")]
pub struct TtlChecker {
    /// How often it looks. Default: 1h.
    interval: Option<Amount<Span>>,
    /// Expiry times are rounded up to this. Default: 1h.
    bucket_interval: Option<Amount<Span>>,
    /// How often a failed export is tried again. After that the data stays. Default: 3.
    retry_attempts: Option<u32>,
    /// The time between those attempts. Default: 5s.
    retry_interval: Option<Amount<Span>>,
    /// For how long at most it is tried. Default: 30m.
    max_retry_duration: Option<Amount<Span>>,
}

#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "a map of ttl and ttlAction")]
pub struct Defaults {
    /// As in a CacheMount. Default: 0, which is never.
    ttl: Option<Amount<Span>>,
    /// none, or delete, which removes expired files for good. Default: none.
    ttl_action: Option<Word<TtlAction>>,
}

impl TtlChecker {
    pub fn settings(&self) -> policy::TtlChecker {
        let usual = policy::TtlChecker::default();
        let or = |given: Option<Amount<Span>>, usual| given.map_or(usual, |Amount(Span(time))| time);
        policy::TtlChecker {
            interval: or(self.interval, usual.interval),
            bucket_interval: or(self.bucket_interval, usual.bucket_interval),
            retry_attempts: self.retry_attempts.unwrap_or(usual.retry_attempts),
            retry_interval: or(self.retry_interval, usual.retry_interval),
            max_retry_duration: or(self.max_retry_duration, usual.max_retry_duration),
        }
    }
}

impl Defaults {
    /// The settings of a volume without a source, before its own.
    pub fn scratch(&self) -> VolumeSpec {
        VolumeSpec {
            ttl: self.ttl.unwrap_or_default().0,
            ttl_action: Some(self.ttl_action.map_or(TtlAction::None, |word| word.0)),
            ..VolumeSpec::default()
        }
    }
}
