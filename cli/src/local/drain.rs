//! The end of a local mount: uploads what waits, or says what is left.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use larder_protocol::{
    control::Progress,
    handover::{Connection, Holder},
    pb::{FlushRequest, GetVolumeRequest, VolumeStatus},
    policy::WriteMode,
};
use tokio::time::sleep;

use super::{
    child,
    server::{MasterSocket, Plan},
};
use crate::{
    flush::{self, Display},
    output::{bytes, count, say},
};

const CACHE_MODE_WAIT: Duration = Duration::from_secs(5);

pub struct Drain<'a> {
    plan: &'a Plan,
    master: MasterSocket,
    announced: bool,
    /// Of the flush that is under way, or 0.
    mark: u64,
}

impl<'a> Drain<'a> {
    pub fn new(plan: &'a Plan) -> Result<Self> {
        Ok(Self { plan, master: MasterSocket::open(&plan.home)?, announced: false, mark: 0 })
    }

    pub async fn run(&mut self, holder: &Holder, connection: &Connection) -> Result<()> {
        let spec = &self.plan.volume.spec;
        if spec.read_only {
            holder.release(connection)?;
            self.tell_what_waits().await;
            say!("unmounted");
            return Ok(());
        }
        let uploads = spec.source.is_some() && spec.write_mode != WriteMode::Cache;
        let flushes = uploads && connection.is_alive();
        if flushes {
            self.pending().await?;
            // This skips the queue's delays. Whatever it leaves undone shows below.
            let mut flush = child::command();
            flush.args(["flush", "--patience", "36500d", "--"]).arg(&self.plan.mountpoint).status().await?;
        }
        holder.release(connection)?;
        let mut display = Display::default();
        let mut last = if uploads { self.pending().await? } else { Progress::default() };
        while last.pending_changes > 0 {
            display.show(&last);
            sleep(flush::POLL).await;
            last = self.pending().await?;
        }
        drop(display);
        if !flushes {
            flush::name_unfinished(&last);
        }

        // In `cache` mode renames and deletes still go to the source, but some of them may wait for a flush.
        let started = Instant::now();
        let mut status = self.status(self.plan.grace_period.0).await?;
        while !uploads && status.pending_changes > 0 && started.elapsed() < CACHE_MODE_WAIT {
            sleep(flush::POLL).await;
            status = self.status(self.plan.grace_period.0).await?;
        }
        let (left, home) = (status.dirty_bytes, self.plan.home.display());
        match spec.source {
            None => say!("unmounted; the volume's {} stay in {home}", bytes(left)),
            Some(_) if last.unfinished_files > 0 => say!(
                "unmounted; what was written to {} that no writer finished is only in {home}: mount again, and \
                 `larder queue` lists it",
                count(last.unfinished_files, "file")
            ),
            Some(_) if left > 0 && spec.write_mode == WriteMode::Cache => say!(
                "unmounted; {} written in `cache` mode are only in {home}: mount again and run `larder flush` to upload",
                bytes(left)
            ),
            Some(_) if status.pending_changes > 0 => say!("unmounted; the next start sends the remaining changes"),
            Some(_) if self.announced => say!("unmounted; nothing is left to upload"),
            Some(_) => say!("unmounted"),
        }
        Ok(())
    }

    /// For a read-only mount, which sends nothing.
    pub async fn tell_what_waits(&self) {
        let Ok(status) = self.status(CACHE_MODE_WAIT).await else { return };
        let what = match (status.dirty_bytes, progress(status)) {
            _ if self.plan.volume.spec.source.is_none() => return,
            (_, Some(progress)) => flush::waiting(&progress),
            (0, None) => return,
            (size, None) => bytes(size),
        };
        say!("{what} from before will wait while the mount is read-only; see `larder queue` and `larder discard`");
    }

    /// Fails if that leaves something out of the source, so that a script doesn't go on as if it were there.
    pub async fn abandon(&self) -> Result<()> {
        let left = match self.status(Duration::from_secs(1)).await.map(progress) {
            Ok(None) => return Ok(()),
            Ok(Some(progress)) => flush::waiting(&progress),
            Err(_) => "what waits".into(),
        };
        bail!("left {left} in {} for the next start to upload", self.plan.home.display())
    }

    /// What can be uploaded and is not yet. Unlike the volume's status, a flush leaves out what waits for a writer.
    async fn pending(&mut self) -> Result<Progress> {
        let (client, timeout, volume) = (self.master.client()?, self.plan.grace_period.0, &self.plan.volume.id);
        let describe = &GetVolumeRequest { volume: volume.clone() };
        let ino =
            client.call(timeout, |mut master| async move { master.get_volume(describe.clone()).await }).await?.root;
        loop {
            let request = &FlushRequest { volume: volume.clone(), ino, mark: self.mark, ..Default::default() };
            let reply = client.call(timeout, |mut master| async move { master.flush(request.clone()).await }).await?;
            self.mark = if reply.pending_changes > 0 { reply.mark } else { 0 };
            if reply.pending_changes > 0 && !std::mem::replace(&mut self.announced, true) {
                say!("uploading what waits; a second Ctrl-C leaves it for the next start");
            }
            // More may have come since the mark.
            if reply.pending_changes > 0 || request.mark == 0 {
                return Ok(reply.into());
            }
        }
    }

    async fn status(&self, timeout: Duration) -> Result<VolumeStatus> {
        let status = self.master.client()?.status(timeout).await?;
        Ok(status.volumes.into_iter().find(|status| status.volume == self.plan.volume.id).unwrap_or_default())
    }
}

fn progress(status: VolumeStatus) -> Option<Progress> {
    (status.pending_changes > 0).then(|| Progress {
        pending_changes: status.pending_changes,
        pending_bytes: status.dirty_bytes,
        error: status.upload_failure.map(|failure| failure.message),
        ..Progress::default()
    })
}
