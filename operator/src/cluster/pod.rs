//! Each role's pod.

use kube::ResourceExt;
use larder_protocol::{
    policy::{Medium, Tier, TtlChecker},
    units::{Size, Span},
};
use serde_json::{Value, json};

use super::objects::ClusterObjects;
use crate::names::{self, HTTP_PORT, MASTER_PORT, PEER_PORT, RUN_DIR, Role};

const USER: u32 = 65532;
const TLS_DIR: &str = "/etc/larder/tls";
const DATA_DIR: &str = "/data";
/// A node allows itself this much more than its memory tier, which counts as at least as large.
const BESIDE_TIER: u64 = 256 << 20;
/// In every container, the first is on the kubelet's own disk and the second on that of the images.
const KUBELET_DISKS: [&str; 2] = ["/etc/hosts", "/"];

/// What a container is started with.
#[derive(Default)]
struct Launch {
    args: Vec<String>,
    volumes: Vec<Value>,
    mounts: Vec<Value>,
}

impl Launch {
    fn flag(&mut self, name: &str, value: impl std::fmt::Display) {
        self.args.push(format!("--{name}={value}"));
    }

    fn mount(&mut self, name: &str, path: &str, mut source: Value) -> &mut Value {
        source["name"] = name.into();
        self.volumes.push(source);
        self.mounts.push_mut(json!({"name": name, "mountPath": path}))
    }
}

impl ClusterObjects<'_> {
    pub(super) fn pod(&self, role: Role) -> Value {
        let Launch { args, volumes, mounts } = self.launch(role);
        let mut pod = json!(match role {
            Role::Master => self.spec.master.scheduling(),
            Role::Worker => self.spec.worker.scheduling(),
            Role::CacheNode => self.spec.cache_node.scheduling(),
        });
        let resources = match pod["resources"].take() {
            Value::Null => json!({"requests": {"cpu": "50m", "memory": self.memory_request(role)}}),
            given => given,
        };
        let field = |name, path| json!({"name": name, "valueFrom": {"fieldRef": {"fieldPath": path}}});
        let port = |name, port| json!({"name": name, "containerPort": port, "protocol": "TCP"});
        let (pod_security, container_security) = self.security(role);
        pod["containers"] = json!([{
            "name": role.word(),
            "image": self.options.image,
            "imagePullPolicy": self.options.image_pull_policy,
            "args": args,
            "env": [field("POD_NAME", "metadata.name"), field("POD_IP", "status.podIP"), field("NODE_NAME", "spec.nodeName")],
            "ports": [port("rpc", if role == Role::Master { MASTER_PORT } else { PEER_PORT }), port("http", HTTP_PORT)],
            "readinessProbe": {"httpGet": {"path": "/readyz", "port": "http"}, "periodSeconds": 2, "timeoutSeconds": 5},
            "resources": resources,
            "securityContext": container_security,
            "terminationMessagePolicy": "FallbackToLogsOnError",
            "volumeMounts": mounts,
        }]);
        pod["volumes"] = volumes.into();
        pod["securityContext"] = pod_security;
        pod["nodeSelector"]["kubernetes.io/os"] = "linux".into();
        pod["serviceAccountName"] = names::SERVICE_ACCOUNT.into();
        pod["automountServiceAccountToken"] = false.into();
        pod["enableServiceLinks"] = false.into();
        pod["imagePullSecrets"] = self.options.image_pull_secrets.iter().map(|name| json!({"name": name})).collect();
        if let (Role::Master, Some(env)) = (role, pod["containers"][0]["env"].as_array_mut()) {
            // `larder restore` is run in here, and spools the backup. The image has no /tmp.
            env.push(json!({"name": "TMPDIR", "value": DATA_DIR}));
        }
        if role == Role::CacheNode {
            // A blocked lock call looks in /proc for its caller's signals.
            pod["hostPID"] = true.into();
            if pod["tolerations"].is_null() {
                pod["tolerations"] = json!([{"operator": "Exists"}]);
            }
        } else if pod["affinity"].is_null() {
            let term =
                json!({"labelSelector": {"matchLabels": self.labels(role)}, "topologyKey": "kubernetes.io/hostname"});
            let apart = json!([{"weight": 100, "podAffinityTerm": term}]);
            pod["affinity"] = json!({"podAntiAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": apart}});
        }
        let mut template = json!({"metadata": {"labels": self.labels(role)}, "spec": pod});
        add(&mut template, &json!(self.spec.pods));
        if self.open_shift {
            choose_constraint(&mut template);
        }
        template
    }

    fn memory_request(&self, role: Role) -> Size {
        let tiers = self.spec.cache_node.tiers().into_iter().filter(|tier| tier.medium == Medium::Memory);
        Size(match role {
            Role::Master => 128 << 20,
            Role::Worker => 2 * BESIDE_TIER,
            Role::CacheNode => {
                tiers.map(|tier| tier.size.0).fold(BESIDE_TIER, u64::saturating_add).max(2 * BESIDE_TIER)
            }
        })
    }

    fn launch(&self, role: Role) -> Launch {
        let cluster = self.cluster.name_any();
        let mut launch = Launch { args: vec!["serve".into(), role.word().into()], ..Launch::default() };
        launch.flag("log-level", &self.options.pod_log_level);
        launch.flag("http", format_args!("[::]:{HTTP_PORT}"));
        launch.flag("grace-period", self.spec.grace_period());
        launch.flag("tls-dir", TLS_DIR);
        let files = ["ca.crt", "tls.crt", "tls.key"].map(|name| json!({"key": name, "path": name}));
        launch.mount("tls", TLS_DIR, json!({"secret": {"secretName": names::tls_secret(&cluster), "items": files}}));
        for (index, root) in self.spec.access.file_roots.iter().enumerate() {
            let source = json!({"hostPath": {"path": root, "type": "Directory"}});
            launch.mount(&format!("files-{index}"), root, source)["mountPropagation"] = "HostToContainer".into();
        }
        if role != Role::CacheNode {
            launch.mounts.push(json!({"name": "data", "mountPath": DATA_DIR}));
        }

        let masters = names::master_addresses(&self.options.namespace, &cluster, self.spec.master.replicas());
        if role == Role::Master {
            launch.flag("dir", format_args!("{DATA_DIR}/master"));
            launch.flag("listen", format_args!("[::]:{MASTER_PORT}"));
            launch.flag("id", "$(POD_NAME)");
            let checker = self.spec.master.ttl_checker.settings();
            if checker != TtlChecker::default() {
                launch.flag("ttl-checker-interval", Span(checker.interval));
                launch.flag("ttl-bucket-interval", Span(checker.bucket_interval));
                launch.flag("ttl-retry-attempts", checker.retry_attempts);
                launch.flag("ttl-retry-interval", Span(checker.retry_interval));
                launch.flag("ttl-max-retry-duration", Span(checker.max_retry_duration));
            }
            masters.iter().enumerate().for_each(|(id, address)| launch.flag("peer", format_args!("{id}={address}")));
            return launch;
        }
        masters.iter().for_each(|address| launch.flag("master", address));
        launch.flag("listen", format_args!("[::]:{PEER_PORT}"));
        launch.flag("advertise", "$(POD_IP)");
        launch.flag("host", "$(NODE_NAME)");
        KUBELET_DISKS.iter().for_each(|path| launch.flag("kubelet-disk", path));
        if role == Role::Worker {
            // The file system needs some of the volume for itself.
            let size = Size(self.spec.worker.storage().size.0 / 8 * 7);
            launch.flag("tier", Tier { medium: Medium::Ssd, path: format!("{DATA_DIR}/cache").into(), size });
            return launch;
        }
        let folder = |path| json!({"hostPath": {"path": path, "type": "DirectoryOrCreate"}});
        let run_dir = format!("{RUN_DIR}/{cluster}");
        launch.mount("run", &run_dir, folder(run_dir.clone()));
        launch.flag("handover", format_args!("{run_dir}/node.sock"));
        launch.flag("streaming-threshold", self.spec.cache_node.streaming_threshold());
        for (index, mut tier) in self.spec.cache_node.tiers().into_iter().enumerate() {
            if tier.medium != Medium::Memory {
                let inside = format!("/cache/{index}");
                let source = folder(tier.path.join(&cluster).display().to_string());
                launch.mount(&format!("cache-{index}"), &inside, source);
                tier.path = inside.into();
            }
            launch.flag("tier", tier);
        }
        launch
    }

    /// The pod's and the container's. Without file roots, masters and workers meet the restricted standard.
    fn security(&self, role: Role) -> (Value, Value) {
        if role == Role::CacheNode {
            // Passthrough needs CAP_SYS_ADMIN.
            return (json!({"runAsUser": 0}), json!({"privileged": true, "readOnlyRootFilesystem": true}));
        }
        let mut pod = json!({
            "runAsNonRoot": true,
            "runAsUser": USER,
            "runAsGroup": USER,
            "fsGroup": USER,
            "fsGroupChangePolicy": "OnRootMismatch",
            "seccompProfile": {"type": "RuntimeDefault"},
        });
        let mut container = json!({"allowPrivilegeEscalation": false, "readOnlyRootFilesystem": true, "capabilities": {"drop": ["ALL"]}});
        if !self.spec.access.file_roots.is_empty() {
            // They must reach the same files as the cache nodes.
            (pod["runAsNonRoot"], pod["runAsUser"]) = (false.into(), 0.into());
            container["capabilities"]["add"] = json!(["DAC_OVERRIDE", "FOWNER"]);
        }
        (pod, container)
    }
}

/// Puts a CacheCluster's `spec.pods` into a pod template.
fn add(template: &mut Value, additions: &Value) {
    for field in ["labels", "annotations"] {
        for (name, value) in additions[field].as_object().into_iter().flatten() {
            template["metadata"][field][name] = value.clone();
        }
    }
    for (field, owner) in [("volumes", "/spec"), ("env", "/spec/containers/0"), ("volumeMounts", "/spec/containers/0")]
    {
        if let Some(Value::Array(list)) = template.pointer_mut(&format!("{owner}/{field}")) {
            list.extend(additions[field].as_array().into_iter().flatten().cloned());
        }
    }
}

/// All roles share an account that may be privileged, so each pod names the security context constraint that it needs.
fn choose_constraint(template: &mut Value) {
    let pod = &mut template["spec"];
    let privileged = pod["volumes"].as_array().into_iter().flatten().any(|volume| volume["hostPath"].is_object());
    if let Some(security) = pod["securityContext"].as_object_mut().filter(|_| !privileged) {
        // OpenShift assigns these from the namespace's range, and refuses any others.
        security.retain(|field, _| !["runAsUser", "runAsGroup", "fsGroup"].contains(&field.as_str()));
    }
    let chosen = &mut template["metadata"]["annotations"]["openshift.io/required-scc"];
    if chosen.is_null() {
        *chosen = if privileged { "privileged" } else { "restricted-v2" }.into();
    }
}
