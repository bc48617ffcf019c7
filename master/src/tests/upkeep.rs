//! What outlasts a leader or a node's absence, and members that leave.

use larder_protocol::pb::{finish_task_request::Outcome, task};

use super::*;

impl Cluster {
    async fn restart(&mut self) {
        self.stop(0).await;
        self.start(0, 1);
    }

    async fn described(&self) -> pb::Volume {
        let request = || pb::GetVolumeRequest { volume: VOLUME.into() };
        self.masters.call(PATIENCE, async |mut master| master.get_volume(request()).await).await.unwrap()
    }

    async fn evictions(&self, mut after: u64) -> Vec<pb::Evict> {
        let mut all = Vec::new();
        loop {
            let request = pb::ListEvictionsRequest { after };
            let list = self.masters.lifecycle(PATIENCE, async |mut master| master.list_evictions(request).await);
            let page = list.await.unwrap();
            all.extend(page.evictions);
            if page.end {
                return all;
            }
            after = page.through;
        }
    }
}

#[tokio::test]
async fn a_new_leader_takes_back_only_the_latest_credentials() {
    let mut cluster = Cluster::new(1).await;
    let mut spec = cluster.spec();
    spec.source.as_mut().unwrap().needs_credentials = true;
    let mut given = Vec::new();
    for key in ["old", "new"] {
        let credentials = Some(pb::Credentials { values: [("key".into(), key.into())].into() });
        let request = pb::PutVolumeRequest { volume: VOLUME.into(), spec: spec.to_json(), credentials };
        cluster.masters.admin(PATIENCE, async |mut admin| admin.put_volume(request.clone()).await).await.unwrap();
        given.push(cluster.described().await);
    }
    cluster.restart().await;
    for (volume, still_lacking) in [(&given[0], true), (&given[1], false), (&given[0], false)] {
        let give =
            async |mut master: pb::master_client::MasterClient<_>| master.return_credentials(volume.clone()).await;
        cluster.masters.call(PATIENCE, give).await.unwrap();
        assert_eq!(cluster.status().await.volumes[0].needs_credentials, still_lacking);
    }
    assert_eq!(cluster.described().await, given[1]);
}

#[tokio::test]
async fn evictions_are_listed_until_the_log_is_full_and_then_everything_goes() {
    let mut cluster = Cluster::new(1).await;
    cluster.put_files(["file"]);
    let node = cluster.mount(&cluster.spec()).await;
    let ino = node.walk("file").await.unwrap().ino;
    let invalidate = async |count| {
        let request = pb::InvalidateRequest { volume: VOLUME.into(), ino, ..Default::default() };
        for _ in 0..count {
            node.masters
                .lifecycle(PATIENCE, async |mut master| master.invalidate(request.clone()).await)
                .await
                .unwrap();
        }
    };
    invalidate(30).await;
    cluster.restart().await;
    let listed = cluster.evictions(0).await;
    assert!(listed.len() == 30 && listed.iter().all(|evict| evict.files[0].ino == ino && !evict.everything));
    assert_eq!(cluster.evictions(listed[9].stamp).await, listed[10..]);

    invalidate(100).await;
    let later = cluster.evictions(listed[9].stamp).await;
    assert!(later.len() < 100 && later[0].everything && !later[1].everything);
    assert_eq!(cluster.evictions(later[1].stamp).await, later[2..]);
}

#[tokio::test]
async fn a_draining_member_has_its_copies_made_elsewhere_first() {
    let cluster = Cluster::new(1).await;
    let leaving = cluster.mount(&VolumeSpec { replicas: 1, ..VolumeSpec::default() }).await;
    let _staying = Node::join(&cluster, "b").await;
    leaving.write(leaving.root, "file", 5).await;
    eventually("both are members", async || cluster.status().await.members.len() == 2).await;
    let drain = async |addresses: &[&str]| {
        let request = pb::DrainRequest { addresses: addresses.iter().map(|&address| address.into()).collect() };
        cluster.masters.admin(PATIENCE, async |mut admin| admin.drain(request.clone()).await).await.unwrap();
        let status = cluster.status().await;
        (Vec::from_iter(status.members.iter().map(|member| member.draining)), status.volumes[0].under_replicated)
    };
    assert_eq!(drain(&["a"]).await, (vec![true, false], 1));
    let task = leaving.next_task().await;
    assert!(matches!(task.kind, Some(task::Kind::Replicate(_))));
    leaving.finish(task.id, Outcome::Replicated(pb::Holders { nodes: vec!["a".into(), "b".into()] })).await;
    eventually("no copy is missing", async || drain(&["a"]).await.1 == 0).await;
    assert_eq!(drain(&[]).await.0, [false, false]);
}
