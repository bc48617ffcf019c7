//! The long tests, which break or reshape the installation. `make soak` runs them.

mod churn;
mod failures;
mod upkeep;
