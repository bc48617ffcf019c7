//! Has the nodes drop their copies: when a TTL ends, or for `larder invalidate`.

use std::{sync::Arc, time::Instant};

use super::{Author, Error, Leader, ROUND, Result, State, now, prelude::*};

const SLICE: usize = 256;
const MAX_FILES: usize = 4096;

fn check_tag(volume: &Volume, tag: &str) -> Result<()> {
    let mut tags: Vec<_> = volume.spec.rules.list().iter().flat_map(|rule| &rule.tags).map(String::as_str).collect();
    if tag.is_empty() || tags.contains(&tag) {
        return Ok(());
    }
    tags.sort_unstable();
    tags.dedup();
    Err(Error::Invalid(format!("no rule has the tag {tag:?}; the volume's tags are {tags:?}")))
}

impl Leader {
    pub async fn note_cached(&self, request: pb::NoteCachedRequest) -> Result<pb::Empty> {
        for slice in request.files.chunks(SLICE) {
            self.replica.refuse_from(pb::Shortage::Mild)?;
            self.change(&request.volume, |_, txn| slice.iter().try_for_each(|it| Ok(txn.note_cached(it)?))).await?;
            self.await_commit().await?;
        }
        Ok(pb::Empty {})
    }

    /// The TTL checker. All its state is in the rows, so a new leader simply runs it again.
    pub async fn check_expiries(self: Arc<Self>) {
        // Until then every file may have a writer, and would be put off for a whole interval.
        let recovered = |state: &mut State| Ok((!state.leases.is_recovering()).then_some(()));
        let _ = self.wait(&self.signals.unblocked, 2 * self.replica.config.lease, recovered).await;
        loop {
            let volumes = self.state().volumes();
            for volume in volumes {
                if let Err(error) = self.check_volume(&volume.id).await {
                    tracing::warn!(volume = volume.id, %error, "the TTL checker could not finish");
                }
            }
            tokio::time::sleep(self.replica.config.ttl_checker.interval).await;
        }
    }

    async fn check_volume(&self, volume: &str) -> Result<()> {
        self.replica.refuse_from(pb::Shortage::Severe)?;
        let stale = |txn: &Txn| txn.read::<u64>(&txn.keys.stale_expiries());
        if let Some(marked) = self.change(volume, |_, txn| Ok(stale(txn)?)).await? {
            self.visit_index(volume, u64::MAX, |txn, ino| txn.correct_expiry(ino)).await?;
            let unmark = |_: &State, txn: &mut Txn| {
                if stale(txn)? == Some(marked) {
                    txn.delete(txn.keys.stale_expiries());
                }
                Ok(())
            };
            self.change(volume, unmark).await?;
        }
        let (now, bucket) =
            (larder_protocol::now() as u64, self.replica.config.ttl_checker.bucket_interval.as_nanos() as u64);
        self.visit_index(volume, now - now % bucket, |txn, ino| txn.expire(ino)).await
    }

    async fn visit_index(&self, volume: &str, until: u64, visit: fn(&mut Txn, Ino) -> Plan<()>) -> Result<()> {
        let mut from = Some(Key::of(&[]));
        while let Some(start) = from {
            let slice = |_: &State, txn: &mut Txn| {
                let places = txn.expiring(&start, until, SLICE)?;
                for (key, ino) in &places {
                    visit(txn, *ino)?;
                    if txn.has_many_names() {
                        return Ok(Some(Key::after(key)));
                    }
                }
                Ok(Key::after_full(&places, SLICE))
            };
            from = self.change(volume, slice).await?;
            self.await_commit().await?;
            tokio::task::yield_now().await;
        }
        Ok(())
    }

    pub async fn list_evictions(&self, request: pb::ListEvictionsRequest) -> Result<pb::ListEvictionsReply> {
        self.lock()?.evictions_after(request.after)
    }

    /// Takes nothing on trust under a path, neither names nor bytes.
    pub async fn invalidate(&self, request: pb::InvalidateRequest) -> Result<pb::InvalidateReply> {
        let (volume, tag, top) = (self.lock()?.volume(&request.volume)?, &request.tag, request.ino);
        check_tag(&volume, tag)?;
        self.lock()?.walks.forget(volume.root);
        let chosen =
            |path: &str| tag.is_empty() || volume.spec.rules.find(path).is_some_and(|rule| rule.tags.contains(tag));
        let id = |node: &InodeRecord| node.content().and_then(|content| content.id);
        let version = |(_, node): (String, InodeRecord)| pb::FileVersion { ino: node.inode.ino, content: id(&node) };
        let stride = |txn: &Txn, from| {
            let mut stride = txn.stride(top, from, false)?;
            stride.files.retain(|(path, node)| node.dirty_content().is_none() && chosen(path));
            Ok::<_, namespace::Error>(stride)
        };
        let (mut reply, mut versions, began) = (pb::InvalidateReply::default(), Vec::new(), Instant::now());
        reply.next = Some(request.from.unwrap_or(pb::Cursor { directory: top, after: 0 }));
        while let Some(from) = reply.next.filter(|_| began.elapsed() < ROUND && versions.len() < MAX_FILES) {
            if from.after == 0 {
                let (node, old) =
                    self.lock()?.read(&volume, |txn| Ok((txn.find_record(from.directory)?, stride(txn, from)?)))?;
                match node {
                    Some(InodeRecord { inode, .. }) if inode.is_file() => {
                        self.check_name(&volume.id, inode.parent, &inode.name, Author::Master).await?
                    }
                    Some(node) if node.dir.is_comparable() => self.refresh(&volume.id, from.directory).await?,
                    _ => {}
                }
                versions.extend(old.files.into_iter().map(version));
            }
            let forget = |_: &State, txn: &mut Txn| {
                let stride = stride(txn, from)?;
                for (_, node) in &stride.files {
                    txn.put(InodeRecord { since: 0, due: 0, ..node.clone() })?;
                }
                Ok(stride)
            };
            let stride = self.change(&volume.id, forget).await?;
            (reply.next, reply.files) = (stride.next, reply.files + stride.files.len() as u64);
            versions.extend(stride.files.into_iter().map(version));
        }
        versions.sort_by_key(|version| (version.ino, version.content));
        versions.dedup();

        // Nodes may also have versions that no name leads to any more.
        let everything = reply.next.is_none() && top == volume.root;
        let (volume, tag) = (volume.id.clone(), tag.clone());
        let evict = pb::Evict { volume, files: versions, everything, tag, ..Default::default() };
        let change = {
            let mut state = self.lock()?;
            let event = state.log_eviction(evict)?;
            state.leases.announce(&event, now())
        };
        let _guard = self.guard(Some(change));
        let told = |state: &mut State| Ok(state.leases.is_clear(change).then_some(()));
        self.wait(&self.signals.unblocked, 2 * self.replica.config.lease, told).await?;
        Ok(reply)
    }
}
