//! A Unix socket that is made again if its file is deleted.

use std::{io, path::Path, time::Duration};

use tokio::{
    net::{UnixListener, UnixStream},
    sync::mpsc,
    time::{MissedTickBehavior, interval},
};
use tokio_stream::wrappers::ReceiverStream;

const CHECK_EVERY: Duration = Duration::from_millis(500);

/// The connections, and the endless work that accepts them.
pub fn accept(mut listener: UnixListener) -> (ReceiverStream<io::Result<UnixStream>>, impl Future<Output = ()>) {
    let (sender, receiver) = mpsc::channel(1);
    let path = listener.local_addr().ok().and_then(|address| address.as_pathname().map(Path::to_owned));
    let accepting = async move {
        let (mut looks, mut was_missing) = (interval(CHECK_EVERY), false);
        looks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                accepted = listener.accept() => drop(sender.send(accepted.map(|(stream, _)| stream)).await),
                _ = looks.tick() => if let Some(path) = &path {
                    let is_missing = tokio::fs::try_exists(path).await.is_ok_and(|exists| !exists);
                    // Not at the first look, which could make the `rm -r` that is under way fail.
                    if is_missing && was_missing && let Ok(new) = UnixListener::bind(path) {
                        listener = new;
                    }
                    was_missing = is_missing;
                },
            }
        }
    };
    (ReceiverStream::new(receiver), accepting)
}
