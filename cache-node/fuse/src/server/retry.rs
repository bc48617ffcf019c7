//! Runs a request again while the source fails in a way that may pass.
//!
//! Between two tries a request holds nothing of ours: no thread, lock, buffer or download slot.

use std::{
    collections::{BTreeSet, VecDeque},
    ops::Range,
    time::Duration,
};

use larder_data::interrupt::{CHECK_EVERY, interruptible};
use larder_vfs::{Error as VfsError, frontend::Frontend};
use parking_lot::Mutex;
use tokio::{
    task::spawn_blocking,
    time::{Instant, sleep},
};

use super::MAX_BACKGROUND;
use crate::{
    Error, Result,
    kernel::{Caller, NodeId},
    mount::Mount,
    processes,
};

/// With this many reads waiting, read-ahead has to leave the kernel's queue to the files that are cached.
const CROWD: usize = MAX_BACKGROUND as usize / 2;
/// A silent source takes much longer than this to count as failing.
const SILENCE: Duration = Duration::from_secs(5);
/// The kernel repeats a failed read within this time.
const REPEAT: Duration = Duration::from_secs(5);
const SMALLEST_PAGE: u64 = 4 << 10;
const LARGEST_PAGE: u64 = 64 << 10;
const FAILURES_KEPT: usize = 4 * MAX_BACKGROUND as usize;

/// `attempt` must have had no effect when it fails for an outage.
pub async fn retry<T, F: Future<Output = Result<T>>>(mount: &Mount, mut attempt: impl FnMut() -> F) -> Result<T> {
    let mut wait = mount.volume.outage.wait();
    loop {
        match attempt().await {
            Err(Error::Vfs(error @ VfsError::Outage(_))) if !mount.is_closed() => {
                wait.after(error, mount.volume.spec().source_timeout.0).await?;
            }
            // The source's word that a name is not there is an answer too.
            result @ (Ok(_) | Err(Error::Vfs(VfsError::NoSuchName | VfsError::NotFound(_)))) => {
                wait.succeed();
                return result;
            }
            error => return error,
        }
    }
}

/// The reads that fill the kernel's page cache.
///
/// Most are read-ahead, which takes a place in a queue that the whole mount shares. If one fails, the kernel asks
/// again for each page that is needed, outside that queue, and only a failure of that reaches the program.
#[derive(Default)]
pub struct PageReads {
    /// By thread and request.
    slow: Mutex<BTreeSet<(u32, u64)>>,
    failed: Mutex<VecDeque<(NodeId, Range<u64>, Instant)>>,
}

impl PageReads {
    pub async fn retry<T, F: Future<Output = Result<T>>>(
        &self,
        mount: &Mount,
        caller: Caller,
        (node, bytes): (NodeId, Range<u64>),
        mut attempt: impl FnMut() -> F,
    ) -> Result<T> {
        // The kernel's repeats must not each wait for the whole timeout again.
        let repeat = self.has_just_failed(node, bytes.start);
        let read = async { if repeat { attempt().await } else { retry(mount, attempt).await } };
        let result = tokio::select! {
            biased;
            result = interruptible(read) => result,
            () = self.in_the_way(mount, caller, bytes.end - bytes.start) => Err(Error::Interrupted),
        };
        if result.as_ref().is_err_and(|error| error.errno() == libc::EIO) {
            let mut failed = self.failed.lock();
            failed.truncate(FAILURES_KEPT);
            failed.push_front((node, bytes, Instant::now()));
        }
        result
    }

    fn has_just_failed(&self, node: NodeId, offset: u64) -> bool {
        let failed = self.failed.lock();
        let mut recent = failed.iter().take_while(|(.., when)| when.elapsed() < REPEAT);
        recent.any(|(failed, bytes, _)| *failed == node && bytes.contains(&offset))
    }

    /// Returns if this is read-ahead that should give up its place.
    async fn in_the_way(&self, mount: &Mount, Caller { pid, request, .. }: Caller, length: u64) {
        let began = Instant::now();
        sleep(CHECK_EVERY).await;
        self.slow.lock().insert((pid, request));
        let _listed = scopeguard::guard((), |()| _ = self.slow.lock().remove(&(pid, request)));
        loop {
            let (crowded, followed) = {
                let slow = self.slow.lock();
                (slow.len() >= CROWD, pid != 0 && slow.range((pid, request)..=(pid, u64::MAX)).count() > 1)
            };
            if crowded && (mount.volume.outage.waiting() > 0 || began.elapsed() > SILENCE) {
                let place = spawn_blocking(move || processes::wait_channel(pid)).await.unwrap_or_default();
                if is_read_ahead(&place, length, followed) {
                    return;
                }
            }
            sleep(CHECK_EVERY).await;
        }
    }
}

/// The request does not say. `place` is the kernel function in which its thread sleeps, if that is known, and the
/// request is `followed` if that thread has made a later one.
fn is_read_ahead(place: &str, length: u64, followed: bool) -> bool {
    match place {
        "" | "0" => length > LARGEST_PAGE || (followed && length > SMALLEST_PAGE),
        // A thread that waits for no answer has asked for nothing but read-ahead.
        _ if place == "fuse_get_req" || !(place.contains("request") || place.contains("fuse")) => true,
        _ => followed && length > SMALLEST_PAGE,
    }
}
