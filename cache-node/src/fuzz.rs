//! What `e2e/fuzz` checks of this crate's parsers. That program's comment explains the table.

use larder_fuse::{handles::fuzz as handles, server::fuzz as server};

pub type Parser = (&'static str, fn(&[&[u8]]) -> bool, fn() -> Vec<Vec<Vec<u8>>>);

pub const REQUEST: Parser = ("FUSE request", server::request, server::requests);
pub const JOURNAL: Parser = ("request journal", server::journal, server::journals);
pub const HANDLES: Parser = ("handle journal", handles::journal, handles::journals);
pub const RECORDS: Parser = ("manifest records", larder_store::fuzz::records, larder_store::fuzz::manifests);
pub const START: Parser = ("start from a manifest", larder_store::fuzz::start, larder_store::fuzz::manifests);
