//! The storage behind a volume: object stores and file servers through OpenDAL, and local directories.
//!
//! - A key reaches the source exactly as given, or is refused. Names that can't be reached are not listed.
//! - A read yields the bytes of one version of an object, or fails.
//! - Listing, `stat` and writing describe one version by the same `Object`.
//! - Every call ends: passing faults are retried for some seconds, and then the caller gets an error.
//! - Credentials appear in no message, and the process's own are used only where the spec allows.

mod address;
mod attempt;
mod concurrency;
mod directory;
mod error;
#[cfg(any(test, clippy, fuzzing))]
pub mod fuzz;
mod link_local;
mod listing;
mod names;
mod options;
mod remote;
mod resolver;
mod rights;
mod source;
mod tree;
mod version;
mod write;

pub use address::local_path;
pub use attempt::{ByteStream, Payload, Ranges};
pub use concurrency::{Concurrency, Slot};
pub use error::Error as SourceError;
use error::{Error, Result};
pub use listing::{Found, Listing, TreeListing, TreePage};
pub use options::split_secrets;
pub use rights::{Right, is_denial};
pub use source::Source;
pub use version::same_version;
pub use write::Written;
