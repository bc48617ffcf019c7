//! The first test of `basics`, with as much data as takes both cores for minutes.

use larder_e2e::MIB;

use crate::{basics::read_a_bucket, rig::Larder};

#[test]
fn pods_on_three_nodes_read_all_headers_and_a_gibibyte() {
    let _larder = Larder::alone();
    read_a_bucket("full", "/usr/include/.", 1024 * MIB);
}
