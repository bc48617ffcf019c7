//! Which thread carries out a request: the one that took it from the kernel, for as long as that is cheaper.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Wake, Waker},
    thread::{self, Thread},
    time::{Duration, Instant},
};

use futures::future::BoxFuture;
use larder_store::blocking;
use tokio::{runtime::Handle, sync::Semaphore};

use super::journal::BUFFERS;

/// Long enough for a call to the master. Beside a longer wait, a change of threads costs nothing.
const STAY: Duration = Duration::from_millis(5);

/// Each thread holds the memory for the largest request, so once all mounts have this many, further ones get only two.
const MANY: usize = 64;

static THREADS: AtomicUsize = AtomicUsize::new(0);

/// Work that has to wait, and so goes on in the runtime.
pub type Unfinished = BoxFuture<'static, ()>;

pub struct Dispatcher {
    pub runtime: Handle,
    pub threads: usize,
    /// One thread always goes on taking requests, whatever a disk does to the others.
    spare: Semaphore,
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

impl Drop for Dispatcher {
    fn drop(&mut self) {
        THREADS.fetch_sub(self.threads, Relaxed);
    }
}

impl Dispatcher {
    pub fn new(runtime: Handle) -> Self {
        let most = if THREADS.load(Relaxed) < MANY { BUFFERS as usize } else { 2 };
        Self::with_threads(
            runtime,
            thread::available_parallelism().map_or(2, usize::from).saturating_add(1).clamp(2, most),
        )
    }

    fn with_threads(runtime: Handle, threads: usize) -> Self {
        THREADS.fetch_add(threads, Relaxed);
        Self { runtime, threads, spare: Semaphore::new(threads - 1) }
    }

    /// For what is mostly answered from memory: it runs on this thread until it waits.
    pub fn start(&self, work: impl Future<Output = ()> + Send + 'static) -> Option<Unfinished> {
        let _context = self.runtime.enter();
        let mut work: Unfinished = Box::pin(work);
        work.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending().then_some(work)
    }

    /// Does work that may wait for a disk, if this thread can be spared.
    pub fn if_spared<T>(&self, work: impl FnOnce() -> Option<T>) -> Option<T> {
        let _spared = self.spare.try_acquire().ok()?;
        work()
    }

    /// As `start`, and if this thread can be spared it does the disk work up to the first wait.
    pub fn start_on_disk(&self, work: impl Future<Output = ()> + Send + 'static) -> Option<Unfinished> {
        match self.spare.try_acquire() {
            Ok(_spared) => blocking::allow(|| self.start(work)),
            Err(_) => self.start(work),
        }
    }

    /// For what takes several short waits: if this thread can be spared, it sits through them and does the disk work.
    pub fn run_here(&self, work: impl Future<Output = ()> + Send + 'static) -> Option<Unfinished> {
        let Ok(_spared) = self.spare.try_acquire() else { return self.start(work) };
        let _context = self.runtime.enter();
        let (mut work, until) = (Box::pin(work), Instant::now() + STAY);
        let waker = Waker::from(Arc::new(Unpark(thread::current())));
        while blocking::allow(|| work.as_mut().poll(&mut Context::from_waker(&waker))).is_pending() {
            match until.checked_duration_since(Instant::now()) {
                Some(left) => thread::park_timeout(left),
                None => return Some(work),
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use tokio::{runtime::Runtime, sync::oneshot};

    use super::*;

    const TIMEOUT: Duration = Duration::from_secs(120);

    #[test]
    fn a_request_that_waits_long_frees_its_thread_and_is_still_finished() {
        let runtime = Runtime::new().unwrap();
        let ((go, gate), (finish, finished)) = (oneshot::channel(), mpsc::channel());
        let work = async move { finish.send(gate.await).unwrap() };
        runtime.spawn(Dispatcher::with_threads(runtime.handle().clone(), 2).run_here(work).unwrap());
        go.send(7).unwrap();
        assert_eq!(finished.recv_timeout(TIMEOUT).unwrap(), Ok(7));
    }

    #[test]
    fn the_last_thread_does_no_disk_work() {
        let runtime = Runtime::new().unwrap();
        for (threads, spared) in [(2, true), (1, false)] {
            let (dispatcher, (tell, told)) =
                (Dispatcher::with_threads(runtime.handle().clone(), threads), mpsc::channel());
            for start in [Dispatcher::run_here, Dispatcher::start_on_disk] {
                let tell = tell.clone();
                let work: Unfinished = Box::pin(async move { tell.send(blocking::is_allowed()).unwrap() });
                assert!(start(&dispatcher, work).is_none());
                assert_eq!(told.recv_timeout(TIMEOUT).unwrap(), spared);
            }
            assert_eq!(dispatcher.if_spared(|| Some(())).is_some(), spared);
        }
    }
}
