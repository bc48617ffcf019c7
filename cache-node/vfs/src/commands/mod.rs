//! Answers the commands that `larder` sends through a frontend.

mod jobs;
mod queue;

use std::{sync::Arc, time::Duration};

use larder_protocol::{
    Error as WireError, Ino,
    control::{Progress, Reply, Request, Stats, Status},
    pb::Inode,
};
use serde::Serialize;
use tokio::time::{Instant, timeout};

use crate::{Error, Result, volume::Volume};

/// A caller can't be interrupted while it waits for us.
const FLUSH_ROUND: Duration = Duration::from_millis(500);
const LONGEST_WALK: Duration = Duration::from_secs(10);
const STATS_TIMEOUT: Duration = Duration::from_secs(2);
/// A whole reply may have 64 KiB.
const ANSWER_BYTES: usize = 48 << 10;

#[derive(Default)]
pub struct User {
    pub uid: u32,
    pub groups: Vec<u32>,
}

impl User {
    /// A frontend has checked only that the user may read.
    fn check_may_write(&self, inode: &Inode) -> Result<()> {
        let bit = match self.uid {
            0 => return Ok(()),
            uid if uid == inode.uid => libc::S_IWUSR,
            _ if self.groups.contains(&inode.gid) => libc::S_IWGRP,
            _ => libc::S_IWOTH,
        };
        if inode.mode & bit == 0 { Err(Error::NotPermitted("write permission")) } else { Ok(()) }
    }
}

fn encode<T: Serialize>(result: Result<T>) -> Result<Vec<u8>> {
    let failure = |WireError { errno, message }| Reply::Error { errno, message };
    let reply = result.map_err(WireError::from).map_or_else(failure, Reply::Ok);
    Ok(serde_json::to_vec(&reply).map_err(std::io::Error::other)?)
}

/// Those of one frontend.
pub struct Commands {
    volume: Arc<Volume>,
    unfinished: queue::Unfinished,
}

impl Commands {
    pub fn new(volume: Arc<Volume>) -> Self {
        Self { volume, unfinished: Default::default() }
    }

    /// `command` and the answer are JSON, and `ino` is where it was sent. `passthrough` is for the statistics.
    pub async fn run(
        &self,
        user: impl Future<Output = User>,
        ino: Ino,
        command: &str,
        passthrough: bool,
    ) -> Result<Vec<u8>> {
        let Ok(request) = serde_json::from_str(command) else {
            return encode::<()>(Err(Error::TooOld("the server is")));
        };
        // Statistics also tell that the mount is served, so they don't wait to learn who asks.
        let user = &if let Request::Stats = request { User::default() } else { user.await };
        let seen = async || {
            self.volume.end_deferral().await?;
            self.volume.inode(ino).await.map(|inode| inode.value)
        };
        let writable = async || seen().await.and_then(|inode| user.check_may_write(&inode).map(|()| inode));
        macro_rules! answer {
            ($work:expr) => {
                encode(async { $work.await }.await)
            };
        }
        match request {
            Request::Stats => encode(Ok(self.stats(passthrough).await)),
            Request::Status => answer!(self.status(seen().await?)),
            Request::Flush { mark } => answer!(self.flush(&*writable().await?, mark)),
            Request::Load => answer!(self.load(&*writable().await?)),
            Request::Jobs => answer!(self.jobs(&*seen().await?)),
            Request::Job { id } => answer!(self.job(&*seen().await?, &id)),
            Request::Cancel { id } => answer!(self.cancel(&*writable().await?, &id)),
            Request::Invalidate { tag, from } => answer!(self.invalidate(&*writable().await?, tag, from)),
            Request::Refresh { from } => answer!(self.refresh(&*seen().await?, from)),
            Request::Find { name } => answer!(self.find_in_source(&*seen().await?, name)),
            Request::Undelete { path } => answer!(self.undelete(&*writable().await?, path)),
            Request::UndeleteBelow { from } => answer!(self.undelete_below(user, &*writable().await?, from)),
            Request::Queue { path, only_conflicts } => {
                answer!(self.queue(user, &*seen().await?, &path, only_conflicts))
            }
            Request::MoreQueue { id } => answer!(self.more_queue(user.uid, id)),
            Request::Discard { path, mark } => answer!(self.prepare_discard(user, &*seen().await?, &path, mark)),
            Request::Discarding { id } => answer!(self.discard(user.uid, id)),
            Request::SourceUrl => answer!(self.source_url(&*seen().await?)),
        }
    }

    /// It must answer while the masters are away, and then has their last word.
    async fn stats(&self, passthrough: bool) -> Stats {
        let counters = &self.volume.counters;
        if self.volume.session.deadline() > Instant::now()
            && let Ok(Ok(usage)) = timeout(STATS_TIMEOUT, self.volume.master.usage(self.volume.root, false)).await
        {
            counters.conflicts.set(usage.conflicts);
        }
        counters.stats(passthrough)
    }

    async fn status(&self, top: Arc<Inode>) -> Result<Status> {
        let mut status = Status::default();
        if self.volume.policy.check_writable().is_ok() || self.volume.session.deadline() > Instant::now() {
            self.volume.ttl_reports.send().await;
            let usage = self.volume.master.usage(top.ino, false).await?;
            status.expires_at = (usage.expires != 0).then_some(usage.expires as u64 / 1_000_000_000);
            (status.ttl_action, status.ttl_result) =
                [usage.ttl_action, usage.ttl_result].map(|word| Some(word).filter(|word| !word.is_empty())).into();
            (status.dirty_bytes, status.pending_changes) = (usage.dirty_bytes, usage.pending_changes);
            status.conflicts = usage.conflicts;
            status.upload_error = usage.failure.map(|failure| failure.message);
            status.events = usage.notices.into_iter().map(Into::into).collect();
            while serde_json::to_vec(&status.events).is_ok_and(|json| json.len() > ANSWER_BYTES) {
                status.events.remove(0);
            }
        }
        let deadline = Instant::now() + LONGEST_WALK;
        let mut pages = if top.is_dir() { vec![(top.ino, 0)] } else { Vec::new() };
        self.count(&top, &mut status);
        while let Some((directory, after)) = pages.pop() {
            if Instant::now() > deadline {
                status.partial = true;
                break;
            }
            let entries = match self.volume.names.list(directory, after).await {
                Err(Error::NotFound(_)) => continue,
                // What waits for a source that is down is just what the caller wants to know.
                Err(_) => {
                    status.partial = true;
                    break;
                }
                Ok(page) => page.value,
            };
            pages.extend(entries.last().map(|last| (directory, last.cookie)));
            for entry in entries {
                self.count(&entry.inode, &mut status);
                pages.extend(entry.inode.is_dir().then_some((entry.inode.ino, 0)));
            }
            tokio::task::yield_now().await;
        }
        Ok(status)
    }

    fn count(&self, inode: &Arc<Inode>, status: &mut Status) {
        let Some(content) = &inode.content else { return };
        let written = self.volume.files.observe(inode).and_then(|file| {
            let view = file.view();
            view.written.map(|_| view.size())
        });
        let residency = self.volume.data.residency(content.content_id());
        status.files += 1;
        status.size += written.unwrap_or(content.size);
        status.dirty_bytes += written.unwrap_or(0).saturating_sub(if content.dirty { content.size } else { 0 });
        status.cached_bytes += residency.cached_bytes;
        for (medium, bytes) in residency.tiers {
            *status.tiers.entry(medium.to_string()).or_default() += bytes;
        }
    }

    async fn flush(&self, top: &Inode, mark: u64) -> Result<Progress> {
        if mark == 0 {
            self.volume.publish_below(top.ino).await?;
            self.volume.end_deferral().await?;
        }
        self.volume.master.flush(top.ino, "", mark, FLUSH_ROUND).await.map(Progress::from)
    }
}
