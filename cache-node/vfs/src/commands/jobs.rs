//! The commands that load, refresh, invalidate and undelete.

use larder_protocol::{
    Ino,
    control::{Invalidated, Job, Refreshed, Undeleted},
    pb::{self, Inode},
};

use super::{ANSWER_BYTES, Commands, User};
use crate::{Error, Result, rpc};

/// One answer has room for about this many.
const MAX_JOBS: usize = 100;
const MAX_PATHS: usize = 4;

fn job(load: pb::Load) -> Job {
    let mut job = Job::from(load);
    job.paths.truncate(MAX_PATHS);
    job
}

fn name_of(parent: Ino, name: String, inode: Option<&Inode>) -> pb::NameChange {
    let entry = inode.map(|inode| pb::Entry { inode: Some(inode.clone()), ..Default::default() });
    pb::NameChange { parent, name, entry }
}

impl Commands {
    pub(super) async fn load(&self, top: &Inode) -> Result<Job> {
        // Their sizes and contents are what the master would hand out.
        self.volume.publish_below(top.ino).await?;
        self.volume.master.start_load(top.ino, None).await.map(job)
    }

    /// All of them if `id` is empty. A claim that is one folder of a volume sees only its own.
    async fn loads_under(&self, top: &Inode, id: &str) -> Result<Vec<pb::Load>> {
        let request = &pb::LoadRef { volume: self.volume.id.clone(), id: id.into() };
        let mut loads = self.volume.session.lifecycle(rpc!(list_loads, request.clone())).await?.loads;
        let path = self.volume.names.path(top).await?;
        let inside = |other: &String| {
            other.strip_prefix(&path).is_some_and(|rest| path.is_empty() || rest.is_empty() || rest.starts_with('/'))
        };
        loads.retain(|load| load.paths.iter().all(inside));
        Ok(loads)
    }

    pub(super) async fn jobs(&self, top: &Inode) -> Result<Vec<Job>> {
        let mut loads = self.loads_under(top, "").await?;
        // What a person started, and what still runs, must not be crowded out.
        loads.sort_by_key(|load| (load.ended != 0, load.automatic, -load.started));
        let mut bytes = 0;
        let fits = |load: &pb::Load| {
            bytes += 256 + load.message.len() + load.paths.iter().take(MAX_PATHS).map(String::len).sum::<usize>();
            bytes < ANSWER_BYTES
        };
        let mut loads: Vec<_> = loads.into_iter().take(MAX_JOBS).take_while(fits).collect();
        loads.sort_by_key(|load| load.started);
        Ok(loads.into_iter().map(job).collect())
    }

    pub(super) async fn job(&self, top: &Inode, id: &str) -> Result<Job> {
        let load = self.loads_under(top, id).await?.into_iter().find(|load| load.id == id);
        load.map(job).ok_or_else(|| Error::NoSuchJob(id.into()))
    }

    pub(super) async fn cancel(&self, top: &Inode, id: &str) -> Result<Job> {
        let request = &pb::LoadRef { volume: self.volume.id.clone(), id: self.job(top, id).await?.id };
        self.volume.session.lifecycle(rpc!(cancel_load, request.clone())).await.map(job)
    }

    pub(super) async fn refresh(&self, top: &Inode, from: Option<(u64, u64, i64)>) -> Result<Refreshed> {
        if !self.volume.policy.has_source() {
            return Err(Error::NoSource);
        }
        let (from, since) =
            from.map_or((None, 0), |(directory, after, since)| (Some(pb::Cursor { directory, after }), since));
        let request =
            &pb::RefreshRequest { volume: self.volume.id.clone(), ino: top.ino, from, since, name: String::new() };
        let reply = self.volume.session.lifecycle(rpc!(refresh_tree, request.clone())).await?;
        Ok(Refreshed {
            directories: reply.directories,
            next: reply.next.map(|next| (next.directory, next.after, reply.since)),
        })
    }

    pub(super) async fn find_in_source(&self, directory: &Inode, name: String) -> Result<()> {
        let request =
            &pb::RefreshRequest { volume: self.volume.id.clone(), ino: directory.ino, name, ..Default::default() };
        self.volume.session.lifecycle(rpc!(refresh_tree, request.clone())).await.map(drop)
    }

    pub(super) async fn invalidate(
        &self,
        top: &Inode,
        tag: Option<String>,
        from: Option<(u64, u64)>,
    ) -> Result<Invalidated> {
        let from = from.map(|(directory, after)| pb::Cursor { directory, after });
        let request =
            &pb::InvalidateRequest { volume: self.volume.id.clone(), ino: top.ino, tag: tag.unwrap_or_default(), from };
        let reply = self.volume.session.lifecycle(rpc!(invalidate, request.clone())).await?;
        Ok(Invalidated { files: reply.files, next: reply.next.map(|next| (next.directory, next.after)) })
    }

    pub(super) async fn undelete(&self, directory: &Inode, path: String) -> Result<()> {
        let name = path.split('/').find(|name| !name.is_empty()).unwrap_or_default().to_owned();
        let request = &pb::UndeleteRequest { volume: self.volume.id.clone(), directory: directory.ino, path };
        self.volume.session.lifecycle(rpc!(undelete, request.clone())).await?;
        let inode = self.volume.names.lookup(directory.ino, &name, false).await?.value;
        let stamp = inode.as_ref().map_or(0, |inode| inode.revision);
        let names =
            [name_of(directory.ino, format!("{name}.del"), None), name_of(directory.ino, name, inode.as_deref())];
        self.volume.send_or_take_back(&names, pb::FailedCall { stamp, ..Default::default() }).await
    }

    pub(super) async fn undelete_below(&self, user: &User, top: &Inode, from: Option<(u64, u64)>) -> Result<Undeleted> {
        let from = from.map(|(directory, after)| pb::Cursor { directory, after });
        let (volume, user) = (self.volume.id.clone(), Some(self.user_at(user, top).await?));
        let request = &pb::UndeleteBelowRequest { volume, directory: top.ino, user, from };
        let reply = self.volume.session.lifecycle(rpc!(undelete_below, request.clone())).await?;
        if reply.restored > 0 {
            // The root has no name, and an empty one stands for the directory itself.
            let parent = if top.parent == 0 { top.ino } else { top.parent };
            let call = pb::FailedCall { stamp: reply.stamp, ..Default::default() };
            self.volume.send_or_take_back(&[name_of(parent, top.name.clone(), Some(top))], call).await?;
        }
        Ok(Undeleted { restored: reply.restored, next: reply.next.map(|next| (next.directory, next.after)) })
    }

    pub(super) async fn source_url(&self, inode: &Inode) -> Result<Option<String>> {
        let Some(source) = self.volume.spec().source.clone() else { return Ok(None) };
        let url = format!("{}/{}", source.url.trim_end_matches('/'), self.volume.names.path(inode).await?);
        Ok(Some(url.strip_suffix('/').unwrap_or(&url).to_owned()))
    }
}
