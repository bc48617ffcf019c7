//! For the fuzzer: a packet is refused, or means a message that can be passed on unchanged.

use std::os::fd::{AsFd, OwnedFd};

use super::{message::Message, new_journal, socket::Socket};
use crate::fuzz::texts;

/// The packet, which carries a descriptor for each further part.
pub fn check(parts: &[&[u8]]) -> bool {
    let ((ours, theirs), file) = (Socket::pair().expect("sockets"), new_journal().expect("a file"));
    if parts[0].is_empty() {
        return false;
    }
    ours.send(parts[0], &vec![file.as_fd(); (parts.len() - 1).min(4)]).expect("room for a packet");
    let message = match theirs.next_message() {
        Ok(message) => message,
        Err(error) => {
            assert_eq!(error.errno, libc::EPROTO, "{error}");
            return false;
        }
    };
    if let Some((packet, fds)) = pass_on(message, &theirs, &ours) {
        ours.send(&packet, &Vec::from_iter(fds.iter().map(AsFd::as_fd))).expect("room for a packet");
        let again = pass_on(theirs.next_message().expect("our own message"), &theirs, &ours).expect("a known kind");
        assert_eq!((again.0, again.1.len()), (packet, fds.len()));
    }
    true
}

fn pass_on(message: Message, from: &Socket, to: &Socket) -> Option<(Vec<u8>, Vec<OwnedFd>)> {
    let sent = match message {
        Message::Connection(offer) => {
            let (connection, journal) = offer.open().inspect_err(|error| assert_eq!(error.errno, libc::EPROTO)).ok()?;
            from.send_connection(&connection, Some(&journal))
        }
        Message::Unknown => return None,
        message => from.send_message(&message),
    };
    sent.and_then(|()| to.receive()).expect("a message that was received can be sent")
}

pub fn seeds() -> Vec<Vec<Vec<u8>>> {
    let bodies = [
        r#""connection","volume":"v","init":[1,2],"mountpoint":[47,255],"device":[0,53]"#,
        r#""hello","grace_period":{"secs":120,"nanos":0},"journals":true"#,
        r#""synced""#,
        r#""attached","id":1,"failure":[2,"absent"]"#,
        r#""notify","id":1,"serial":2,"packet":[16,0]"#,
        r#""notified","serial":2,"written":true"#,
        r#""later""#,
    ];
    let packets = bodies.map(|body| format!("{{\"version\":1,\"body\":{{\"kind\":{body}}}}}\nfuse\nstate\njournal"));
    texts(&packets.each_ref().map(String::as_str))
}
