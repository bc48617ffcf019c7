//! The side that makes mounts and keeps them while the server is away.

use std::{
    collections::BTreeMap,
    fs::File,
    path::{Path, PathBuf},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};

use super::{Connection, killed, message::Message, new_journal, socket::Socket};
use crate::{Error, Result, mount};

const TICK: Duration = Duration::from_millis(100);
/// Between dials while applications wait.
const REDIAL: Duration = Duration::from_millis(5);
const REOFFER: Duration = Duration::from_millis(500);

/// Dropping it closes this process's copies and unmounts nothing, just as dying would.
pub struct Holder(Arc<Shared>);

struct Shared {
    socket: PathBuf,
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    held: BTreeMap<u64, Held>,
    /// Set once the server has handed back all that it has.
    server: Option<Arc<Socket>>,
    /// None until a server has named it.
    grace_period: Option<Duration>,
    stopped: bool,
}

struct Held {
    connection: Arc<Connection>,
    journal: Arc<File>,
    /// None while it is served.
    waiting_since: Option<Instant>,
    /// When to offer it; None if the server has it.
    offer_at: Option<Instant>,
    refusal: Option<Error>,
}

impl Held {
    fn new(connection: Arc<Connection>, journal: Arc<File>) -> Self {
        let now = Some(Instant::now());
        Self { connection, journal, waiting_since: now, offer_at: now, refusal: None }
    }
}

impl Holder {
    /// Dials the server at `socket` from now on, whether or not it is there yet.
    pub fn start(socket: PathBuf) -> Result<Self> {
        let shared = Arc::new(Shared { socket, state: Mutex::default(), changed: Condvar::new() });
        let holder = Self(shared.clone());
        thread::Builder::new().name("holder".into()).spawn(move || shared.run())?;
        Ok(holder)
    }

    /// After it succeeds, a mount that [`Holder::find`] doesn't know is one that nobody serves.
    pub fn wait_for_server(&self, timeout: Duration) -> Result<()> {
        let mut state = self.0.state.lock();
        self.0.changed.wait_while_for(&mut state, |state| state.server.is_none(), timeout);
        match state.server {
            Some(_) => Ok(()),
            None => Err(Error::new(Error::UNAVAILABLE, format!("nobody listens on {}", self.0.socket.display()))),
        }
    }

    /// Returns once the new mount is served. On failure nothing is left mounted.
    pub fn mount(&self, volume: &str, dir: &Path, read_only: bool, timeout: Duration) -> Result<Arc<Connection>> {
        self.mount_with(|| mount::mount(volume, dir, read_only), timeout)
    }

    /// As [`Holder::mount`], for a mount that the caller makes.
    pub fn mount_with(&self, make: impl FnOnce() -> Result<Connection>, timeout: Duration) -> Result<Arc<Connection>> {
        self.wait_for_server(timeout)?;
        let connection = Arc::new(make()?);
        self.hold(connection.clone(), timeout).inspect_err(|_| drop(self.release(&connection)))?;
        Ok(connection)
    }

    pub(super) fn hold(&self, connection: Arc<Connection>, timeout: Duration) -> Result<()> {
        let id = connection.id();
        self.0.state.lock().held.insert(id, Held::new(connection, new_journal()?));
        self.0.offer();
        let mut state = self.0.state.lock();
        let undecided = |held: &Held| held.waiting_since.is_some() && held.refusal.is_none();
        self.0.changed.wait_while_for(&mut state, |state| state.held.get(&id).is_some_and(undecided), timeout);
        match state.held.get(&id) {
            Some(Held { waiting_since: None, .. }) => Ok(()),
            Some(Held { refusal: Some(refusal), .. }) => Err(refusal.clone()),
            _ => Err(Error::new(Error::UNAVAILABLE, "the cache node did not take the mount in time; see its log")),
        }
    }

    /// The live connection of a device in the mount table.
    pub fn find(&self, device: (u32, u32)) -> Option<Arc<Connection>> {
        let state = self.0.state.lock();
        let mut connections = state.held.values().map(|held| &held.connection);
        connections.find(|connection| connection.device == device && connection.is_alive()).cloned()
    }

    /// Waits until a server has taken the connection. False if none has in time, or if it has ended.
    pub fn is_served(&self, connection: &Connection, timeout: Duration) -> bool {
        let id = connection.id();
        let waiting = |state: &mut State| state.held.get(&id).map(|held| held.waiting_since.is_some());
        let mut state = self.0.state.lock();
        self.0.changed.wait_while_for(&mut state, |state| waiting(state) == Some(true), timeout);
        waiting(&mut state) == Some(false)
    }

    /// Unmounts it and ends it, also for files that are still open. Needs no server.
    pub fn release(&self, connection: &Connection) -> Result<()> {
        let entry = mount::at(&connection.mountpoint)?;
        if entry.is_some_and(|entry| entry.is_larder() && entry.device == connection.device) {
            mount::unmount(&connection.mountpoint)?;
        }
        // A copy of the mount in another mount namespace would otherwise keep the volume in use.
        abort(connection);
        self.0.state.lock().held.remove(&connection.id());
        Ok(())
    }
}

impl Drop for Holder {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.stopped = true;
        state.held.clear();
        state.server.take().inspect(|server| server.close());
    }
}

impl Shared {
    fn run(&self) {
        let mut complained = None;
        while !self.state.lock().stopped {
            let mut pause = if self.state.lock().held.is_empty() { 4 * REDIAL } else { REDIAL };
            if let Ok(server) = Socket::connect(&self.socket).map(Arc::new) {
                if let Err(error) = self.handle_messages(&server)
                    && error.errno != libc::ECONNRESET
                    && complained.replace(error.errno) != Some(error.errno)
                {
                    tracing::warn!(%error, socket = %self.socket.display(), "hanging up on the cache node");
                    pause = TICK;
                }
                server.close();
                self.lose_server();
            }
            self.expire();
            thread::sleep(pause);
        }
    }

    fn handle_messages(&self, server: &Arc<Socket>) -> Result<()> {
        while !self.state.lock().stopped {
            if server.is_ready(TICK) {
                match server.next_message()? {
                    Message::Connection(offer) => {
                        let (connection, journal) = offer.open()?;
                        self.state.lock().held.entry(connection.id()).or_insert(Held::new(connection.into(), journal));
                    }
                    Message::Hello { grace_period, journals } => {
                        let mut state = self.state.lock();
                        // Its successor must not think that a journal has all that this server took.
                        for held in state.held.values_mut().filter(|_| !journals) {
                            held.journal = new_journal()?;
                        }
                        (state.server, state.grace_period) = (Some(server.clone()), Some(grace_period));
                        drop(state);
                        self.offer();
                        server.send_message(&Message::Synced)?;
                    }
                    Message::Attached { id, failure } => self.attached(id, failure),
                    Message::Notify { id, serial, packet } => self.notify(server, id, serial, packet)?,
                    Message::Synced | Message::Notified { .. } | Message::Unknown => {}
                }
                self.changed.notify_all();
            }
            self.expire();
            self.offer();
        }
        Ok(())
    }

    /// On a thread of its own, as the kernel may keep it waiting. The server sends one at a time for each directory.
    fn notify(&self, server: &Arc<Socket>, id: u64, serial: u64, packet: Vec<u8>) -> Result<()> {
        let (connection, server) =
            (self.state.lock().held.get(&id).map(|held| held.connection.clone()), server.clone());
        let name = killed::thread_name(connection.as_ref().map_or((0, 0), |connection| connection.device));
        let write = move || {
            // The kernel's only complaints are that it knows no such name, or no such mount.
            let written = connection.map(|connection| rustix::io::write(&connection.fuse, &packet)).is_some();
            server.send_or_close(&Message::Notified { serial, written });
        };
        Ok(thread::Builder::new().name(name).spawn(write).map(drop)?)
    }

    /// Sends the offers that are due.
    fn offer(&self) {
        let mut state = self.state.lock();
        let Some(server) = state.server.clone() else { return };
        let now = Instant::now();
        let due = state.held.values_mut().filter_map(|held| {
            held.offer_at.take_if(|at| *at <= now)?;
            Some((held.connection.clone(), held.journal.clone()))
        });
        let due: Vec<_> = due.collect();
        drop(state);
        if due.iter().any(|(connection, journal)| server.send_connection(connection, Some(journal)).is_err()) {
            server.close();
        }
    }

    fn attached(&self, id: u64, failure: Option<(i32, String)>) {
        let mut state = self.state.lock();
        let Some(held) = state.held.get_mut(&id) else { return };
        let volume = &held.connection.volume;
        held.refusal = failure.map(|(errno, message)| Error::new(errno, message));
        match &held.refusal {
            None => {
                if let Err(error) = held.connection.raise_read_ahead() {
                    tracing::debug!(%error, volume, "the kernel's read-ahead stays at its default");
                }
                held.waiting_since = None;
            }
            Some(error) => {
                tracing::debug!(%error, volume, "the cache node refused a mount");
                held.offer_at = Some(Instant::now() + REOFFER);
            }
        }
    }

    fn lose_server(&self) {
        let mut state = self.state.lock();
        let now = Instant::now();
        state.server = None;
        for held in state.held.values_mut() {
            held.waiting_since.get_or_insert(now);
            held.offer_at = Some(now);
        }
    }

    /// Forgets connections that the kernel has ended, and ends those that have waited too long.
    fn expire(&self) {
        let mut state = self.state.lock();
        let (grace_period, before) = (state.grace_period, state.held.len());
        state.held.retain(|_, Held { connection, waiting_since, refusal, .. }| {
            let overdue = waiting_since.zip(grace_period).is_some_and(|(since, grace)| since.elapsed() > grace);
            if overdue && connection.is_alive() {
                let cause = refusal.as_ref().map_or("no cache node answers", |refusal| &refusal.message);
                tracing::error!(volume = connection.volume, cause, "the grace period is over: aborting the mount");
                abort(connection);
            }
            !overdue && connection.is_alive()
        });
        if state.held.len() < before {
            self.changed.notify_all();
        }
    }
}

fn abort(connection: &Connection) {
    if let Err(error) = connection.abort() {
        tracing::debug!(%error, volume = connection.volume, "the mount will end when its last descriptor is closed");
    }
}
