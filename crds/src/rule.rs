//! A CacheMount's settings by path.

use larder_protocol::{
    Error, Result,
    policy::{self, CacheMode, Rules},
    units::Size,
};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::field::{Amount, Scalar};

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "a map with a path")]
pub struct Rule {
    /// A glob, from the volume's root. * stays within one name, ** does not, and dir/ means dir/**.
    path: String,
    /// off: bypass the cache, and write as through. mirror: always read the source, update the cache, and write as
    /// cacheThrough. writeThrough: read through the cache, and write as writeMode says. Default: writeThrough.
    cache: Option<Scalar>,
    /// Drop a cached copy this long after its last access. A bare number is seconds. Default: no limit.
    max_age: Option<Scalar>,
    /// The most that these files take of each node's cache, such as 4Gi. Default: no limit.
    size: Option<Amount<Size>>,
    /// Never serve these files from the memory tier. Default: false.
    force_disk: Option<bool>,
    /// Names by which `larder invalidate --tag` finds these files.
    tags: Option<Vec<Scalar>>,
}

/// Errors begin with the field.
pub fn compile(rules: &[Rule]) -> Result<Rules> {
    let compiled = rules.iter().enumerate().map(|(index, rule)| {
        let at = |field: &'static str| move |error: Error| error.context(format!("rules[{index}].{field}"));
        let cache = match rule.cache.as_ref().map(|word| word.0.as_str()) {
            None => CacheMode::default(),
            // What kubectl makes of an unquoted off.
            Some("false") => CacheMode::Off,
            Some(word) => word.parse().map_err(at("cache"))?,
        };
        let max_age = rule.max_age.as_ref().map(|age| policy::Rule::parse_max_age(&age.0));
        Ok(policy::Rule {
            path: rule.path.clone(),
            cache,
            max_age: max_age.transpose().map_err(at("maxAge"))?,
            size: rule.size.map(|amount| amount.0),
            force_disk: rule.force_disk.unwrap_or(false),
            tags: rule.tags.iter().flatten().map(|tag| tag.0.clone()).collect(),
        })
    });
    Rules::new(compiled.collect::<Result<_>>()?)
}
