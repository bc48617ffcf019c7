//! The parsers, in groups that are fuzzed together. An input's first byte picks the parser.

use std::{fs, path::Path};

use larder_cache_node::fuzz as node;
use larder_csi_driver::fuzz as csi;
use larder_master::fuzz as master;
use larder_protocol::fuzz::{self as protocol, Parser};
use larder_source::fuzz as source;

const TARGETS: &[(&str, &[Parser])] = &[
    ("settings", &[protocol::SIZE, protocol::DURATION, protocol::TIER, protocol::RULES]),
    (
        "mounts",
        &[node::REQUEST, node::JOURNAL, node::HANDLES, protocol::HANDOVER, protocol::MOUNT_TABLE, csi::AUTHORITY],
    ),
    ("master", &[master::LOG, master::BACKUP]),
    ("store", &[node::RECORDS, node::START]),
    ("source", &[source::URL, source::S3, source::S3_BY_MARKER, source::AZURE]),
];

/// Between an input's parts. Unlike lengths, it survives insertions.
const SEPARATOR: &[u8] = b"\xf7|\xf7";

/// With no arguments it lists the targets. Otherwise they are a target, a folder for its seeds, and libFuzzer's own.
pub fn main() {
    let arguments: Vec<_> = std::env::args().collect();
    let [program, name, corpus, rest @ ..] = &arguments[..] else {
        return TARGETS.iter().for_each(|(name, _)| println!("{name}"));
    };
    let (_, parsers) = TARGETS.iter().find(|(known, _)| known == name).expect("no such target");
    for (index, (name, _, seeds)) in parsers.iter().enumerate() {
        for (number, seed) in seeds().iter().enumerate() {
            let input = [vec![index as u8], seed.join(SEPARATOR)].concat();
            assert!(check(parsers, &input), "{name} refuses its seed {number}");
            fs::write(Path::new(corpus).join(format!("seed-{index}-{number}")), input).expect("can't write a seed");
        }
    }
    crate::engine::run([program].into_iter().chain(rest).cloned(), Box::new(|input| _ = check(parsers, input)))
}

fn check(parsers: &[Parser], input: &[u8]) -> bool {
    let Some((&first, mut rest)) = input.split_first() else { return false };
    let mut parts = Vec::new();
    while let Some(end) = rest.windows(SEPARATOR.len()).position(|bytes| bytes == SEPARATOR) {
        parts.push(&rest[..end]);
        rest = &rest[end + SEPARATOR.len()..];
    }
    parts.push(rest);
    parsers[usize::from(first) % parsers.len()].1(&parts)
}
