//! What the reconcilers share.

use std::{collections::HashMap, sync::Arc, time::Duration};

use futures::StreamExt;
use k8s_openapi::{
    NamespaceResourceScope,
    api::core::v1::{Namespace, PersistentVolume, Pod, Secret},
};
use kube::{
    Api, Client, Resource, ResourceExt,
    runtime::{
        Config, Controller, WatchStreamExt,
        controller::Action,
        reflector::{self, ObjectRef, Store},
        watcher,
    },
};
use larder_crds::{CacheCluster, CacheClusterSpec, Spec};
use larder_protocol::{client::Masters, net::Network};
use tokio::{sync::Mutex, task::JoinSet, time::timeout};

use crate::{
    Options, Problem, Result,
    apply::{Applier, Watched},
    link::{Link, pem},
    metrics, names,
    plugins::Plugins,
    problem::Kind,
    report::Reporter,
};

/// For one reconciliation. The longest step is a master's check of a source that does not answer.
const DEADLINE: Duration = Duration::from_secs(90);

pub struct Context {
    pub client: Client,
    pub options: Options,
    pub applier: Applier,
    pub reporter: Reporter,
    /// By cluster.
    pub links: Mutex<HashMap<String, Arc<Link>>>,
    pub plugins: Plugins,
    /// The API version of disruption budgets on this server.
    pub budgets: &'static str,
    pub open_shift: bool,
    pub clusters: Store<CacheCluster>,
    pub volumes: Store<PersistentVolume>,
    /// Larder's own.
    pub pods: Store<Pod>,
    _watches: JoinSet<()>,
}

/// A CacheCluster, with the spec that is in force.
pub struct Cluster {
    pub object: Arc<CacheCluster>,
    pub spec: CacheClusterSpec,
}

impl Context {
    /// Brings the resource definitions up to date, which Helm never does, and fills the caches.
    pub async fn new(client: Client, options: Options) -> Result<Self> {
        let applier = Applier::new(client.clone());
        for definition in larder_crds::definitions() {
            if let Err(problem) = applier.ensure(definition.clone()).await {
                applier.ensure(larder_crds::without_rules(definition)).await?;
                tracing::warn!("a definition goes without its CEL rules, which need Kubernetes 1.25: {problem}");
            }
        }
        let groups = client.list_api_groups().await?.groups;
        let current = groups.iter().flat_map(|group| &group.versions).any(|served| served.group_version == "policy/v1");
        let mut watches = JoinSet::new();
        Ok(Self {
            clusters: watch(&mut watches, Api::all(client.clone()), "").await?,
            volumes: watch(&mut watches, Api::all(client.clone()), "").await?,
            pods: watch(&mut watches, Api::namespaced(client.clone(), &options.namespace), names::OURS).await?,
            budgets: if current { "policy/v1" } else { "policy/v1beta1" },
            open_shift: groups.iter().any(|group| group.name == "security.openshift.io"),
            plugins: Plugins::new().map_err(|error| Problem::fault("InternalError", error.to_string()))?,
            reporter: Reporter::new(client.clone()),
            links: Mutex::default(),
            applier,
            client,
            options,
            _watches: watches,
        })
    }

    pub fn all<K: Resource<DynamicType = ()>>(&self) -> Api<K> {
        Api::all(self.client.clone())
    }

    pub fn controller<K: Watched>(&self) -> Controller<K> {
        Controller::new(self.all(), watcher::Config::default())
    }

    /// In the operator's namespace.
    pub fn own<K: Resource<DynamicType = (), Scope = NamespaceResourceScope>>(&self) -> Api<K> {
        Api::namespaced(self.client.clone(), &self.options.namespace)
    }

    /// In the namespace of `neighbour`.
    pub fn beside<K>(&self, neighbour: &impl ResourceExt) -> Api<K>
    where
        K: Resource<DynamicType = (), Scope = NamespaceResourceScope>,
    {
        Api::namespaced(self.client.clone(), &neighbour.namespace().unwrap_or_default())
    }

    pub fn has_cluster(&self, name: &str) -> bool {
        self.clusters.get(&ObjectRef::new(name)).is_some()
    }

    pub fn cluster(&self, name: &str) -> Result<Cluster> {
        let missing =
            format!("there is no CacheCluster {name:?}; create it, or name one from `kubectl get cacheclusters`");
        let object = self.clusters.get(&ObjectRef::new(name)).ok_or(Problem::fault("ClusterMissing", missing))?;
        let unready = format!("CacheCluster {name} has not started; see `kubectl describe cachecluster {name}`");
        let spec = accepted(&object.status.accepted_spec).ok_or(Problem::waiting("ClusterStarting", unready))?;
        Ok(Cluster { object, spec })
    }

    pub async fn link(&self, cluster: &Cluster) -> Result<Arc<Link>> {
        let (name, replicas) = (cluster.object.name_any(), cluster.spec.master.replicas());
        let (mut links, made_for) = (self.links.lock().await, (cluster.object.uid(), replicas));
        if let Some(link) = links.get(&name).filter(|link| link.made_for == made_for) {
            return Ok(link.clone());
        }
        let secret = self.own::<Secret>().get_opt(&names::tls_secret(&name)).await?;
        let unready = || Problem::waiting("ClusterStarting", format!("CacheCluster {name} has no certificate yet"));
        let network = Network::with_tls(secret.as_ref().and_then(pem).ok_or_else(unready)?)?;
        let masters = Masters::new(network, &names::master_addresses(&self.options.namespace, &name, replicas))?;
        let link = Arc::new(Link::new(masters, made_for));
        links.retain(|name, _| self.has_cluster(name));
        links.insert(name, link.clone());
        Ok(link)
    }

    /// Whether `namespace` may get a new volume in `cluster`, or change one.
    pub async fn admit(&self, cluster: &Cluster, namespace: &str) -> Result<()> {
        let access = &cluster.spec.access;
        if access.admits_every_namespace() || access.admits(self.all::<Namespace>().get(namespace).await?.labels()) {
            return Ok(());
        }
        let name = cluster.object.name_any();
        let remedy = "label the namespace to match its spec.access.namespaceSelector";
        let message = format!("CacheCluster {name} does not admit namespace {namespace}; {remedy}");
        Err(Problem::fault("AccessDenied", message))
    }
}

impl Cluster {
    pub fn takes_new_volumes(&self) -> Result<()> {
        if self.object.metadata.deletion_timestamp.is_none() {
            return Ok(());
        }
        Err(Problem::fault("ClusterDeleted", format!("CacheCluster {} is being deleted", self.object.name_any())))
    }
}

/// Reads a status's `acceptedSpec`.
pub fn accepted<S: Spec>(json: &str) -> Option<S> {
    S::parse(&serde_json::from_str(json).ok()?).ok()
}

async fn watch<K: Watched>(watches: &mut JoinSet<()>, api: Api<K>, labels: &str) -> Result<Store<K>> {
    let (store, writer) = reflector::store();
    let changes = watcher(api, watcher::Config::default().labels(labels)).default_backoff().reflect(writer);
    watches.spawn(changes.for_each(|change| async {
        if let Err(error) = change {
            tracing::warn!("can't watch {}: {error}", K::plural(&()));
        }
    }));
    match timeout(DEADLINE, store.wait_until_ready()).await {
        Ok(Ok(())) => Ok(store),
        _ => Err(Problem::fault("KubernetesError", format!("can't list {}", K::plural(&())))),
    }
}

/// Runs a controller. Each object has its own deadline and its own retries, so none holds up another.
pub async fn drive<K: Watched, F>(
    controller: Controller<K>,
    cx: Arc<Context>,
    reconcile: impl Fn(Arc<K>, Arc<Context>) -> F,
) where
    F: Future<Output = Result<Action>> + Send + 'static,
{
    let attempt = |object, cx| {
        let work = timeout(DEADLINE, reconcile(object, cx));
        async {
            let outcome = work.await.unwrap_or_else(|_| Err(Problem::fault("TimedOut", "an attempt timed out")));
            metrics::reconciled(&K::kind(&()), outcome.is_ok());
            outcome
        }
    };
    let retry = |object: Arc<K>, problem: &Problem, _| {
        if problem.kind == Kind::Fault {
            tracing::warn!(kind = %K::kind(&()), namespace = object.namespace(), name = object.name_any(), "{problem}");
        }
        Action::requeue(Duration::from_secs(if problem.kind == Kind::Fault { 5 } else { 1 }))
    };
    let config = Config::default().concurrency(64).debounce(Duration::from_millis(100));
    controller.with_config(config).run(attempt, retry, cx).for_each(|_| async {}).await;
}
