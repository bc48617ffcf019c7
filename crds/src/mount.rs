//! CacheMount: a source, or scratch space, as a volume.

use std::collections::BTreeMap;

use kube::core::NamespaceResourceScope;
use larder_protocol::{
    Error, Result,
    policy::{self, AutoLoad, Consistency, SourceSpec, TtlAction, UploadOrder, VolumeSpec, WriteMode},
    units::{Size, Span},
};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::{
    CacheMountStatus,
    field::{Amount, Mode, Scalar, Word},
    object::{Column, Object, Spec},
    rule::{self, Rule},
    validation::{self, NAME},
};

const MAX_REPLICAS: u32 = 5;

pub type CacheMount = Object<CacheMountSpec>;

/// What to mount, and how to cache it. Changes apply without a remount.
#[derive(Debug, Clone, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "a map of settings")]
#[schemars(extend("x-kubernetes-validations" = validation::mount_spec()))]
pub struct CacheMountSpec {
    /// Where the files are. Leave it out for a scratch volume that lives in the cache alone.
    source: Option<Source>,
    /// The CacheCluster that serves the volume. It can't be changed once the claim exists. Default: default.
    #[schemars(regex(pattern = NAME))]
    cluster: Option<String>,
    /// Refuse writes with EROFS. The claim is made ReadOnlyMany instead of ReadWriteMany. Default: false.
    read_only: Option<bool>,
    /// Where data must be before close and fsync return. cache: on `replicas` nodes, until it is flushed.
    /// asyncThrough: the same, and a durable queue then uploads it. cacheThrough: in the source and the cache.
    /// through: in the source alone. Default: asyncThrough.
    write_mode: Option<Word<WriteMode>>,
    /// safe: small files reach the source after the large ones that were finished before them, then empty files, then
    /// deletes, so that a marker is never there without its data. any: each change goes when it can. Default: safe.
    upload_order: Option<Word<UploadOrder>>,
    /// none: trust the cache, and refresh visited directories in the background. always: compare with the source at
    /// every open. Default: none.
    consistency: Option<Word<Consistency>>,
    /// How soon a visited directory shows changes made outside Larder, such as 30s or 1h. 0: never. Default: 1m.
    refresh_interval: Option<Amount<Span>>,
    /// How long a call that needs the source waits while it is down or overloaded, before it fails with EIO. A refusal,
    /// such as a wrong key, fails at once. 0: do not wait. Default: 5m.
    source_timeout: Option<Amount<Span>>,
    /// How long after a file was cached or last written its `ttlAction` is taken. 0: never, and nothing is cached
    /// unless it is loaded or written. Default: 7d; without a source, the CacheCluster's `defaults`.
    ttl: Option<Amount<Span>>,
    /// none: nothing. delete: drop the cached copy; data that is nowhere else goes only if delete is written here.
    /// persist: export it if the source lacks it. evict: the same, then drop it. flush: export it in any case, then
    /// drop it. None deletes from the source. Default: delete; without a source, the CacheCluster's `defaults`.
    ttl_action: Option<Word<TtlAction>>,
    /// What a miss loads beyond the bytes asked for. adaptive: the whole file, once reads show that it is wanted.
    /// wholeFile: always the whole file. none: nothing. Default: adaptive.
    auto_load: Option<Word<AutoLoad>>,
    /// Copies of data that is not in the source yet, from 1 to 5; fewer if the cluster is smaller. Default: 2.
    #[schemars(range(min = 1, max = MAX_REPLICAS))]
    replicas: Option<u32>,
    /// Removing a file renames its object to a hidden NAME.del, which `larder undelete` brings back. Default: false.
    soft_delete: Option<bool>,
    /// Let the kernel read complete files straight from the cache disk. false verifies the checksum of every read,
    /// and is slower. Default: true.
    passthrough: Option<bool>,
    /// Let the kernel open files without asking, which is several times faster for small files in memory. Needs
    /// readOnly; rules out passthrough, and locks stay within a node. It can change only while the volume is not
    /// mounted. Default: false.
    skip_open: Option<bool>,
    /// The owner and permissions of what comes from the source.
    imported: Option<Imported>,
    /// Caps the bytes that are not in the source, such as 100Gi. df shows it; beyond it, writes get ENOSPC.
    /// Default: no cap.
    quota: Option<Amount<Size>>,
    /// Cache settings by path. The first rule whose glob matches a file applies to it.
    rules: Option<Vec<Rule>>,
    /// Other namespaces whose claims may have a directory here, through a StorageClass with the parameters mount and
    /// mountNamespace. Default: none.
    allowed_namespaces: Option<Vec<String>>,
}

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "a map with a url")]
struct Source {
    /// Such as s3://bucket/prefix. Schemes: s3, gs, azblob, oss, webhdfs, webdav, http, https, file. It can't be
    /// changed once the claim exists.
    url: String,
    /// Settings of the source under OpenDAL's names, such as endpoint and region. Credentials belong in secretRef.
    options: Option<BTreeMap<String, Scalar>>,
    /// A Secret in this namespace with the credentials, under OpenDAL's names (access_key_id) or the usual ones
    /// (AWS_ACCESS_KEY_ID).
    secret_ref: Option<SecretRef>,
}

#[derive(Debug, Clone, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, expecting = "a map with a name")]
struct SecretRef {
    /// The Secret's name.
    #[schemars(regex(pattern = NAME))]
    name: String,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields, expecting = "a map of uid, gid, fileMode and dirMode")]
struct Imported {
    /// The owner. Default: 0.
    uid: Option<u32>,
    /// The group. Default: 0.
    gid: Option<u32>,
    /// Permissions of files, in octal. Default: "0666".
    file_mode: Option<Mode>,
    /// Permissions of directories, in octal. Default: "0777".
    dir_mode: Option<Mode>,
}

impl CacheMountSpec {
    pub fn cluster(&self) -> &str {
        self.cluster.as_deref().unwrap_or("default")
    }

    pub fn url(&self) -> Option<&str> {
        self.source.as_ref().map(|source| source.url.as_str())
    }

    pub fn secret_name(&self) -> Option<&str> {
        Some(&self.source.as_ref()?.secret_ref.as_ref()?.name)
    }

    pub fn allows(&self, namespace: &str) -> bool {
        self.allowed_namespaces.iter().flatten().any(|allowed| allowed == namespace)
    }

    /// The volume's settings, with `defaults` for what is left out. The source is granted nothing: that is for the
    /// caller to decide.
    pub fn volume(&self, defaults: VolumeSpec) -> Result<VolumeSpec> {
        self.settings(defaults).map_err(|error| Error::invalid(format!("spec.{error}")))
    }

    fn settings(&self, mut volume: VolumeSpec) -> Result<VolumeSpec> {
        let imported = self.imported.unwrap_or_default();
        let source = self.source.as_ref().map(|source| SourceSpec {
            url: source.url.trim().to_owned(),
            options: source.options.iter().flatten().map(|(name, value)| (name.clone(), value.0.clone())).collect(),
            ..SourceSpec::default()
        });
        volume.source = source.or(volume.source);
        volume.read_only = self.read_only.unwrap_or(volume.read_only);
        volume.write_mode = self.write_mode.map_or(volume.write_mode, |word| word.0);
        volume.upload_order = self.upload_order.map_or(volume.upload_order, |word| word.0);
        volume.consistency = self.consistency.map_or(volume.consistency, |word| word.0);
        volume.refresh_interval = self.refresh_interval.map_or(volume.refresh_interval, |amount| amount.0);
        volume.source_timeout = self.source_timeout.map_or(volume.source_timeout, |amount| amount.0);
        volume.ttl = self.ttl.map_or(volume.ttl, |amount| amount.0);
        volume.ttl_action = self.ttl_action.map(|word| word.0).or(volume.ttl_action);
        volume.soft_delete = self.soft_delete.unwrap_or(volume.soft_delete);
        volume.auto_load = self.auto_load.map_or(volume.auto_load, |word| word.0);
        volume.replicas = self.replicas.unwrap_or(volume.replicas);
        volume.passthrough = self.passthrough.unwrap_or(volume.passthrough);
        volume.skip_open = self.skip_open.unwrap_or(volume.skip_open);
        volume.quota = self.quota.map(|amount| amount.0).or(volume.quota);
        volume.imported = policy::Imported {
            uid: imported.uid.unwrap_or(volume.imported.uid),
            gid: imported.gid.unwrap_or(volume.imported.gid),
            file_mode: imported.file_mode.map_or(volume.imported.file_mode, |mode| mode.0),
            dir_mode: imported.dir_mode.map_or(volume.imported.dir_mode, |mode| mode.0),
        };
        if let Some(rules) = &self.rules {
            volume.rules = rule::compile(rules)?;
        }
        volume.check().map(|()| volume)
    }
}

/// Whether `name` could name an object, and so is safe in a request's path.
pub fn is_name(name: &str) -> bool {
    let plain = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    name.len() <= 253 && name.split('.').all(|part| !part.is_empty() && part.bytes().all(plain))
}

impl Spec for CacheMountSpec {
    type Scope = NamespaceResourceScope;
    type Status = CacheMountStatus;

    const KIND: &str = "CacheMount";
    const PLURAL: &str = "cachemounts";
    const NAMESPACED: bool = true;
    const SHORT_NAMES: &[&str] = &["mount", "mounts"];
    const ABOUT: &str = "A bucket, or scratch space, as a cached volume. It yields a bound claim of the same name.";
    const COLUMNS: &[Column] = &[
        ("Source", ".status.source", false),
        ("Mode", ".status.mode", false),
        ("Cached", ".status.cached", false),
        ("Hit ratio", ".status.hitRatio", false),
        ("To upload", ".status.toUpload", false),
        ("Cluster", ".status.cluster", true),
    ];

    fn check(&self) -> Result<()> {
        let refuse = |message: String| Err(Error::invalid(message));
        for (field, name) in [("cluster", self.cluster.as_deref()), ("source.secretRef.name", self.secret_name())] {
            if let Some(name) = name.filter(|name| !is_name(name)) {
                return refuse(format!("{field}: {name:?} is not a name; use lower-case letters, digits, - and ."));
            }
        }
        if self.url().is_some_and(|url| url.trim().is_empty()) {
            return refuse("source.url: empty; write it like s3://bucket/prefix, or leave out source".into());
        }
        if let Some(replicas) = self.replicas.filter(|replicas| !(1..=MAX_REPLICAS).contains(replicas)) {
            return refuse(format!("replicas: {replicas} is not from 1 to {MAX_REPLICAS}"));
        }
        self.settings(VolumeSpec::default()).map(drop)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn volume(spec: Value) -> Result<VolumeSpec> {
        CacheMountSpec::parse(&spec)?.volume(VolumeSpec::default())
    }

    #[test]
    fn nothing_means_a_scratch_volume_with_the_defaults() {
        assert_eq!(volume(Value::Null), Ok(VolumeSpec::default()));
    }

    #[test]
    fn every_field_reaches_the_volume() {
        let volume = volume(json!({
            "source": {"url": "s3://data/a", "options": {"region": "x", "enable_virtual_host_style": true}},
            "readOnly": true, "writeMode": "cache_through", "consistency": "always", "refreshInterval": 0,
            "ttl": "1h", "ttlAction": "evict", "softDelete": true, "sourceTimeout": "90s", "uploadOrder": "any",
            "autoLoad": "wholeFile", "replicas": 3, "passthrough": false, "quota": "1.5G",
            "imported": {"uid": 1, "gid": 2, "fileMode": 420, "dirMode": "0750"},
            "rules": [{"path": "a/", "cache": false}, {"path": "b/*", "maxAge": 60, "size": "1K", "tags": [2026]}],
        }))
        .unwrap();
        assert_eq!(volume.source.unwrap().options["enable_virtual_host_style"], "true");
        assert_eq!(volume.imported, policy::Imported { uid: 1, gid: 2, file_mode: 0o644, dir_mode: 0o750 });
        assert_eq!((volume.write_mode, volume.consistency), (WriteMode::CacheThrough, Consistency::Always));
        assert_eq!(volume.upload_order, UploadOrder::Any);
        assert_eq!((volume.auto_load, volume.refresh_interval), (AutoLoad::WholeFile, Span::secs(0)));
        assert_eq!((volume.read_only, volume.passthrough, volume.replicas), (true, false, 3));
        assert_eq!(volume.rules.find("a/b/c").unwrap().cache, policy::CacheMode::Off);
        let rule = volume.rules.find("b/c").unwrap();
        assert_eq!((rule.max_age, rule.size, &*rule.tags[0]), (Some(Span::secs(60)), Some(Size(1024)), "2026"));
        assert_eq!(
            (volume.ttl, volume.ttl_action, volume.soft_delete),
            (Span::secs(3600), Some(TtlAction::Evict), true)
        );
        assert_eq!((volume.quota, volume.source_timeout), (Some(Size(3 << 29)), Span::secs(90)));
    }

    #[test]
    fn a_refusal_names_the_field_and_what_is_allowed() {
        for (spec, field, hint) in [
            (json!({"readonly": true}), "spec.readonly:", "`readOnly`"),
            (json!({"source": {"url": "s3://a", "secretref": {}}}), "spec.source.secretref:", "`secretRef`"),
            (json!({"source": {}}), "spec.source:", "`url`"),
            (json!({"source": "s3://a"}), "spec.source:", "a map with a url"),
            (json!({"source": {"url": "s3://a", "secretRef": {"name": "../b"}}}), "spec.source.secretRef", "digits"),
            (json!({"writeMode": "fast"}), "spec.writeMode:", "asyncThrough"),
            (json!({"writeMode": "through"}), "spec.writeMode:", "needs a source"),
            (json!({"uploadOrder": "strict"}), "spec.uploadOrder:", "safe, any"),
            (json!({"quota": "lots"}), "spec.quota:", "512Mi"),
            (json!({"quota": -1}), "spec.quota:", "512Mi"),
            (json!({"refreshInterval": 30}), "spec.refreshInterval:", "needs a unit"),
            (json!({"sourceTimeout": 30}), "spec.sourceTimeout:", "needs a unit"),
            (json!({"replicas": 0}), "spec.replicas:", "1 to 5"),
            (json!({"imported": {"fileMode": 644}}), "spec.imported.fileMode:", "\"0644\""),
            (json!({"imported": {"fileMode": 444}}), "spec.imported.fileMode:", "\"0644\""),
            (json!({"rules": [{"path": "a[", "maxAge": 1}]}), "spec.rules[0].path:", "not a glob"),
            (json!({"rules": [{"path": "a", "cache": "on"}]}), "spec.rules[0].cache:", "mirror"),
            (json!({"cluster": "x".repeat(70_000)}), "spec:", "64 KiB"),
        ] {
            let message = volume(spec).unwrap_err().message;
            assert!(message.starts_with(field) && message.contains(hint), "{message}");
        }
    }
}
