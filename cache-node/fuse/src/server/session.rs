//! The threads that take a mount's requests, how they take over from the last process, and how they stop.

use std::{
    fs::File,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use bytes::Bytes;
use fuser::InitFlags;
use parking_lot::Mutex;
use rustix::io::Errno;
use tokio::runtime::Handle;
use tokio_util::task::TaskTracker;

use super::{
    Device, MAX_REQUEST,
    adapter::Adapter,
    dispatcher::Dispatcher,
    init,
    journal::{Entry, Journal, Unanswered},
    reply::Reply,
    request::{Header, Operation},
    sweep::Sweep,
};
use crate::{
    Result,
    mount::Mount,
    sys::{self, Buffer},
};

/// New calls wait meanwhile, so one that takes longer is left to the successor.
const DRAIN: Duration = Duration::from_secs(3);

pub struct Session {
    adapter: Adapter,
    /// None if the kernel can resend.
    journal: Option<Arc<Journal>>,
    /// Taken by the first thread. The others wait for the lock.
    backlog: Mutex<Option<(Unanswered, Option<Sweep>)>>,
    /// Each with whether it waits for a request.
    threads: Mutex<Vec<(JoinHandle<()>, Arc<AtomicBool>)>>,
    in_hand: TaskTracker,
    stopping: AtomicBool,
    ended: Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

impl Session {
    /// Starts answering the kernel, and calls `ended` once it has been unmounted. Blocks briefly.
    pub fn start(
        device: Arc<Device>,
        mount: Arc<Mount>,
        journal: Arc<File>,
        resumed: bool,
        runtime: Handle,
        ended: impl FnOnce() + Send + 'static,
    ) -> Result<Arc<Self>> {
        init::negotiate(&device, mount.skips_open(), resumed)?;
        let (journal, backlog) = if device.offers(InitFlags::FUSE_HAS_RESEND) {
            resumed.then(|| device.resend()).transpose().map_err(std::io::Error::from)?;
            (None, None)
        } else {
            let (journal, unanswered) = Journal::open(journal, |id| device.awaits(id))?;
            (!resumed).then(|| journal.mark_complete()).transpose()?;
            let sweep = || Sweep::new(device.clone(), journal.clone(), mount.volume.session.grace);
            let sweep = (!journal.is_complete()).then(sweep);
            (Some(journal), Some((unanswered, sweep)))
        };
        let dispatcher = Dispatcher::new(runtime);
        let buffer = |index| match &journal {
            Some(journal) => journal.buffer(index),
            None => Ok(Buffer::new(MAX_REQUEST)?),
        };
        let buffers: Vec<_> = (0..dispatcher.threads as u64).map(buffer).collect::<Result<_>>()?;
        let (threads, in_hand, stopping, unset) = Default::default();
        let (adapter, backlog) = (Adapter { mount, device, dispatcher, page_reads: Arc::default() }, backlog.into());
        let session = Arc::new(Self { adapter, journal, backlog, threads, in_hand, stopping, ended: unset });
        for (index, buffer) in buffers.into_iter().enumerate() {
            let (this, reading) = (session.clone(), Arc::new(AtomicBool::new(false)));
            let flag = reading.clone();
            match thread::Builder::new().name(format!("fuse-{index}")).spawn(move || this.run(buffer, &flag)) {
                Ok(thread) => session.threads.lock().push((thread, reading)),
                Err(error) if index == 0 => return Err(error.into()),
                Err(error) => tracing::warn!(%error, "serving a mount with fewer threads"),
            }
        }
        *session.ended.lock() = Some(Box::new(ended));
        Ok(session)
    }

    /// Takes no more requests, and finishes those in hand. The process must then end. Blocks.
    pub fn stop(&self) {
        let Adapter { device, mount, .. } = &self.adapter;
        wait(Instant::now() + mount.volume.session.grace, || device.stop_notifying());
        self.stopping.store(true, SeqCst);
        let threads = self.threads.lock();
        let finished = wait(Instant::now() + DRAIN, || {
            for (thread, _) in threads.iter().filter(|(_, reading)| reading.load(SeqCst)) {
                sys::interrupt(thread);
            }
            // Calls that wait for the source will not end soon, and go on waiting in the successor.
            let only_waiting = self.in_hand.len() <= mount.volume.outage.waiting();
            threads.iter().all(|(thread, _)| thread.is_finished()) && only_waiting
        });
        if !finished {
            tracing::info!(volume = mount.volume.id, "leaving slow calls to the next process");
        }
    }

    fn run(&self, mut buffer: Buffer, reading: &AtomicBool) {
        let mut backlog = self.backlog.lock();
        if let Some((unanswered, sweep)) = backlog.take() {
            self.take_over(unanswered, sweep, &mut buffer, reading);
        }
        drop(backlog);
        while let Some(request) = self.read(&mut buffer, reading) {
            self.handle(request, None);
        }
    }

    fn take_over(&self, unanswered: Unanswered, sweep: Option<Sweep>, buffer: &mut Buffer, reading: &AtomicBool) {
        let mut oldest = None;
        for (entry, request) in unanswered {
            oldest = oldest.or(self.handle(&request, Some(entry)));
        }
        let Some(mut sweep) = sweep else { return };
        while oldest.is_none() {
            sweep.until_request(|| self.stopping.load(SeqCst));
            let Some(request) = self.read(buffer, reading) else { return };
            oldest = self.handle(request, None);
        }
        if let Some(Err(error)) = oldest.map(|id| sweep.below(id)) {
            tracing::error!(%error, "calls that the last process took stay blocked until the next restart");
        }
    }

    /// None once the mount has ended, or this session stops.
    fn read<'a>(&self, buffer: &'a mut Buffer, reading: &AtomicBool) -> Option<&'a [u8]> {
        while !self.stopping.load(SeqCst) {
            reading.store(true, SeqCst);
            let result = rustix::io::read(&self.adapter.device.connection.fuse, &mut buffer[..]);
            reading.store(false, SeqCst);
            match result {
                Ok(length) => return Some(&buffer[..length]),
                Err(Errno::INTR | Errno::AGAIN | Errno::NOENT) => {}
                Err(Errno::NODEV | Errno::CONNABORTED) => break,
                Err(error) => {
                    tracing::error!(%error, "a mount failed");
                    break;
                }
            }
        }
        None
    }

    /// One from the last process comes with its `entry`. Returns its id, if the kernel waits for an answer.
    fn handle(&self, request: &[u8], entry: Option<Entry>) -> Option<u64> {
        let mut header = Header::decode(request).ok()?;
        header.caller.repeat |= entry.is_some();
        match Operation::decode(&header, request) {
            // A panic fails its own request, and must not take the thread from the others.
            Ok(operation) => drop(catch_unwind(AssertUnwindSafe(|| self.carry_out(header, operation, request, entry)))),
            Err(error) => Reply::new(self.adapter.device.clone(), header.id).send(Result::<Bytes>::Err(error)),
        }
        header.is_awaited().then_some(header.id)
    }

    fn carry_out(&self, header: Header, operation: Operation<'_>, request: &[u8], entry: Option<Entry>) {
        let (open_ended, runtime) = (operation.is_open_ended(), &self.adapter.dispatcher.runtime);
        let Some(work) = self.adapter.dispatch(header, operation) else { return };
        let entry = entry.map(Ok).or_else(|| self.journal.as_ref().map(|journal| journal.keep(request)));
        // With no room for a copy, the request must stay in this thread's buffer.
        let Ok(entry) = entry.transpose() else { return runtime.block_on(work) };
        let in_hand = (!open_ended).then(|| self.in_hand.token());
        runtime.spawn(async move {
            work.await;
            drop((entry, in_hand));
        });
    }
}

impl Drop for Session {
    /// The last thread has ended. If they were stopped, the mount's open files are the successor's.
    fn drop(&mut self) {
        if let Some(ended) = self.ended.get_mut().take().filter(|_| !self.stopping.load(SeqCst)) {
            ended();
        }
    }
}

/// False if the deadline came first.
fn wait(deadline: Instant, holds: impl Fn() -> bool) -> bool {
    while !holds() {
        if Instant::now() > deadline {
            return false;
        }
        thread::sleep(Duration::from_millis(1));
    }
    true
}
