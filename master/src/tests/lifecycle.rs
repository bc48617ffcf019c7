use larder_protocol::{
    Error,
    pb::{LoadPhase, event::Kind, finish_task_request::Outcome},
    policy::{TtlAction, WriteMode},
    units::Span,
};

use super::*;

const BRIEF: Span = Span(Duration::from_millis(100));

impl Node {
    async fn start_load(&self, id: &str, path: &str, hosts: &[&str]) -> Result<pb::Load> {
        let hosts = hosts.iter().map(|host| host.to_string()).collect();
        let request = pb::StartLoadRequest {
            volume: VOLUME.into(),
            id: id.into(),
            paths: vec![path.into()],
            hosts,
            ..Default::default()
        };
        self.masters.lifecycle(PATIENCE, async |mut master| master.start_load(request.clone()).await).await
    }

    /// Repeating the start is the way to ask.
    async fn await_phase(&self, id: &str, phase: LoadPhase) -> pb::Load {
        eventually("the load gets there", async || self.start_load(id, "", &[]).await.unwrap().phase() == phase).await;
        self.start_load(id, "", &[]).await.unwrap()
    }

    async fn take_batch(&self) -> Option<pb::Batch> {
        let request = pb::TakeBatchRequest { session: self.shared.opened.lock().session };
        let batch = self.masters.lifecycle(PATIENCE, async |mut master| master.take_batch(request).await).await;
        batch.ok().filter(|batch| !batch.files.is_empty())
    }

    async fn next_batch(&self) -> pb::Batch {
        let mut batch = None;
        eventually("there is a batch", async || {
            batch = self.take_batch().await;
            batch.is_some()
        })
        .await;
        batch.unwrap()
    }

    /// Says whether it was still wanted.
    async fn end_batch(&self, batch: &pb::Batch, failure: Option<Error>) -> bool {
        let request =
            pb::ReportBatchRequest { batch: batch.id, ended: true, failure: failure.map(Into::into), bytes_done: 0 };
        !self
            .masters
            .lifecycle(PATIENCE, async |mut master| master.report_batch(request.clone()).await)
            .await
            .unwrap()
            .stop
    }

    async fn await_eviction(&self, ino: u64) {
        self.await_event(|event| matches!(event, Kind::Evict(it) if it.files.iter().any(|file| file.ino == ino))).await;
    }
}

#[tokio::test]
async fn a_load_resumes_where_it_was_after_a_crash() {
    let mut cluster = Cluster::new(1).await;
    cluster.put_files((0..300).map(|n| format!("set/{}/{n}", n % 4)).chain(["other".into()]));
    let node = cluster.mount(&cluster.spec()).await;
    assert_eq!(node.start_load("job", "nothing", &[]).await.unwrap_err().errno, libc::ENOENT);
    node.start_load("job", "set/", &[]).await.unwrap();
    let load = node.await_phase("job", LoadPhase::Running).await;
    assert_eq!((load.files_total, load.bytes_total, &*load.paths[0]), (300, 900, "set/"));
    let first = node.next_batch().await;
    assert!(first.shared && node.end_batch(&first, None).await);
    eventually("it is recorded", async || node.await_phase("job", LoadPhase::Running).await.files_done > 0).await;
    let lost = node.next_batch().await;

    cluster.crash(0);
    cluster.start(0, 1);
    assert!(!node.end_batch(&lost, None).await);
    let mut names: Vec<_> = first.files.into_iter().map(|file| file.name).collect();
    while names.len() < 300 {
        let batch = node.next_batch().await;
        node.end_batch(&batch, None).await;
        names.extend(batch.files.into_iter().map(|file| file.name));
    }
    names.sort();
    names.dedup();
    assert_eq!((names.len(), node.await_phase("job", LoadPhase::Succeeded).await.bytes_done), (300, 900));
}

#[tokio::test]
async fn a_load_goes_to_its_hosts_and_can_fail_or_be_cancelled() {
    let cluster = Cluster::new(1).await;
    cluster.put_files((0..400).map(|n| format!("large/{n}")).chain(["small".into()]));
    let (a, b) = (cluster.mount(&cluster.spec()).await, Node::join(&cluster, "b").await);
    b.walk("small").await;
    a.start_load("huge", "large", &["a"]).await.unwrap();
    assert!(
        a.await_phase("huge", LoadPhase::Failed).await.message.contains("1200 bytes, and the cache on a holds 1000")
    );

    a.start_load("chosen", "small", &["b"]).await.unwrap();
    assert_eq!(a.take_batch().await, None);
    b.end_batch(&b.next_batch().await, Some(Error::io("a hiccup"))).await;
    let again = b.next_batch().await;
    let request = pb::LoadRef { volume: VOLUME.into(), id: "chosen".into() };
    let cancelled = a.masters.lifecycle(PATIENCE, async |mut master| master.cancel_load(request.clone()).await).await;
    assert_eq!(cancelled.unwrap().phase(), LoadPhase::Cancelled);
    b.end_batch(&again, None).await;
    assert_eq!(a.await_phase("chosen", LoadPhase::Cancelled).await.files_done, 0);
}

#[tokio::test]
async fn a_shortened_ttl_reaches_what_was_cached_before_a_crash() {
    let mut cluster = Cluster::new(1).await;
    cluster.put_files(["f"]);
    let node = cluster.mount(&cluster.spec()).await;
    let file = node.walk("f").await.unwrap();
    let files = vec![pb::FileVersion { ino: file.ino, content: file.content.unwrap().id }];
    let request = pb::NoteCachedRequest { volume: VOLUME.into(), files };
    node.masters.lifecycle(PATIENCE, async |mut master| master.note_cached(request.clone()).await).await.unwrap();
    cluster.crash(0);
    cluster.start(0, 1);
    node.walk("f").await;
    cluster.put_volume(&VolumeSpec { ttl: BRIEF, ..cluster.spec() }).await.unwrap();
    node.await_eviction(file.ino).await;
    assert!(node.walk("f").await.is_some() && cluster.source().join("f").exists());
}

#[tokio::test]
async fn an_export_is_given_up_after_its_retries_and_the_data_stays() {
    let cluster = Cluster::new(1).await;
    let spec =
        VolumeSpec { write_mode: WriteMode::Cache, ttl: BRIEF, ttl_action: Some(TtlAction::Flush), ..cluster.spec() };
    let node = cluster.mount(&spec).await;
    let ino = node.write(node.root, "f", 5).await;
    let mut attempts = 0;
    while cluster.status().await.volumes[0].notices.is_empty() {
        let task = node.next_task().await;
        attempts = if task.repeat { attempts + 1 } else { 1 };
        node.finish(task.id, Outcome::Failed(Error::io("the source is down").into())).await;
    }
    let status = cluster.status().await.volumes.remove(0);
    assert_eq!((attempts, status.dirty_bytes, &*status.notices[0].reason), (4, 5, "ExportFailed"));

    let task = node.next_task().await;
    node.finish(task.id, node::perform(&cluster, task.kind.unwrap()).await).await;
    node.await_eviction(ino).await;
}

#[tokio::test]
async fn an_invalidation_asks_the_source_and_reaches_every_node() {
    let cluster = Cluster::new(1).await;
    cluster.put_files(["d/e/tagged", "d/plain", "outside"]);
    let rules = larder_protocol::policy::Rules::new(vec!["d/e/:tag=t".parse().unwrap()]).unwrap();
    let a = cluster.mount(&VolumeSpec { rules, refresh_interval: Span::default(), ..cluster.spec() }).await;
    let b = Node::join(&cluster, "b").await;
    let (directory, tagged) = (b.walk("d").await.unwrap().ino, b.walk("d/e/tagged").await.unwrap().ino);
    cluster.put_files(["d/e/new"]);
    let invalidate = async |tag: &str| {
        let mut request = pb::InvalidateRequest { volume: VOLUME.into(), ino: directory, tag: tag.into(), from: None };
        let mut files = 0;
        loop {
            let reply =
                a.masters.lifecycle(PATIENCE, async |mut master| master.invalidate(request.clone()).await).await?;
            (request.from, files) = (reply.next, files + reply.files);
            if reply.next.is_none() {
                return Ok::<_, Error>(files);
            }
        }
    };
    assert_eq!(invalidate("t").await, Ok(2));
    assert!(
        b.shared
            .events
            .lock()
            .iter()
            .any(|event| matches!(event, Kind::Evict(it) if it.files.iter().any(|file| file.ino == tagged)))
    );
    assert_eq!(invalidate("").await, Ok(3));
    assert_eq!(invalidate("typo").await.unwrap_err().errno, libc::EINVAL);
}
