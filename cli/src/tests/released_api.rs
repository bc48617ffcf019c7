//! A program that was written against the first release, 9569d11. It uses all that each crate offered at its root, so it
//! may only grow. Most of it need only compile. It is here because this crate depends on all the others.

#![allow(clippy::type_complexity, reason = "signatures are spelt out")]

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

use larder_protocol::{
    Error, Result, Running,
    client::Masters,
    net::{Listener, Network},
    pb,
    policy::{SourceSpec, Tier, VolumeSpec},
    units::{Size, Span},
};
use serde_json::Value;
use tokio_util::sync::CancellationToken;

/// Checks the types of public fields. With `only`, also that a literal needs no others.
macro_rules! fields {
    (only $type:path { $($field:ident: $of:ty),+ $(,)? }) => {
        fields!($type { $($field: $of),+ });
        let _ = |$($field: $of),+| { type Literal = $type; Literal { $($field),+ } };
    };
    ($type:path { $($field:ident: $of:ty),+ $(,)? }) => {
        $(let _: fn(&$type) -> &$of = |value| &value.$field;)+
    };
}

#[allow(unused_imports)]
mod modules {
    use larder_cache_node::{counters, data, fs, locks, meta, peer, session, siblings, store, sys, upload, volume};
    use larder_csi_driver::csi;
    use larder_protocol::{client, control, handover, metrics, mount, net, pb, policy, provision, units};
}

#[test]
fn protocol() {
    use larder_protocol::{Ino, now};

    fields!(only Error { errno: i32, message: String });
    let _: (Ino, i64) = (0u64, now());
    let _: Result<(), Running> = Err(Box::pin(async { Result::<()>::Ok(()) }));
    assert_eq!([Error::NO_SESSION, Error::UNAVAILABLE], [libc::ENOTCONN, libc::EHOSTUNREACH]);
    assert_eq!([Error::io("a").errno, Error::invalid("a").errno], [libc::EIO, libc::EINVAL]);
    assert_eq!(Error::new(libc::EBUSY, "b").context("a").to_string(), "a: b");
    assert_eq!(Error::from(std::io::Error::from_raw_os_error(libc::ENOENT)), Error::from_errno(libc::ENOENT));
    assert_eq!(Error::from(rustix::io::Errno::NOENT), Error::from_errno(libc::ENOENT));
    assert_eq!(Error::from(pb::Failure::from(Error::io("a"))), Error::io("a"));
    assert_eq!(Error::from(Error::not_leader(Some("a:1"))).errno, Error::UNAVAILABLE);
    let _: fn(tokio::task::JoinError) -> Error = Error::from;
}

#[tokio::test]
async fn source() -> Result<()> {
    use futures::{StreamExt, TryStreamExt, stream};
    use larder_source::{
        ByteStream, Found, Listing, Payload, Source, Written, local_path, same_version, split_secrets,
    };

    let root = tempfile::tempdir()?;
    let (options, credentials): (BTreeMap<String, String>, pb::Credentials) = split_secrets([]);
    let url = root.path().canonicalize()?.display().to_string();
    assert_eq!(local_path(&url), Some(PathBuf::from(&url)));
    let spec = SourceSpec { url, options, ..SourceSpec::default() };
    assert_eq!(Source::endpoint(&spec, &credentials), Ok(None::<String>));
    let source = Source::new(&spec, &credentials)?.clone();
    assert!(Source::can_list(&source) && source.can_write());
    assert_eq!(source.check().await, Ok(()));
    assert_eq!(source.check_name("", "a/b").unwrap_err().errno, libc::EINVAL);
    assert_eq!(source.make_directory("d/").await, Ok(()));

    let target = |key: &str| pb::Target { key: key.into(), ..Default::default() };
    let payload = Payload { size: 3, tag: "tag", open: &|| stream::iter([Ok("abc".into())]).boxed() };
    let object = match source.put(&target("d/a"), &payload, false).await? {
        Written::Stored(object) => object,
        Written::Conflict => panic!("nothing was there"),
    };
    assert!(matches!(source.copy(&object, &target("b"), false).await, Ok(Written::Stored(_))));
    assert_eq!(source.stat("d/a").await, Ok(Some(object.clone())));
    assert!(matches!(source.find("d").await?, Some(Found::Directory { mtime: 1.. })));
    let mut listing: Listing = source.list("d/").await?;
    match &listing.next_page().await?.unwrap()[..] {
        [(name, Found::File(listed))] => assert!(name == "a" && same_version(listed, &object)),
        other => panic!("{other:?}"),
    }
    let bytes: ByteStream = source.read(&object, 1..3).await?;
    assert_eq!(bytes.try_collect::<Vec<_>>().await?.concat(), b"bc");
    assert_eq!(source.delete(&object).await, Ok(true));
    assert!(matches!(source.read(&object, 0..3).await, Err(Error { errno: libc::ESTALE, .. })));
    source.remove_directory("d/").await
}

#[test]
fn master() {
    use larder_master::{Config, backup, restore, run};

    fields!(only Config {
        dir: PathBuf, id: u64, peers: BTreeMap<u64, String>, lease: Duration, grace_period: Duration,
        ttl_checker: larder_protocol::policy::TtlChecker, network: Network, ready: Arc<AtomicBool>,
    });
    let _: fn(PathBuf, String) -> Config = Config::single;
    let _: fn(&Config) -> String = |config| format!("{:?}", Config::clone(config));
    let _: fn(Config, Listener, CancellationToken) -> Running = run;
    let _ = async |masters: &Masters| -> [Result<()>; 2] {
        [backup(masters, tokio::io::sink()).await, restore(masters, tokio::io::empty()).await]
    };
}

#[test]
fn cache_node() {
    use larder_cache_node::{Config, Node, Recovered, recover, run};

    fields!(only Config {
        masters: Vec<String>, network: Network, tiers: Vec<Tier>, streaming_threshold: u64, handover: Option<PathBuf>,
        peers: Option<(Listener, String)>, host: String, grace_period: Duration, ready: Arc<AtomicBool>,
    });
    fields!(only Recovered { volume: String, path: String, to: PathBuf, size: u64, missing: u64 });
    let _: fn(&Path, &Path) -> Result<Vec<Recovered>> = recover;
    let _: fn(Config, CancellationToken) -> Running = run;
    let _ = async |config: &Config, peers: Option<Listener>| -> [Result<()>; 2] {
        let opened: Result<Arc<Node>> = Node::open(config).await;
        let node = opened.unwrap();
        let _: (&Arc<_>, &Arc<_>, &Arc<_>) = (&node.session, &node.data, &node.locks);
        let volume: Result<Arc<_>> = node.volume("id").await;
        node.close(false).await;
        [volume.map(drop), node.work(&config.network, peers).await]
    };
}

#[test]
fn csi_driver_and_operator() {
    fields!(only larder_csi_driver::Config {
        node: String, kubelet_dir: PathBuf, run_dir: PathBuf, endpoint: Option<PathBuf>, cluster: String,
        masters: Option<Masters>, ready: Arc<AtomicBool>,
    });
    fields!(only larder_operator::Options {
        namespace: String, identity: String, image: String, image_pull_policy: String, image_pull_secrets: Vec<String>,
        pod_log_level: String, check_uninstall: bool,
    });
    let _: fn(larder_csi_driver::Config, CancellationToken) -> Running = larder_csi_driver::run;
    let _: fn(larder_operator::Options, CancellationToken) -> Running = larder_operator::run;
}

#[test]
fn crds_specs() -> Result<()> {
    use larder_crds::{
        Access, CacheCluster, CacheClusterSpec, CacheLoad, CacheLoadSpec, CacheMount, CacheMountSpec, GROUP, Object,
        Scheduling, Spec, Storage, VERSION, decode, definitions, is_name, read_cache_mount,
    };

    fn names<S: Spec>() -> (&'static str, &'static str, bool) {
        let _: (&[&str], &str, &[(&str, &str, bool)]) = (S::SHORT_NAMES, S::ABOUT, S::COLUMNS);
        let _: fn(&S) -> Result<()> = S::check;
        let _: fn(&Object<S>) -> (Result<S>, &Value, &S::Status) = |it| (it.spec(), &it.written, &it.status);
        let _: fn(&Object<S>) -> &Option<String> = |object| &object.metadata.name;
        (S::KIND, S::PLURAL, S::NAMESPACED)
    }
    assert_eq!(names::<CacheClusterSpec>(), ("CacheCluster", "cacheclusters", false));
    assert_eq!(names::<CacheMountSpec>(), ("CacheMount", "cachemounts", true));
    assert_eq!(names::<CacheLoadSpec>(), ("CacheLoad", "cacheloads", true));
    let _: fn(&CacheCluster) -> Result<CacheClusterSpec> = Object::spec;
    let _: fn(&CacheMount) -> Result<CacheMountSpec> = Object::spec;
    let _: fn(&CacheLoad) -> Result<CacheLoadSpec> = Object::spec;
    let _: fn() -> Vec<Value> = definitions;
    let _: fn(&Path) -> Result<CacheMountSpec> = read_cache_mount;
    assert_eq!((GROUP, VERSION, is_name("a"), decode(b"a")), ("larderfs.io", "v1alpha1", true, Some("a".to_owned())));

    let cluster = CacheClusterSpec::parse(&Value::Null)?;
    let CacheClusterSpec { master, worker, cache_node, defaults, access, .. } = &cluster;
    assert_eq!((master.replicas(), worker.replicas(), cluster.grace_period()), (3u32, 2u32, Span::secs(120)));
    let _: [Scheduling<'_>; 3] = [master.scheduling(), worker.scheduling(), cache_node.scheduling()];
    let _: ([Storage; 2], Vec<Tier>) = ([master.storage(), worker.storage()], cache_node.tiers());
    let _: (Size, VolumeSpec) = (cache_node.streaming_threshold(), defaults.scratch());
    let _: larder_protocol::policy::TtlChecker = master.ttl_checker.settings();
    assert!(access.admits_every_namespace() && access.admits(&BTreeMap::new()));
    fields!(only Storage { size: Size, class: Option<String> });
    fields!(Access { file_roots: Vec<String>, ambient_credentials: bool });

    let mount = CacheMountSpec::default();
    assert_eq!((mount.cluster(), mount.url(), mount.secret_name(), mount.allows("a")), ("default", None, None, false));
    assert_eq!(mount.volume(VolumeSpec::default()), Ok(VolumeSpec::default()));
    fields!(CacheLoadSpec { mount: String });
    let _: fn(&CacheLoadSpec) -> Vec<String> = CacheLoadSpec::paths;
    let _: fn(&CacheLoadSpec) -> Option<BTreeMap<String, String>> = CacheLoadSpec::node_selector;
    Ok(())
}

/// The statuses of mounts and clusters have more fields than these, so a literal of one needs `..Default::default()`.
#[test]
fn crds_statuses() {
    use larder_crds::{CacheClusterStatus, CacheLoadStatus, CacheMountStatus, Condition};

    let _: (CacheClusterStatus, CacheLoadStatus, CacheMountStatus, Condition) = Default::default();
    fields!(only Condition {
        r#type: String, status: String, reason: String, message: String, last_transition_time: String,
        observed_generation: i64,
    });
    fields!(CacheMountStatus {
        observed_generation: i64, conditions: Vec<Condition>, cluster: String, volume: String, source: String,
        mode: String, cached_bytes: u64, cached: String, hit_ratio: String, dirty_bytes: u64, to_upload: String,
        pending_changes: u64, warm_nodes: Vec<String>, warm_label: String, accepted_spec: String, held_secret: String,
        last_notice: String,
    });
    fields!(CacheClusterStatus {
        observed_generation: i64, conditions: Vec<Condition>, cluster_id: String, masters: String, workers: String,
        cache_nodes: String, accepted_spec: String,
    });
    fields!(only CacheLoadStatus {
        observed_generation: i64, conditions: Vec<Condition>, job_id: String, cluster: String, volume: String,
        phase: String, bytes_done: u64, bytes_total: u64, files_done: u64, files_total: u64, progress: String,
    });
}
