//! Waiting for the master's upload queue.

use std::{sync::Arc, time::Duration};

use larder_data::{Error as DataError, interrupt::interruptible};
use larder_protocol::{Error as WireError, Ino, pb, policy::WriteMode};

use crate::{
    Error, Result, found,
    master::Master,
    outage::{Outage, Wait},
    policy::Policy,
};

const ROUND: Duration = Duration::from_secs(2);

pub struct Uploads {
    pub(crate) master: Master,
    pub(crate) policy: Arc<Policy>,
    pub(crate) outage: Arc<Outage>,
    pub(crate) root: Ino,
}

impl Uploads {
    /// Waits while the upload makes headway, or fails in a way that may pass. If it fails, the change is still queued.
    ///
    /// The change has been made, so the waiting is done here: the call can't be run again. False if the source is left
    /// without a file there, because no writer has finished that.
    pub(crate) async fn wait_for(&self, ino: Ino, name: &str) -> Result<bool> {
        let (mut mark, mut seen, mut stalled, mut wait) = (0, None, Duration::ZERO, None);
        loop {
            let flushed = interruptible(self.master.flush(ino, name, mark, ROUND)).await;
            let Some(reply) = found(flushed)? else { return Ok(true) };
            if reply.pending_changes == 0 {
                wait.into_iter().for_each(Wait::succeed);
                return Ok(reply.unfinished_files == 0);
            }
            let timeout = self.policy.spec().source_timeout.0;
            if let Some(failure) = reply.failure {
                // From the first failure on, as a large upload may have taken longer than the timeout already.
                wait.get_or_insert_with(|| self.outage.wait()).after(WireError::from(failure).into(), timeout).await?;
                // A new mark has the upload tried at once, and reports only what fails from now on.
                (mark, seen) = (0, None);
                continue;
            }
            // An upload reports nothing until it ends, so allow it a slow megabyte a second.
            let for_bytes = Duration::from_secs(reply.pending_bytes >> 20);
            let progress = Some((reply.pending_changes, reply.pending_bytes));
            stalled = if progress == seen { stalled + ROUND } else { Duration::ZERO };
            if stalled > self.master.session.grace.max(timeout).saturating_add(for_bytes) {
                return Err(Error::UploadTimedOut);
            }
            (mark, seen) = (reply.mark, progress);
        }
    }

    /// In the through modes, waits until the source has a change of names.
    pub(crate) async fn wait_for_names(&self, names: &[pb::NameChange]) -> Result<()> {
        let mut through = false;
        for name in names {
            let place = pb::Inode { parent: name.parent, name: name.name.clone(), ..Default::default() };
            through |= self.policy.write_mode(&place).await.is_synchronous();
        }
        for name in names.iter().filter(|_| through) {
            self.wait_for(name.parent, &name.name).await?;
        }
        Ok(())
    }

    /// A cache that is full of what waits has room again once the source is back, so that failure is an outage too.
    pub async fn blame_outage(&self, error: Error) -> Error {
        let may_pass = matches!(error, Error::Data(DataError::UploadsStalled)) && self.need_only_time().await;
        if may_pass { Error::Outage(WireError::from(error).temporary()) } else { error }
    }

    /// Whether changes are queued that need nothing but time to reach the source.
    async fn need_only_time(&self) -> bool {
        let queued = self.master.usage(self.root, false).await.is_ok_and(|usage| {
            usage.pending_changes > 0 && usage.failure.is_none_or(|failure| WireError::from(failure).is_temporary())
        });
        // Unlike that count, a flush leaves out the files that wait for a writer.
        let flush = self.master.flush(self.root, "", 0, Duration::ZERO);
        let only_caches = self.policy.spec().write_mode == WriteMode::Cache;
        queued && (only_caches || flush.await.is_ok_and(|it| it.pending_changes > 0))
    }
}
