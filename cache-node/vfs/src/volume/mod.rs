//! One volume on this node, shared by its frontends. Its parts keep the state; here are the calls that span several.

mod attributes;
mod deferral;
pub mod dir_prefetch;
mod discard;
mod drafts;
mod finish;
mod loss;
mod names;
mod orphan;
mod publication;
mod publish;
mod read;
mod ttl;
mod write;

use std::{path::PathBuf, sync::Arc};

use futures::future::BoxFuture;
use larder_data::{Data, FileRef, Origin, Placement, Rule, counters::Counters};
use larder_protocol::{
    Ino,
    pb::{self, ContentId, Fate as ContentStatus, Inode},
    policy::{VolumeSpec, WriteMode},
};
use larder_source::Source;

use self::dir_prefetch::DirPrefetch;
pub use self::{
    names::{NewFile, Requester, created_inode},
    read::Reads,
    write::Edit,
};
use crate::{
    Error, Result,
    deferred::{Carry, Deferred},
    files::{Files, Removals},
    found,
    frontend::Frontends,
    master::Master,
    meta::{Budget, Namespace},
    outage::Outage,
    policy::{Policy, Settings},
    quota::Quota,
    rpc,
    session::Session,
    uploads::Uploads,
};

/// What the volumes of a node share.
pub struct Shared {
    pub session: Arc<Session>,
    pub data: Arc<Data>,
    pub names: Arc<Budget>,
    pub deferred: Arc<Deferred>,
    /// Where multipart uploads are recorded.
    pub upload_records: Option<PathBuf>,
}

pub struct Volume {
    pub id: String,
    pub root: Ino,
    pub session: Arc<Session>,
    pub data: Arc<Data>,
    pub master: Master,
    pub names: Arc<Namespace>,
    pub policy: Arc<Policy>,
    pub files: Files,
    pub removals: Removals,
    pub uploads: Uploads,
    pub outage: Arc<Outage>,
    pub frontends: Frontends,
    pub counters: Counters,
    pub dir_prefetch: DirPrefetch,
    pub ttl_reports: ttl::TtlReports,
    pub pins: orphan::Pins,
    quota: Quota,
    losses: loss::Reports,
    cluster: String,
    upload_records: Option<PathBuf>,
}

impl Volume {
    pub async fn open(id: &str, cluster: String, shared: &Shared) -> Result<Arc<Self>> {
        let master = Master { session: shared.session.clone(), volume: id.into() };
        let names = Arc::new(Namespace::new(master.clone(), shared.names.clone(), shared.deferred.clone()));
        // The last process's. The sweep tries again.
        if let Err(error) = names.send_deferred(Carry::All).await {
            tracing::warn!(volume = id, %error, "can't tell the master of new files yet");
        }
        let settings = Settings::new(master.describe().await?).await?;
        let root = settings.described.root;
        let (policy, outage) = (Arc::new(Policy::new(settings, names.clone())), Arc::new(Outage::new(id.into())));
        let (files, removals, frontends, counters, pins, losses) = Default::default();
        let volume = Arc::new_cyclic(|this| Self {
            id: id.into(),
            session: shared.session.clone(),
            data: shared.data.clone(),
            uploads: Uploads { master: master.clone(), policy: policy.clone(), outage: outage.clone(), root },
            quota: Quota::new(policy.clone(), names.clone()),
            dir_prefetch: DirPrefetch::start(this.clone()),
            ttl_reports: ttl::TtlReports::new(master.clone()),
            upload_records: shared.upload_records.clone(),
            root,
            master,
            names,
            policy,
            outage,
            files,
            removals,
            frontends,
            counters,
            pins,
            losses,
            cluster,
        });
        volume.apply_settings();
        volume.adopt_drafts().await;
        // No invalidation could reach what that has cached.
        volume.names.cache().clear();
        Ok(volume)
    }

    /// Takes up changed settings and credentials. False if the volume was deleted, even if it was made again.
    pub async fn reload(&self) -> Result<bool> {
        let described = found(self.master.describe().await)?.filter(|described| described.root == self.root);
        let Some(described) = described else { return Ok(false) };
        if described != self.policy.settings().described {
            let settings = Settings::new(described).await?;
            let (old, new) = (self.spec(), settings.spec.clone());
            self.policy.replace(settings);
            // These decide which names show, and whose they are. The frontends' copies end with the lease.
            if (old.soft_delete, old.imported) != (new.soft_delete, new.imported) {
                self.names.cache().clear();
            }
            self.apply_settings();
        }
        Ok(true)
    }

    /// Under their lock, so that of two reloads the last to apply has the newest.
    fn apply_settings(&self) {
        let Settings { spec, source, .. } = &*self.policy.settings();
        let rules = spec.rules.list().iter().map(|rule| Rule {
            path: rule.path.clone(),
            max_age: rule.max_age.map(|age| age.0),
            size: rule.size.map(|size| size.0),
            force_disk: rule.force_disk,
            tags: rule.tags.clone(),
        });
        self.data.set_rules(&self.id, rules.collect());
        if let (Ok(source), Some(dir), false) = (source, &self.upload_records, spec.read_only) {
            source.record_uploads_in(dir);
        }
        self.names.configure(spec.read_only, source.as_ref().map_or(true, Source::can_list));
    }

    /// Masters store no credentials, so the nodes that have them give them to each new leader.
    pub async fn return_credentials(&self) {
        let described = self.policy.settings().described.clone();
        if self.spec().source.as_ref().is_some_and(|source| source.needs_credentials)
            && let Err(error) = self.session.call(rpc!(return_credentials, |_| described.clone())).await
        {
            tracing::debug!(volume = self.id, %error, "can't give the master its credentials");
        }
    }

    pub fn spec(&self) -> Arc<VolumeSpec> {
        self.policy.spec()
    }

    pub fn file_ref(self: &Arc<Self>, inode: &Inode, placement: Placement) -> FileRef {
        FileRef { origin: self.clone(), ino: inode.ino, content: inode.content.clone().unwrap_or_default(), placement }
    }

    pub fn report(&self) -> pb::VolumeReport {
        pb::VolumeReport {
            volume: self.id.clone(),
            mounted: !self.frontends.all().is_empty(),
            cached_bytes: self.data.usage(&self.id),
            hits: self.counters.hits(),
            misses: self.counters.misses.get(),
        }
    }

    /// Returns once neither this process nor a frontend would answer from what is listed.
    pub async fn invalidate(&self, invalidation: &pb::Invalidation) {
        self.names.invalidate(invalidation);
        for frontend in self.frontends.all() {
            frontend.invalidate(invalidation).await;
        }
    }
}

impl Origin for Volume {
    fn volume(&self) -> &str {
        &self.id
    }

    fn counters(&self) -> &Counters {
        &self.counters
    }

    fn source(&self) -> larder_data::Result<Source> {
        Ok(self.policy.settings().source.clone()?)
    }

    fn caching(&self, ino: Ino, id: ContentId) {
        self.ttl_reports.add(pb::FileVersion { ino, content: Some(id) });
    }

    fn load_as_job(&self, ino: Ino) -> BoxFuture<'_, Option<String>> {
        Box::pin(async move { Some(self.master.start_load(ino, Some(self.data.node_id())).await.ok()?.id) })
    }

    fn report_loss(
        &self,
        ino: Ino,
        id: ContentId,
        loss: pb::Loss,
    ) -> BoxFuture<'_, larder_data::Result<ContentStatus>> {
        Box::pin(async move { Ok(self.fall_back(ino, id, loss).await?) })
    }

    fn uploads(&self) -> bool {
        let spec = self.spec();
        spec.source.is_some() && spec.write_mode != WriteMode::Cache
    }

    fn locate(&self, ino: Ino, id: ContentId) -> BoxFuture<'_, larder_data::Result<Option<pb::Content>>> {
        Box::pin(async move {
            // A read has failed, perhaps because the object changed outside. Asking the source now is what gives
            // the next open the new version.
            let inode = match self.names.inode_at_master(ino, true).await {
                answer @ (Ok(_) | Err(Error::NotFound(_))) => answer,
                Err(_) => self.names.inode_at_master(ino, false).await,
            };
            let content = found(inode)?.and_then(|it| it.value.content.clone()).filter(|it| it.content_id() == id);
            if content.is_none() {
                self.frontends.each(|frontend| frontend.expire(ino));
            }
            Ok(content)
        })
    }
}
