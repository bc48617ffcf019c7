//! The FUSE server: requests in, calls on a [`Mount`](crate::mount::Mount) out.
//!
//! fuser only negotiates. Its request loop can't be stopped, read into memory that outlives the process, or be given a
//! request again, and a restart before Linux 6.9 needs all three.

mod adapter;
mod device;
mod dispatcher;
#[cfg(any(test, clippy, fuzzing))]
pub mod fuzz;
mod init;
mod journal;
mod reply;
mod request;
mod retry;
mod session;
mod sweep;

pub use device::Device;
pub use session::Session;

/// How many requests the kernel has out that no thread waits for, such as read-ahead.
const MAX_BACKGROUND: u16 = 256;
const MAX_WRITE: u32 = 1 << 20;
/// The largest write, with its headers.
const MAX_REQUEST: usize = MAX_WRITE as usize + 4096;
