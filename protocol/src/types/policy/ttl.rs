//! When cached data expires, and how the master checks that.

use std::time::Duration;

use super::{TtlAction, VolumeSpec};
use crate::{Error, Result, pb::Inode, units::Span};

/// The attributes that override a volume's `ttl` and `ttlAction` for a file, or for all under a directory.
pub const TTL_ATTRIBUTE: &str = "user.larder.ttl";
pub const TTL_ACTION_ATTRIBUTE: &str = "user.larder.ttl_action";

/// The settings that hold for one file.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Ttl {
    /// 0: never.
    pub time: Span,
    /// None if nobody chose one. That deletes cached copies, and spares data that is nowhere else.
    pub action: Option<TtlAction>,
}

impl Ttl {
    /// At the top of a volume, before its root's attributes.
    pub fn of(spec: &VolumeSpec) -> Self {
        Self { time: spec.ttl, action: spec.ttl_action }
    }

    /// With what `inode` overrides. Call it for each directory from the root down, and then for the file.
    pub fn at(self, inode: &Inode) -> Self {
        let given = |name: &str| inode.xattrs.get(name).map(|value| &value[..]);
        Self {
            time: given(TTL_ATTRIBUTE).and_then(|value| parse(value).ok()).unwrap_or(self.time),
            action: given(TTL_ACTION_ATTRIBUTE).and_then(|value| parse(value).ok()).or(self.action),
        }
    }

    /// Refuses a value that a TTL attribute can't have in this volume. Other attributes pass.
    pub fn check_attribute(spec: &VolumeSpec, name: &str, value: &[u8]) -> Result<()> {
        let checked = match name {
            TTL_ATTRIBUTE => parse::<Span>(value).map(drop),
            TTL_ACTION_ATTRIBUTE => parse::<TtlAction>(value).and_then(|action| action.check(spec)),
            _ => Ok(()),
        };
        checked.map_err(|error| error.context(name))
    }
}

fn parse<T: std::str::FromStr<Err = Error>>(value: &[u8]) -> Result<T> {
    String::from_utf8_lossy(value).trim().parse()
}

impl TtlAction {
    pub fn exports(self) -> bool {
        matches!(self, Self::Persist | Self::Evict | Self::Flush)
    }

    pub(super) fn check(self, spec: &VolumeSpec) -> Result<()> {
        if self.exports() && spec.source.is_none() {
            return Err(Error::invalid(format!("{self} needs a source; add one, or use none or delete")));
        }
        Ok(())
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct TtlChecker {
    /// How often it runs.
    pub interval: Duration,
    /// Expiry times are rounded up to this.
    pub bucket_interval: Duration,
    /// How often a failed export is tried again, how far apart, and for how long at most.
    pub retry_attempts: u32,
    pub retry_interval: Duration,
    pub max_retry_duration: Duration,
}

impl Default for TtlChecker {
    fn default() -> Self {
        Self {
            interval: Duration::from_secs(3600),
            bucket_interval: Duration::from_secs(3600),
            retry_attempts: 3,
            retry_interval: Duration::from_secs(5),
            max_retry_duration: Duration::from_secs(1800),
        }
    }
}

impl TtlChecker {
    /// Errors begin with the field.
    pub fn check(&self) -> Result<()> {
        let times = [
            ("interval", self.interval),
            ("bucketInterval", self.bucket_interval),
            ("retryInterval", self.retry_interval),
        ];
        let Some((field, _)) = times.iter().find(|(_, time)| time.is_zero()) else { return Ok(()) };
        Err(Error::invalid(format!("{field}: 0 is too short; give a duration such as 1s or 1h")))
    }
}
