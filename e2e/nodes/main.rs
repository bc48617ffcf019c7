//! Several real nodes and a real master in one process, driven below FUSE. Needs no root.

mod absence;
mod client;
mod coherence;
mod delegation;
mod discard;
mod failure;
mod kernel;
mod model;
mod process;
mod rig;
mod rotation;
mod unfinished;
