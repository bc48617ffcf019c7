//! Notifications that the holder writes to the kernel on the server's behalf.
//!
//! Dropping a name or a page waits, uninterruptibly, for a lock that a request to the server may hold. A server that
//! was killed in that wait would never end, and so no successor could answer the request.

use std::{
    collections::HashMap,
    sync::{
        Arc,
        mpsc::{SyncSender, sync_channel},
    },
};

use parking_lot::Mutex;

use super::{message::Message, socket::Socket};

#[derive(Default)]
pub struct Notifier(Mutex<State>);

#[derive(Default)]
struct State {
    holder: Option<Arc<Socket>>,
    serial: u64,
    waiting: HashMap<u64, SyncSender<()>>,
}

impl Notifier {
    /// Blocks until the kernel has taken `packet` on that connection. False if no holder wrote it.
    pub fn deliver(&self, connection: u64, packet: &[u8]) -> bool {
        let (done, outcome) = sync_channel(1);
        let (holder, serial) = {
            let state = &mut *self.0.lock();
            let Some(holder) = state.holder.clone() else { return false };
            state.serial += 1;
            state.waiting.insert(state.serial, done);
            (holder, state.serial)
        };
        holder.send_or_close(&Message::Notify { id: connection, serial, packet: packet.into() });
        // The wait ends with the request that holds the lock, or with the holder.
        outcome.recv().is_ok()
    }

    pub(super) fn delivered(&self, serial: u64, written: bool) {
        if let Some(done) = self.0.lock().waiting.remove(&serial).filter(|_| written) {
            let _ = done.send(());
        }
    }

    pub(super) fn connect(&self, holder: &Arc<Socket>) {
        self.0.lock().holder = Some(holder.clone());
    }

    pub(super) fn disconnect(&self, holder: &Arc<Socket>) {
        let mut state = self.0.lock();
        state.holder.take_if(|current| Arc::ptr_eq(current, holder));
        state.waiting.clear();
    }
}
