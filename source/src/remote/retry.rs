//! Trying again, but not for long: the caller decides how long an outage is waited for, and holds nothing meanwhile.

use std::time::Duration;

use larder_protocol::observe::{Stage, stage};
use tokio::time::{Instant, sleep};

const FIRST_PAUSE: Duration = Duration::from_millis(50);
/// No new try begins later than this after the first failure.
const RETRY_WINDOW: Duration = Duration::from_secs(3);
/// For a server that is up, and asks for fewer requests while it makes room for them.
const THROTTLED_RETRY_WINDOW: Duration = Duration::from_secs(20);

/// Whether the same request may work later, with nobody mending anything here.
pub(super) fn is_transient(error: &opendal::Error) -> bool {
    match super::failure::status(error) {
        // Not implemented, and a version of HTTP that the server lacks.
        Some(501 | 505) => false,
        Some(408 | 429 | 500..) => true,
        // A certificate that is not trusted looks like any other failure to connect.
        _ => (error.is_temporary() || error.is_persistent()) && !error.message().contains("certificate"),
    }
}

#[derive(Default)]
pub(super) struct Backoff {
    failures: u32,
    since: Option<Instant>,
}

impl Backoff {
    /// Pauses before the next try, or gives `error` back if there is to be none.
    pub async fn pause(&mut self, error: opendal::Error) -> opendal::Result<()> {
        let since = *self.since.get_or_insert_with(Instant::now);
        let pause = (FIRST_PAUSE * (1 << self.failures)).mul_f32(rand::random_range(0.75..1.25));
        let window =
            if error.kind() == opendal::ErrorKind::RateLimited { THROTTLED_RETRY_WINDOW } else { RETRY_WINDOW };
        if !error.is_temporary() || since.elapsed() + pause > window {
            return Err(error);
        }
        self.failures += 1;
        stage(Stage::Source, sleep(pause)).await;
        Ok(())
    }
}

/// Awaits `$call` until it succeeds or `Backoff` gives up. A closure could not lend out a writer or a lister.
macro_rules! retry {
    ($call:expr) => {{
        let mut backoff = $crate::remote::retry::Backoff::default();
        loop {
            match $call.await {
                Ok(value) => break Ok(value),
                Err(error) => {
                    if let Err(error) = backoff.pause(error).await {
                        break Err(error);
                    }
                }
            }
        }
    }};
}
pub(super) use retry;
