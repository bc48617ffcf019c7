//! The removals and renames that this node has under way, for the opens that race them.

use std::{
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use larder_data::interrupt::interruptible;
use larder_protocol::Ino;
use parking_lot::Mutex;
use tokio::time::sleep;

use crate::Result;

const POLL: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Removals {
    /// The files that are losing a name.
    victims: Mutex<Vec<Ino>>,
    begun: AtomicU64,
    ended: AtomicU64,
}

impl Removals {
    /// Call before looking whether the file is open.
    pub fn begin(&self, ino: Ino) -> impl Drop {
        self.victims.lock().push(ino);
        self.begun.fetch_add(1, SeqCst);
        scopeguard::guard((), move |()| {
            let _one = self.victims.lock().extract_if(.., |other| *other == ino).next();
            self.ended.fetch_add(1, SeqCst);
        })
    }

    pub fn mark(&self) -> u64 {
        self.ended.load(SeqCst)
    }

    /// Whether any was under way at some time since `mark`.
    pub fn any_since(&self, mark: u64) -> bool {
        self.begun.load(SeqCst) != mark
    }

    /// Each ends with its call to the master.
    pub async fn ended(&self, ino: Ino) -> Result<()> {
        interruptible(async {
            while self.victims.lock().contains(&ino) {
                sleep(POLL).await;
            }
            Ok(())
        })
        .await
    }
}
