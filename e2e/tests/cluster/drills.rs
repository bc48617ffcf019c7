//! The long tests, which break or reshape the installation. `make soak-drills` and `make soak-chaos` run them.

mod chaos;
mod churn;
mod failures;
mod full_size;
mod leases;
mod upkeep;
mod workers;
