//! The upload queue: turns what the source lacks into tasks that can safely be repeated, and takes in their outcomes.
//!
//! Before a task starts, `order` has it wait for the earlier changes that it must follow.

mod advance;
mod discard;
mod finish;
mod listing;
mod loss;
mod order;
mod pass;
mod removal;
mod reserve;
mod states;
mod survey;
#[cfg(test)]
mod tests;

pub use advance::{Step, WaitChain, Waits, awaits_holders};
pub use discard::{Discard, Error as DiscardError, Stage};
pub use finish::Ended;
pub use listing::{Waiting, What};
pub use loss::SourceStat;
pub use pass::Pass;
pub use survey::{Pending, Survey};
