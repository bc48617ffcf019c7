//! From SOURCE, `--option` and `--config` to a volume.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, anyhow, bail};
use larder_protocol::{
    pb::Credentials,
    policy::{Imported, SourceSpec, VolumeSpec},
    units::Span,
};
use larder_source::{Source, local_path, split_secrets};
use ring::digest;
use serde::{Deserialize, Serialize};

use crate::output::{Usage, say};

#[derive(clap::Args)]
pub struct Origin {
    /// A setting of the source under OpenDAL's name, such as endpoint=http://127.0.0.1:9000; may be repeated
    #[arg(long = "option", short = 'o', value_name = "KEY=VALUE")]
    options: Vec<String>,
    /// Take the source and the settings from a CacheMount; flags override it
    #[arg(long, value_name = "CACHEMOUNT.yaml")]
    config: Option<PathBuf>,
}

/// It has no `Debug`, as it holds secrets.
#[derive(Clone, Serialize, Deserialize)]
pub struct Volume {
    /// The same at every start for the same data, which keeps the cache warm.
    pub id: String,
    pub spec: VolumeSpec,
    secrets: BTreeMap<String, String>,
}

impl Origin {
    pub fn has_config(&self) -> bool {
        self.config.is_some()
    }

    pub fn is_given(&self) -> bool {
        self.has_config() || !self.options.is_empty()
    }

    /// A scratch volume has no source to be known by, so it is known by where it is mounted.
    pub fn volume(self, url: Option<String>, mountpoint: &Path) -> Result<Volume> {
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let imported = Imported { uid, gid, file_mode: 0o644, dir_mode: 0o755 };
        let mut spec = VolumeSpec { imported, ..VolumeSpec::default() };
        if let Some(path) = &self.config {
            let config = larder_crds::read_cache_mount(path)?;
            if url.is_none() && config.url().is_none() {
                // As in a cluster: scratch files have nowhere else to be.
                spec.ttl = Span::secs(0);
            }
            spec = config.volume(spec).with_context(|| path.display().to_string())?;
            if let Some(name) = config.secret_name() {
                say!("the Secret {name} is not read here; credentials come from the environment and --option");
            }
        }
        if let Some(url) = url {
            spec.source.get_or_insert_default().url = url;
        }
        let Some(SourceSpec { url, mut options, .. }) = spec.source else {
            if !self.options.is_empty() {
                bail!(Usage("--option needs a source, and there is none".into()));
            }
            let id = name("scratch", &[&mountpoint.to_string_lossy()]);
            return Ok(Volume { id, spec, secrets: BTreeMap::new() });
        };
        for option in &self.options {
            // Not repeated in the message, as it may be a secret.
            let usage = || Usage("an --option has no `=`; write it like --option region=us-east-1".into());
            let (key, value) = option.split_once('=').ok_or_else(usage)?;
            options.insert(key.trim().to_lowercase(), value.into());
        }
        let (url, (options, credentials)) = (normalise(&url)?, split_secrets(options));
        let needs_credentials = !credentials.values.is_empty();
        let mut source = SourceSpec { url, options, needs_credentials, ambient_credentials: true, link_local: true };
        let endpoint = Source::endpoint(&source, &credentials)?;
        let id = name("local", &[&source.url, endpoint.as_deref().unwrap_or_default()]);
        // Writes that wait must reach the server they were meant for, whatever a later start has in its environment.
        if let Some(endpoint) = endpoint.filter(|_| source.url.starts_with("s3://")) {
            source.options.insert("endpoint".into(), endpoint);
        }
        spec.source = Some(source);
        Ok(Volume { id, spec, secrets: credentials.values })
    }
}

impl Volume {
    pub fn credentials(&self) -> Credentials {
        Credentials { values: self.secrets.clone() }
    }

    pub fn directory(&self) -> Option<PathBuf> {
        local_path(&self.spec.source.as_ref()?.url)
    }

    pub fn name(&self) -> &str {
        self.spec.source.as_ref().map_or("a scratch volume", |source| source.url.trim_start_matches("file://"))
    }

    /// Says whether the source is a prefix with no objects.
    pub async fn check(&self) -> larder_protocol::Result<bool> {
        match &self.spec.source {
            Some(source) => Source::new(source, &self.credentials())?.is_unused_prefix().await,
            None => Ok(false),
        }
    }
}

/// One spelling for each source.
fn normalise(url: &str) -> Result<String> {
    let Some(path) = local_path(url) else {
        let (scheme, rest) = url.split_once("://").unwrap_or_default();
        return Ok(format!("{}://{}", scheme.to_lowercase(), rest.trim_end_matches('/')));
    };
    let remedy = "give a directory, or a URL like s3://bucket/prefix";
    let real = path.canonicalize().map_err(|error| anyhow!("can't open the source {path:?}: {error}; {remedy}"))?;
    Ok(format!("file://{}", real.to_str().context("the source's path is not valid UTF-8")?))
}

fn name(kind: &str, parts: &[&str]) -> String {
    let hash = digest::digest(&digest::SHA256, parts.join("\0").as_bytes());
    hash.as_ref()[..8].iter().fold(format!("{kind}-"), |name, byte| format!("{name}{byte:02x}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn volume(url: &str, options: &[&str]) -> Volume {
        let origin = Origin { options: options.iter().map(|&option| option.into()).collect(), config: None };
        origin.volume(Some(url.into()), Path::new("/mnt")).unwrap()
    }

    #[test]
    fn the_id_follows_the_data_and_not_the_spelling() {
        let id = volume("s3://data/a", &["endpoint=http://one"]).id;
        assert_eq!(volume("S3://data/a/", &["endpoint=http://one/", "region=x"]).id, id);
        assert_ne!(volume("s3://data/a", &["endpoint=http://two"]).id, id);
        assert_ne!(volume("s3://data/b", &["endpoint=http://one"]).id, id);
        assert_eq!(volume("/usr/../usr/", &[]).id, volume("file:///usr", &[]).id);
    }

    #[test]
    fn secrets_stay_out_of_the_stored_settings() {
        let volume = volume("s3://data", &["access_key_id=id", "secret_access_key=hunter=2"]);
        assert!(!volume.spec.to_json().contains("hunter"));
        assert_eq!(volume.credentials().values["secret_access_key"], "hunter=2");
    }
}
