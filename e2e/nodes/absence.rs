//! What a node must catch up on when it returns.

use std::time::Duration;

use larder_protocol::{
    control::{Invalidated, Request, Status},
    policy::VolumeSpec,
};

use crate::rig::{Rig, eventually};

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_missed_an_invalidation_drops_those_copies_and_no_others() {
    let (rig, [a, b]) = Rig::with_nodes(Duration::from_secs(4), VolumeSpec::default()).await;
    let cached = async |name| b.ask::<Status>(name, &Request::Status).await.unwrap().cached_bytes > 0;
    for name in ["dropped", "kept"] {
        std::fs::write(rig.source.join(name), name).unwrap();
    }
    for name in ["dropped", "kept"] {
        eventually("it is cached", async || b.read(name).await.is_ok() && cached(name).await).await;
    }
    rig.plug(1, false);
    // This waits out the lease, so the node has no session to be told through.
    a.mkdir("dir").await.unwrap();
    a.ask::<Invalidated>("dropped", &Request::Invalidate { tag: None, from: None }).await.unwrap();
    rig.plug(1, true);
    eventually("the copy is gone", async || !cached("dropped").await).await;
    assert!(cached("kept").await);
}
