//! The side that answers the kernel.

use std::{
    collections::BTreeMap,
    ffi::OsStr,
    fs::File,
    path::Path,
    sync::{Arc, Weak},
    thread::{self, JoinHandle},
    time::Duration,
};

use parking_lot::Mutex;

use super::{Connection, Notifier, killed, message::Message, socket::Socket};
use crate::Result;

const CHECK_EVERY: Duration = Duration::from_secs(2);

/// Called on plain threads, several at once.
pub trait Server: Send + Sync + 'static {
    /// Blocks until the connection is served, or says why not; after a failure it may be offered again.
    /// One that is among `connections` comes as that same `Arc`, and never in two calls at once.
    fn attach(&self, connection: &Arc<Connection>) -> Result<()>;

    /// As `attach`, with the journal that the last server had, or an empty one. For as long as the server keeps that
    /// `Arc`, a restarted holder gets the journal back.
    fn attach_with_journal(&self, connection: &Arc<Connection>, _journal: &Arc<File>) -> Result<()> {
        self.attach(connection)
    }

    /// Those being served, which a restarted holder gets back.
    fn connections(&self) -> Vec<Arc<Connection>>;

    /// A holder has offered all that it holds (maybe nothing), and each of those `attach` calls has returned.
    fn synced(&self);

    /// How long holders are to wait for a successor before they abort its connections.
    fn grace_period(&self) -> Duration;

    /// To be given the holder, if the server has notifications for it.
    fn notifier(&self) -> Option<&Notifier> {
        None
    }
}

/// Hangs up on holders when dropped. Their connections are left as they are.
pub struct Serving(Arc<Shared>);

struct Shared {
    server: Arc<dyn Server>,
    listener: Socket,
    /// None once stopped.
    holders: Mutex<Option<Vec<Weak<Socket>>>>,
    attaching: Mutex<BTreeMap<u64, Weak<Attaching>>>,
    journals: Mutex<BTreeMap<u64, Weak<File>>>,
}

struct Attaching {
    connection: Arc<Connection>,
    journal: Arc<File>,
    turn: Mutex<()>,
}

/// Listens on `socket`, on threads of its own.
pub fn serve(socket: &Path, server: Arc<dyn Server>) -> Result<Serving> {
    let listener =
        Socket::listen(socket).map_err(|error| error.context(format!("can't listen on {}", socket.display())))?;
    let (attaching, journals) = Default::default();
    let shared = Arc::new(Shared { server, listener, holders: Mutex::new(Some(vec![])), attaching, journals });
    let serving = Serving(shared.clone());
    let (watching, cluster) =
        (Arc::downgrade(&shared), socket.parent().and_then(Path::file_name).unwrap_or_default().to_owned());
    spawn(move || shared.accept_holders())?;
    spawn(move || Shared::free_killed_holders(&watching, &cluster))?;
    Ok(serving)
}

impl Drop for Serving {
    fn drop(&mut self) {
        let holders = self.0.holders.lock().take();
        self.0.listener.close();
        holders.iter().flatten().filter_map(Weak::upgrade).for_each(|holder| holder.close());
    }
}

impl Shared {
    /// Only while no holder is connected: one that is has our mounts, and we answer what it waits for.
    fn free_killed_holders(this: &Weak<Self>, cluster: &OsStr) {
        loop {
            thread::sleep(CHECK_EVERY);
            let Some(this) = this.upgrade() else { return };
            if this.holders.lock().iter().flatten().all(|holder| holder.strong_count() == 0) {
                killed::free(cluster, |device| this.known().values().any(|connection| connection.device == device));
            }
        }
    }

    fn accept_holders(self: Arc<Self>) {
        while self.holders.lock().is_some() {
            let Ok(holder) = self.listener.accept().map(Arc::new) else {
                thread::sleep(Duration::from_millis(20));
                continue;
            };
            let mut holders = self.holders.lock();
            let Some(holders) = holders.as_mut() else { return };
            holders.retain(|holder| holder.strong_count() > 0);
            holders.push(Arc::downgrade(&holder));
            let shared = self.clone();
            // Without a thread the socket is dropped, and the holder dials again.
            let _ = spawn(move || {
                match shared.handle_messages(&holder) {
                    Err(error) if ![libc::ECONNRESET, libc::EPIPE].contains(&error.errno) => {
                        tracing::warn!(%error, "hanging up on the holder of the mounts");
                    }
                    _ => tracing::debug!("the holder of the mounts has gone"),
                }
                holder.close();
                shared.server.notifier().inspect(|notifier| notifier.disconnect(&holder));
            });
        }
    }

    fn handle_messages(self: &Arc<Self>, holder: &Arc<Socket>) -> Result<()> {
        for (id, connection) in self.known() {
            let journal = self.journals.lock().get(&id).and_then(Weak::upgrade);
            holder.send_connection(&connection, journal.as_deref())?;
        }
        holder.send_message(&Message::Hello { grace_period: self.server.grace_period(), journals: true })?;
        self.server.notifier().inspect(|notifier| notifier.connect(holder));
        let mut offers: Vec<JoinHandle<()>> = Vec::new();
        loop {
            match holder.next_message()? {
                Message::Connection(offer) => {
                    let attaching = self.admit(offer.open()?);
                    let (shared, holder) = (self.clone(), holder.clone());
                    offers.retain(|offer| !offer.is_finished());
                    offers.push(spawn(move || shared.attach(&attaching, &holder))?);
                }
                Message::Synced => {
                    let (offers, server) = (std::mem::take(&mut offers), self.server.clone());
                    spawn(move || {
                        offers.into_iter().for_each(|offer| drop(offer.join()));
                        server.synced();
                    })?;
                }
                Message::Notified { serial, written } => {
                    self.server.notifier().inspect(|notifier| notifier.delivered(serial, written));
                }
                Message::Hello { .. } | Message::Attached { .. } | Message::Notify { .. } | Message::Unknown => {}
            }
        }
    }

    /// With those still being attached, of which we may have the only copy.
    fn known(&self) -> BTreeMap<u64, Arc<Connection>> {
        let attaching: Vec<_> = self.attaching.lock().values().filter_map(Weak::upgrade).collect();
        let all = attaching.iter().map(|attaching| attaching.connection.clone()).chain(self.server.connections());
        all.filter(|connection| connection.is_alive()).map(|connection| (connection.id(), connection)).collect()
    }

    fn admit(&self, (offered, journal): (Connection, Arc<File>)) -> Arc<Attaching> {
        let id = offered.id();
        let connection = self.known().remove(&id).unwrap_or_else(|| Arc::new(offered));
        let journal = shared_or(&self.journals, id, journal);
        shared_or(&self.attaching, id, Arc::new(Attaching { connection, journal, turn: Mutex::new(()) }))
    }

    fn attach(&self, attaching: &Attaching, holder: &Socket) {
        let _turn = attaching.turn.lock();
        let outcome = self.server.attach_with_journal(&attaching.connection, &attaching.journal);
        let failure = outcome.err().map(|error| (error.errno, error.message));
        holder.send_or_close(&Message::Attached { id: attaching.connection.id(), failure });
    }
}

/// The one that is in use under `id`, or else the one on offer.
fn shared_or<T>(all: &Mutex<BTreeMap<u64, Weak<T>>>, id: u64, offered: Arc<T>) -> Arc<T> {
    let mut all = all.lock();
    all.retain(|_, value| value.strong_count() > 0);
    let value = all.get(&id).and_then(Weak::upgrade).unwrap_or(offered);
    all.insert(id, Arc::downgrade(&value));
    value
}

fn spawn(work: impl FnOnce() + Send + 'static) -> Result<JoinHandle<()>> {
    Ok(thread::Builder::new().name("handover".into()).spawn(work)?)
}
