//! What holder and server say to each other: one JSON object a packet.
//!
//! The server begins with a `Connection` for each that it has, then `Hello`. The holder answers with a `Connection`
//! for each that it has, then `Synced`, and later with one for each new mount. Each of those gets an `Attached`.
//! From then on the server may send a `Notify`, and gets a `Notified`.
//!
//! A `Connection` carries the device, the state and the journal. The first release neither sends nor keeps the last.

use std::{
    ffi::OsString,
    fs::File,
    os::{
        fd::{AsFd, OwnedFd},
        unix::ffi::{OsStrExt, OsStringExt},
    },
    sync::Arc,
    time::Duration,
};

use serde::{Deserialize, Serialize};

use super::{Connection, new_journal, socket::Socket};
use crate::{Error, Result};

/// Raised only for a change that older versions can't ignore. They skip unknown fields and kinds.
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    version: u32,
    body: T,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Message {
    Connection(Offer),
    Hello {
        grace_period: Duration,
        /// The server takes the journals.
        #[serde(default)]
        journals: bool,
    },
    Synced,
    Attached {
        id: u64,
        failure: Option<(i32, String)>,
    },
    Notify {
        id: u64,
        serial: u64,
        packet: Vec<u8>,
    },
    Notified {
        serial: u64,
        written: bool,
    },
    #[serde(other)]
    Unknown,
}

#[derive(Serialize, Deserialize)]
pub struct Offer {
    volume: String,
    init: Vec<u8>,
    mountpoint: Vec<u8>,
    device: (u32, u32),
    /// Those that came with the packet.
    #[serde(skip)]
    fds: Vec<OwnedFd>,
}

impl Offer {
    /// With its journal, or an empty one.
    pub fn open(self) -> Result<(Connection, Arc<File>)> {
        let Self { volume, init, mountpoint, device, fds } = self;
        let (mut fds, mountpoint) = (fds.into_iter(), OsString::from_vec(mountpoint).into());
        let (fuse, state) = fds.next().zip(fds.next()).ok_or_else(|| bad("descriptors are missing"))?;
        let journal = fds.next().map_or_else(new_journal, |fd| Ok(Arc::new(fd.into())))?;
        Ok((Connection { volume, fuse, state, init, mountpoint, device }, journal))
    }
}

impl Socket {
    pub(super) fn send_connection(&self, connection: &Connection, journal: Option<&File>) -> Result<()> {
        let (volume, init, device) = (connection.volume.clone(), connection.init.clone(), connection.device);
        let mountpoint = connection.mountpoint.as_os_str().as_bytes().to_vec();
        let offer = Message::Connection(Offer { volume, init, mountpoint, device, fds: Vec::new() });
        let fds = [connection.fuse.as_fd(), connection.state.as_fd()].into_iter().chain(journal.map(File::as_fd));
        self.send(&encode(&offer)?, &Vec::from_iter(fds))
    }

    pub(super) fn send_message(&self, message: &Message) -> Result<()> {
        self.send(&encode(message)?, &[])
    }

    /// For threads other than the one that reads, which then finds the socket closed.
    pub(super) fn send_or_close(&self, message: &Message) {
        self.send_message(message).unwrap_or_else(|_| self.close());
    }

    /// Fails with `ECONNRESET` once the other end has gone.
    pub(super) fn next_message(&self) -> Result<Message> {
        let (packet, fds) = self.receive()?.ok_or_else(|| Error::from_errno(libc::ECONNRESET))?;
        decode(&packet, fds)
    }
}

fn encode(body: &Message) -> Result<Vec<u8>> {
    serde_json::to_vec(&Envelope { version: VERSION, body }).map_err(|error| Error::io(error.to_string()))
}

fn decode(packet: &[u8], fds: Vec<OwnedFd>) -> Result<Message> {
    let Envelope::<serde_json::Value> { version, body } = serde_json::from_slice(packet).map_err(bad)?;
    if version > VERSION {
        return Err(bad(format!("it has version {version}, and this program knows {VERSION}; upgrade this one too")));
    }
    Ok(match Message::deserialize(body).map_err(bad)? {
        Message::Connection(offer) => Message::Connection(Offer { fds, ..offer }),
        message => message,
    })
}

fn bad(cause: impl std::fmt::Display) -> Error {
    Error::new(libc::EPROTO, format!("bad hand-over message: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_are_written_as_the_first_release_reads_them() {
        let offer = Offer { volume: "v".into(), init: vec![1], mountpoint: vec![47], device: (0, 53), fds: Vec::new() };
        let hello = Message::Hello { grace_period: Duration::from_secs(2), journals: true };
        for (message, body) in [
            (Message::Connection(offer), r#""connection","volume":"v","init":[1],"mountpoint":[47],"device":[0,53]"#),
            (hello, r#""hello","grace_period":{"secs":2,"nanos":0},"journals":true"#),
            (Message::Attached { id: 1, failure: Some((2, "x".into())) }, r#""attached","id":1,"failure":[2,"x"]"#),
        ] {
            let packet = String::from_utf8(encode(&message).unwrap()).unwrap();
            assert_eq!(packet, format!(r#"{{"version":1,"body":{{"kind":{body}}}}}"#));
        }
    }

    #[test]
    fn additions_are_skipped_and_a_newer_version_is_refused() {
        let read = |text: &str| decode(text.as_bytes(), Vec::new());
        assert!(matches!(read(r#"{"version":1,"body":{"kind":"synced","extra":1}}"#), Ok(Message::Synced)));
        assert!(matches!(read(r#"{"version":1,"body":{"kind":"later","extra":1}}"#), Ok(Message::Unknown)));
        let refusal = read(r#"{"version":2,"body":{"kind":"synced"}}"#).err().unwrap();
        assert!(refusal.message.contains("version 2"), "{refusal}");
    }
}
