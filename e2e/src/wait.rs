//! Waiting for a condition.

use std::{
    thread::sleep,
    time::{Duration, Instant},
};

/// Far more than anything needs on a busy machine. It is there to end a hang, and says nothing about speed.
pub const DEADLINE: Duration = Duration::from_secs(180);

/// Polls until `probe` gives a value.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        assert!(start.elapsed() < DEADLINE, "gave up waiting for {what}");
        sleep((start.elapsed() / 10).clamp(Duration::from_millis(5), Duration::from_secs(1)));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}
