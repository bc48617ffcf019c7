//! For the fuzzer: the kernel's requests, and the journal of them that a successor inherits.

use std::{collections::BTreeSet, mem::discriminant, os::unix::fs::FileExt};

use larder_protocol::handover::new_journal;

use super::{
    MAX_REQUEST,
    journal::{BUFFERS, Journal},
    request::{HEADER, Header, Operation},
};

pub fn request(parts: &[&[u8]]) -> bool {
    let request = parts[0];
    let Ok(header) = Header::decode(request) else { return false };
    let operation = match Operation::decode(&header, request) {
        Ok(operation) => operation,
        Err(error) => {
            assert!([libc::EIO, libc::EINVAL, libc::EILSEQ].contains(&error.errno()), "{error:?}");
            return false;
        }
    };
    let is_signed = |offset: &u64| i64::try_from(*offset).is_ok();
    let was_sent = |name: &str| {
        let ended = [name.as_bytes(), &[0]].concat();
        !name.contains('\0') && request[HEADER..].windows(ended.len()).any(|bytes| bytes == ended)
    };
    assert!(match &operation {
        Operation::Lookup { name }
        | Operation::Make { name, .. }
        | Operation::Link { name, .. }
        | Operation::Remove { name, .. }
        | Operation::Create { name, .. }
        | Operation::SetXattr { name, .. }
        | Operation::GetXattr { name, .. } => was_sent(name),
        Operation::Rename { name, new_name, .. } => was_sent(name) && was_sent(new_name),
        Operation::Forget { nodes } => nodes.len() * 16 <= request.len(),
        Operation::Read { offset, .. } => is_signed(offset),
        Operation::Write { offset, data, .. } => is_signed(offset) && request[HEADER + 40..].starts_with(data),
        Operation::Allocate { offset, length, .. } => is_signed(offset) && is_signed(length),
        _ => true,
    });
    // Newer kernels append to a request.
    let longer = parts.concat();
    assert!(Operation::decode(&header, &longer).is_ok_and(|same| discriminant(&same) == discriminant(&operation)));
    true
}

fn with_header(opcode: u32, id: u64, body: &[u8]) -> Vec<u8> {
    let length = (HEADER + body.len()) as u32;
    [&length.to_ne_bytes()[..], &opcode.to_ne_bytes(), &id.to_ne_bytes(), &[1; HEADER - 16], body].concat()
}

pub fn requests() -> Vec<Vec<Vec<u8>>> {
    let named = [1, 6, 10, 11, 24].map(|opcode| with_header(opcode, 2, b"name\0target\0"));
    (1..50).map(|opcode| with_header(opcode, 2, &[0; 96])).chain(named).map(|request| vec![request]).collect()
}

/// The journal's header, and then what its slots begin with: those of two buffers, and of the copies.
pub fn journal(parts: &[&[u8]]) -> bool {
    let (file, is_awaited) = (new_journal().expect("a file"), |id: u64| id % 8 != 6);
    let offsets = (BUFFERS - 2..BUFFERS + 6).map(|slot| 0x1_0000 + slot * 0x11_0000);
    let mut wanted = BTreeSet::new();
    for (offset, part) in [0].into_iter().chain(offsets).zip(parts) {
        file.write_all_at(part, offset).expect("room");
        let header = Header::decode(&[part, &[0; HEADER][..]].concat()).expect("a whole header");
        let is_request = offset > 0 && (HEADER..=MAX_REQUEST).contains(&header.length) && header.is_awaited();
        wanted.extend(Some(header.id).filter(|id| is_request && is_awaited(*id)));
    }
    let Ok((_, first)) = Journal::open(file.clone(), is_awaited) else {
        assert!(parts[0][0] > 1, "only a newer journal may be refused");
        return false;
    };
    let id =
        |request: &[u8]| Header::decode(request).ok().filter(|header| header.length == request.len()).map(|h| h.id);
    assert!(first.iter().map(|(_, request)| id(request)).eq(wanted.into_iter().map(Some)), "each once, and in order");
    let (_, second) = Journal::open(file, is_awaited).expect("it opened before");
    assert!(first.iter().map(|left| &left.1).eq(second.iter().map(|left| &left.1)), "the next successor finds others");
    true
}

pub fn journals() -> Vec<Vec<Vec<u8>>> {
    let slots = [(16, 8), (36, 3), (16, 8), (1, 6), (1, 2)].map(|(opcode, id)| with_header(opcode, id, b"name\0"));
    vec![[vec![1, 1]].into_iter().chain(slots).collect()]
}
