//! How async code gets work done on one disk. Each disk has its own share of the runtime's blocking threads, so one
//! that stalls can't use them all up.

use std::{
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use larder_protocol::observe::{Stage, stage};
use parking_lot::Mutex;
use tokio::{
    sync::Semaphore,
    task::{JoinError, spawn_blocking},
    time::sleep,
};

use crate::blocking;

/// Of the 512 that a runtime has.
const THREADS_FOR_ALL: usize = 320;
const THREADS_FOR_ONE: usize = 64;
/// A disk that has not finished a small read or write after this long has stalled.
const STALL: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_millis(250);

/// It fails only if the work panics, or the runtime is shutting down.
type Done<T> = Result<T, JoinError>;

pub struct Queue {
    dir: PathBuf,
    threads: Arc<Semaphore>,
    /// When each watched call began, oldest first.
    calls: Mutex<Vec<Instant>>,
    reported: AtomicBool,
}

impl Queue {
    /// For one of so many `disks`.
    pub(crate) fn new(dir: PathBuf, disks: usize) -> Arc<Self> {
        let threads = Arc::new(Semaphore::new((THREADS_FOR_ALL / disks).clamp(1, THREADS_FOR_ONE)));
        Arc::new(Self { dir, threads, calls: Mutex::default(), reported: false.into() })
    }

    /// Does `work` on a blocking thread, once this disk has one free.
    pub async fn spawn<T: Send + 'static>(self: Arc<Self>, work: impl FnOnce() -> T + Send + 'static) -> Done<T> {
        let _wait = Stage::Disk.begin();
        // The semaphore is never closed.
        let permit = self.threads.clone().acquire_owned().await;
        spawn_blocking(move || (work(), permit).0).await
    }

    /// As `spawn`, but on this thread if it has offered that.
    pub async fn run<T: Send + 'static>(self: Arc<Self>, work: impl FnOnce() -> T + Send + 'static) -> Done<T> {
        if !blocking::is_allowed() {
            return self.spawn(work).await;
        }
        let _wait = Stage::Disk.begin();
        Ok(work())
    }

    /// Stops waiting for `work`, or does not begin, if the disk has stalled.
    pub async fn unless_stalled<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let stalled = async {
            while !self.is_stalled() {
                sleep(POLL).await;
            }
        };
        tokio::select! {
            biased;
            () = stalled => None,
            done = stage(Stage::Disk, work) => Some(done),
        }
    }

    /// Makes a call that a working disk answers soon.
    pub(crate) fn watch<T>(&self, call: impl FnOnce() -> T) -> T {
        struct Call<'a>(&'a Queue, Instant);
        impl Drop for Call<'_> {
            fn drop(&mut self) {
                let mut calls = self.0.calls.lock();
                calls.iter().position(|began| *began == self.1).map(|at| calls.remove(at));
            }
        }
        let mut calls = self.calls.lock();
        let watched = Call(self, Instant::now());
        calls.push(watched.1);
        drop(calls);
        call()
    }

    pub(crate) fn is_stalled(&self) -> bool {
        let stalled = self.calls.lock().first().is_some_and(|began| began.elapsed() > STALL);
        let dir = self.dir.display();
        match (self.reported.swap(stalled, Relaxed), stalled) {
            (false, true) => tracing::warn!(%dir, "the cache disk has stalled for {STALL:?}, and takes no new files"),
            (true, false) => tracing::info!(%dir, "the cache disk answers again"),
            _ => {}
        }
        stalled
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    #[test]
    fn work_leaves_the_thread_unless_that_may_block() {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let worker = || runtime.block_on(Queue::new(PathBuf::new(), 1).run(|| thread::current().id())).unwrap();
        assert_eq!(blocking::allow(worker), thread::current().id());
        assert_ne!(worker(), thread::current().id());
    }

    #[tokio::test]
    async fn a_disk_that_stalls_leaves_threads_for_the_others() {
        let [stalled, other] = [(); 2].map(|()| Queue::new(PathBuf::new(), 2));
        let disk = Arc::new(tokio::sync::RwLock::new(()));
        let frozen = disk.clone().write_owned().await;
        let wait = |disk: Arc<tokio::sync::RwLock<()>>| stalled.clone().spawn(move || drop(disk.blocking_read()));
        let waiting: Vec<_> = (0..1000).map(|_| tokio::spawn(wait(disk.clone()))).collect();
        for _ in &waiting {
            tokio::task::yield_now().await;
        }
        let done = tokio::time::timeout(Duration::from_secs(60), other.spawn(|| 7)).await;
        drop(frozen);
        assert_eq!(done.unwrap().unwrap(), 7);
        futures::future::try_join_all(waiting).await.unwrap();
    }
}
