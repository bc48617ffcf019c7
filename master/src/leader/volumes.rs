//! Volumes, as the operator and the command line manage them.
//!
//! Credentials are never stored, so a new leader gets them back from the nodes, or else from the operator.

use std::sync::Arc;

use larder_protocol::{
    pb::event::Kind,
    policy::{Ttl, VolumeSpec},
};

use super::{Error, Leader, Result, State, WireError, now, prelude::*};

const MAX_ID: usize = 512;
const MAX_SPEC: usize = 256 << 10;

fn url(spec: &VolumeSpec) -> Option<&str> {
    spec.source.as_ref().map(|source| source.url.trim_end_matches('/'))
}

impl State {
    fn volume_record(&self, id: &str) -> Result<VolumeRecord> {
        Ok(self.db.get(&keys::volumes().text(id))?.unwrap_or_default())
    }

    /// The volume, if it waits for just these credentials. A node that was away may have some that were replaced.
    fn awaiting(&self, id: &str, stamp: u64) -> Result<Option<Arc<Volume>>> {
        let Some(volume) = self.volume(id).ok().filter(|volume| volume.lacks_credentials()) else { return Ok(None) };
        Ok((self.volume_record(id)?.credentials_stamp == stamp).then_some(volume))
    }

    fn reports(&self, volume: &str) -> impl Iterator<Item = (&pb::Member, &pb::VolumeReport)> {
        let all = self.leases.live().flat_map(|it| it.reports(now()).iter().map(|report| (&it.member, report)));
        all.filter(move |(_, report)| report.volume == volume)
    }

    fn put_volume(&mut self, mut volume: Volume, spec: String) -> Result<()> {
        let (old, record) = (self.volume(&volume.id).ok(), self.volume_record(&volume.id)?);
        if let Some(old) = &old {
            if url(&old.spec) != url(&volume.spec) {
                let was = url(&old.spec).unwrap_or("none");
                return Err(Error::Invalid(format!("a volume's source can't be changed; it is {was}")));
            }
            if old.spec.skip_open != volume.spec.skip_open {
                self.check_at_rest(old).map_err(|error| Error::Context("skipOpen can't change yet", error.into()))?;
            }
            let same_source = old.credentials == volume.credentials && old.source.is_ok() == volume.source.is_ok();
            if record.spec == spec && same_source {
                return Ok(());
            }
        }
        volume.root = old.as_ref().map_or_else(|| self.db.sequence().next_ino(), |old| old.root);
        self.change(&volume, |txn| {
            let same = old.as_ref().is_some_and(|old| old.credentials == volume.credentials);
            let credentials_stamp = if same { record.credentials_stamp } else { txn.stamp() };
            let record = VolumeRecord { root: volume.root, spec, credentials_stamp, ..record };
            txn.write(keys::volumes().text(&volume.id), &record);
            let Some(old) = &old else { return txn.make_root() };
            if Ttl::of(&old.spec) != Ttl::of(&volume.spec) {
                txn.mark_expiries_stale();
            }
            Ok(())
        })?;
        self.leases.broadcast(&Kind::VolumeChanged(volume.id.clone()), now());
        if old.is_some_and(|old| old.spec.refresh_interval != volume.spec.refresh_interval) {
            self.schedule.reset(&mut self.leases);
        }
        self.recount_copies();
        self.dispatch.retry_now(&volume.id, now());
        self.health.entry(volume.id.clone()).or_default().refusals.ask_again();
        self.set_volume(volume);
        Ok(())
    }

    /// Fails if the volume is mounted, or has changes that the source lacks.
    fn check_at_rest(&self, volume: &Volume) -> Result<()> {
        let busy = |why: String| Err(Error::Busy(why));
        if let Some((member, _)) = self.reports(&volume.id).find(|(_, report)| report.mounted) {
            return busy(format!("the volume is still mounted on {}", member.host));
        }
        let (usage, backlog) = (self.read(volume, |txn| txn.usage())?, self.backlog(volume)?);
        let changes = backlog.pending_changes.max(usage.moves + usage.writes);
        if volume.has_source() && changes > 0 {
            let mut survey = Survey::new(volume.root, "", u64::MAX);
            self.read(volume, |txn| survey.next(txn))?;
            let remedy = match survey.unfinished.1.first() {
                Some(file) => {
                    let (path, why) = (&file.path, file.state().reason());
                    format!("{path} is held, because {why}, and `larder recover` copies it out on its node")
                }
                None => "flush the volume, or discard them".into(),
            };
            return busy(format!("{changes} changes have not reached the source; {remedy}"));
        }
        Ok(())
    }

    fn volume_status(&self, volume: &Volume) -> Result<pb::VolumeStatus> {
        let (backlog, record) = (self.backlog(volume)?, self.volume_record(&volume.id)?);
        let is_stuck = backlog.failure.is_some() && !volume.spec.read_only;
        let holding_back = if is_stuck { self.read(volume, |txn| self.holding_back(txn))? } else { String::new() };
        let mut status = pb::VolumeStatus {
            volume: volume.id.clone(),
            needs_credentials: volume.lacks_credentials(),
            dirty_bytes: backlog.dirty_bytes,
            pending_changes: backlog.pending_changes,
            upload_failure: backlog.failure,
            reports: Default::default(),
            notices: record.notices,
            under_replicated: self.under_replicated(volume)?,
            spec: record.spec,
            conflicts: backlog.conflicts,
            holding_back,
        };
        for (member, report) in self.reports(&volume.id) {
            let sum =
                status.reports.entry(if member.worker { String::new() } else { member.host.clone() }).or_default();
            sum.volume.clone_from(&report.volume);
            sum.mounted |= report.mounted;
            sum.cached_bytes += report.cached_bytes;
            sum.hits += report.hits;
            sum.misses += report.misses;
        }
        Ok(status)
    }
}

impl Leader {
    pub async fn put_volume(&self, request: pb::PutVolumeRequest) -> Result<pb::PutVolumeReply> {
        if !(1..=MAX_ID).contains(&request.volume.len()) || request.spec.len() > MAX_SPEC {
            let why = format!("a volume needs an id of up to {MAX_ID} bytes, and settings below 256 KiB");
            return Err(Error::Invalid(why));
        }
        let (id, spec) = (request.volume.clone(), VolumeSpec::from_json(&request.spec).map_err(Error::Relayed)?);
        spec.check().map_err(Error::Relayed)?;
        let volume =
            blocking(move || Volume::open(&id, 0, spec, Some(request.credentials.unwrap_or_default()))).await?;
        let source = match &volume.source {
            Ok(source) => Some(Ok(source.clone())),
            Err(namespace::Error::Rejected(error)) => Some(Err(error.clone())),
            Err(_) => None,
        };
        // Such settings may hold a secret, and must not displace good ones.
        if let Some(Err(error)) = &source
            && (error.errno == libc::EINVAL || self.lock()?.volume(&volume.id).is_ok_and(|old| old.source.is_ok()))
        {
            return Err(Error::Source(error.clone()));
        }
        self.lock()?.put_volume(volume, request.spec)?;
        let checked = async { if let Some(source) = source { source?.is_unused_prefix().await } else { Ok(false) } };
        let checked = checked.await.map_err(|error| WireError::from(Error::Source(error)));
        Ok(pb::PutVolumeReply { unused_prefix: checked == Ok(true), source_failure: checked.err().map(Into::into) })
    }

    pub async fn return_credentials(&self, request: pb::Volume) -> Result<pb::Empty> {
        let pb::Volume { id, credentials, credentials_stamp, .. } = request;
        let Some(old) = self.lock()?.awaiting(&id, credentials_stamp)? else { return Ok(pb::Empty {}) };
        let volume = blocking(move || Volume::open(&old.id, old.root, old.spec.clone(), credentials)).await?;
        let mut state = self.lock()?;
        if state.awaiting(&id, credentials_stamp)?.is_some() {
            state.dispatch.retry_now(&id, now());
            state.set_volume(volume);
        }
        Ok(pb::Empty {})
    }

    pub async fn get_volume(&self, request: pb::GetVolumeRequest) -> Result<pb::Volume> {
        let state = self.lock()?;
        let volume = state.volume(&request.volume)?;
        if volume.lacks_credentials() {
            return Err(namespace::Error::AwaitsCredentials(request.volume).into());
        }
        let VolumeRecord { root, spec, credentials_stamp, .. } = state.volume_record(&volume.id)?;
        let directory_quotas = state.read(&volume, |txn| txn.has_directory_quotas())?;
        let credentials = volume.credentials.clone();
        Ok(pb::Volume { id: request.volume, root, spec, credentials, credentials_stamp, directory_quotas })
    }

    pub async fn set_quota(&self, request: pb::SetQuotaRequest) -> Result<pb::Empty> {
        let mut state = self.lock()?;
        let volume = state.volume(&request.volume)?;
        let was_first = state.change(&volume, |txn| {
            let had = txn.has_directory_quotas()?;
            txn.set_quota(&request.directory, request.bytes)?;
            Ok(had != txn.has_directory_quotas()?)
        })?;
        if was_first {
            state.leases.broadcast(&Kind::VolumeChanged(request.volume), now());
        }
        Ok(pb::Empty {})
    }

    pub async fn delete_volume(&self, request: pb::DeleteVolumeRequest) -> Result<pb::Empty> {
        let (mut state, id) = (self.lock()?, request.volume);
        let Ok(volume) = state.volume(&id) else { return Ok(pb::Empty {}) };
        if !request.discard {
            state.check_at_rest(&volume)?;
            if state.leases.live().any(|session| !session.has_reported(now())) {
                return Err(Error::Busy("some nodes have not yet told the master what they have mounted".into()));
            }
        }
        let mut changes = Changes::from([
            (keys::volumes().text(&id).into(), None),
            records::row(keys::tombstones().text(&id), &()),
            records::row(keys::trash().number(volume.root), &()),
        ]);
        for task in Vec::from_iter(state.dispatch.of_volume(&id).map(|open| open.job.task.id)) {
            state.dispatch.remove(task);
            changes.insert(keys::jobs().number(task).into(), None);
        }
        state.db.propose(changes);
        state.forget_volume(&volume);
        state.evict(pb::Evict { volume: id.clone(), everything: true, ..Default::default() });
        state.leases.broadcast(&Kind::VolumeChanged(id), now());
        Ok(pb::Empty {})
    }

    pub async fn status(&self, _: pb::StatusRequest) -> Result<pb::StatusReply> {
        self.recall_closed_files().await?;
        let state = self.lock()?;
        Ok(pb::StatusReply {
            cluster: state.cluster().id.clone(),
            members: state.members(),
            volumes: state.volumes().iter().map(|volume| state.volume_status(volume)).collect::<Result<_>>()?,
            calls: Default::default(),
            voters: self.replica.voters() as u32,
        })
    }
}
