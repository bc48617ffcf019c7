//! Asks the source, and makes the namespace agree with its answers.

mod ahead;
mod freshness;
mod imports;
mod refresh;
mod refusals;
mod scan;

pub use self::ahead::Purpose;
