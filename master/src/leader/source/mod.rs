//! Asks the source, and makes the namespace agree with its answers.

mod freshness;
mod imports;
mod refresh;
mod refusals;
mod scan;
