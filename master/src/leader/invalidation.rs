//! `larder invalidate`: takes nothing on trust under a path, neither names nor bytes.

use std::time::{Duration, Instant};

use larder_protocol::{Error, Result, pb};

use super::{
    Author, Leader, Ticket,
    state::{State, now},
};
use crate::namespace::{Halt, Txn, Volume, records::Node};

/// A caller can't be interrupted while it waits.
const ROUND: Duration = Duration::from_millis(500);
const MAX_FILES: usize = 4096;

fn check_tag(volume: &Volume, tag: &str) -> Result<()> {
    let mut tags: Vec<_> = volume.spec.rules.list().iter().flat_map(|rule| &rule.tags).map(String::as_str).collect();
    if tag.is_empty() || tags.contains(&tag) {
        return Ok(());
    }
    tags.sort_unstable();
    tags.dedup();
    Err(Error::invalid(format!("no rule has the tag {tag:?}; the volume's tags are {tags:?}")))
}

impl Leader {
    pub async fn invalidate(&self, request: pb::InvalidateRequest) -> Result<pb::InvalidateReply> {
        let (volume, tag, top) = (self.lock()?.volume(&request.volume)?, &request.tag, request.ino);
        check_tag(&volume, tag)?;
        let chosen =
            |path: &str| tag.is_empty() || volume.spec.rules.find(path).is_some_and(|rule| rule.tags.contains(tag));
        let version = |(_, node): (String, Node)| pb::FileVersion {
            ino: node.inode.ino,
            content: node.content().and_then(|it| it.id),
        };
        let stride = |txn: &Txn, from| {
            let mut stride = txn.stride(top, from, false).map_err(Halt::into_error)?;
            stride.files.retain(|(path, node)| node.dirty_content().is_none() && chosen(path));
            Ok::<_, Error>(stride)
        };
        let (mut reply, mut versions, began) = (pb::InvalidateReply::default(), Vec::new(), Instant::now());
        reply.next = Some(request.from.unwrap_or(pb::Cursor { directory: top, after: 0 }));
        while let Some(from) = reply.next.filter(|_| began.elapsed() < ROUND && versions.len() < MAX_FILES) {
            if from.after == 0 {
                let (node, old) =
                    self.lock()?.read(&volume, |txn| Ok((txn.find_node(from.directory)?, stride(txn, from)?)))?;
                match node {
                    Some(Node { inode, .. }) if inode.is_file() => {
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
                    txn.put(Node { since: 0, due: 0, ..node.clone() })?;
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
        let change = {
            let mut state = self.lock()?;
            let event =
                state.log_eviction(pb::Evict { volume, files: versions, everything, tag, ..Default::default() })?;
            state.leases.announce(&event, now())
        };
        let _ticket = Ticket { leader: self, change: Some(change) };
        let told = |state: &mut State| Ok(state.leases.is_clear(change).then_some(()));
        self.wait(&self.unblocked, 2 * self.replica.config.lease, told).await?;
        Ok(reply)
    }
}
