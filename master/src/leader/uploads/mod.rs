//! Drives the upload queue: plans tasks, hands them to nodes, and takes in what became of them and of dirty data.

mod contents;
mod discards;
mod flush;
mod planner;
mod reconcile;
mod repair;
mod tasks;
mod waiting;
